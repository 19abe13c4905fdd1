"""What a model keeps of its samples' subjects and of their time or place, and how new samples join them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._model.stored_imputation import arrays_of, variables_of
from gipca_dask._solver.imputation.neighbours import NeighbourModel
from gipca_dask._solver.kriging import Places, smooth_shares
from gipca_dask._solver.own_scores import rows_by_set
from gipca_dask._sources.samples.along import along_coding, standardised
from gipca_dask._sources.study import Study

_PLACES_DIMS = {"keys": ("neighbour",), "subjects": ("neighbour",), "positions": ("neighbour", "along_axis")}
_MODEL_DIMS = {
    "scores": ("neighbour", "axis"),
    "guesses": ("neighbour", "axis"),
    "kernels": ("kernel", "parameter"),
    "weights": ("kernel", "way", "axis"),
    "unexplained": ("axis",),
    "usual_gains": ("kind",),
}


def design_node(study: Study) -> xr.Dataset:
    """The subjects' names, and how positions are measured."""
    subjects, along = study.subjects, study.along
    attrs = {"subjects": int(subjects.numbers.max() + 1) if subjects else 0} | (
        {"along": along_coding(along)} if along else {}
    )
    return xr.Dataset(
        {"subject_name": ("known_subject", np.array(subjects.names if subjects else [], str))}, attrs=attrs
    )


def neighbours_node(model: NeighbourModel) -> xr.Dataset:
    return xr.Dataset(variables_of(model.places, _PLACES_DIMS) | variables_of(model, _MODEL_DIMS))


def read_neighbours(node: xr.Dataset) -> NeighbourModel:
    return NeighbourModel(Places(**arrays_of(node, _PLACES_DIMS)), **arrays_of(node, _MODEL_DIMS))


def places_of(study: Study, design: xr.Dataset, seed: int) -> Places:
    """A subject that the model has seen gets its number there, and any other a new one."""
    count, coding = len(study.samples), design.attrs.get("along")
    subjects = np.full(count, -1)
    if study.subjects is not None and design.attrs["subjects"]:
        numbers = study.subjects.numbers
        known = pd.Index(design["subject_name"].values).get_indexer(study.subjects.names)
        known = np.pad(known, (0, numbers.max() + 1), constant_values=-1)[numbers]
        subjects = np.where(known >= 0, known, design.attrs["subjects"] + numbers)
    positions = np.full((count, len(coding["names"]) if coding else 0), np.nan)
    if study.along is not None and coding:
        positions = standardised(study.along, coding)
    return Places(study.keys(seed), subjects, positions)


def smoothness(root: xr.Dataset, design: xr.Dataset, scores: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For the columns of `scores` (sample, component), each over the samples that have it and a position."""
    count, coding = len(scores), design.attrs["along"]
    subjects = root["subject"].values if "subject" in root else np.full(count, -1)
    positions = (root["along"].values - coding["centres"]) / coding["scales"]
    places, shares = (
        Places(np.random.default_rng(0).random(count), subjects, positions),
        np.zeros(scores.shape[1]),
    )
    usable = np.isfinite(scores.T) & present.any(axis=1) & places.has_position
    for rows, columns in rows_by_set(usable) if scores.size else ():
        if rows.any():
            shares[columns] = smooth_shares(places[rows], scores[rows][:, columns])
    return shares


def fitted_axis(nodes: Mapping[str, xr.Dataset], samples: pd.Index) -> pd.Series | None:
    """The samples' times, as they were given; None unless `along` is one column."""
    if nodes["/"].sizes.get("along_column") != 1:
        return None
    coding, values = nodes["/neighbours"].attrs["along"], nodes["/"]["along"].values[:, 0]
    times = pd.to_datetime(values, unit="D") if coding["kinds"] == ["date"] else values
    return pd.Series(times, samples, name=coding["names"][0])
