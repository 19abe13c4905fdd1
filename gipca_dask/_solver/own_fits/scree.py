"""A first look at one source: a randomised SVD of its data, made roughly linear and of even noise.

Counts enter as log(1 + x) and proportions as empirical logits, less the null model's. Columns are scaled to
unit variance. So are the rows of counts and proportions, whose noise depends on their depth. A Gaussian row
is scaled by its noise, which is what the leading components leave of it.
"""

from dataclasses import dataclass

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.glm import Sums
from gipca_dask._progress import Progress
from gipca_dask._solver.factors import BAND
from gipca_dask._solver.likelihood import spectrum
from gipca_dask._solver.likelihood.identify import leading_signs
from gipca_dask._solver.own_fits import copies, noise
from gipca_dask._solver.problem import Problem

_SKETCH = 48  # random vectors, enough to tell a copy from a close relative
_MANY_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Scree:
    scores: np.ndarray  # row, axis: orthogonal but for the rows' scaling, the strongest first
    rank: int  # how many of them stand above the noise
    noise_shares: np.ndarray  # feature: the share of its variance that those leave
    copies: np.ndarray | None
    originals: np.ndarray  # row: the first row with the very same values
    weights: np.ndarray  # row: 1 / the variance of its noise, relative to the features' own


def take_scree(problem: Problem, axes: int, seed: int, *, rough: bool) -> Scree:
    """Of a problem with one source: the SVD of C R X S, in four to eight reads.

    X is the linearised data, R and S scale the rows and columns, and C removes the means and covariates.
    A `rough` scree need only give a start, so in large data it makes do with four. It leaves counts unscaled,
    since their likelihood too cares most for the plentiful features.
    """
    view, profile = problem.data.sources[0], problem.profiles[0]
    rows, gaussian = len(view.rows), profile.family.quadratic
    # A sketch half as wide as the data costs about as much as their whole SVD, which no seed moves.
    whole, random = min(view.features, rows), np.random.default_rng(seed)
    axes = max(1, whole if whole <= axes * (1 if rough else 2) else axes)
    # All starts from the features, so that nothing depends on the samples' names or order.
    start = random.standard_normal((view.features, axes), np.float32)
    first = _products(problem, start, True, None)["product"]
    alike = profile.family.categorical  # samples with the same levels are no repeats
    originals = np.arange(rows) if rough or alike else copies.first_of_equal_rows(first, view.features)
    once = 1 / np.bincount(originals)[originals]
    probes = np.empty((rows, _SKETCH), view.dtype)
    probes[np.argsort(first[:, 0])] = random.standard_normal(probes.shape, np.float32)
    first = spectrum.orthonormal(spectrum.centred(problem, 0, first))
    sketch, squares = _by_feature(problem, [first, spectrum.centred(problem, 0, probes)], None, True)
    del first, probes
    varies = (profile.null_loss - profile.constants[:, 1] > 1e-3) & (squares > 1e-9)
    scale = np.where(varies, np.sqrt(rows / np.maximum(squares, 1e-9)), 0)[:, None]
    sampling = profile.counts / np.maximum(2 * (profile.null_loss - profile.constants[:, 1]), 1e-9)
    multiples = copies.count_copies(sketch[:, axes:] * scale, sampling) if rows > _SKETCH else None
    shares = varies / (1 if multiples is None else multiples)
    roots = np.sqrt(shares)[:, None]
    if rough and profile.family.is_count:
        scale = varies[:, None].astype(float)

    right, freedom = (
        spectrum.orthonormal(sketch[:, :axes] * scale * roots),
        once.sum() - problem.fixed.shape[1] - np.mean(profile.counts - profile.free_counts),
    )
    tall, by_noise = rows > 4 * view.features > 8 * axes, gaussian and not rough
    rounds = 3 if rows * view.features < _MANY_ENTRIES else 1 if rough else 2 + tall
    rounds = 1 if axes == min(view.features, rows) and not by_noise else rounds
    weights, rank, variances = None, 0, np.ones(view.features)
    with Progress("principal components", rounds) as progress:
        for done in range(1, rounds + 1):
            sized = done == 1 and not (gaussian and rough)
            found = _products(
                problem, right * scale * roots, True, shares * scale[:, 0] ** 2 if sized else None
            )
            left = np.require(found.pop("product"), requirements="W")
            if sized:
                sizes, counts = (
                    found[name].astype(view.dtype).astype(float) for name in ("squares", "count")
                )
                weights = once / (sizes / (sizes.mean() or 1) + 0.05)
            elif by_noise and weights is not None:
                weights = once / noise.by_sample(left, sizes, weights, once, rank, variances * shares)
            left, whitening = spectrum.whitened(_scaled_and_centred(problem, left, weights))
            judged = by_noise or done == rounds
            loadings, squares = _by_feature(problem, [left], weights, tall or judged)
            loadings, squares = loadings * scale, squares * scale[:, 0] ** 2
            moved = loadings * roots
            if tall:
                moved -= _unique_squares(loadings, squares, shares)[:, None] * (right @ whitening)
            right = spectrum.orthonormal(moved)
            if judged:
                energies, rotation = np.linalg.eigh(loadings.T @ (loadings * shares[:, None]))
                rotation = rotation[:, ::-1] * leading_signs(loadings @ rotation[:, ::-1])
                rank, variances = noise.count_above(loadings @ rotation, squares, shares, round(freedom))
            progress.advance()

    if weights is not None:
        left /= np.sqrt(weights)[:, None].astype(left.dtype)
    scores = left @ (rotation * np.sqrt(np.maximum(energies[::-1], 0))).astype(left.dtype)
    noise_shares = np.where(varies, np.minimum(variances * freedom / np.maximum(squares, 1e-300), 1), 1)
    if not by_noise or weights is None or not sizes.any():
        return Scree(scores, rank, noise_shares, multiples, originals, np.ones(rows))
    # By entry, and on the scale that leaves the features their total variances.
    weights = weights * np.maximum(counts, 1)
    weights *= (once @ sizes) / (weights @ sizes)
    return Scree(scores, rank, noise_shares, multiples, originals, weights.astype(view.dtype).astype(float))


