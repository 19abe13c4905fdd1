"""What the sources share: a ridge multi-set canonical correlation analysis of their own scores."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from gipca_dask._solver.splitting.overlap import Overlap
from gipca_dask._solver.splitting.sign_flips import SignFlips

# Standard deviations above the mean of chance. Independent sources pass them in at most 1% and 0.02% of
# tests: those are the rates for one axis in each source, and more axes have shorter tails.
_SIGNIFICANT, _FIRM = 3.0, 5.0
_TAKING_PART = 4.0  # likewise, for one source's link to the others' version of a component
_LEAST_CORRELATION = 0.15
_STRONG_CORRELATION = 0.9
_WEAK_SHARE = 0.1


@dataclass(frozen=True)
class JointTest:
    weights: np.ndarray  # all axes, direction
    evidence: np.ndarray  # for each direction, and then the best that failed: above 1 is beyond chance
    firm: int  # how many of the leading directions lie far beyond chance
    too_few: np.ndarray  # source: even a strong link of what is left of it could not have passed


def find_joint(overlap: Overlap, above_noise: list[int], most: int, seed: int) -> JointTest:
    """The leading eigenvectors of the covariances between the whitened sources, while they beat chance.

    Those found are taken out of the sources that carry them, and the rest is searched again, since chance has
    less to work with then. Where most are firm, the first marginal ones end the search: more rounds would
    add little, and hang on the flips. The sources are first put in an order of their own.
    """
    sizes = [np.sum(overlap.values[:, own] ** 2) for own in overlap.columns]
    order = np.lexsort((sizes, overlap.present.sum(axis=0)))
    axes = [np.arange(overlap.values.shape[1])[overlap.columns[k]] for k in order]
    edges, places = np.cumsum([0, *map(len, axes)]).tolist(), np.concatenate(axes)
    ordered = replace(
        overlap,
        values=overlap.values[:, places],
        present=overlap.present[:, order],
        columns=[slice(*pair) for pair in zip(edges, edges[1:], strict=False)],
    )
    found = _sequential_test(ordered, np.array(above_noise)[order], most, seed)
    return replace(found, weights=found.weights[np.argsort(places)], too_few=found.too_few[np.argsort(order)])


def _sequential_test(overlap: Overlap, above_noise: np.ndarray, most: int, seed: int) -> JointTest:
    width = overlap.values.shape[1]
    weights, evidence, firm, rest = np.zeros((width, 0)), np.zeros(0), 0, np.eye(width)
    if not most or not width or len(overlap.values) < 3:
        return JointTest(weights, np.zeros(min(most, 1)), 0, (above_noise > 0) & bool(most))
    flips, across = SignFlips(overlap, seed), overlap.across()
    while (room := most - weights.shape[1]) > 0:
        whitening = rest @ overlap.times(rest).whitening()
        whitened = overlap.times(whitening)
        values, axes = np.linalg.eigh(whitening.T @ across @ whitening)
        deviates, threshold = flips.deviates(values := values[::-1], whitening, _SIGNIFICANT, _FIRM)
        is_firm = deviates[0] > _FIRM and firm == len(evidence)
        count = min(int(np.sum(deviates > (_FIRM if is_firm else _SIGNIFICANT))), room)
        weights = np.hstack([weights, whitening @ _kept_apart(whitened, axes[:, ::-1][:, :count])])
        ratios, firm = np.maximum(values, 0) / threshold, firm + count * is_firm
        evidence = np.append(evidence, ratios[:count])
        if count < room and not is_firm and (not count or 2 * firm > len(evidence)):
            left = above_noise > taking_part(overlap, weights).sum(axis=1)
            too_few = left & (left.sum() > 1) & (_STRONG_CORRELATION * _ceilings(whitened) < threshold)
            return JointTest(weights, np.append(evidence, ratios[count : count + 1]), int(firm), too_few)
        rest = _without(overlap, weights)
    return JointTest(weights, evidence, int(firm), np.zeros(len(above_noise), bool))


def _ceilings(whitened: Overlap) -> np.ndarray:
    """For each source, the eigenvalue if its strongest axis were the very same as those of the others."""
    variances = np.zeros(len(whitened.columns))
    for k, (own, has) in enumerate(zip(whitened.columns, whitened.present.T, strict=True)):
        scores = whitened.values[:, own]
        variances[k] = np.linalg.eigvalsh(scores.T @ scores).max(initial=0) / max(has.sum(), 1)
    shares = whitened.pair_counts / whitened.pair_counts.max(initial=1)
    return np.sqrt(variances * (shares @ variances))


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
    variates, whitened = overlap.variates(weights), overlap.times(overlap.whitening())
    excess, strength = np.zeros((2, len(variates), weights.shape[1]))
    for k, own in enumerate(overlap.columns):
        rows = overlap.present[:, k]
        scores, others = whitened.values[rows, own], (variates.sum(axis=0) - variates[k])[rows]
        covariance = scores.T @ scores / max(len(scores), 1)
        statistic = np.sum((scores.T @ others) ** 2, axis=0) / (np.sum(others**2, axis=0) + 1e-300)
        excess[k] = (statistic - np.trace(covariance)) / np.sqrt(2 * np.sum(covariance**2) + 1e-300)
        strength[k] = (statistic - np.trace(covariance)) / max(len(scores), 1)
    sharing = (excess > _TAKING_PART) & (strength > _LEAST_CORRELATION**2)
    largest = np.argsort(-np.where(sharing, np.inf, np.sum(variates**2, axis=1)), axis=0)[:2]
    np.put_along_axis(sharing, largest, True, axis=0)
    return sharing


def without_weak_axes(overlap: Overlap, weights: np.ndarray) -> np.ndarray:
    """Each source's weights w, less what they take from axes far weaker than the component: C (C + λ)⁻¹ w.

    The test gives weak axes a chance, and a strong component then picks up their noise. λ is a tenth of
    the variance of the axes that it rests on, wᵀC²w / wᵀCw.
    """
    weights = weights.copy()
    for own in overlap.columns:
        variances, axes = np.linalg.eigh(overlap.values[:, own].T @ overlap.values[:, own])
        variances, turned = np.maximum(variances, 0)[:, None], axes.T @ weights[own]
        parts = variances * turned**2
        ridges = _WEAK_SHARE * np.sum(variances * parts, axis=0) / (parts.sum(axis=0) + 1e-300)
        weights[own] = axes @ (turned * variances / (variances + ridges + 1e-300))
    return weights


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
