"""Sums that show how far a fit can be believed: depths, overdispersion, and single extreme samples."""

import numpy as np

from gipca_dask._kernels import fused
from gipca_dask._kernels.cells import Cell, Cells, linked
from gipca_dask._kernels.elementary import compiled, log
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums, observed
from gipca_dask._kernels.sparse import glm as sparse


def row_information(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    worth: np.ndarray,
) -> Sums:
    """Σ_j a_j w_ij and Σ_j (b_j w_ij + c_j w_ij²), for the information w and the `worth` (a, b, c)."""
    total, worth = np.zeros((cells.shape[0], 2)), worth.astype(cells.dtype)
    if sparse.applies(cells) and (family.name == "poisson" or not worth[:, 2].any()):
        total = sparse.row_weights(
            cells, sparse.Model.of(cells, family, design, coefficients, dispersion), worth
        )
        return {"information": total[:, 0], "variance": total[:, 1]}
    for cell in linked(cells, design, coefficients):
        columns = cell.columns
        if family.differentiate(cell, dispersion[columns]):
            cell.weight[:] = 1 / dispersion[columns]
        total[cell.rows] += cell.weight @ worth[columns, :2]
        if worth[columns, 2].any():
            total[cell.rows, 1] += np.square(cell.weight, out=cell.weight) @ worth[columns, 2]
    return {"information": total[:, 0], "variance": total[:, 1]}


def excess_sums(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    inflation: np.ndarray,
    guess: np.ndarray,
) -> Sums:
    """Their ratio estimates s in variance(r) = w + s w², for the information w of a Poisson or a binomial.

    r is the residual times its feature's `inflation`. A `guess` at s makes entries of all depths count alike.
    """
    sums = np.zeros((2, cells.shape[1]))
    for cell in linked(cells, design, coefficients):
        columns = cell.columns
        family.differentiate(cell, dispersion[columns])
        sums[:, columns] += _excess(cell.theta, cell.weight, inflation[columns], guess[columns])
    return {"excess": sums[0], "weight": sums[1]}


@compiled
def _excess(residual: np.ndarray, weight: np.ndarray, inflation: np.ndarray, guess: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, residual.shape[1]))
    for i in range(residual.shape[0]):
        for j in range(residual.shape[1]):
            w = np.float64(weight[i, j])
            damping = 1 / (1 + guess[j] * w) ** 2
            sums[0, j] += ((residual[i, j] * inflation[j]) ** 2 - w) * damping
            sums[1, j] += w * w * damping
    return sums


def moment_sums(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    depths: np.ndarray,
) -> Sums:
    """The count, the sum and the sum of squares of each feature's `_values`."""
    sums = np.zeros((3, cells.shape[1]))
    for cell in linked(cells, design, coefficients):
        values, seen = _values(cell, family, dispersion, depths)
        _add_moments(values, seen, *sums[:, cell.columns])
    return dict(zip(("count", "sum", "squares"), sums, strict=True))


@compiled
def _add_moments(
    values: np.ndarray, seen: np.ndarray, count: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            count[j] += seen[i, j]
            total[j] += values[i, j]
            squares[j] += np.float64(values[i, j]) ** 2


def extreme_sums(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    depths: np.ndarray,
    scores: np.ndarray,
    count: np.ndarray,
    mean: np.ndarray,
    scatter: np.ndarray,
) -> Sums:
    """Σ_i d_ij u_i and Σ_i e_ij³ u_i as (feature, factor), and Σ_i e_ij², for the `scores` u.

    d is a value's distance from the mean of its feature's other values. e is the part of d beyond √(2 log n)
    of their standard deviations, which is about as far as the largest of n normal values goes.
    """
    products, cubes = np.zeros((2, cells.shape[1], scores.shape[1]))
    squares, count = np.zeros(cells.shape[1]), np.maximum(count, 3)
    for cell in linked(cells, design, coefficients):
        columns, (values, seen) = cell.columns, _values(cell, family, dispersion, depths)
        moments, theirs = (count[columns], mean[columns], scatter[columns]), scores[cell.rows]
        _add_extremes(values, seen, *moments, theirs, cubes[columns], squares[columns])
        products[columns] += values.T @ theirs.astype(values.dtype)
    return {"products": products, "cubes": cubes, "squares": squares}


@compiled
def _add_extremes(
    values: np.ndarray,
    seen: np.ndarray,
    count: np.ndarray,
    mean: np.ndarray,
    scatter: np.ndarray,
    scores: np.ndarray,
    cubes: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Adds the sums of e, and turns the `values` into d."""
    stretch, reach = count / (count - 1), 2 * np.log(count) / (count - 2)
    distances, limits = np.zeros(len(count)), np.zeros(len(count))
    for i in range(values.shape[0]):
        beyond = 0  # most rows have none, and this loop vectorises
        for j in range(values.shape[1]):
            centred = (values[i, j] - mean[j]) * seen[i, j]
            values[i, j] = distances[j] = distance = centred * stretch[j]
            limits[j] = limit = reach[j] * max(scatter[j] - centred * distance, 0.0)
            beyond += distance * distance > limit
        for j in range(values.shape[1] if beyond else 0):
            if distances[j] * distances[j] > limits[j]:
                excess = distances[j] - np.copysign(np.sqrt(limits[j]), distances[j])
                squares[j] += excess**2
                for factor in range(scores.shape[1]):
                    cubes[j, factor] += excess**3 * scores[i, factor]


def _values(
    cell: Cell, family: Family, dispersion: np.ndarray, depths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + count / depth), or else standardised residuals; and which are observed. The others are 0."""
    seen = np.full(cell.x.shape, True) if family.censored else observed(cell, family)
    if family.is_count:
        _log_counts(cell.x, depths[cell.rows], cell.theta)
    elif family.quadratic:
        return family.linearise(cell, dispersion[cell.columns]), seen
    else:
        family.differentiate(cell, dispersion[cell.columns])
        fused.standardise(cell.theta, cell.weight)
    return cell.theta, seen


@compiled
def _log_counts(x: np.ndarray, depths: np.ndarray, out: np.ndarray) -> None:
    one = x.dtype.type(1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = one + x[i, j] / depths[i] if x[i, j] == x[i, j] else one
        for j in range(x.shape[1]):
            out[i, j] = log(out[i, j])
