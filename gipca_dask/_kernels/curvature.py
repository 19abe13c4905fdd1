"""Hessians whose cost does not grow with the square of the rank.

A GLM's Hessian is H = Σ_j w_j z_j z_jᵀ over the vectors z_j of the other side. Vectors that lie close
together get nearly proportional weights, so a pass need only total the weights of each group of them:

    H ≈ Σ_g (Σ_{j∈g} w_j h_j) · P_g,    P_g = Σ_{j∈g} t_j z_j z_jᵀ / Σ_{j∈g} t_j h_j

t_j is the vector's typical weight, and h_j its squared length in the metric that whitens Σ t_j z_j z_jᵀ. The
result is positive semi-definite, has the exact trace in that metric, and is exact where w is proportional to
t within each group.
"""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.products import outer_products

_BAND = 1024


@dataclass(frozen=True)
class Groups:
    labels: np.ndarray  # vector
    lengths: np.ndarray  # vector: h
    patterns: np.ndarray  # group, packed triangle: P

    @classmethod
    def of(cls, vectors: np.ndarray, typical: np.ndarray, *, any_basis: bool = False) -> "Groups":
        """2 · rank + 1 groups of `vectors` (count, rank): a round of k-means from the whitened axes' ends.

        For `any_basis` of the vectors to give the same groups, the axes are those of their fourth moments.
        """
        count, rank = vectors.shape
        bands, real = [slice(start, start + _BAND) for start in range(0, count, _BAND)], vectors.dtype
        roots, gram = np.sqrt(typical).astype(real)[:, None], np.zeros((rank, rank))
        for part in (vectors[band] * roots[band] for band in bands):
            gram += part.T @ part
        values, axes = np.linalg.eigh(gram)
        # Turned back, since rounding alone decides the axes of vectors that are already white.
        whitening = (axes / np.sqrt(np.maximum(values, 1e-12 * values[-1]) + 1e-60) @ axes.T).astype(real)
        whitened = np.empty(vectors.shape, np.float32)
        for band in bands:
            whitened[band] = vectors[band] @ whitening
        lengths = np.einsum("ij,ij->i", whitened, whitened).astype(float) + 1e-30
        masses = typical * lengths
        radius = np.sqrt(masses @ lengths / max(masses.sum(), 1e-300) / rank)
        ends = np.eye(rank)
        if any_basis:
            ends = np.linalg.eigh(sum((whitened[band].T * masses[band]) @ whitened[band] for band in bands))[
                1
            ].T
        centres = np.vstack([np.zeros(rank), ends, -ends]) * radius
        labels, totals = _nearest(whitened, centres, bands), np.zeros_like(centres)
        _add_by_label(whitened, labels, masses.astype(np.float32), totals)
        centres = totals / (np.bincount(labels, masses, len(centres))[:, None] + 1e-300)
        labels, triangle = _nearest(whitened, centres, bands), np.tril_indices(rank)
        patterns = np.zeros((len(centres), len(triangle[0])))
        order = np.argsort(labels, kind="stable")
        for label, members in enumerate(np.split(order, np.cumsum(np.bincount(labels))[:-1])):
            part = vectors[members] * roots[members]
            patterns[label] = (part.T @ part)[triangle].astype(float) / (masses[members].sum() + 1e-300)
        return cls(labels, lengths, patterns)

    @classmethod
    def singly(cls, vectors: np.ndarray) -> "Groups":
        """A group for each vector, which is exact. Few vectors' weights are smaller than their Hessian."""
        count = len(vectors)
        return cls(np.arange(count, dtype=np.uint16), np.ones(count), outer_products(vectors.astype(float)))


def _nearest(points: np.ndarray, centres: np.ndarray, bands: list[slice]) -> np.ndarray:
    centres = centres.astype(points.dtype)
    halves, labels = np.einsum("ij,ij->i", centres, centres) / 2, np.zeros(len(points), np.int32)
    for band in bands:
        _mark_highest(centres @ points[band].T, halves, labels[band])
    return labels.astype(np.uint16)


@compiled
def _mark_highest(products: np.ndarray, halves: np.ndarray, labels: np.ndarray) -> None:
    highest = products[0] - halves[0]
    for label in range(1, len(products)):
        row, half = products[label], halves[label]
        for j in range(len(row)):
            higher = row[j] - half > highest[j]
            labels[j] = np.int32(label) if higher else labels[j]
            highest[j] = row[j] - half if higher else highest[j]


@compiled
def _add_by_label(values: np.ndarray, labels: np.ndarray, factors: np.ndarray, totals: np.ndarray) -> None:
    for i in range(values.shape[0]):
        total, row, factor = totals[labels[i]], values[i], factors[i]
        for j in range(len(row)):
            total[j] += factor * row[j]


@compiled
def add_row_groups(weight: np.ndarray, labels: np.ndarray, lengths: np.ndarray, totals: np.ndarray) -> None:
    """totals[g, column] += Σ weight[i, column] · lengths[i] over the rows i of group g."""
    sums = np.zeros(totals.shape, weight.dtype)
    _add_by_label(weight, labels, lengths, sums)
    for label in range(len(totals)):
        total, part = totals[label], sums[label]
        for j in range(len(part)):
            total[j] += part[j]


def add_column_groups(
    weight: np.ndarray, labels: np.ndarray, lengths: np.ndarray, totals: np.ndarray
) -> None:
    """totals[row, g] += Σ weight[row, j] · lengths[j] over the columns j of group g."""
    ends = np.cumsum(np.bincount(labels, minlength=totals.shape[1]))
    _add_members(weight, np.argsort(labels, kind="stable").astype(np.uint32), ends, lengths, totals)


@compiled
def _add_members(
    weight: np.ndarray, members: np.ndarray, ends: np.ndarray, lengths: np.ndarray, totals: np.ndarray
) -> None:
    (height, groups), zero = totals.shape, weight.dtype.type(0)
    sums = np.zeros((8, groups), weight.dtype)
    for top in range(0, height, 8):
        w = weight[top : top + 8]
        if len(w) < 8:
            w = np.zeros((8, len(members)), weight.dtype)
            for row in range(height - top):
                for j in range(len(members)):
                    w[row, j] = weight[top + row, j]
        at = 0
        for label in range(groups):  # eight rows at once, whose sums stay in registers
            a = b = c = d = e = f = g = h = zero
            for j in members[at : ends[label]]:
                s = lengths[j]
                a, b, c, d = a + w[0, j] * s, b + w[1, j] * s, c + w[2, j] * s, d + w[3, j] * s
                e, f, g, h = e + w[4, j] * s, f + w[5, j] * s, g + w[6, j] * s, h + w[7, j] * s
            at = ends[label]
            for row, total in enumerate((a, b, c, d, e, f, g, h)):
                sums[row, label] = total
        for row in range(min(8, height - top)):
            for label in range(groups):
                totals[top + row, label] += sums[row, label]