def _fixed_basis(problem: Problem, weights: np.ndarray | None) -> np.ndarray:
    """Orthonormal columns that span the scaled rows' means and covariates."""
    fixed = problem.fixed * (1 if weights is None else np.sqrt(weights)[:, None])
    return spectrum.orthonormal(fixed / (np.linalg.norm(fixed, axis=0) + 1e-300))


def _scaled_and_centred(problem: Problem, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """C R values, in place."""
    if weights is not None:
        values *= np.sqrt(weights)[:, None].astype(values.dtype)
    basis = _fixed_basis(problem, weights).astype(values.dtype)
    shift = basis.T @ values
    for rows in spans(len(values), BAND):
        values[rows] -= basis[rows] @ shift
    return values


def _unique_squares(loadings: np.ndarray, squares: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each column's noise, residual / (1 − leverage): what it adds to the diagonal of XᵀX.

    In tall data that diagonal dwarfs a weak component. The iteration finds one only with the diagonal taken
    off.
    """
    leverage = np.sum(spectrum.orthonormal(loadings * np.sqrt(shares)[:, None]) ** 2, axis=1)
    return np.clip((squares - np.sum(loadings**2, axis=1)) / np.maximum(1 - leverage, 0.1), 0, squares)


def _products(problem: Problem, thin: np.ndarray, by_row: bool, weights: np.ndarray | None) -> Sums:
    return spectrum.products(problem.data, problem.fixed, problem.null_factors(), 0, thin, by_row, weights)


def _by_feature(
    problem: Problem, left: list[np.ndarray], weights: np.ndarray | None, with_squares: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(R X)ᵀ [left]; and, if asked or known anyway, the sum of squares of each column of C R X."""
    profile, count = problem.profiles[0], problem.fixed.shape[1]
    thin = np.hstack([_fixed_basis(problem, weights), *left], dtype=left[0].dtype)
    if weights is not None:
        thin *= np.sqrt(weights)[:, None].astype(thin.dtype)
    elif not profile.family.quadratic or profile.family.censored:
        weights = np.ones(len(thin))
    found, squares = _products(problem, thin, False, weights if with_squares else None), 2 * profile.null_loss
    if "squares" in found:
        squares = found["squares"] - np.sum(found["product"][:, :count].astype(float) ** 2, axis=1)
    # Rounded like the product: the iteration would magnify the last bits, which depend on the workers.
    return found["product"][:, count:], squares.astype(thin.dtype).astype(float)
