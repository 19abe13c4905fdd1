"""Rows and columns that are called totals, or named as groups of others. Their values decide."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning
from gipca_dask._io import limits
from gipca_dask._io.matrices.labelled import Labelled, phrases
from gipca_dask._io.matrices.matrix import Matrix, dense
from gipca_dask._io.matrices.nesting import ROUNDING, hierarchies, summed_groups
from gipca_dask._io.matrices.views import spans, transposed, with_columns
from gipca_dask._io.text.known_layouts import TOTALS, matcher

_MOST_CHECKED = 20
_SKETCHES = 8


def _called_totals(labels: pd.Index | None) -> list[int]:
    is_total = matcher(TOTALS)
    texts = labels if labels is not None and labels.dtype == object else ()
    return [at for at, label in enumerate(texts) if is_total(label)][:_MOST_CHECKED]


def _sums(values: np.ndarray, axis: int) -> np.ndarray:
    """The sum, the sum of the absolute values, and the number of values."""
    return np.stack([np.nansum(values, axis), np.nansum(np.abs(values), axis), (values == values).sum(axis)])


def _summarises(stated: np.ndarray, sums: np.ndarray) -> bool:
    total, size, count = sums
    if ((stated == stated) & (count > 1)).sum() < 2:  # one agreement may be chance
        return False
    return any(not (np.abs(stated * scale - total) > ROUNDING * size).any() for scale in (1.0, count))


def _proven(matrix: Matrix, rows: list[int], columns: list[int]) -> tuple[list[int], list[int]]:
    """Those of the rows and of the columns that are the sum or the mean of all that are not among them."""
    height, width = matrix.shape
    down, across = np.zeros((3, width)), np.zeros((3, height))
    stated_rows, stated_columns = np.empty((len(rows), width)), np.empty((len(columns), height))
    for band in spans(height, max(1, limits.CHUNK_ENTRIES // width)):
        tile = dense(matrix.read(band, slice(0, width))).astype(np.float64)
        stated_columns[:, band] = tile[:, columns].T
        for at, row in enumerate(rows):
            if band.start <= row < band.stop:
                stated_rows[at], tile[row - band.start] = tile[row - band.start], np.nan
        tile[:, columns] = np.nan
        down += _sums(tile, 0)
        across[:, band] = _sums(tile, 1)
    stated_rows[:, columns], stated_columns[:, rows] = np.nan, np.nan
    return (
        [row for row, stated in zip(rows, stated_rows, strict=True) if _summarises(stated, down)],
        [at for at, stated in zip(columns, stated_columns, strict=True) if _summarises(stated, across)],
    )


def _sketches(matrix: Matrix, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's or column's products with some random vectors, and its length. A gap counts as 0."""
    height, width = matrix.shape
    vectors = np.random.default_rng(0).normal(size=(matrix.shape[1 - axis], _SKETCHES))
    sketches, squares = np.zeros((matrix.shape[axis], _SKETCHES)), np.zeros(matrix.shape[axis])
    for band in spans(height, max(1, limits.CHUNK_ENTRIES // width)):
        tile = dense(matrix.read(band, slice(0, width))).astype(np.float64)
        tile[np.isnan(tile)] = 0
        lines, own, across = (tile.T, slice(None), band) if axis else (tile, band, slice(None))
        sketches[own] += lines @ vectors[across]
        squares[own] += np.einsum("ij,ij->i", lines, lines)
    return sketches, np.sqrt(squares)


def _subtotals(matrix: Matrix, labels: pd.Index | None, axis: int) -> list[int]:
    """Those that are the sums of the ones whose names extend theirs."""
    if labels is None or labels.dtype != object or matrix.shape[1 - axis] < 3:
        return []
    found = hierarchies(labels.tolist())
    return summed_groups(found, *_sketches(matrix, axis)).tolist() if found else []


def without_totals(
    table: Labelled, where: object, rules: int, *, long: bool = False
) -> tuple[Labelled, np.ndarray]:
    """The table as it lies in its file, less its totals; and the places of the rows that remain."""
    called = _called_totals(table.samples), _called_totals(table.features)
    with np.errstate(invalid="ignore", over="ignore"):
        proven = _proven(table.values, *called) if rules > 1 and any(called) else ([], [])
        for axis, labels in enumerate((table.samples, table.features) if rules > 2 else ()):
            proven[axis][:] = sorted({*proven[axis], *_subtotals(table.values, labels, axis)})
    left_out = table.left_out
    kinds = ("sample", "feature") if long else ("row", "column")
    for axis, (kind, labels) in enumerate(zip(kinds, (table.samples, table.features), strict=True)):
        if labels is None:
            continue
        left_out += phrases(f"summary {kind}", list(labels[proven[axis]]))
        for at in sorted(set(called[axis]) - set(proven[axis])):
            warnings.warn(
                f"the {'last ' * (at == len(labels) - 1)}{kind} {labels[at]!r} of {where} is read as data. "
                f"If it summarises the others, set drop_{'row' if long else kind}s={labels[at]!r}",
                GipcaWarning,
                stacklevel=2,
            )
    rows, columns = (np.delete(np.arange(table.values.shape[axis]), proven[axis]) for axis in (0, 1))
    if not any(proven):
        return table, rows
    return replace(
        table,
        values=with_columns(transposed(with_columns(transposed(table.values), rows)), columns),
        samples=None if table.samples is None else table.samples[rows],
        features=None if table.features is None else table.features[columns],
        left_out=left_out,
    ), rows
