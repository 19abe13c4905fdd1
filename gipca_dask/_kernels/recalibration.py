"""Sums for each feature's GLM of the data on their left-out predictions, for several rules at once."""

import numpy as np

from gipca_dask._kernels.cells import Cell, Cells, linked
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums

_NAMES = (
    "g0",
    "g1",
    "h00",
    "h01",
    "h11",
    "squares",
    "excess",
    "excess_weight",
    "loss",
    "null_loss",
    "perfect",
)


def recalibration_sums(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    predictions: np.ndarray,
    included: np.ndarray,
    loadings: np.ndarray,
    intercept: np.ndarray,
    slope: np.ndarray,
    spread: np.ndarray,
    baselines: bool,
) -> Sums:
    """Rule r has θ = null model + intercept[:, r] + slope[:, r] · (predictions[:, r - 1] @ loadings.T).

    Rule 0 has no predictions. A rule uses the rows `included[:, r]`.
    `baselines` adds the losses of the null model and of a perfect fit.
    """
    rules = included.shape[1]
    sums = np.zeros((rules, len(_NAMES), cells.shape[1]))
    for cell in linked(cells, design, coefficients):
        columns, null = cell.columns, cell.theta
        for rule in range(rules):
            rows = np.flatnonzero(included[cell.rows, rule])
            if not len(rows):
                continue
            part = Cell(
                cell.rows,
                columns,
                cell.x[rows],
                cell.trials[rows],
                None,
                null[rows],
                cell.weight[: len(rows)],
            )
            found = np.zeros((len(_NAMES), cell.x.shape[1]))
            signal = (
                predictions[cell.rows, rule - 1][rows] @ loadings[columns].T if rule else np.zeros_like(null)
            )
            theta = signal * slope[columns, rule].astype(cells.dtype)
            theta += intercept[columns, rule].astype(cells.dtype)
            theta += part.theta
            if baselines:
                constants = np.zeros((2, cell.x.shape[1]))
                family.add_constants(part, dispersion[columns], constants)
                found[10] = constants[1]
                family.differentiate(part, dispersion[columns], found[9])
            part.theta = theta
            if family.differentiate(part, dispersion[columns], found[8]):
                part.weight[:] = 1 / dispersion[columns]
            _add_products(theta, part.weight, signal, spread[columns, rule].copy(), found)
            sums[rule, :, columns] += found
    return {name: sums[:, index].T for index, name in enumerate(_NAMES)}


@compiled
def _add_products(
    residual: np.ndarray, weight: np.ndarray, signal: np.ndarray, spread: np.ndarray, sums: np.ndarray
) -> None:
    """The last two sums estimate `spread` in variance(residual) = weight + spread · weight²."""
    for i in range(residual.shape[0]):
        for j in range(residual.shape[1]):
            sums[0, j] += residual[i, j]
            sums[1, j] += residual[i, j] * signal[i, j]
        for j in range(residual.shape[1]):
            sums[2, j] += weight[i, j]
            sums[3, j] += weight[i, j] * signal[i, j]
            sums[4, j] += weight[i, j] * signal[i, j] * signal[i, j]
        for j in range(residual.shape[1]):
            square, w = np.float64(residual[i, j]) ** 2, np.float64(weight[i, j])
            damping = 1 / (1 + spread[j] * w) ** 2
            sums[5, j] += square
            sums[6, j] += (square - w) * damping
            sums[7, j] += w * w * damping
