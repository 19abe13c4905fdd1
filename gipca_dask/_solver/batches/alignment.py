"""The map from a source's scores to scores that are free of their batch."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.batches.local_shifts import LocalShifts, learn_local_shifts
from gipca_dask._solver.batches.mixing import mixing
from gipca_dask._solver.batches.mixture import overall_shifts
from gipca_dask._solver.factors import BAND

_POINTS, _LEAST_POINTS = 10_000, 50  # to learn from: in all, and of each batch
_REFERENCE_POINTS = 3000
_DOUBTFUL_SHARE = 0.002  # a technical share this small may be no more than misfit


@dataclass(frozen=True)
class Alignment:
    """It works on scores / `units`, the distances of the embedding."""

    units: np.ndarray  # axis
    shifts: np.ndarray  # batch, axis: what is added to all of a batch's points
    local: LocalShifts

    def apply(self, scores: np.ndarray, batches: np.ndarray) -> np.ndarray:
        aligned = np.empty_like(scores)
        for band in spans(len(scores), BAND):
            points = scores[band] / self.units + self.shifts[batches[band]]
            aligned[band] = self.local.removed_from(points, batches[band]) * self.units
        return aligned


@dataclass(frozen=True)
class BatchEvidence:
    """What the batch effects G say of the scores. Each batch's scores lie about 0, since G holds its mean."""

    places: np.ndarray  # batch, axis: the part of G within the loadings' span, of make-up and technique
    technical: np.ndarray  # batch: the energy of the rest, beyond chance, as a share of the components'


def align(
    scores: np.ndarray,
    units: np.ndarray,
    batches: np.ndarray,
    keys: np.ndarray,
    evidence: BatchEvidence,
    reference: np.ndarray | None = None,
    seed: int = 0,
) -> Alignment:
    """Bring the batches to each other; or to `reference`, aligned scores that stay as they are.

    The rows' `keys` order and pick the points, so nothing depends on the order of the rows or the batches.
    """
    rows, count = _subsample(batches, keys, _POINTS, _LEAST_POINTS), len(evidence.technical)
    points, batches = (scores[rows] + evidence.places[batches[rows]]) / units, batches[rows]
    technical, anchor = evidence.technical, None
    if reference is not None:
        points, technical, anchor = np.vstack([reference / units, points]), np.append(technical, 0), count
        batches = np.append(np.full(len(reference), anchor), batches)
    centre = points.mean(axis=0) if anchor is None else points[batches == anchor].mean(axis=0)
    within, between = _variances(points - centre, batches, anchor)
    variances, random = np.maximum(between, technical * within), np.random.default_rng(seed)
    variances[count:] = 0
    shifts = overall_shifts(points - centre, batches, variances, random)
    shifts *= _belief(points, batches, shifts, technical)[:, None]
    points -= shifts[batches]
    local = learn_local_shifts(points, batches, technical * points.var(axis=0).sum(), random, anchor)
    return Alignment(units, evidence.places / units - shifts[:count], local)


def reference_rows(batches: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The rows whose aligned scores a model keeps, for new batches to be aligned to."""
    return _subsample(batches, keys, _REFERENCE_POINTS, 1)


def _subsample(batches: np.ndarray, keys: np.ndarray, total: int, least: int) -> np.ndarray:
    """About `total` rows, in the order of their keys: as many of each batch, or all that it has."""
    order, sizes = np.lexsort((keys, batches)), np.bincount(batches)
    ranks = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows = order[ranks < max(least, int(np.sum(np.cumsum(np.bincount(ranks)) <= total)))]
    return rows[np.argsort(keys[rows], kind="stable")]


def _belief(points: np.ndarray, batches: np.ndarray, shifts: np.ndarray, technical: np.ndarray) -> np.ndarray:
    """For each batch, from 0 to 1: that its shift is technical.

    Where kinds of sample overlap, the mixture takes some of a difference in make-up for a shift. So a shift
    needs other evidence too: effects that no make-up could cause, or that it joins what lay apart.
    """
    # A new batch's points come last, and are the ones to ask.
    before, after = (mixing(values[::-1], batches[::-1]) for values in (points, points - shifts[batches]))
    shares = np.maximum(technical, technical[batches].mean())
    joined = np.clip(2 * (1 - before / (after + 1e-9)), 0, 1) ** 2
    return np.maximum(shares**2 / (shares**2 + _DOUBTFUL_SHARE**2), joined)


def _variances(points: np.ndarray, batches: np.ndarray, anchor: int | None) -> tuple[float, float]:
    """Within the batches; and of their means about 0, beyond chance, which bounds that of their shifts."""
    names, batches, sizes = np.unique(batches, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(batches, column) for column in points.T]) / sizes[:, None]
    within = np.sum((points - means[batches]) ** 2) / max(len(points) - len(sizes), 1)
    excess = (np.sum(means**2, axis=1) - within / sizes)[names != anchor]
    return float(within), max(float(np.average(excess, weights=sizes[names != anchor])), 0.0)
