"""Near copies among the samples: the sign of replicates or repeated visits that were not declared."""

import numpy as np

from gipca_dask._solver.distances import squared_distances
from gipca_dask._solver.relation import Relation

_QUERIES, _FEWEST_SAMPLES = 200, 12
_MOST_COPIES = 8
_CHANCE = 0.01


def with_near_copies(relation: Relation) -> list[tuple[float, np.ndarray]]:
    """For each source, the share of its samples that have near copies; and one such pair, as places.

    Among independent samples, m log(d_{m+1} / d_m) is exponential for the distances d_m to a sample's m-th
    neighbour, whatever the dimension. A few neighbours are near copies if the gap after them is far larger
    than the later gaps. Distances are those of the axes above the noise, each at unit variance.
    """
    training, found = relation.training, []
    for has, own, fit in zip(training.present.T, training.observed.columns, relation.fits, strict=True):
        scores = training.values[has, own][:, : fit.above_noise]
        if len(scores) < _FEWEST_SAMPLES or not scores.size:
            found.append((0.0, np.zeros(0, int)))
            continue
        scores = scores / (scores.std(axis=0) + 1e-150)
        squares = squared_distances(scores[:_QUERIES], scores)
        np.fill_diagonal(squares, np.inf)
        count = min(3 * _MOST_COPIES, 2 * len(scores) // 3)
        nearest = np.sort(np.partition(squares, count, axis=1)[:, : count + 1], axis=1)
        gaps = np.diff(np.log(nearest + 1e-12), axis=1) * np.arange(1, count + 1)
        early, late = np.split(gaps, [count // 3], axis=1)
        bound = late.shape[1] * ((early.shape[1] / _CHANCE) ** (1 / late.shape[1]) - 1)  # of an F ratio
        ratios = early.max(axis=1) / (late.mean(axis=1) + 1e-12)
        # Samples with the very same values are common in coarse data, and else they count once already.
        copied = (ratios > bound) & (nearest[:, 0] > 1e-9)
        clearest = np.argmax(ratios * copied)
        found.append((float(copied.mean()), training.samples[has][[clearest, np.argmin(squares[clearest])]]))
    return found
