"""One Gaussian model of all the sources' scores, learned from whatever sources the samples have together.

It fills in any set of absent sources from any other, through chains too: A tells of C if both were seen
with B.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gipca_dask._solver.own_scores import rows_by_set

# The prior's sum of squares along every axis. A source's variances sum to 1, so it weighs as one sample.
_PRIOR_SQUARES = 1.0
_MOST_ITERATIONS = 20
_SMALL_CHANGE = 0.01


@dataclass(frozen=True)
class ScoreCovariance:
    mean: np.ndarray  # all axes
    covariance: np.ndarray  # all axes, all axes
    owners: np.ndarray  # all axes: the source

    def filled(self, values: np.ndarray, present: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The sources `wanted`, each as it is in `values` (sample, all axes) where it is `present`.

        Elsewhere it is m_a + Σ_ao Σ_oo⁻¹ (y_o − m_o), for the absent axes a and the observed ones o.
        """
        values = values.copy()
        for pattern, rows in rows_by_set(present):
            if (absent := (wanted & ~pattern)[self.owners]).any():
                seen = pattern[self.owners]
                deviations = values[np.ix_(rows, seen)] - self.mean[seen]
                values[np.ix_(rows, absent)] = self.mean[absent] + deviations @ self.slopes(seen, absent)
        return values[:, wanted[self.owners]]

    def predictable(self, present: np.ndarray, k: int) -> np.ndarray:
        """The variance of source k's scores that each sample's sources predict: tr Σ_ko Σ_oo⁻¹ Σ_ok."""
        variances, own = np.zeros(len(present)), self.owners == k
        for pattern, rows in rows_by_set(present):
            seen = pattern[self.owners]
            variances[rows] = np.sum(self.slopes(seen, own) * self.covariance[seen][:, own])
        return variances

    def slopes(self, seen: np.ndarray, absent: np.ndarray) -> np.ndarray:
        rows = self.covariance[seen]
        return _solve(rows[:, seen], rows[:, absent])


def learn_covariance(values: np.ndarray, present: np.ndarray, owners: np.ndarray) -> ScoreCovariance:
    """The posterior mode from `values` (sample, all axes), by the EM algorithm.

    The sources are ordered by their number of samples, and each is regressed on those before it. A sample
    then needs filling in only up to its last source. So nested patterns take one step, and a source that few
    samples have is not held back by the many that lack it.
    """
    sizes = np.bincount(owners, np.sum(values**2, axis=0), present.shape[1])
    order = np.lexsort((-sizes, -present.sum(axis=0)))
    places = np.argsort(order)
    groups = []
    for pattern, rows in rows_by_set(present):
        last, seen = places[pattern].max(), pattern[owners]
        observed = np.hstack([np.ones((len(rows), 1)), values[np.ix_(rows, seen)]])
        groups.append((last, seen, ~seen & (places[owners] < last), observed.T @ observed))
    width = len(owners)
    model = ScoreCovariance(np.zeros(width), np.diag(np.sum(values**2, axis=0) + _PRIOR_SQUARES), owners)
    model.covariance[:] /= (present.sum(axis=0)[owners] + 1)[:, None]
    for _ in range(_MOST_ITERATIONS if any(gaps.any() for _, _, gaps, _ in groups) else 1):
        moments = np.zeros((len(order), 1 + width, 1 + width))
        for last, seen, gaps, products in groups:
            _add_expected_moments(moments[last], model, seen, gaps, products)
        before, model = model, _maximised(np.cumsum(moments[::-1], axis=0)[::-1], order, owners)
        if np.linalg.norm(model.covariance - before.covariance) < _SMALL_CHANGE * np.linalg.norm(
            model.covariance
        ):
            break
    return model


def _add_expected_moments(
    total: np.ndarray, model: ScoreCovariance, seen: np.ndarray, gaps: np.ndarray, products: np.ndarray
) -> None:
    """The E step: adds Σ E[(1, y)(1, y)ᵀ] for samples whose `seen` axes have the sums of `products`."""
    known, unknown = np.append(0, 1 + np.flatnonzero(seen)), 1 + np.flatnonzero(gaps)
    slopes = model.slopes(seen, gaps)
    line = np.vstack([model.mean[gaps] - model.mean[seen] @ slopes, slopes])
    rows, across = model.covariance[gaps], products @ line
    within = line.T @ across + products[0, 0] * (rows[:, gaps] - rows[:, seen] @ slopes)
    places = np.append(known, unknown)
    total[np.ix_(places, places)] += np.vstack([np.hstack([products, across]), np.hstack([across.T, within])])


def _maximised(moments: np.ndarray, order: np.ndarray, owners: np.ndarray) -> ScoreCovariance:
    """The M step. `moments[j]` sums over the samples that have the j-th source in `order`, or a later one."""
    width = len(owners)
    mean, covariance, earlier = np.zeros(width), np.zeros((width, width)), np.zeros(width, bool)
    for sums, k in zip(moments, order, strict=True):
        own, count = owners == k, sums[0, 0] + 1
        centre = sums[0, 1:] / count
        squares = sums[1:, 1:] - count * np.outer(centre, centre) + _PRIOR_SQUARES * np.eye(width)
        slopes = _solve(squares[earlier][:, earlier], across := squares[earlier][:, own])
        carried = covariance[earlier][:, earlier] @ slopes
        mean[own] = centre[own] + (mean - centre)[earlier] @ slopes
        covariance[np.ix_(earlier, own)], covariance[np.ix_(own, earlier)] = carried, carried.T
        covariance[np.ix_(own, own)] = slopes.T @ carried + (squares[own][:, own] - slopes.T @ across) / count
        earlier |= own
    return ScoreCovariance(mean, covariance, owners)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if not right.size:
        return np.zeros(right.shape)
    return np.asarray(
        linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), right, check_finite=False)
    )
