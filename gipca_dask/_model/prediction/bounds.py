"""The two ends of each entry's interval, in the distribution that suits its family."""

import numpy as np

from gipca_dask._kernels import intervals
from gipca_dask._kernels.families import Family


def bounds(
    family: Family,
    mean: np.ndarray,
    dispersion: np.ndarray,
    spread: np.ndarray,
    *,
    level: float,
    trials: np.ndarray,
    is_rate: np.ndarray,
) -> np.ndarray:
    """(2, sample, feature). `spread` is the variance on the link scale beyond the family's own."""
    if family.quadratic:
        return np.stack(intervals.gaussian(mean, dispersion + spread, level))
    ends = np.empty((2, *mean.shape))
    if family.is_count:
        spread = spread + 1 / dispersion if family.has_dispersion else spread
        ends[:, is_rate] = intervals.rate(mean[is_rate], spread[is_rate], level)
        ends[:, ~is_rate] = intervals.count(mean[~is_rate], spread[~is_rate], level)
    else:
        known, correlation = trials > 0, spread * mean * (1 - mean)
        ends[:, ~known] = intervals.probability(mean[~known], correlation[~known], level)
        ends[:, known] = intervals.proportion(mean[known], correlation[known], trials[known], level)
    return ends
