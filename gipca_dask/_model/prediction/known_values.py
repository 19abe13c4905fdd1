"""A user's data, trials or offsets, looked up by a model's labels one tile at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix, dense
from gipca_dask._io.matrices.views import as_index
from gipca_dask._sources.opening.companions import Companion
from gipca_dask._sources.opening.open_source import open_source
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.labels import likely_mismatch, match_labels

_READ_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Lookup:
    """`rows` and `columns` give the stored place of each of the model's samples and features, or -1."""

    matrix: Matrix
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def by_sample(cls, values: np.ndarray, features: int) -> "Lookup":
        return cls(
            ArrayMatrix(values[:, None]),
            np.where(np.isnan(values), -1, np.arange(len(values))),
            np.zeros(features, int),
        )

    def part(self, rows: slice, columns: slice) -> "Lookup":
        """For one task. It carries no more of an in-memory matrix than it reads."""
        down, across = self.rows[rows], self.columns[columns]
        if isinstance(self.matrix, ArrayMatrix):
            (kept_rows, down), (kept_columns, across) = _compact(down), _compact(across)
            values = self.matrix.values[kept_rows]
            return Lookup(ArrayMatrix(values[:, kept_columns]), down, across)
        (span_down, down), (span_across, across) = _span(down), _span(across)
        return Lookup(self.matrix.window(span_down, span_across), down, across)

    def read(self) -> np.ndarray:
        """NaN where the matrix has nothing. One value per sample is not copied across the features."""
        if len(self.columns) > 1 and not self.columns.any():
            column = Lookup(self.matrix, self.rows, self.columns[:1]).read()
            return np.broadcast_to(column, (len(self.rows), len(self.columns)))
        values = np.full((len(self.rows), len(self.columns)), np.nan)
        height, width = self.matrix.chunks
        width *= max(1, min(self.matrix.shape[1], 2048) // width)
        height *= max(1, _READ_ENTRIES // (height * width))
        for down, rows in _runs(self.rows, height):
            for across, columns in _runs(self.columns, width):
                tile = self.matrix.read(rows, columns)[as_index(self.rows[down] - rows.start)]
                tile = dense(tile[:, as_index(self.columns[across] - columns.start)])
                target = as_index(across)
                values[down if isinstance(target, slice) else down[:, None], target] = tile
        return values


def _compact(places: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
    span, shifted = _span(places)
    kept = np.unique(places[places >= 0])
    if span.stop - span.start <= 2 * len(kept):
        return span, shifted  # a view, not a copy
    return kept, np.where(places >= 0, np.searchsorted(kept, places), -1)


def _span(places: np.ndarray) -> tuple[slice, np.ndarray]:
    known = places[places >= 0]
    start, stop = (int(known.min()), int(known.max()) + 1) if len(known) else (0, 1)
    return slice(start, stop), np.where(places >= 0, places - start, -1)


def _runs(places: np.ndarray, length: int) -> list[tuple[np.ndarray, slice]]:
    """The wanted places in groups that one read covers, each with the range to read."""
    groups = np.where(places >= 0, places // length, -1)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups[groups >= 0])]
    return [(some, _span(places[some])[0]) for some in members]


def places(own: pd.Index | None, count: int, wanted: pd.Index, axis: str) -> np.ndarray:
    """Where each of the model's labels is among a matrix's; by position if that has none."""
    numbered = own is None or (own.equals(pd.RangeIndex(count)) and wanted.dtype.kind != "i")
    found = np.full(len(wanted), -1) if own is None else match_labels(own, wanted)
    if numbered and (found < 0).all():
        if count != len(wanted):
            raise InputError(
                f"it has {count:,} {axis} and no labels for them, and the model has {len(wanted):,}"
            )
        return np.arange(count)
    if own is not None and (found < 0).all():
        reason = (
            likely_mismatch(wanted, own) or f"It has {examples(own)}, and the model has {examples(wanted)}"
        )
        raise InputError(f"none of its {axis} is in the model. {reason}")
    return found


def source_lookups(opened: OpenedSource, samples: pd.Index, columns: np.ndarray) -> dict[str, Lookup]:
    """The data as "x", with whichever trials and offsets the source has. `columns` are as in `Lookup`."""
    rows = places(opened.samples, opened.data.shape[0], samples, "samples")

    def lookup(values: Companion) -> Lookup:
        if isinstance(values, Matrix):
            return Lookup(values, rows, columns)
        by_row = np.broadcast_to(values, opened.data.shape[0])
        return Lookup.by_sample(np.where(rows >= 0, by_row[rows], np.nan), len(columns))

    roles = {"x": opened.data, "trials": opened.trials, "offset": opened.offset}
    return {role: lookup(values) for role, values in roles.items() if values is not None}


def given_lookup(value: Any, samples: pd.Index, features: pd.Index, observed: np.ndarray) -> Lookup:
    """Trials or offsets: a number, one value per sample or per sample that lacks the source, or a matrix."""
    if isinstance(value, dict):
        value = pd.Series(value)
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        value = value.to_series()
    if isinstance(value, pd.Series):
        value = value.to_frame()
    elif not isinstance(value, str) and np.ndim(value) < 2 and not hasattr(value, "__fspath__"):
        try:
            value = np.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"expected numbers: {error}") from error
        if value.ndim == 0:
            return Lookup.by_sample(np.full(len(samples), value), len(features))
        value = value[:, None]
    opened = open_source("values", Source(value, "gaussian"))
    height, width = opened.data.shape
    if opened.samples is None and height == (~observed).sum() != len(samples):
        rows = np.where(observed, -1, np.cumsum(~observed) - 1)
    else:
        rows = places(opened.samples, height, samples, "samples")
    if width == 1:
        column = dense(opened.data.read(slice(0, height), slice(0, 1)))[:, 0]
        return Lookup.by_sample(np.where(rows >= 0, column[rows], np.nan), len(features))
    return Lookup(opened.data, rows, places(opened.features, width, features, "features"))
