"""Sums for each feature within each batch. Their cost does not grow with the number of batches."""

import numpy as np

from gipca_dask._kernels.cells import Cells, linked
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums


def batch_statistics(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    weights: np.ndarray,
) -> Sums:
    """The gradient Σ w_i ℓ'_ij and the Hessian −Σ w_i ℓ''_ij over each batch's rows i: (columns, batch)."""
    assert cells.batches is not None
    gradient, hessian = np.zeros((2, *cells.batches.effects.shape))
    for cell in linked(cells, design, coefficients):
        if family.differentiate(cell, dispersion[cell.columns]):
            cell.weight[:] = 1 / dispersion[cell.columns]
        for values, totals in ((cell.theta, gradient), (cell.weight, hessian)):
            _add_by_batch(
                values, cells.batches.codes[cell.rows], weights[cell.rows], totals, cell.columns.start
            )
    return {"gradient": gradient.T, "hessian": hessian.T}


@compiled
def _add_by_batch(
    values: np.ndarray, codes: np.ndarray, weights: np.ndarray, totals: np.ndarray, first: int
) -> None:
    for i in range(values.shape[0]):
        total, row, weight = totals[codes[i], first : first + values.shape[1]], values[i], weights[i]
        for j in range(len(row)):
            total[j] += weight * row[j]
