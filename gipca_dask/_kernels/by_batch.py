"""Sums that tell batches apart, at a cost that does not grow with their number."""

import numpy as np

from gipca_dask._kernels import fused
from gipca_dask._kernels.cells import Cells, linked
from gipca_dask._kernels.elementary import compiled, exp, log, log1p_unit
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.sparse import glm as sparse

_MOST_INDICATORS = 100  # each costs as much as a component, and beyond this the dense cells are quicker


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
    if sparse.applies(cells) and family.name == "poisson" and np.all(weights == 1):
        model = sparse.Model.of(cells, family, design, coefficients, dispersion)
        return sparse.poisson_by_batch(cells, model, cells.batches)
    if sparse.applies(cells) and len(cells.batches.effects) <= _MOST_INDICATORS:
        members = np.eye(len(cells.batches.effects))[cells.batches.codes] * weights[:, None]
        model = sparse.Model.of(cells, family, design, coefficients, dispersion)
        return sparse.statistics(cells, model, False, members, members)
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


def row_deviances(
    cells: Cells, family: Family, *, design: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray
) -> Sums:
    """Each row's deviance, over its observed entries."""
    total = np.zeros(cells.shape[0])
    for cell in linked(cells, design, coefficients):
        x, theta, spread = cell.x, cell.theta, dispersion[cell.columns].astype(cell.x.dtype)
        if family.quadratic:
            total[cell.rows] += np.nansum((x - theta) ** 2 / spread, axis=1)
        elif family.is_count and not family.has_dispersion:
            _poisson_half_deviances(x, theta)
            total[cell.rows] += 2 * theta.sum(axis=1)
        else:
            if family.is_count:
                fused.negative_binomial_as_binomial(x, theta, spread, np.log(spread), cell.trials)
            _add_binomial_deviances(x, theta, cell.trials, total[cell.rows])
    return {"deviance": total}


@compiled
def _poisson_half_deviances(x: np.ndarray, theta: np.ndarray) -> None:
    """They overwrite `theta`."""
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count, link = x[i, j], theta[i, j]
            term = exp(link) - count + count * (log(count if count > zero else one) - link)
            theta[i, j] = term if count == count else zero


@compiled
def _add_binomial_deviances(x: np.ndarray, theta: np.ndarray, trials: np.ndarray, totals: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count, total, link = float(x[i, j]), float(trials[i, j]), float(theta[i, j])
            if count == count and total > 0:
                surprise, misses = log1p_unit(exp(-abs(link))), total - count
                if count > 0:
                    totals[i] += 2 * count * (log(count / total) + surprise + max(-link, 0.0))
                if misses > 0:
                    totals[i] += 2 * misses * (log(misses / total) + surprise + max(link, 0.0))
