"""What the sources share: a ridge multi-set canonical correlation analysis of their own scores."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

# As shares of a source's mean variance. The first finds strong axes in few samples, and the last weak ones.
_RIDGES = (1.0, 0.1)
_FLIPS, _FEW_FLIPS = 24, 4  # for the spread of chance, and then for its level alone
_FEW_VALUES = 8000  # flips then cost next to nothing, and more of them steady the threshold
# Above the mean of the largest eigenvalue under independence: passed about once in a hundred times.
_DEVIATIONS = 3.0
_LEAST_CORRELATION = 0.15


@dataclass(frozen=True)
class Overlap:
    """The scores of samples that have two sources or more."""

    values: np.ndarray  # sample, all axes; 0 where a sample lacks a source
    present: np.ndarray  # sample, source
    columns: list[slice]

    def times(self, matrix: np.ndarray) -> "Overlap":
        return replace(self, values=self.values @ matrix)

    def whitening(self, ridge: float) -> np.ndarray:
        """For each source (C + ridge · mean variance · I)⁻¹ᐟ², along the diagonal of (all axes, all axes)."""
        blocks = []
        for has, own in zip(self.present.T, self.columns, strict=True):
            variances, axes = np.linalg.eigh(self.values[:, own].T @ self.values[:, own] / max(has.sum(), 1))
            real = variances > 1e-12  # of a whole that was 1
            scales = real / np.sqrt(np.abs(variances) + ridge * variances.sum() / max(real.sum(), 1) + 1e-12)
            blocks.append((axes * scales) @ axes.T)
        return block_diag(*blocks)

    def across(self, signs: np.ndarray | None = None) -> np.ndarray:
        """The covariances between sources, with 0 within each: (all axes, all axes).

        A pair's block is weighted by the root of its share of the largest overlap, which evens out the
        noise. `signs` (sample, source) flip samples.
        """
        counts = self.present.T.astype(float) @ self.present
        most = np.triu(counts, 1).max(initial=1)
        matrix = np.zeros((self.values.shape[1],) * 2)
        for j, k in combinations(range(len(self.columns)), 2):
            first, second = self.values[:, self.columns[j]], self.values[:, self.columns[k]]
            second = second if signs is None else second * (signs[:, j] * signs[:, k])[:, None]
            matrix[self.columns[j], self.columns[k]] = first.T @ second / np.sqrt(max(counts[j, k], 1) * most)
        return matrix + matrix.T

    def variates(self, weights: np.ndarray) -> np.ndarray:
        """(source, sample, direction), for weights (all axes, direction)."""
        return np.array([self.values[:, own] @ weights[own] for own in self.columns])


@dataclass(frozen=True)
class Shared:
    weights: np.ndarray  # all axes, direction
    evidence: np.ndarray  # for each direction, and then the best that failed: above 1 is beyond chance


def find_shared(overlap: Overlap, most: int, seed: int) -> Shared:
    """The leading eigenvectors of the covariances between the whitened sources, while they beat chance.

    Those found are taken out of the sources that carry them, and the rest is searched again, since chance has
    less to work with then.
    """
    width, random = overlap.values.shape[1], np.random.default_rng(seed)
    weights, evidence, failed, rest = np.zeros((width, 0)), np.zeros(0), 0.0, np.eye(width)
    margin = None
    for ridge in _RIDGES if width and len(overlap.values) > 2 else ():
        while weights.shape[1] < most:
            whitening = rest @ overlap.times(rest).whitening(ridge)
            whitened = overlap.times(whitening)
            values, axes = np.linalg.eigh(whitened.across())
            chance = _by_chance(whitened, random, _FEW_FLIPS if margin else _FLIPS)
            margin = margin or 1 + _DEVIATIONS * chance.std() / chance.mean()
            ratios = values[::-1] / (margin * chance.mean())
            count, failed = min(int(np.sum(ratios > 1)), most - weights.shape[1]), ratios[0]
            if not count:
                break
            found = whitening @ _kept_apart(whitened, axes[:, ::-1][:, :count])
            weights, evidence = np.hstack([weights, found]), np.append(evidence, ratios[:count])
            rest = _without(overlap, weights)
    return Shared(weights, evidence if weights.shape[1] == most else np.append(evidence, failed))


def _by_chance(overlap: Overlap, random: np.random.Generator, count: int) -> np.ndarray:
    """Largest eigenvalues that independent sources would give, from flipping samples at random.

    Unlike shuffling, flipping does not take a sample that is noisy in all its sources, as a shallow one is,
    for a link between them.
    """
    count *= 4 if overlap.values.size < _FEW_VALUES else 1
    flips = random.choice([-1.0, 1.0], (count, *overlap.present.shape))
    return np.array([np.linalg.eigvalsh(overlap.across(signs))[-1] for signs in flips]) + 1e-9


def _without(overlap: Overlap, weights: np.ndarray) -> np.ndarray:
    """The matrix that leaves of each source's scores their residuals on its variates."""
    blocks = []
    for own, part in zip(overlap.columns, taking_part(overlap, weights), strict=True):
        scores, mine = overlap.values[:, own], weights[own][:, part]
        blocks.append(np.eye(len(mine)) - mine @ np.linalg.lstsq(scores @ mine, scores, rcond=1e-8)[0])
    return block_diag(*blocks)


