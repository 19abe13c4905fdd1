"""The parts of a log-likelihood that do not depend on the mean, summed down the columns of a cell.

Each loop adds to `sums[0]` the log of the normalising constant, and to `sums[1]` the loss of a perfect fit.
Small whole numbers are looked up. A loop that vectorises first finds their places, and gives the rest -1.
"""

import math

import numpy as np
from scipy import special

from gipca_dask._kernels.elementary import compiled

_WHOLE = np.arange(2048.0)
_LOG_FACTORIAL = special.gammaln(_WHOLE + 1)
_X_LOG_X = special.xlogy(_WHOLE, _WHOLE)
_FEW_TRIALS = 128
_TRIALS, _HITS = np.divmod(np.arange(_FEW_TRIALS**2), _FEW_TRIALS)
_BINOMIAL = np.column_stack([f[_TRIALS] - f[_HITS] - f[_TRIALS - _HITS] for f in (_LOG_FACTORIAL, _X_LOG_X)])


@compiled
def _log_factorial_and_x_log_x(value: float) -> tuple[float, float]:
    if value < len(_X_LOG_X) and int(value) == value:
        return _LOG_FACTORIAL[int(value)], _X_LOG_X[int(value)]
    return math.lgamma(value + 1), value * math.log(value)


@compiled
def poisson(x: np.ndarray, sums: np.ndarray) -> None:
    places = np.empty(x.shape[1], np.int32)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count = x[i, j] if x[i, j] > 0 else 0
            places[j] = np.int32(count) if (count < len(_WHOLE)) & (np.floor(count) == count) else -1
        for j in range(x.shape[1]):
            if places[j] >= 0:
                sums[0, j] -= _LOG_FACTORIAL[places[j]]
                sums[1, j] += places[j] - _X_LOG_X[places[j]]
            else:
                log_factorial, x_log_x = _log_factorial_and_x_log_x(x[i, j])
                sums[0, j] -= log_factorial
                sums[1, j] += x[i, j] - x_log_x


@compiled
def binomial(x: np.ndarray, trials: np.ndarray, sums: np.ndarray) -> None:
    places = np.empty(x.shape[1], np.int32)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count, total = x[i, j], trials[i, j]
            listed = (total < _FEW_TRIALS) & (np.floor(count) == count) & (np.floor(total) == total)
            place = total * _FEW_TRIALS + count if listed else -1.0
            places[j] = np.int32(place if (count >= 0) & (count <= total) else 0.0)
        for j in range(x.shape[1]):
            if places[j] >= 0:
                sums[0, j] += _BINOMIAL[places[j], 0]
                sums[1, j] += _BINOMIAL[places[j], 1]
            else:
                every = _log_factorial_and_x_log_x(trials[i, j])
                hits = _log_factorial_and_x_log_x(x[i, j])
                misses = _log_factorial_and_x_log_x(trials[i, j] - x[i, j])
                sums[0, j] += every[0] - hits[0] - misses[0]
                sums[1, j] += every[1] - hits[1] - misses[1]


@compiled
def _negative_binomial_entry(count: float, size: float) -> tuple[float, float]:
    log_factorial, x_log_x = _log_factorial_and_x_log_x(count)
    constant = math.lgamma(count + size) - math.lgamma(size) - log_factorial
    return constant, (count + size) * math.log1p(count / size) + count * math.log(size) - x_log_x


@compiled
def negative_binomial(x: np.ndarray, size: np.ndarray, sums: np.ndarray) -> None:
    # A column repeats its small counts, so tally them and take each logarithm once.
    tally = np.zeros((x.shape[1], 32), np.int32)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count = np.float64(x[i, j])
            if count < tally.shape[1] and int(count) == count:
                tally[j, int(count)] += 1
            elif count > 0:
                constant, perfect = _negative_binomial_entry(count, size[j])
                sums[0, j] += constant
                sums[1, j] += perfect
    for j in range(x.shape[1]):
        for whole in range(1, tally.shape[1]):
            if tally[j, whole]:
                constant, perfect = _negative_binomial_entry(np.float64(whole), size[j])
                sums[0, j] += tally[j, whole] * constant
                sums[1, j] += tally[j, whole] * perfect
