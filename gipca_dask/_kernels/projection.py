"""Products of a block's residuals with thin matrices: the two halves of a randomised SVD."""

import numpy as np

from gipca_dask._kernels import complete, fused
from gipca_dask._kernels.cells import Cells, linked
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.products import Accumulator
from gipca_dask._kernels.sparse import projection as sparse


def project(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    standardised: bool,
    onto: np.ndarray,
    by_row: bool,
    weights: np.ndarray | None = None,
) -> Sums:
    """Residuals @ onto if `by_row`, else residuals.T @ onto.

    The residuals are on the link scale or, if `standardised`, in standard deviations. With `weights`, the
    same sums are taken of their squares; and each row of a Gaussian gets the "count" of its entries.
    """
    if complete.applies(cells, family) and weights is None:
        deviation = np.sqrt(dispersion)[:, None]
        if by_row:
            return {"product": complete.residual_product(cells, design, coefficients, onto / deviation, True)}
        return {"product": complete.residual_product(cells, design, coefficients, onto, False) / deviation}
    if not standardised and sparse.applies(cells, design):
        return sparse.project(cells, family, coefficients[:, 0], onto, by_row, weights)
    product = Accumulator(cells.shape[0 if by_row else 1], onto)
    squares, count = np.zeros((2, len(product.total)))
    for cell in linked(cells, design, coefficients):
        if standardised and not family.quadratic:
            family.differentiate(cell, dispersion[cell.columns])
            fused.standardise(residuals := cell.theta, cell.weight)
        else:
            residuals = family.linearise(cell, dispersion[cell.columns])
        kept, summed = (cell.rows, cell.columns) if by_row else (cell.columns, cell.rows)
        residuals = residuals if by_row else residuals.T
        product.add(kept, residuals, summed)
        if weights is not None:
            squares[kept] += np.square(residuals, out=residuals) @ weights[summed]
            if by_row and family.quadratic:
                count[kept] += cell.x.shape[1] - (0 if cells.plain else np.isnan(cell.x).sum(axis=1))
    return {"product": product.total} | ({} if weights is None else {"squares": squares, "count": count})


def narrowed(sums: Sums, *, dtype: np.dtype) -> Sums:
    """The finished product in the working precision, to halve what the driver holds."""
    return sums | {"product": sums["product"].astype(dtype, copy=False)}
