"""Placing new samples in a fitted model."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import as_labels
from gipca_dask._io.matrices.matrix import ArrayMatrix
from gipca_dask._model import layout, stored_batches
from gipca_dask._model.cautions.about_imputation import about_imputation
from gipca_dask._model.cautions.about_input import about_labels
from gipca_dask._model.cautions.out_of_range import beyond_reach, reach_of
from gipca_dask._model.decomposition import check_name
from gipca_dask._model.layout import Nodes
from gipca_dask._model.new_batches import about_new_batches, read_new_batches
from gipca_dask._model.new_sources import by_name, open_new
from gipca_dask._model.placing import place
from gipca_dask._model.prediction.fitted_sums import with_sums
from gipca_dask._passes.executor import open_executor
from gipca_dask._sources.opening.collections import as_sources
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.samples.alignment import align_samples
from gipca_dask._sources.samples.along import read_along, samples_in
from gipca_dask._sources.samples.batches import with_parts_as_batches
from gipca_dask._sources.samples.covariates import code_covariates
from gipca_dask._sources.samples.subjects import read_subjects
from gipca_dask._sources.study import Study, digest

if TYPE_CHECKING:
    from distributed import Client


def transform(
    nodes: Nodes, sources: Any, covariates: Any, subject: Any, batch: Any, along: Any, client: "Client | None"
) -> tuple[Nodes, dict[str, OpenedSource]]:
    fitted = layout.source_nodes(nodes)
    given, columns = {}, {name: np.arange(node.sizes["feature"]) for name, node in fitted.items()}
    if along is not None and "along" not in nodes.get("/neighbours", xr.Dataset()).attrs:
        raise InputError("the model was fitted without along=, so it cannot use any")
    unmeasured = along is not None and (sources is None or (isinstance(sources, dict) and not sources))
    named = {} if unmeasured else by_name(sources, fitted)
    for name, source in named.items():
        check_name(name, list(fitted))
        given[name], columns[name] = open_new(name, source, fitted[name], client)
    samples, found = (
        (samples_in(along), []) if unmeasured else align_samples(list(given.values()), need_overlap=False)
    )
    positions = dict(zip(given, found, strict=True))
    batched = [one for name, one in given.items() if name in stored_batches.batch_nodes(nodes)]
    named = {} if unmeasured else with_parts_as_batches(as_sources(named), batched)
    study = Study(
        [given.get(name) or _absent(name, node) for name, node in fitted.items()],
        samples,
        [positions.get(name, np.zeros(0, int)) for name in fitted],
        code_covariates(covariates, samples, coding=nodes["/"].attrs["covariate_coding"]),
        subjects=read_subjects(subject, samples, named, None),
        batches=read_new_batches(nodes, batch, samples, named, positions),
        along=read_along(along, samples, named, None),
    )

    ranks = layout.read_ranks(nodes)
    with open_executor(client) as executor:
        data, totals = study.survey(executor, study.covariates.fixed.shape[1] + ranks.total)
        study.check_batches(data, fitting=False)
        placed = stored_batches.labelled(
            place(layout.without_samples(nodes), study, data, list(columns.values()))
        )
    placed = with_sums(placed, study, totals, list(columns.values()))
    provenance = nodes["/"].attrs["provenance"]
    origin = np.array([provenance["fingerprint"], str(study.identity()), str(study.checksums(totals))])
    reach = reach_of(nodes)
    messages = [
        *about_labels(study),
        *beyond_reach(reach, placed, study, totals),
        *about_new_batches(nodes, study, data),
        *about_imputation(placed, samples),
    ]
    placed["/"] = placed["/"].assign_attrs(
        provenance={**provenance, "fingerprint": digest(origin)}, warnings=messages, reach=reach
    )
    for message in messages:
        warnings.warn(message, GipcaWarning, stacklevel=3)
    return layout.labelled(
        placed, study, [as_labels(node.indexes["feature"]) for node in fitted.values()]
    ), given


def _absent(name: str, fitted: xr.Dataset) -> OpenedSource:
    """A source that no new sample has."""

    def companion(role: str) -> float | np.ndarray | None:
        known = fitted.attrs.get(role)
        return np.zeros(0) if isinstance(known, str) else known

    empty = ArrayMatrix(np.zeros((0, fitted.sizes["feature"])))
    library_size = fitted.attrs.get("offset") == "library_size"
    family = fitted.attrs["family"]
    return OpenedSource(
        name, family, empty, None, None, companion("trials"), companion("offset"), library_size, 1.0, None
    )
