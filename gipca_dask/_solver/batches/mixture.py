"""Each batch's overall shift, from a mixture whose clusters all the batches share.

A point of batch b lies at μ_c + s_b, plus round noise, in cluster c with the probability π_bc. So a
difference in make-up goes into the weights π_b, and only what moves like samples alike into the shift s_b.
The shift has a Gaussian prior. The weights have a Dirichlet prior about the pooled ones, which decides where
the points form no clusters: the batches are then simply centred.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from gipca_dask._solver.batches.clusters import cluster_count, k_means, memberships, spread_of
from gipca_dask._solver.distances import squared_distances

# Half the number of dimensions over which a cluster's spread is taken to lie. Most axes hold little of it.
_SHARPNESS = 6.0
_NEGLIGIBLE = 0.1  # of the chance variance of a batch's mean: a prior this narrow allows no shift
_ITERATIONS = 25
_RUNS = 2  # from each start. As many of the best are averaged.


@dataclass(frozen=True)
class _Mixture:
    shifts: np.ndarray  # batch, axis
    spread: float
    squares: float  # the expected squared distances of the points, and the shifts' in their prior
    occupancy: float  # the log probability of the memberships, with their entropy


def overall_shifts(
    points: np.ndarray, batches: np.ndarray, variances: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """s (batch, axis), for `points` that are centred where s = 0. `variances` are the priors' E |s_b|².

    EM finds local optima, so it starts from both extremes: that the batches' means differ by their make-up
    alone, and by their technique alone.
    """
    members = sparse.csr_array(
        (np.ones(len(points)), (batches, np.arange(len(points)))), (len(variances), len(points))
    )
    sizes, variances = members.sum(axis=1), variances + 1e-100
    means = members @ points / np.maximum(sizes, 1)[:, None]
    within = np.sum((points - means[batches]) ** 2) / len(points)
    if np.max(sizes * variances) < _NEGLIGIBLE * within:
        return np.zeros_like(means)
    centring = means * (sizes * variances / (sizes * variances + within + 1e-100))[:, None]
    fits = [
        _fit(points, batches, members, variances, start, random) for start in (0 * means, centring) * _RUNS
    ]
    spread = np.mean([fit.spread for fit in fits])
    fits.sort(key=lambda fit: _SHARPNESS * fit.squares / spread - fit.occupancy)
    return np.mean([fit.shifts for fit in fits[:_RUNS]], axis=0)


def _fit(
    points: np.ndarray,
    batches: np.ndarray,
    members: sparse.csr_array,
    variances: np.ndarray,
    shifts: np.ndarray,
    random: np.random.Generator,
) -> _Mixture:
    count, sizes, totals = cluster_count(len(points)), members.sum(axis=1), members @ points
    centres, weights = k_means(points - shifts[batches], count, random), np.ones((len(sizes), count))
    for _ in range(_ITERATIONS):
        squares = squared_distances(moved := points - shifts[batches], centres)
        spread = spread_of(squares, moved)
        soft = memberships(np.log(weights)[batches] - _SHARPNESS / spread * squares)
        counts, pooled = members @ soft, count * soft.mean(axis=0) + 1e-9
        weights = counts + pooled
        # Least squares for the centres and the shifts together, with the shifts eliminated.
        shrunk = 1 / (sizes + spread / variances)[:, None]
        system = np.diag(counts.sum(axis=0) + 1e-6) - counts.T @ (counts * shrunk)
        centres = np.linalg.solve(system, soft.T @ points - counts.T @ (totals * shrunk))
        shifts = (totals - counts @ centres) * shrunk
    distances = np.sum(soft * squared_distances(points - shifts[batches], centres))
    occupancy = special.entr(soft).sum() + np.sum(special.gammaln(weights) - special.gammaln(pooled))
    return _Mixture(shifts, spread, distances + spread * np.sum(shifts.T**2 / variances), occupancy)
