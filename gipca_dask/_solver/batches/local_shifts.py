"""What a batch does to some kinds of sample and not to others: a shift of its own in each cluster.

A batch's mean in a cluster may differ from the others' by technique, by chance, or because it holds other
samples of that cluster. The last two act along the directions in which the cluster is long, so the difference
is shrunk most along those. Where a batch shows no technical effect at all, it is left alone.
"""

from dataclasses import dataclass

import numpy as np

from gipca_dask._solver.batches.clusters import cluster_count, k_means, memberships, spread_of
from gipca_dask._solver.distances import squared_distances

# Of the mixture's number of clusters. Coarse ones come first, to join kinds that fine ones split by batch.
_FINENESS = (0.25, 0.5, 1.0)
# A new batch goes the whole way alone, where fitted ones meet half way. So it takes more and safer steps.
_FINENESS_TO_ANCHOR = (0.5, 0.5, 1.0, 1.0)
_PARTITIONS = 3  # are averaged in each round, which smooths their borders
_SHARPNESS = 3.0  # softer than in the mixture, so that neighbours move together
_DIRECTIONS = 4.0  # over which a batch's technical variance is taken to lie
_MAKE_UP = 0.1  # the share of a cluster's variance by which batches' means differ, however large they are
_PRIOR_POINTS = 3.0


@dataclass(frozen=True)
class LocalShifts:
    """Rounds of `_PARTITIONS` partitions each, with all their clusters in one list."""

    centres: np.ndarray  # cluster, axis
    sharpness: np.ndarray  # cluster: a membership is proportional to exp(−sharpness · distance²)
    partitions: np.ndarray  # cluster
    rounds: np.ndarray  # cluster
    shifts: np.ndarray  # batch, cluster, axis

    def removed_from(self, points: np.ndarray, batches: np.ndarray) -> np.ndarray:
        points, groups = points.copy(), _rows_by_batch(batches)
        for index in np.unique(self.rounds):
            now = self.rounds == index
            soft = squared_distances(points, self.centres[now]) * -self.sharpness[now]
            for partition in np.unique(self.partitions[now]):
                own = self.partitions[now] == partition
                soft[:, own] = memberships(soft[:, own])
            for batch, rows in groups.items():
                points[rows] -= soft[rows] @ self.shifts[batch, now]
        return points


def learn_local_shifts(
    points: np.ndarray,
    batches: np.ndarray,
    variances: np.ndarray,
    random: np.random.Generator,
    anchor: int | None,
) -> LocalShifts:
    """`variances` are the batches' technical ones. All move towards the batch `anchor`, or their mean."""
    rounds: list[LocalShifts] = []
    for index, fineness in enumerate(_FINENESS if anchor is None else _FINENESS_TO_ANCHOR):
        count, parts = max(2, int(fineness * cluster_count(len(points)))), []
        for partition in range(_PARTITIONS):
            centres = k_means(points, count, random)
            squares = squared_distances(points, centres)
            sharpness = _SHARPNESS / spread_of(squares, points)
            shifts = _shifts(points, batches, memberships(-sharpness * squares), variances, anchor)
            same, shifts = np.ones(count, int), (shifts / _PARTITIONS).astype(np.float32)
            parts.append(LocalShifts(centres, sharpness * same, partition * same, index * same, shifts))
        rounds.append(_joined(parts))
        points = rounds[-1].removed_from(points, batches)
    return _joined(rounds)


def _shifts(
    points: np.ndarray, batches: np.ndarray, soft: np.ndarray, variances: np.ndarray, anchor: int | None
) -> np.ndarray:
    """(batch, cluster, axis): the batch's gap to the cluster's mean, times T / (T + λ (1/n + make-up)).

    λ is the cluster's variance along each of its principal axes, n the batch's points in it, and T the
    batch's technical variance in one direction.
    """
    sizes, means = (
        np.zeros((len(variances), soft.shape[1])),
        np.zeros((len(variances), soft.shape[1], points.shape[1])),
    )
    for batch, rows in _rows_by_batch(batches).items():
        sizes[batch] = soft[rows].sum(axis=0)
        means[batch] = soft[rows].T @ points[rows] / sizes[batch, :, None]
    targets = np.einsum("bc,bca->ca", sizes / sizes.sum(axis=0), means) if anchor is None else means[anchor]
    counts = sizes if anchor is None else sizes * sizes[anchor] / (sizes + sizes[anchor])
    shifts, technical = means - targets, variances[:, None] / _DIRECTIONS
    for cluster, weights in enumerate(soft.T):
        rows = np.flatnonzero(weights > 1e-3 * weights.max())
        gaps, count = shifts[:, cluster], counts[:, cluster, None]
        explained = targets[cluster] + gaps * count / (count + 1)
        residuals = (points[rows] - explained[batches[rows]]) * np.sqrt(weights[rows, None])
        lengths, axes = np.linalg.eigh(residuals.T @ residuals / weights[rows].sum())
        doubt = technical * (count + _PRIOR_POINTS) + np.maximum(lengths, 0) * (1 + _MAKE_UP * count)
        shifts[:, cluster] = (gaps @ axes * technical * count / (doubt + 1e-100)) @ axes.T
    return shifts


def _rows_by_batch(batches: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(batches, kind="stable")
    names, starts = np.unique(batches[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


def _joined(parts: list[LocalShifts]) -> LocalShifts:
    return LocalShifts(
        **{
            name: np.concatenate([getattr(part, name) for part in parts], axis=int(name == "shifts"))
            for name in vars(parts[0])
        }
    )
