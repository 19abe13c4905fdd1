"""Where the spectrum of noise ends, and so how many components stand above it."""

import numpy as np
from scipy import special

from gipca_dask._solver.factors import gram

_QUIETEST = 0.1  # no sample has less noise than this share of the median variance
_BINS = 64
_GRID = 1 - np.geomspace(0.999, 0.001, 120)


def plain_edge(rows: float, features: float) -> float:
    """The largest squared singular value of unit noise, which it passes about once in twenty times.

    (√n + √p)², plus one unit of the Tracy–Widom scale (Johnstone, 2001).
    """
    return float((np.sqrt(rows) + np.sqrt(features)) ** 2 * _margin(rows, features))


def _margin(rows: float, features: float) -> float:
    return float(1 + (rows**-0.5 + features**-0.5) ** (1 / 3) / (np.sqrt(rows) + np.sqrt(features)))


def edge(rows: float, variances: np.ndarray, shares: np.ndarray) -> float:
    """The same for independent columns with unequal `variances` d, each counted `shares` times.

    min over 0 < v < 1 / max d of  n / v + Σ_j d_j / (1 − v d_j)  (Dobriban and Owen, 2019).
    """
    largest = variances.max(initial=0)
    if largest <= 0:
        return 0.0
    bins = np.minimum((variances / largest * _BINS).astype(int), _BINS - 1)
    counts = np.bincount(bins, shares, _BINS)
    levels = np.bincount(bins, shares * variances / largest, _BINS) / np.maximum(counts, 1e-300)
    values = rows / _GRID + (levels / (1 - _GRID[:, None] * levels)) @ counts
    return float(largest * values.min() * _margin(rows, shares.sum()))


def count_above(
    loadings: np.ndarray, squares: np.ndarray, shares: np.ndarray, freedom: int
) -> tuple[int, np.ndarray]:
    """The number of leading components above the edge, and the variances of the noise.

    `loadings` (features, axes) are the columns' products with unit scores, and `squares` their sums of
    squares. Component s + 1 is held against the edge of what the first s leave: column j then has the
    variance residual_j / ((freedom − s)(1 − h_j)), where h_j is its leverage on those s.
    """
    energies = (shares @ loadings**2)[: max(freedom, 0)]
    residual, leverage = squares.astype(float), np.zeros(len(squares))
    variances = residual / max(freedom, 1)
    for s, energy in enumerate(energies):
        variances = np.maximum(residual, 0) / (freedom - s) / np.maximum(1 - leverage, 0.05)
        if not energy > max(1e-10 * energies[0], edge(freedom - s, variances, shares)):
            return s, variances
        residual = residual - loadings[:, s] ** 2
        leverage = leverage + loadings[:, s] ** 2 / energy
    return len(energies), variances


def by_sample(
    scores: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray,
    once: np.ndarray,
    rank: int,
    variances: np.ndarray,
) -> np.ndarray:
    """Each row's variance of noise, relative to the typical row's.

    `scores` (rows, axes) are the rows' products with orthonormal axes, and `squares` their sums of squares.
    Row i has residual_i / (1 − h_i) on the `rank` leading axes under the present `weights`, where h_i is its
    leverage, together with its copies (`once` is 1 / their number). The logarithms are shrunk to their mean
    by as much as chance spreads them: trigamma(f / 2), for the freedom f that the columns' `variances` leave.
    """
    energies, axes = np.linalg.eigh(gram(scores, weights))
    energies, axes = energies[::-1][:rank], axes[:, ::-1][:, :rank]
    leading = np.square(scores @ axes.astype(scores.dtype))
    leverage = leading @ (1 / (energies + 1e-300)) * weights / once
    residual = (squares - leading.sum(axis=1, dtype=float)) / np.maximum(1 - leverage, 0.05)
    typical = np.median(residual)
    if not typical > 1e-5 * np.median(squares):  # nothing but rounding is left to tell them apart
        return np.ones(len(scores))
    logs = np.log(np.maximum(residual / typical, _QUIETEST))
    logs -= np.average(logs, weights=once)
    freedom = (
        variances.sum() ** 2
        / (variances @ variances + 1e-300)
        * (1 - rank / max(int(np.count_nonzero(variances)), 1))
    )
    chance = special.polygamma(1, max(freedom, 1) / 2)
    return np.exp(logs * max(0, 1 - chance / (np.average(logs**2, weights=once) + 1e-300)))
