"""Shrinkage: Gaussian priors on scores and loadings, whose covariances are learned from the data.

Source k adds the penalty (m/2) log det(I + AB/ε), where A and B are the Gram matrices of its scores and
loadings, and m is its number of samples plus features. This is what integrating Gaussian factors out of the
likelihood costs. Its tangent at the current factors is a pair of Gaussian priors, so a Newton step under
those priors ascends the penalised likelihood itself. It depends on the product of the factors alone, so
that rotating or rescaling them changes nothing, and the fit does not crawl along such directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gipca_dask._solver.factors import Factors, gram
from gipca_dask._solver.problem import Problem, distinct_shares, overdispersion

# A component far weaker than the noise is divided by 1 + this. Above 8, a component could vanish, and the
# objective of a single one would no longer be concave.
WEAK_SHRINKAGE = 3.0


@dataclass(frozen=True)
class Priors:
    penalty: float
    on_scores: np.ndarray  # the precision of all of a sample's scores
    on_source_scores: list[np.ndarray]  # each source's share of it, for its own components
    on_loadings: list[np.ndarray]  # each source's precision, for loadings in its metric
    effective_ranks: list[float]


def learn(problem: Problem, factors: Factors) -> Priors:
    """The penalty (m/2) Σ log(1 + c s²/m) over the singular values s of U Vᵀ, and its tangents.

    c = 3 × the typical information in an entry. The tangents are (rank, rank) precisions.
    """
    ranks, products = factors.ranks, gram(factors.scores, problem.sample_weights)
    penalty, on_scores = 0.0, np.zeros_like(products)
    on_source_scores, on_loadings, effective_ranks = [], [], []
    for k, profile in enumerate(problem.profiles):
        places = np.ix_(ranks.components(k), ranks.components(k))
        if not problem.shrinkage:
            on_source_scores.append(np.zeros_like(products[places]))
            on_loadings.append(np.zeros_like(products[places]))
            effective_ranks.append(float(len(products[places])))
            continue
        view, loadings = problem.data.sources[k], factors.loadings(k)
        dispersion, shares = factors.dispersions[k], distinct_shares(view)
        size, typical = len(view.rows) + shares.sum(), 1.0
        if not profile.family.quadratic:
            information = profile.null_information / overdispersion(profile.family, dispersion)
            typical = np.average(np.sqrt(information), weights=shares) ** 2
        slope = WEAK_SHRINKAGE * typical * len(view.rows) / problem.data.samples
        scores_root = _root(products[places])
        loadings_root = _root(loadings.T @ (loadings * (shares * profile.metric(dispersion))[:, None]))
        left, singular, right = np.linalg.svd(scores_root.T @ loadings_root)
        strength = slope * singular**2 / size
        weights = slope / (1 + strength)
        penalty += size / 2 * np.log1p(strength).sum()
        on_loadings.append((scores_root @ left * weights) @ (scores_root @ left).T)
        on_source_scores.append((loadings_root @ right.T * weights) @ (loadings_root @ right.T).T)
        on_scores[places] += on_source_scores[-1]
        effective_ranks.append(float(np.sum((1 + strength) / (1 + strength + WEAK_SHRINKAGE))))
    return Priors(float(penalty), on_scores, on_source_scores, on_loadings, effective_ranks)


def _root(matrix: np.ndarray) -> np.ndarray:
    """A square L with L Lᵀ = matrix, which may be singular: a Cholesky factor with pivoting."""
    scale, root = np.sqrt(np.maximum(np.diag(matrix), 1e-300)), np.zeros_like(matrix)
    if len(matrix):
        factor, pivots, rank, _ = lapack.dpstrf(matrix / scale / scale[:, None], lower=True)
        root[pivots - 1, :rank] = np.tril(factor[:, :rank])
    return root * scale[:, None]
