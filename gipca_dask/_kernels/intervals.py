"""Central prediction intervals, from a mean and the variance beyond the family's own."""

import numpy as np
from scipy import special

from gipca_dask._kernels.elementary import compiled

# Up to here a distribution is summed term by term; beyond, its continuous likeness is close enough.
_LARGEST_SUMMED = 200.0
_MOST_TERMS = 5000
_SMALLEST_SPREAD = 1e-9

Bounds = tuple[np.ndarray, np.ndarray]


def gaussian(mean: np.ndarray, variance: np.ndarray, level: float) -> Bounds:
    half = special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    return mean - half, mean + half


def rate(mean: np.ndarray, spread: np.ndarray, level: float) -> Bounds:
    """Gamma, with the variance spread · mean²."""
    shape = 1 / np.maximum(spread, _SMALLEST_SPREAD)
    lower, upper = (mean * (special.gammaincinv(shape, tail) / shape) for tail in _tails(level))
    return lower, upper


def probability(mean: np.ndarray, correlation: np.ndarray, level: float) -> Bounds:
    """Beta, with the variance correlation · mean · (1 - mean)."""
    a, b = _beta_shapes(mean, correlation)
    lower, upper = (special.betaincinv(a, b, tail) for tail in _tails(level))
    return lower, upper


def count(mean: np.ndarray, spread: np.ndarray, level: float) -> Bounds:
    """Negative binomial, with the variance mean + spread · mean²."""
    spread = np.maximum(np.broadcast_to(spread, mean.shape), _SMALLEST_SPREAD)
    small = (mean < _LARGEST_SUMMED) & (mean * (1 + spread) < 2 * _LARGEST_SUMMED)
    lower, upper = np.empty_like(mean), np.empty_like(mean)
    lower[~small], upper[~small] = rate(mean[~small], spread[~small] + 1 / mean[~small], level)
    odds, size = spread[small] * mean[small], 1 / spread[small]
    first, ratio = np.exp(-size * np.log1p(odds)), odds / (1 + odds)
    lower[small], upper[small] = _sum_terms(first, size, ratio, np.full_like(size, np.inf), size, level)
    return lower, upper


def proportion(mean: np.ndarray, correlation: np.ndarray, trials: np.ndarray, level: float) -> Bounds:
    """Beta-binomial, divided by its trials."""
    trials = np.broadcast_to(trials, mean.shape)
    small = (trials <= _LARGEST_SUMMED) & (trials == np.rint(trials))
    lower, upper = np.empty_like(mean), np.empty_like(mean)
    total = correlation[~small] + (1 - correlation[~small]) / trials[~small]
    lower[~small], upper[~small] = probability(mean[~small], total, level)
    # Sum from the end that is nearer the mean, whose term cannot underflow.
    flipped, whole = mean[small] > 0.5, trials[small]
    a, b = _beta_shapes(np.minimum(mean[small], 1 - mean[small]), np.maximum(correlation[small], 1e-7))
    first = np.exp(special.betaln(a, b + whole) - special.betaln(a, b))
    near, far = (bound / whole for bound in _sum_terms(first, a, np.ones_like(a), whole, b, level))
    lower[small], upper[small] = np.where(flipped, 1 - far, near), np.where(flipped, 1 - near, far)
    return lower, upper


def _tails(level: float) -> tuple[float, float]:
    return (1 - level) / 2, (1 + level) / 2


def _beta_shapes(mean: np.ndarray, correlation: np.ndarray) -> Bounds:
    mean, size = np.clip(mean, 1e-12, 1 - 1e-12), 1 / np.clip(correlation, _SMALLEST_SPREAD, 0.99) - 1
    return mean * size, (1 - mean) * size


@compiled
def _sum_terms(
    first: np.ndarray,
    shape: np.ndarray,
    ratio: np.ndarray,
    trials: np.ndarray,
    other: np.ndarray,
    level: float,
) -> Bounds:
    """Walks up each distribution from 0, and picks the whole numbers whose coverage is nearest to `level`.

    Infinite trials mean a negative binomial. The usual quantiles would cover far more when counts are small.
    """
    lower, upper = np.zeros(len(first)), np.zeros(len(first))
    for i in range(len(first)):
        term, covered, below, value = first[i], 0.0, 0.0, 0
        while value < min(trials[i], _MOST_TERMS):
            following = term * ratio[i] * (value + shape[i]) / (value + 1)
            if trials[i] < np.inf:
                following *= (trials[i] - value) / (trials[i] - value - 1 + other[i])
            if covered == 0 and below + term / 2 < (1 - level) / 2:
                below += term
                lower[i] = value + 1
            else:
                covered += term
                if covered + following / 2 >= level:
                    break
            term, value = following, value + 1
        upper[i] = value
    return lower, upper
