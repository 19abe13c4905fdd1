"""Shorter ways to the same sums for a Gaussian source with no gap and no offset.

Its residuals are linear in the data, and all its GLMs share one Hessian. So the products take the tiles as
they lie in memory, and only the loss needs the residuals themselves.
"""

import numpy as np

from gipca_dask._kernels.cells import Cells
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.products import Accumulator, low_rank


def applies(cells: Cells, family: Family) -> bool:
    return family.quadratic and cells.plain


def residual_product(
    cells: Cells, design: np.ndarray, coefficients: np.ndarray, onto: np.ndarray, by_row: bool
) -> np.ndarray:
    """Residuals @ onto if `by_row`, else residuals.T @ onto."""
    onto = onto.astype(cells.dtype)
    product = Accumulator(cells.shape[0 if by_row else 1], onto)
    for cell in cells.uncopied():
        if by_row:
            product.add(cell.rows, cell.x, cell.columns)
        else:
            product.add(cell.columns, cell.x.T, cell.rows)
    outer, inner = (design, coefficients) if by_row else (coefficients, design)
    product.total -= outer @ (inner.T.astype(np.float64) @ onto)
    return product.total


def column_gradient(
    cells: Cells,
    design: np.ndarray,
    coefficients: np.ndarray,
    variance: np.ndarray,
    loss: np.ndarray | None,
    weights: np.ndarray | None,
) -> np.ndarray:
    """residualsᵀ diag(weights) design / σ², (columns, r). Adds each column's loss to `loss`, if given."""
    onto = design if weights is None else design * weights[:, None]
    if loss is None:
        return residual_product(cells, design, coefficients, onto, by_row=False) / variance[:, None]
    sums = Accumulator(cells.shape[1], onto)
    for cell in cells.uncopied():
        low_rank(design[cell.rows], coefficients[cell.columns], cell.theta)
        residuals = np.subtract(cell.x, cell.theta, out=cell.theta)
        squares = column_squares(residuals, None if weights is None else weights[cell.rows])
        loss[cell.columns] += squares / variance[cell.columns] / 2
        sums.add(cell.columns, residuals.T, cell.rows)
    return sums.total / variance[:, None]


def column_squares(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return np.einsum("ij,ij->j", values, values) if weights is None else weights @ np.square(values)


def row_hessian(products: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Σ_j v_j v_jᵀ / σ²_j, which all gapless rows share. `products` is (features, packed triangle)."""
    return (1 / variance) @ products


def add_column_hessians(
    hessian: np.ndarray, cells: list[tuple[slice, slice]], products: np.ndarray, variance: np.ndarray
) -> None:
    """Adds Σ_i u_i u_iᵀ / σ²_j over the rows of gapless cells. `products` is (rows, packed triangle)."""
    by_rows: dict[int, np.ndarray] = {}
    by_columns: dict[tuple[int, int], np.ndarray] = {}
    for rows, columns in cells:
        if rows.start not in by_rows:
            by_rows[rows.start] = products[rows].sum(axis=0, dtype=np.float64)
        span = (columns.start, columns.stop)
        by_columns[span] = by_columns.get(span, 0) + by_rows[rows.start]
    for (start, stop), shared in by_columns.items():
        hessian[start:stop] += np.outer(1 / variance[start:stop], shared)
