"""Clusters of points, and each point's soft membership in them."""

import numpy as np

from gipca_dask._solver.distances import squared_distances

_MOST_CLUSTERS, _POINTS_PER_CLUSTER = 40, 20
_CANDIDATES, _ROUNDS = 4, 5


def cluster_count(points: int) -> int:
    """More than there are kinds of sample, so that no cluster need hold two."""
    return int(np.clip(max(points / _POINTS_PER_CLUSTER, np.sqrt(points)), 1, _MOST_CLUSTERS))


def memberships(logits: np.ndarray) -> np.ndarray:
    """The softmax of each row, made in place."""
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(np.maximum(logits, -200, out=logits), out=logits)
    return np.divide(logits, logits.sum(axis=1, keepdims=True), out=logits)


def k_means(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Centres (count, axis): greedy k-means++ (Arthur and Vassilvitskii, 2007), and a few rounds."""
    centres = points[random.integers(len(points), size=1)]
    nearest = squared_distances(points, centres)[:, 0]
    for _ in range(count - 1):
        chances = (nearest + 1e-200) / np.sum(nearest + 1e-200)
        candidates = points[random.choice(len(points), _CANDIDATES, p=chances)]
        after = np.minimum(squared_distances(points, candidates), nearest[:, None])
        # Rounding must not decide between two candidates that would serve only each other.
        best = np.argmax(after.sum(axis=0) <= after.sum(axis=0).min() * (1 + 1e-9))
        centres, nearest = np.vstack([centres, candidates[best]]), after[:, best]
    for _ in range(_ROUNDS):
        members = np.eye(count)[squared_distances(points, centres).argmin(axis=1)]
        sizes = members.sum(axis=0)[:, None]
        centres = np.where(sizes > 0, members.T @ points / np.maximum(sizes, 1), centres)
    return centres


def spread_of(squares: np.ndarray, points: np.ndarray) -> float:
    """The mean squared distance to the nearest centre; above 0 even if the points are the centres."""
    return float(squares.min(axis=1).mean() + 1e-6 * np.mean(points**2) + 1e-100)
