"""What fills a censored source's gaps: its values' distribution, given that they were missed."""

import numpy as np
from scipy import special

from gipca_dask._kernels.censored import Censored
from gipca_dask._model.prediction.known_values import Lookup


def undetected(x: np.ndarray, lookup: Lookup) -> np.ndarray:
    """The gaps in a tile, but not where the data have no such sample or feature."""
    return np.asarray(np.isnan(x) & (lookup.rows >= 0)[:, None] & (lookup.columns >= 0))


def fill_below_limit(
    values: np.ndarray,
    family: Censored,
    theta: np.ndarray,
    variance: np.ndarray,
    low: np.ndarray,
    level: float | None,
) -> None:
    """Where `low`, replaces the means or, with a `level`, the intervals' two ends, whose variance is kept."""
    if level is None:
        values[low] = family.missed(theta, variance, low.nonzero()).mean()
        return
    deviation = (values[1] - values[0]) / (2 * special.ndtri((1 + level) / 2))
    missed = family.missed(theta, deviation**2, low.nonzero())
    values[0][low], values[1][low] = missed.quantile((1 - level) / 2), missed.quantile((1 + level) / 2)
