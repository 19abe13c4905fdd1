"""Gaussian variances and negative binomial sizes, from the residuals.

Residuals understate the noise by the share that the fit has absorbed. Without that correction a feature can
take over a component, and its variance then runs to zero.
"""

import numpy as np

from gipca_dask._solver.factors import Factors
from gipca_dask._solver.likelihood.priors import Priors
from gipca_dask._solver.problem import Problem, Profile, distinct_shares, overdispersion

# Each feature's estimate is pulled towards its source's by this many imagined samples.
_PRIOR_SAMPLES = 1.0
_SMALLEST_NOISE_SHARE = 1e-8
# A Poisson deviance averages up to this much for means near 1, with no overdispersion.
_SMALL_COUNT_EXCESS = 1.15
_SIZES = (1e-3, 1e4)


def total_variances(half_squares: np.ndarray, counts: np.ndarray, null: np.ndarray) -> np.ndarray:
    """About the null model. A constant feature gets a small variance, since 0 has no likelihood."""
    variances = 2 * half_squares / np.maximum(counts - null.shape[1], 1)
    level = np.abs(null).max(axis=1)
    return np.where(variances > (1e-12 * level) ** 2, variances, 1e-4 * np.maximum(level, 1) ** 2)


def censored_variances(
    moments: np.ndarray, old: np.ndarray, most: np.ndarray, fixed: int, rule: str | float
) -> np.ndarray:
    """About the null model, a step from the `old` ones towards Σ (E[x] − θ)² / the entries' worth.

    The `most` that they can be is what they are with no covariates.
    """
    squares, freedom = (moments[:, 0] + 1) * old, np.maximum(moments[:, 1] - fixed, 0) + 1
    return (
        np.minimum(squares / freedom, most)
        if rule == "feature"
        else np.full_like(old, squares.sum() / freedom.sum())
    )


def sizes(moments: np.ndarray, absorbed: np.ndarray | float, rule: str | float) -> np.ndarray:
    """Sets the Pearson statistic to its expectation under the variance μ + μ² / size."""
    excess, squares, weights = moments.T
    excess = excess + absorbed * weights
    pooled = max(excess.sum() / (squares.sum() + 1e-300), 1 / _SIZES[1])
    spread = np.full(len(moments), pooled)
    if rule == "feature":
        prior = 2 * _PRIOR_SAMPLES / np.maximum(pooled, excess / (squares + 1)) ** 2
        spread = (excess + prior * pooled) / (squares + prior)
    return 1 / np.clip(spread, 1 / _SIZES[1], 1 / _SIZES[0])


def quasi_factors(deviance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """φ = deviance / degrees of freedom, by feature; 1 where chance or small counts could explain it."""
    ratio = deviance / np.maximum(freedom, 1)
    return np.maximum(ratio / (_SMALL_COUNT_EXCESS + np.sqrt(2 / np.maximum(freedom, 1))), 1)


def reestimate(
    problem: Problem, factors: Factors, priors: Priors, losses: list[np.ndarray], moments: list[np.ndarray]
) -> tuple[list[np.ndarray], float]:
    """New dispersions, and the largest of the sources' typical relative changes in variance."""
    updated, change = list(factors.dispersions), 0.0
    for k, (leverage, coefficients) in enumerate(absorbed_shares(problem, factors, priors)):
        profile, old = problem.profiles[k], factors.dispersions[k]
        if not profile.estimates_dispersion and not profile.quasi:
            continue
        freedom = np.maximum(profile.free_counts - coefficients, profile.counts / 10)
        if profile.quasi:
            deviance = 2 * (losses[k] - profile.constants[:, 1])
            updated[k] = quasi_factors(deviance + freedom * leverage * old, freedom)
            ratios = updated[k] / old
        elif profile.family.censored:
            squares, worth, _ = moments[k].T
            freedom = np.maximum(worth - coefficients, worth / 10) + 1e-9
            updated[k] = _variances(profile, (squares + freedom * leverage) * old, freedom)
            if profile.dispersion_rule == "feature":  # a few values would let the noise grow without end
                updated[k] = np.minimum(updated[k], profile.null_dispersion)
            ratios = updated[k] / old
        elif profile.family.quadratic:
            updated[k] = _variances(profile, (2 * losses[k] + freedom * leverage) * old, freedom)
            ratios = updated[k] / old
        else:
            absorbed = 1 - (1 - leverage) * freedom / np.maximum(profile.counts, 1)
            updated[k] = sizes(moments[k], absorbed, profile.dispersion_rule)
            mean = moments[k][:, 2] / np.maximum(profile.counts, 1)
            mean /= np.maximum(1 - mean / old, 0.01)
            ratios = (1 + mean / updated[k]) / (1 + mean / old)
        change = max(change, float(np.sqrt(np.mean(np.log(ratios) ** 2))))
    return updated, change


def absorbed_shares(problem: Problem, factors: Factors, priors: Priors) -> list[tuple[np.ndarray, float]]:
    """Per source: each feature's leverage on the scores, and a feature's effective number of coefficients."""
    ranks, information = factors.ranks, priors.on_scores.copy()
    weighted = []
    for k, profile in enumerate(problem.profiles):
        dispersion, distinct = factors.dispersions[k], distinct_shares(problem.data.sources[k])
        each = profile.information(dispersion) / overdispersion(profile.family, dispersion)
        weighted.append(factors.loadings(k) * np.sqrt(each)[:, None])
        information[np.ix_(ranks.components(k), ranks.components(k))] += (
            weighted[k].T * distinct
        ) @ weighted[k]
    covariance = _inverse(information)
    shares = []
    for k, loadings in enumerate(weighted):
        own = covariance[np.ix_(ranks.components(k), ranks.components(k))]
        leverage = np.minimum(np.einsum("ij,ij->i", loadings @ own, loadings), 1)
        shares.append((leverage, factors.fixed + priors.effective_ranks[k]))
    return shares


def _inverse(matrix: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    return (
        np.linalg.pinv(matrix * scale * scale[:, None], rcond=1e-10, hermitian=True) * scale * scale[:, None]
    )


def _variances(profile: Profile, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    total = profile.null_dispersion
    if profile.dispersion_rule == "source":
        return np.maximum(squares.sum() / freedom.sum(), _SMALLEST_NOISE_SHARE * total)
    varies = profile.null_loss > 1e-3
    if not varies.any():
        return total
    typical = np.median(squares[varies] / total[varies] / freedom[varies])
    shares = (squares / total + _PRIOR_SAMPLES * typical) / (freedom + _PRIOR_SAMPLES)
    return np.where(varies, np.maximum(shares, _SMALLEST_NOISE_SHARE), 1) * total
