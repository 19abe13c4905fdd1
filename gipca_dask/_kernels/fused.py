"""The elementwise work on one cell, in one loop per family.

Each loop overwrites `theta` with the log-likelihood's first derivative, writes minus its second derivative
to `weight`, and adds each column's loss (the negative log-likelihood less its constants) to `loss`.
Missing entries give zeros. `loss` may be None, which compiles the loss away.

A long formula goes over each row in several short loops. In one long loop, the processor would wait for
every result in turn.
"""

import numpy as np

from gipca_dask._kernels.elementary import compiled, exp, log, log1p_unit


@compiled
def _add(loss: np.ndarray | None, sums: np.ndarray) -> None:
    """A cell's sums stay in the working precision until here: mixing precisions halves a loop's speed."""
    if loss is not None:
        for j in range(len(sums)):
            loss[j] += sums[j]


@compiled
def gaussian(
    x: np.ndarray, theta: np.ndarray, precision: np.ndarray, weight: np.ndarray, loss: np.ndarray | None
) -> bool:
    """Returns whether the cell is complete. `weight` is then left alone: it would equal `precision`."""
    zero, half = x.dtype.type(0), x.dtype.type(0.5)
    missing, sums = False, np.zeros(x.shape[1], x.dtype)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            seen = x[i, j] == x[i, j]
            missing |= not seen
            residual = x[i, j] - theta[i, j]
            residual = residual if seen else zero
            slope = residual * precision[j]
            theta[i, j] = slope
            if loss is not None:
                sums[j] += half * slope * residual
    _add(loss, sums)
    if missing:
        for i in range(x.shape[0]):
            for j in range(x.shape[1]):
                weight[i, j] = precision[j] if x[i, j] == x[i, j] else zero
    return not missing


@compiled
def poisson(x: np.ndarray, theta: np.ndarray, weight: np.ndarray, loss: np.ndarray | None) -> None:
    zero, sums = x.dtype.type(0), np.zeros(x.shape[1], x.dtype)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count, link = x[i, j], theta[i, j]
            seen = count == count
            mean = exp(link)
            theta[i, j] = count - mean if seen else zero
            weight[i, j] = mean if seen else zero
            if loss is not None:
                sums[j] += mean - count * link if seen else zero
    _add(loss, sums)


@compiled
def binomial(
    x: np.ndarray, theta: np.ndarray, trials: np.ndarray, weight: np.ndarray, loss: np.ndarray | None
) -> None:
    zero, one, sums = x.dtype.type(0), x.dtype.type(1), np.zeros(x.shape[1], x.dtype)
    odds, surprise = np.empty(x.shape[1], x.dtype), np.empty(x.shape[1], x.dtype)
    for i in range(x.shape[0]):
        # Work with the less likely outcome, whose probability has no cancellation.
        for j in range(x.shape[1]):
            odds[j] = exp(-abs(theta[i, j]))
        if loss is not None:
            for j in range(x.shape[1]):
                surprise[j] = log1p_unit(odds[j])
        for j in range(x.shape[1]):
            count, total, link = x[i, j], trials[i, j], theta[i, j]
            seen = (count == count) & (total > zero)
            likely = one / (one + odds[j])
            expected = total * odds[j] * likely
            rare = total - count if link > zero else count
            slope = expected - rare if link > zero else rare - expected
            theta[i, j] = slope if seen else zero
            weight[i, j] = expected * likely if seen else zero
            if loss is not None:
                entry = total * surprise[j] + rare * abs(link)
                sums[j] += entry if seen else zero
    _add(loss, sums)


@compiled
def negative_binomial_as_binomial(
    x: np.ndarray, theta: np.ndarray, size: np.ndarray, log_size: np.ndarray, trials: np.ndarray
) -> None:
    """Given its size, the likelihood is a binomial's, with x + size trials and an offset of -log(size)."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            trials[i, j] = x[i, j] + size[j]
            theta[i, j] -= log_size[j]


@compiled
def count_moments(x: np.ndarray, theta: np.ndarray, spread: np.ndarray, sums: np.ndarray) -> None:
    """Adds the three sums from which the variance μ + spread·μ² is re-estimated."""
    zero, one = x.dtype.type(0), x.dtype.type(1)
    excess, squares, weights = sums[0], sums[1], sums[2]
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            seen = x[i, j] == x[i, j]
            mean = exp(theta[i, j])
            damping = one / (one + spread[j] * mean)
            residual, weight = (x[i, j] - mean) * damping, mean * damping
            excess[j] += residual * residual - weight * damping if seen else zero
            squares[j] += weight * weight if seen else zero
            weights[j] += weight if seen else zero


@compiled
def log_count_ratio(x: np.ndarray, theta: np.ndarray) -> None:
    """Overwrites `theta` with log((1 + x) / (1 + mean)), or 0 where x is missing."""
    one = x.dtype.type(1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            ratio = (one + x[i, j]) / (one + exp(theta[i, j]))
            theta[i, j] = ratio if x[i, j] == x[i, j] else one
        for j in range(x.shape[1]):
            theta[i, j] = log(theta[i, j])


@compiled
def log_odds_ratio(x: np.ndarray, theta: np.ndarray, trials: np.ndarray) -> None:
    """Overwrites `theta` with the observed log odds less the expected, with half a trial added each way."""
    zero, half, one = x.dtype.type(0), x.dtype.type(0.5), x.dtype.type(1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            theta[i, j] = exp(theta[i, j])
        for j in range(x.shape[1]):
            count, total, odds = x[i, j], trials[i, j], theta[i, j]
            added = half * (one + odds)
            ratio = (count + half) * (total + added) / ((total - count + half) * (total * odds + added))
            theta[i, j] = ratio if (count == count) & (total > zero) else one
        for j in range(x.shape[1]):
            theta[i, j] = log(theta[i, j])


@compiled
def standardise(slope: np.ndarray, weight: np.ndarray) -> None:
    """Slopes into Pearson residuals, tamed like deviance residuals where a count is far from a small mean."""
    real = slope.dtype.type
    for i in range(slope.shape[0]):
        for j in range(slope.shape[1]):
            excess = abs(slope[i, j]) - real(1)
            excess = excess if excess > 0 else real(0)
            slope[i, j] /= np.sqrt(weight[i, j] + excess * real(1 / 3) + real(0.01))
