"""Putting a model's scores and loadings where scanpy and muon look for them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._io.readers.scverse import is_mudata
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.labels import likely_mismatch, match_labels, spelled


def write_back(model: Decomposition, data: Any, *, key: str = "gipca") -> None:
    """Add the results to an AnnData or a MuData, in place, matching samples and features by label.

    `obsm["gipca_embedding"]` has the embedding, for neighbours and clusters.
    `obsm["X_gipca"]` has the joint scores, and `obsm["X_gipca_<source>"]` a source's individual scores; they
    are NaN for samples that have none. `varm["gipca"]` has the joint loadings of all features, and
    `varm["gipca_<source>"]` a source's individual loadings; they are 0 for features that were not fitted.
    Each modality of a MuData gets the joint scores and its own source's results.
    A dict, like that of a source in parts, has each of its values annotated.
    """
    for part, one in data.items() if isinstance(data, dict) else [(None, data)]:
        _annotate(model, one.data if isinstance(one, Source) else one, key, part)


def _annotate(model: Decomposition, data: Any, key: str, part: object) -> None:
    if not hasattr(data, "obsm"):
        raise InputError(f"results are written to an AnnData or a MuData, not to a {type(data).__name__}")
    samples, names = _labels(model.joint_scores), as_labels(data.obs_names)
    rows = _sample_rows(model, data, part)
    if (rows < 0).all():
        raise InputError(
            f"none of the samples is in the model. Its ids are {examples(samples)}, and obs_names are "
            f"{examples(names)}. {likely_mismatch(samples, names)}".rstrip()
        )
    if (rows < 0).any():
        warnings.warn(
            f"{(rows < 0).sum():,} of the {len(rows):,} samples are not in the model, "
            f"and their scores are NaN: {examples(names[rows < 0])}",
            GipcaWarning,
            stacklevel=4,
        )
    sources = list(model.sources)
    _write_scores(model, data, rows, sources, key)
    if is_mudata(data):
        _write_modalities(model, data, key, part)
    else:
        _write_loadings(model, data, [name for name in sources if _has_features(model[name], data)], key)


def _write_modalities(model: Decomposition, data: Any, key: str, part_name: object) -> None:
    names = as_labels(data.var_names)
    stacked = np.zeros((len(names), model.joint_scores.shape[1]))
    for modality, part in data.mod.items():
        # A source named after another modality is that one's, even if the two share their features.
        candidates = [name for name in model.sources if name == modality or name not in data.mod]
        own = sorted((name for name in candidates if _has_features(model[name], part)), key=modality.__ne__)
        _write_scores(model, part, _sample_rows(model, part, part_name), own, key)
        _write_loadings(model, part, own, key)
        if own:
            # `varmap` is as old as the last update(): it still says whose a feature is, but not where.
            member = (
                np.ravel(data.varmap[modality]) > 0 if modality in data.varmap else np.ones(len(names), bool)
            )
            rows = np.flatnonzero(member)
            found = _rows_in_modality(as_labels(part.var_names), names[rows], modality)
            stacked[rows[found >= 0]] = part.varm[key][found[found >= 0]]
    data.varm[key] = stacked


def _rows_in_modality(own: pd.Index, wanted: pd.Index, modality: str) -> np.ndarray:
    """A MuData may put the modality's name before a feature's, to make it unique."""
    found = match_labels(own, wanted)
    return np.where(found >= 0, found, match_labels(as_labels(f"{modality}:" + own.astype(str)), wanted))


def _write_scores(model: Decomposition, data: Any, rows: np.ndarray, sources: list[str], key: str) -> None:
    data.obsm[f"X_{key}"] = _take(model.joint_scores, rows, np.nan)
    if model.format_version > 1:
        data.obsm[f"{key}_embedding"] = _take(model.embedding, rows, np.nan)
    for name in sources:
        _put(data.obsm, f"X_{key}_{name}", _take(model[name]["individual_scores"], rows, np.nan))


def _write_loadings(model: Decomposition, data: Any, sources: list[str], key: str) -> None:
    """Where two sources have the same feature, as two layers do, the first gives its joint loadings."""
    joint = np.zeros((data.n_vars, model.joint_scores.shape[1]))
    for name in reversed(sources):
        columns = _feature_rows(model[name], data)
        joint[columns >= 0] = model[name]["joint_loadings"].values[columns[columns >= 0]]
        _put(data.varm, f"{key}_{name}", _take(model[name]["individual_loadings"], columns, 0.0))
    if sources:
        data.varm[key] = joint


def _put(slots: Any, name: str, values: np.ndarray) -> None:
    name = name.replace("/", "_")  # a slash would be a group in the saved file
    if values.shape[1]:
        slots[name] = values
    elif name in slots:
        del slots[name]  # left by an earlier model


def _labels(array: xr.DataArray) -> pd.Index:
    return as_labels(array[array.dims[0]].values)


def _find(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """By label; by position where the model was fitted to an array of this length that had no labels."""
    if own.equals(pd.RangeIndex(len(wanted))) and not wanted.astype(str).str.isdecimal().all():
        return np.arange(len(wanted))
    return match_labels(own, wanted)


def _sample_rows(model: Decomposition, data: Any, part: object) -> np.ndarray:
    """By the model's ids, or by those that a source had before its options changed them."""
    names = as_labels(data.obs_names)
    # An id_map may exchange ids, so a tie goes to the source that was read from these data.
    found = [(0, _find(_labels(model.joint_scores), names))] + [
        (1 if _has_features(source, data) else -1, _by_given_id(source, names, part))
        for source in (model[name] for name in model.sources)
        if "given_id" in source
    ]
    found.sort(key=lambda one: ((one[1] >= 0).sum(), one[0]), reverse=True)
    rows = found[0][1]
    for _, others in found[1:] if is_mudata(data) else ():  # each modality may spell its ids in its own way
        rows = np.where(rows >= 0, rows, others)
    return rows


