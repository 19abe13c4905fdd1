"""Identifiability: the one way of writing the fitted link-scale values that meets the model's conditions.

Nothing here changes a fitted value. It needs only the factors, so it runs on the driver.
"""

from dataclasses import replace

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND, Factors, Ranks
from gipca_dask._solver.problem import Problem


def regress(predictors: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Least-squares coefficients, whatever the predictors' scales."""
    scale = np.sqrt(np.einsum("ij,ij->j", predictors, predictors))
    scale[scale == 0] = 1
    return np.linalg.lstsq(predictors / scale, responses, rcond=1e-10)[0] / scale[:, None]


def triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition: a small matrix with the same Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def centre(fixed: np.ndarray, factors: Factors, weights: np.ndarray | None = None) -> Factors:
    """Move whatever the means and covariates can explain of the scores into their coefficients."""
    weighted = fixed.T if weights is None else fixed.T * weights
    shift = regress(weighted @ fixed, weighted.astype(factors.scores.dtype) @ factors.scores)
    coefficients = [values.copy() for values in factors.coefficients]
    for k, values in enumerate(coefficients):
        values[:, : factors.fixed] += factors.loadings(k) @ shift[:, factors.ranks.components(k)].T
    scores = np.empty_like(factors.scores)
    for rows in spans(len(scores), BAND):
        scores[rows] = factors.scores[rows] - fixed[rows] @ shift
    return replace(factors, scores=scores, coefficients=coefficients)


def identify(problem: Problem, factors: Factors) -> Factors:
    """Regress each U_k on U_0 over its own samples, then write U_0 Vᵀ and each U_k A_kᵀ as an SVD."""
    if len(problem.profiles) == 1 and factors.ranks.individual[0] and factors.ranks.joint:
        # With nothing to share them with, the joint components are simply the leading ones.
        pooled = identify(problem, replace(factors, ranks=Ranks(factors.ranks.total, (0,))))
        return replace(pooled, ranks=factors.ranks)
    factors = centre(problem.fixed, replace(factors, scores=factors.scores.astype(float, copy=False)))
    ranks, fixed, scores, coefficients = factors.ranks, factors.fixed, factors.scores, factors.coefficients
    joint, own = slice(fixed, fixed + ranks.joint), slice(fixed + ranks.joint, None)
    units = [
        np.sqrt(profile.metric(dispersion))[:, None]
        for profile, dispersion in zip(problem.profiles, factors.dispersions, strict=True)
    ]
    shared = np.hstack([problem.fixed, scores[:, : ranks.joint]])
    for k, view in enumerate(problem.data.sources):
        individual = scores[:, ranks.own(k)]
        overlap = regress(shared[view.samples], individual[view.samples])
        individual -= shared @ overlap
        coefficients[k][:, : own.start] += coefficients[k][:, own] @ overlap.T
        rotation, loadings = principal_axes(individual[view.samples], coefficients[k][:, own] * units[k])
        individual[:], coefficients[k][:, own] = individual @ rotation, loadings / units[k]

    stacked = np.vstack([values[:, joint] * unit for values, unit in zip(coefficients, units, strict=True)])
    rotation, loadings = principal_axes(scores[:, : ranks.joint], stacked)
    scores[:, : ranks.joint] = scores[:, : ranks.joint] @ rotation
    edges = np.cumsum([len(unit) for unit in units])[:-1]
    for values, part, unit in zip(coefficients, np.split(loadings, edges), units, strict=True):
        values[:, joint] = part / unit
    return factors


def principal_axes(scores: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The SVD of scores @ loadings.T: the matrix that rotates the scores, and the orthonormal loadings."""
    if not scores.shape[1]:
        return np.zeros((0, 0)), loadings
    basis, root = np.linalg.qr(loadings)
    right = np.linalg.svd(triangle(scores) @ root.T)[2].T
    right *= leading_signs(basis @ right)
    return root.T @ right, basis @ right


def leading_signs(loadings: np.ndarray) -> np.ndarray:
    """Signs that make each column's largest entry positive. Rounding does not decide between near ties."""
    if not loadings.size:
        return np.ones(loadings.shape[1])
    size = np.abs(loadings)
    first = np.argmax(size >= 0.999 * size.max(axis=0), axis=0)
    return np.where(loadings[first, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)
