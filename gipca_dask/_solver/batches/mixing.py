"""How well groups of samples mix."""

import numpy as np

from gipca_dask._solver.distances import squared_distances

_QUERIES, _NEIGHBOURS = 1000, 15


def mixing(points: np.ndarray, groups: np.ndarray) -> float:
    """The share of the first points' neighbours that are of another group, over that by chance.

    It is about 1 for a perfect mix, and less where the groups lie apart or differ in their make-up.
    """
    asked, sizes = groups[:_QUERIES], np.bincount(groups)
    by_chance = np.mean(len(groups) - sizes[asked]) / max(len(groups) - 1, 1)
    if not by_chance or not points.shape[1]:
        return 1.0
    squares = squared_distances(points[:_QUERIES], points)
    np.fill_diagonal(squares, np.inf)
    count = min(_NEIGHBOURS, len(groups) // 20 + 1)
    nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
    return float(np.mean(groups[nearest] != asked[:, None]) / by_chance)