def _by_given_id(source: xr.Dataset, names: pd.Index, part: object) -> np.ndarray:
    """Parts may have had the same ids, as the barcodes of two runs are. Then the data are one part's."""
    ids = as_labels(source["given_id"].values)
    repeated = ids.duplicated(keep=False) & (ids != "")
    if "part" not in source or not repeated.any():
        return match_labels(ids, names)
    parts = source["part"].values
    found = {name: match_labels(ids.where(parts == name, ""), names) for name in sorted(set(parts) - {""})}
    if part is not None and spelled(part) in found:
        return found[spelled(part)]
    best, second = sorted(found, key=lambda name: -(found[name] >= 0).sum())[:2]
    if (found[best] >= 0).sum() == (found[second] >= 0).sum() > len(names) / 2:
        raise InputError(
            f"these ids are those of the parts {best!r} and {second!r} alike. Say which these data are: "
            f"annotate({{{best!r}: data}})"
        )
    return max(found[best], match_labels(ids.where(~repeated, ""), names), key=lambda rows: (rows >= 0).sum())


def _feature_rows(source: xr.Dataset, data: Any) -> np.ndarray:
    features = _labels(source["joint_loadings"])
    rows = _find(features, as_labels(data.var_names))
    if features.dtype == object and not features.is_unique:
        from anndata.utils import make_index_unique

        # Most users call var_names_make_unique() on reading.
        renamed = match_labels(as_labels(make_index_unique(features)), as_labels(data.var_names))
        rows = np.where(rows < 0, renamed, rows)
    return rows


def _has_features(source: xr.Dataset, data: Any) -> bool:
    return 2 * (_feature_rows(source, data) >= 0).sum() > min(source["joint_loadings"].shape[0], data.n_vars)


def _take(array: xr.DataArray, rows: np.ndarray, fill: float) -> np.ndarray:
    return np.where(rows[:, None] >= 0, array.values[rows], fill)
