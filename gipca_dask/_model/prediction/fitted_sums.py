"""Noticing that a source's values are no longer the fitted ones, by the sums of the fit's first pass."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gipca_dask._kernels.glm import Sums
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.known_values import Lookup
from gipca_dask._solver.likelihood.null_model import Totals
from gipca_dask._sources.study import Study

_ROUNDING = 1e-4  # data may be saved again in single precision, or with six digits
_ENTRIES_COMPARED = 2**22
_MOST_ENTRIES_READ = 2**28
_MOST_PLACES = 8


def with_sums(nodes: Nodes, study: Study, totals: Totals, columns: list[np.ndarray] | None = None) -> Nodes:
    """Add Σx and Σx² of each sample and feature. `columns` place each source's features among the model's."""
    nodes = dict(nodes)
    for k, name in enumerate(layout.node_names(study.names).values()):
        node = nodes[f"/imputation/{name}"]
        by_sample = np.full((len(study.samples), 2), np.nan)
        by_feature = np.full((nodes[f"/sources/{name}"].sizes["feature"], 2), np.nan)
        if k in totals.by_row:
            by_sample[study.positions[k]] = _powers(totals.by_row[k])
            by_feature[columns[k] if columns else slice(None)] = _powers(totals.by_feature[k])
        nodes[f"/imputation/{name}"] = node.assign(
            sample_sums=(("sample", "power"), by_sample), feature_sums=(("feature", "power"), by_feature)
        )
    return nodes


def _powers(sums: Sums) -> np.ndarray:
    return np.column_stack([sums["total"], sums["squares"]])


def had_features(imputation: xr.Dataset) -> np.ndarray:
    """Which of the model's features its data had: new samples may lack some."""
    if "feature_sums" not in imputation:
        return np.ones(imputation.sizes["feature"], bool)
    return ~np.isnan(imputation["feature_sums"].values[:, 0])


def changed_lines(values: Lookup, observed: np.ndarray, imputation: xr.Dataset) -> tuple[str, np.ndarray]:
    """The word sample or feature, and the places in the model of some whose values have changed.

    Small data are compared whole. Of large ones, a few samples or features are, whichever is less to read.
    """
    if "sample_sums" not in imputation:  # formats 1 and 2
        return "sample", np.zeros(0, int)
    sums = imputation["sample_sums"].values, imputation["feature_sums"].values
    was_fitted = had_features(imputation)
    places = np.where(observed, values.rows, -1), np.where(was_fitted, values.columns, -1)
    present = [np.flatnonzero(found >= 0) for found in places]
    shape, chunks = values.matrix.shape, values.matrix.chunks
    bands = chunks[0] * shape[1], chunks[1] * shape[0]  # the entries that must be read for one line
    # A sample's sums cover all the features.
    axes = sorted((0, 1), key=bands.__getitem__) if len(present[1]) == was_fitted.sum() else [1]
    for axis in axes if shape[0] * shape[1] <= _ENTRIES_COMPARED else axes[:1]:
        if bands[axis] > _MOST_ENTRIES_READ:
            break
        # Each part of a source is a file of its own, which may change alone.
        starts = [top for top, _ in values.matrix.sections()] if axis == 0 else [0]
        section = np.searchsorted(starts, places[axis][present[axis]], side="right")
        length, band = len(present[1 - axis]) * len(starts), bands[axis] * len(starts)
        lines = np.concatenate(
            [_some(present[axis][section == k + 1], places[axis], length, band) for k in range(len(starts))]
        )
        rows, columns = (present[0], lines) if axis else (lines, present[1])
        try:
            tile = replace(values, rows=places[0][rows], columns=places[1][columns]).read()
        except OSError:  # a Dask array may be of files that only the workers see
            break
        if (differing := _differ(tile.T if axis else tile, sums[axis][lines])).any():
            return ("sample", "feature")[axis], lines[differing]
    return "sample", np.zeros(0, int)


def _some(lines: np.ndarray, stored: np.ndarray, length: int, band: int) -> np.ndarray:
    """Runs of lines that lie together in the store, from its beginning to its end."""
    count = max(1, _ENTRIES_COMPARED // max(1, length))
    if count >= len(lines):
        return lines
    lines = lines[np.argsort(stored[lines])]
    runs = min(count, _MOST_PLACES, max(1, 2 * _ENTRIES_COMPARED // band))
    starts = np.linspace(0, len(lines) - count // runs, runs).astype(int)
    return lines[(starts[:, None] + np.arange(count // runs)).ravel()]


def _differ(lines: np.ndarray, expected: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        totals, squares = np.nansum(lines, axis=1), np.nansum(lines**2, axis=1)
        return ~(
            (np.abs(totals - expected[:, 0]) <= _ROUNDING * np.nansum(np.abs(lines), axis=1))
            & (np.abs(squares - expected[:, 1]) <= _ROUNDING * expected[:, 1])
        )
