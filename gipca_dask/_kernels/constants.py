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
_STIRLING_FROM = 24.0  # four terms are then exact in double precision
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
                log_factorial, x_log_x = _log_factorial_and_x_log_x(np.float64(x[i, j]))
                sums[0, j] -= log_factorial
                sums[1, j] += x[i, j] - x_log_x


@compiled
def binomial(x: np.ndarray, trials: np.ndarray, sums: np.ndarray) -> None:
    places = np.empty(x.shape[1], np.int32)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count, total = np.float64(x[i, j]), np.float64(trials[i, j])
            listed = (total < _FEW_TRIALS) & (np.floor(count) == count) & (np.floor(total) == total)
            place = total * _FEW_TRIALS + count if listed else -1.0
            places[j] = np.int32(place if (count >= 0) & (count <= total) else 0.0)
        for j in range(x.shape[1]):
            if places[j] >= 0:
                sums[0, j] += _BINOMIAL[places[j], 0]
                sums[1, j] += _BINOMIAL[places[j], 1]
            else:
                count, total = np.float64(x[i, j]), np.float64(trials[i, j])
                every, hits = _log_factorial_and_x_log_x(total), _log_factorial_and_x_log_x(count)
                misses = _log_factorial_and_x_log_x(total - count)
                sums[0, j] += every[0] - hits[0] - misses[0]
                sums[1, j] += every[1] - hits[1] - misses[1]


@compiled
def negative_binomial_entry(
    count: float, size: float, log_size: float, log_gamma_size: float
) -> tuple[float, float]:
    log_factorial, x_log_x = _log_factorial_and_x_log_x(count)
    both = count + size
    log_both, square = math.log(both), both**-2
    if both >= _STIRLING_FROM:  # far quicker than lgamma, and it shares the logarithm
        series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / both
        log_gamma = (both - 0.5) * log_both - both + math.log(2 * math.pi) / 2 + series
    else:
        log_gamma = math.lgamma(both)
    return log_gamma - log_gamma_size - log_factorial, both * log_both - size * log_size - x_log_x


@compiled
def negative_binomial(x: np.ndarray, size: np.ndarray, sums: np.ndarray) -> None:
    # A column repeats its small counts, so tally them and take each logarithm once.
    tally = np.zeros((x.shape[1], 32), np.int32)
    logs, log_gammas = np.empty(len(size)), np.empty(len(size))
    for j in range(len(size)):
        logs[j], log_gammas[j] = math.log(size[j]), math.lgamma(size[j])
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            count = np.float64(x[i, j])
            if count < tally.shape[1] and int(count) == count:
                tally[j, int(count)] += 1
            elif count > 0:
                constant, perfect = negative_binomial_entry(count, size[j], logs[j], log_gammas[j])
                sums[0, j] += constant
                sums[1, j] += perfect
    for j in range(x.shape[1]):
        for whole in range(1, tally.shape[1]):
            if tally[j, whole]:
                constant, perfect = negative_binomial_entry(
                    np.float64(whole), size[j], logs[j], log_gammas[j]
                )
                sums[0, j] += tally[j, whole] * constant
                sums[1, j] += tally[j, whole] * perfect
