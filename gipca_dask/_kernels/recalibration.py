"""Sums for each feature's GLM of the data on their left-out predictions, for several rules at once."""

from dataclasses import replace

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
    intercept, slope, spread = (
        np.ascontiguousarray(values.T, cells.dtype) for values in (intercept, slope, spread)
    )
    for cell in linked(cells, design, coefficients):
        columns, known = cell.columns, dict[bytes, np.ndarray]()
        for rule in range(rules):
            if not (used := included[cell.rows, rule]).any():
                continue
            rows, found = slice(None) if used.all() else used, np.zeros((len(_NAMES), cell.x.shape[1]))
            null = cell.theta[rows]
            part = Cell(
                cell.rows, columns, cell.x[rows], cell.trials[rows], None, null, cell.weight[: len(null)]
            )
            if baselines:
                if (key := used.tobytes()) not in known:
                    known[key] = _baselines(replace(part, theta=null.copy()), family, dispersion[columns])
                found[9:] = known[key]
            signal = (
                predictions[cell.rows, rule - 1][rows] @ loadings[columns].T if rule else np.zeros_like(null)
            )
            part.theta = _calibrated(null, signal, intercept[rule, columns], slope[rule, columns])
            if family.differentiate(part, dispersion[columns], found[8]):
                part.weight[:] = 1 / dispersion[columns]
            found[:8] = _products(part.theta, part.weight, signal, spread[rule, columns])
            sums[rule, :, columns] += found
    return {name: sums[:, index].T for index, name in enumerate(_NAMES)}


def _baselines(cell: Cell, family: Family, dispersion: np.ndarray) -> np.ndarray:
    """Each column's loss under the null model, and at a perfect fit."""
    sums = np.zeros((2, len(dispersion)))
    family.add_constants(cell, dispersion, sums)
    sums[0] = 0
    family.differentiate(cell, dispersion, sums[0])
    return sums


@compiled
def _calibrated(null: np.ndarray, signal: np.ndarray, intercept: np.ndarray, slope: np.ndarray) -> np.ndarray:
    theta = np.empty_like(null)
    for i in range(null.shape[0]):
        for j in range(null.shape[1]):
            theta[i, j] = null[i, j] + intercept[j] + slope[j] * signal[i, j]
    return theta


@compiled
def _products(residual: np.ndarray, weight: np.ndarray, signal: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Eight sums. The last two estimate `spread` in variance(residual) = weight + spread · weight²."""
    one, sums = residual.dtype.type(1), np.zeros((8, residual.shape[1]), residual.dtype)
    g0, g1, h00, h01, h11 = sums[0], sums[1], sums[2], sums[3], sums[4]
    squares, excess, excess_weight = sums[5], sums[6], sums[7]
    for i in range(residual.shape[0]):
        r, w, s = residual[i], weight[i], signal[i]
        for j in range(len(r)):
            g0[j] += r[j]
            g1[j] += r[j] * s[j]
            squares[j] += r[j] * r[j]
        for j in range(len(r)):
            h00[j] += w[j]
            h01[j] += w[j] * s[j]
            h11[j] += w[j] * s[j] * s[j]
        for j in range(len(r)):
            damping = one / (one + spread[j] * w[j])
            damped, scaled = w[j] * damping, r[j] * damping
            excess[j] += scaled * scaled - damped * damping
            excess_weight[j] += damped * damped
    return sums
