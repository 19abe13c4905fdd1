"""Products of tiles' non-zeros with a thin matrix."""

import numpy as np

from gipca_dask._kernels.cells import NonZeros
from gipca_dask._kernels.elementary import compiled, compiled_with_sums
from gipca_dask._kernels.sparse.lanes import aligned_zeros, load, multiply_add, store, zeros

_PANEL = 32  # columns of the thin matrix at a time


class SparseProduct:
    """`total` = X @ onto if `by_row`, else Xᵀ @ onto. Tiles add up in double precision."""

    def __init__(self, shape: tuple[int, int], onto: np.ndarray, by_row: bool) -> None:
        self.total, self._by_row = np.zeros((shape[0 if by_row else 1], onto.shape[1])), by_row
        self._panels = []
        for start in range(0, onto.shape[1], _PANEL):
            part = onto[:, start : start + _PANEL]
            self._panels.append(aligned_zeros(len(onto) * _PANEL).reshape(-1, _PANEL))
            self._panels[-1][:, : part.shape[1]] = part
        self._sums = aligned_zeros(0)

    def add(self, tile: NonZeros, values: np.ndarray) -> None:
        """X has the `values` at the places of the tile's non-zeros."""
        kept, summed = (tile.rows, tile.columns) if self._by_row else (tile.columns, tile.rows)
        total, multiply = self.total[kept], _gather if self._by_row else _scatter
        if len(self._sums) < len(total) * _PANEL:
            self._sums = aligned_zeros(len(total) * _PANEL)
        for number, panel in enumerate(self._panels):
            multiply(tile.pointers, tile.indices, values, panel[summed], self._sums)
            _move(self._sums, total, number * _PANEL)


@compiled
def _gather(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, onto: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(pointers) - 1):
        total = zeros(_PANEL)
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            total = multiply_add(values, at, load(onto, indices[at] * _PANEL, _PANEL), total)
        store(sums, i * _PANEL, total)


@compiled
def _scatter(
    pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, onto: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(pointers) - 1):
        row = load(onto, i * _PANEL, _PANEL)
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            place = indices[at] * _PANEL
            store(sums, place, multiply_add(values, at, row, load(sums, place, _PANEL)))


@compiled
def _move(sums: np.ndarray, total: np.ndarray, first: int) -> None:
    """Adds the sums to the columns of `total` from the `first` on, and clears them."""
    width, flat = np.uint64(min(_PANEL, total.shape[1] - first)), total.ravel()
    for i in range(len(total)):
        source, target = np.uint64(i * _PANEL), np.uint64(i * total.shape[1] + first)
        for k in range(width):
            flat[target + k] += sums[source + k]
        store(sums, i * _PANEL, zeros(_PANEL))


def links(tile: NonZeros, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T at the non-zeros. The two are a whole block's, and contiguous."""
    theta = np.empty(len(tile.indices), np.float32)
    _links(tile.pointers, tile.indices, left[tile.rows], right[tile.columns], theta)
    return theta


@compiled_with_sums
def _links(
    pointers: np.ndarray, indices: np.ndarray, left: np.ndarray, right: np.ndarray, theta: np.ndarray
) -> None:
    for i in range(len(pointers) - 1):
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            total, j = np.float32(0), np.uint64(indices[at])
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            theta[at] = total


@compiled
def add_by_line(
    pointers: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    labels: np.ndarray,
    factors: np.ndarray,
    totals: np.ndarray,
    by_row: bool,
) -> None:
    """totals[line, labels[o]] += factors[o] · value, where a non-zero's row and column are line and o."""
    for i in range(len(pointers) - 1):
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            j = np.uint64(indices[at])
            if by_row:
                totals[i, labels[j]] += factors[j] * values[at]
            else:
                totals[j, labels[i]] += factors[i] * values[at]


def line_totals(tile: NonZeros, values: np.ndarray, factors: np.ndarray | None, by_row: bool) -> np.ndarray:
    """Σ factor · value along each of the tile's rows or columns."""
    length, others = tile.shape if by_row else tile.shape[::-1]
    totals, factors = np.zeros((length, 1)), np.ones(others) if factors is None else factors.astype(float)
    add_by_line(tile.pointers, tile.indices, values, np.zeros(others, np.uint16), factors, totals, by_row)
    return totals[:, 0]
