"""Products of sparse counts' residuals from a null model with a thin matrix, at the price of the non-zeros.

With only means, batch effects and an offset o for each row, the residual of a 0 is a smooth function of o. It
is interpolated between a few values of o, to about 1e-6. So the residuals are a sparse matrix plus one of low
rank.
"""

import numpy as np
from scipy import sparse

from gipca_dask._kernels.cells import CELL_ENTRIES, Cell, Cells
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.sparse.products import SparseProduct, line_totals

_SPACING, _STENCIL = 0.25, np.arange(-2, 4)  # nodes lie on one grid, so that the blocks do not change them
_MOST_BATCHES = 32  # each has its own nodes


def applies(cells: Cells, design: np.ndarray) -> bool:
    batches = cells.batches
    few = batches is None or len(batches.effects) <= _MOST_BATCHES
    return cells.sparse and few and design.shape[1] == 1


def project(
    cells: Cells,
    family: Family,
    means: np.ndarray,
    onto: np.ndarray,
    by_row: bool,
    weights: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """As in `_kernels.projection`, on the link scale."""
    height, batches, trials = cells.shape[0], cells.batches, cells.sparse_trials
    offsets = np.zeros(height) if cells.row_offsets is None else cells.row_offsets
    codes = np.zeros(height, np.int32) if batches is None else batches.codes.astype(np.int32)
    levels = np.ascontiguousarray(means[None] + (0 if batches is None else batches.effects))
    product, squares = SparseProduct(cells.shape, onto, by_row), np.zeros(cells.shape[0 if by_row else 1])
    for tile in cells.non_zeros():
        kept, summed = (tile.rows, tile.columns) if by_row else (tile.columns, tile.rows)
        theta, rows = np.empty(len(tile.indices), np.float32), tile.rows
        _links(tile.pointers, tile.indices, offsets[rows], codes[rows], levels, tile.columns.start, theta)
        zero = _residuals(family, 0, theta.copy(), trials)
        seen = _residuals(family, tile.values, theta, trials)
        product.add(tile, added := seen - zero)
        if weights is not None:
            squares[kept] += line_totals(tile, added * (seen + zero), weights[summed], by_row)

    nodes, owners, shares = _interpolation(offsets, codes)
    thin = np.column_stack([onto, np.zeros(len(onto)) if weights is None else weights]).astype(float)
    at_nodes = np.zeros((len(nodes), thin.shape[1])) if by_row else shares.T @ thin
    step = max(64, CELL_ENTRIES // len(nodes))
    for columns in (slice(start, start + step) for start in range(0, cells.shape[1], step)):
        zero = _residuals(family, 0, np.add(nodes[:, None], levels[owners, columns], order="C"), trials)
        if by_row:
            at_nodes[:, :-1] += zero @ thin[columns, :-1]
            at_nodes[:, -1] += zero**2 @ thin[columns, -1]
        else:
            product.total[columns] += zero.T @ at_nodes[:, :-1]
            squares[columns] += at_nodes[:, -1] @ zero**2
    if by_row:
        product.total += shares @ at_nodes[:, :-1]
        squares += shares @ at_nodes[:, -1]
    sized = {"squares": np.maximum(squares, 0), "count": np.zeros(len(squares))}
    return {"product": product.total} | ({} if weights is None else sized)


def _residuals(family: Family, x: np.ndarray | float, theta: np.ndarray, trials: float) -> np.ndarray:
    """Overwrites `theta`."""
    flat = theta.reshape(1, -1)
    counts, totals = np.zeros((2, min(theta.size, CELL_ENTRIES)), theta.dtype)
    totals[:] = trials
    for start in range(0, theta.size, CELL_ENTRIES):
        part = flat[0, start : start + CELL_ENTRIES]
        if isinstance(x, np.ndarray):
            counts[: len(part)] = x[start : start + CELL_ENTRIES]
        values, total, link = (row[: len(part)].reshape(1, -1) for row in (counts, totals, part))
        family.linearise(Cell(slice(0), slice(0), values, total, None, link, link), totals)
    return theta


def _interpolation(offsets: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Nodes, their batches, and Lagrange's weights (row, node), such that f(offsets) ≈ weights @ f(nodes)."""
    below, gap = np.divmod(offsets / _SPACING, 1)
    weights = np.column_stack(
        [np.prod([(gap - m) / (k - m) for m in _STENCIL if m != k], axis=0) for k in _STENCIL]
    )
    rows, places = np.nonzero(weights)
    keys, columns = np.unique(
        (below[rows] + _STENCIL[places]) * _MOST_BATCHES + codes[rows], return_inverse=True
    )
    nodes, owners = np.divmod(keys, _MOST_BATCHES)
    shape = (len(offsets), len(nodes))
    return (
        nodes * _SPACING,
        owners.astype(int),
        sparse.csr_array((weights[rows, places], (rows, columns)), shape),
    )


@compiled
def _links(
    pointers: np.ndarray,
    indices: np.ndarray,
    offsets: np.ndarray,
    codes: np.ndarray,
    levels: np.ndarray,
    first: int,
    theta: np.ndarray,
) -> None:
    for i in range(len(pointers) - 1):
        level, offset = levels[codes[i], first:], np.float32(offsets[i])
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            theta[at] = offset + level[np.uint64(indices[at])]