def _kept_apart(overlap: Overlap, axes: np.ndarray) -> np.ndarray:
    """Rotate the directions so that each involves few sources.

    With M_k the covariance of source k's variates with the others', this maximises Σ_k Σ_c M_k[c, c]².
    """
    if len(overlap.columns) < 3 or axes.shape[1] < 2:
        return axes
    pulled = overlap.across() @ axes
    parts = np.array([axes[own].T @ pulled[own] for own in overlap.columns])
    parts = (parts + parts.transpose(0, 2, 1)) / 2
    rotation = np.eye(axes.shape[1])
    for _ in range(60):
        moved = parts @ rotation
        diagonals = np.einsum("ij,kij->kj", rotation, moved)
        left, _, right = np.linalg.svd(np.einsum("kij,kj->ij", moved, diagonals))
        rotation, before = left @ right, rotation
        if np.abs(rotation - before).max() < 1e-3:
            break
    return axes @ rotation[:, np.argsort(-np.einsum("ij,ij->j", rotation, parts.sum(axis=0) @ rotation))]


def taking_part(overlap: Overlap, weights: np.ndarray) -> np.ndarray:
    """Whether each source takes part in each direction: (source, direction).

    With Z its whitened scores and t the sum of the other sources' variates, |Zᵀt|² / |t|² must be four
    deviations above the Σ λ χ²₁ of chance, where λ are the variances of Z. Whatever is joint belongs to two
    sources at the least.
    """
    variates, whitened = overlap.variates(weights), overlap.times(overlap.whitening(_RIDGES[-1]))
    excess, strength = np.zeros((2, len(variates), weights.shape[1]))
    for k, own in enumerate(overlap.columns):
        rows = overlap.present[:, k]
        scores, others = whitened.values[rows, own], (variates.sum(axis=0) - variates[k])[rows]
        covariance = scores.T @ scores / max(len(scores), 1)
        statistic = np.sum((scores.T @ others) ** 2, axis=0) / (np.sum(others**2, axis=0) + 1e-300)
        excess[k] = (statistic - np.trace(covariance)) / np.sqrt(2 * np.sum(covariance**2) + 1e-300)
        strength[k] = (statistic - np.trace(covariance)) / max(len(scores), 1)
    sharing = (excess > 4) & (strength > _LEAST_CORRELATION**2)
    largest = np.argsort(-np.where(sharing, np.inf, np.sum(variates**2, axis=1)), axis=0)[:2]
    np.put_along_axis(sharing, largest, True, axis=0)
    return sharing


def by_precision(
    overlap: Overlap, weights: np.ndarray, sharing: np.ndarray, errors: list[np.ndarray]
) -> np.ndarray:
    """The weights (all axes, direction) that average the variates of the sources that take part.

    Source k's unit variate has the error variance ν_k, from the covariance `errors[k]` of its scores, and
    gets the weight 1 / (ν_k + e). The excess e is how far the sources disagree beyond twice their errors.
    Where the paper's model holds it is 0, and the precise source leads. In real data it dominates, and they
    count alike.
    """
    weights, variates, noise = weights.copy(), overlap.variates(weights), np.zeros(sharing.shape)
    for k, own in enumerate(overlap.columns):
        deviation = np.sqrt(np.sum(variates[k] ** 2, axis=0) / max(overlap.present[:, k].sum(), 1)) + 1e-150
        weights[own], variates[k] = weights[own] / deviation, variates[k] / deviation
        noise[k] = np.einsum("ij,ij->j", weights[own], errors[k] @ weights[own])
    excess, pairs = np.zeros((2, weights.shape[1]))
    for j, k in combinations(range(len(errors)), 2):
        rows, both = overlap.present[:, j] & overlap.present[:, k], sharing[j] & sharing[k]
        gaps = np.sum((variates[j, rows] - variates[k, rows]) ** 2, axis=0)
        excess += both * (gaps / 2 - rows.sum() * (noise[j] + noise[k]))
        pairs += both * rows.sum()
    shares = sharing / (noise + np.maximum(excess / np.maximum(pairs, 1), 0) + 1e-12)
    for own, share in zip(overlap.columns, shares / shares.sum(axis=0), strict=True):
        weights[own] *= share
    return weights
