"""A first look at one source: a randomised SVD of its data, made roughly linear and of even noise.

Counts enter as log(1 + x) and proportions as empirical logits, less the null model's. Columns are scaled to
unit variance. So are the rows of counts and proportions, whose noise depends on their depth.
"""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels.glm import Sums
from gipca_dask._progress import Progress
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


def take_scree(problem: Problem, axes: int, seed: int, *, rough: bool) -> Scree:
    """Of a problem with one source: the SVD of R C X S, in four to eight reads.

    X is the linearised data, C removes the means and covariates, and R and S scale the rows and columns.
    A `rough` scree need only give a start, so in large data it makes do with four. It leaves counts unscaled,
    since their likelihood too cares most for the plentiful features.
    """
    view, profile = problem.data.sources[0], problem.profiles[0]
    rows, even = len(view.rows), np.ones(len(view.rows))
    axes, random = max(1, min(axes, view.features, rows)), np.random.default_rng(seed)
    # All starts from the features, so that nothing depends on the samples' names or order.
    start = random.standard_normal((view.features, axes), np.float32)
    first = _products(problem, start, True, None)["product"]
    probes = np.empty((rows, _SKETCH), view.dtype)
    probes[np.argsort(first[:, 0])] = random.standard_normal(probes.shape, np.float32)
    first = spectrum.orthonormal(spectrum.centred(problem, 0, first))
    sketch, squares = _by_feature(problem, [first, probes], even, with_squares=True)
    del first, probes
    varies = (profile.null_loss - profile.constants[:, 1] > 1e-3) & (squares > 1e-9)
    scale = np.where(varies, np.sqrt(rows / np.maximum(squares, 1e-9)), 0)[:, None]
    multiples = copies.count_copies(sketch[:, axes:] * scale) if rows > _SKETCH else None
    shares = varies / (1 if multiples is None else multiples)
    roots = np.sqrt(shares)[:, None]
    if rough and profile.family.is_count:
        scale = varies[:, None].astype(float)

    right, row_scale = spectrum.orthonormal(sketch[:, :axes] * scale * roots), even
    tall = rows > 4 * view.features > 8 * axes
    rounds = 3 if rows * view.features < _MANY_ENTRIES else 1 if rough else 2 + tall
    rounds = 1 if axes == min(view.features, rows) else rounds
    with Progress("principal components", rounds) as progress:
        for done in range(1, rounds + 1):
            weights = shares * scale[:, 0] ** 2 if done == 1 and not profile.family.quadratic else None
            found = _products(problem, right * scale * roots, True, weights)
            if weights is not None:
                sizes = found["squares"].astype(view.dtype).astype(float)
                row_scale = (sizes / (sizes.mean() or 1) + 0.05) ** -0.5
            left = spectrum.centred(problem, 0, found.pop("product"))
            left *= row_scale[:, None].astype(left.dtype)
            left, whitening = spectrum.whitened(left)
            loadings, squares = _by_feature(problem, [left], row_scale, with_squares=tall or done == rounds)
            loadings, squares = loadings * scale, squares * scale[:, 0] ** 2
            moved = loadings * roots
            if tall:
                moved -= _unique_squares(loadings, squares, shares)[:, None] * (right @ whitening)
            right = spectrum.orthonormal(moved)
            progress.advance()

    energies, rotation = np.linalg.eigh(loadings.T @ (loadings * shares[:, None]))
    rotation = rotation[:, ::-1] * leading_signs(loadings @ rotation[:, ::-1])
    freedom = rows - problem.fixed.shape[1]
    rank, variances = noise.count_above(loadings @ rotation, squares, shares, freedom)
    left /= row_scale[:, None].astype(left.dtype)
    scores = left @ (rotation * np.sqrt(np.maximum(energies[::-1], 0))).astype(left.dtype)
    noise_shares = np.where(varies, np.minimum(variances * freedom / np.maximum(squares, 1e-300), 1), 1)
    return Scree(scores, rank, noise_shares, multiples)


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
    problem: Problem, left: list[np.ndarray], row_scale: np.ndarray, *, with_squares: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(R C X)ᵀ [left]; and, if asked or known anyway, each column's centred, weighted sum of squares."""
    profile, weights = problem.profiles[0], row_scale**2
    thin = np.hstack([left[0][:, :1], *left], dtype=left[0].dtype)
    thin *= row_scale[:, None].astype(thin.dtype)
    spectrum.centred(problem, 0, thin)
    thin[:, 0] = weights
    found = _products(
        problem, thin, False, weights if with_squares and not profile.family.quadratic else None
    )
    squares = 2 * profile.null_loss
    if "squares" in found:
        squares = found["squares"] - found["product"][:, 0].astype(float) ** 2 / weights.sum()
    # Rounded like the product: the iteration would magnify the last bits, which depend on the workers.
    return found["product"][:, 1:], squares.astype(thin.dtype).astype(float)
