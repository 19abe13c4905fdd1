"""How good a fit is: its BIC, the deviance that it explains, and signs that a family is wrong."""

from dataclasses import replace

import numpy as np

from gipca_dask._kernels.glm import column_moments
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.null_model import fit_null
from gipca_dask._solver.problem import Problem, model_job


def parameter_count(problem: Problem, ranks: Ranks) -> int:
    """The paper's count, with F(m, r) = (m − 1) + … + (m − r) for each matrix of scores or loadings."""

    def orthogonal(length: int, rank: int) -> int:
        return sum(max(length - taken, 0) for taken in range(1, rank + 1))

    features = sum(view.features for view in problem.data.sources)
    count = orthogonal(problem.data.samples, ranks.joint) + orthogonal(features, ranks.joint)
    for view, rank in zip(problem.data.sources, ranks.individual, strict=True):
        count += orthogonal(len(view.rows) - ranks.joint, rank) + orthogonal(view.features, rank)
    for view, profile in zip(problem.data.sources, problem.profiles, strict=True):
        count += view.features * problem.fixed.shape[1]
        count += int(np.sum(profile.counts - profile.free_counts))
        if profile.estimates_dispersion:
            count += view.features if profile.dispersion_rule == "feature" else 1
    return count


def bic(problem: Problem, ranks: Ranks, log_likelihood: float) -> float:
    return float(-2 * log_likelihood + np.log(problem.entries) * parameter_count(problem, ranks))


def explained(problem: Problem, state: State, factors: Factors) -> list[np.ndarray]:
    """Each source's share of the null model's deviance that the fit removes, split among its components.

    The split follows the components' sums of squares, weighted by the features' information. It is exact
    for a complete Gaussian source.
    """
    shares = []
    for k, null_loss in enumerate(_null_losses(problem, factors)):
        perfect = state.constants[k][:, 1].sum()
        deviance = null_loss - perfect
        negligible = deviance <= 1e-9 * problem.profiles[k].counts.sum()
        total = 0.0 if negligible else (null_loss - state.losses[k].sum()) / deviance
        information = problem.profiles[k].information(factors.dispersions[k])
        energies = _variances(problem, factors, k) * (information @ factors.loadings(k) ** 2)
        shares.append(total * energies / max(energies.sum(), 1e-300))
    return shares


def _variances(problem: Problem, factors: Factors, k: int) -> np.ndarray:
    """Of each score that source k loads on, over its samples."""
    samples = problem.data.sources[k].samples
    return np.array(
        [factors.scores[samples, index].var(dtype=float) for index in factors.ranks.components(k)]
    )


def _null_losses(problem: Problem, factors: Factors) -> list[float]:
    """At the fit's dispersions."""
    sized = [k for k, profile in enumerate(problem.profiles) if profile.needs_moments]
    null = replace(problem.null_factors(), dispersions=factors.dispersions)
    refitted = fit_null(problem.data, problem.fixed, null, sized)[1]
    return [
        float(
            refitted[k]["loss"].sum()
            if k in sized
            else p.null_loss @ (p.null_dispersion / factors.dispersions[k])
        )
        for k, p in enumerate(problem.profiles)
    ]


def poisson_variance_ratios(problem: Problem, factors: Factors) -> np.ndarray:
    """Each Poisson source's typical ratio of residual variance to mean; NaN for the other sources."""
    jobs = {
        k: model_job(column_moments, view.dtype, problem.design(factors, k), factors, k)
        for k, view in enumerate(problem.data.sources)
        if view.family.name == "poisson"
    }
    ratios = np.full(len(problem.profiles), np.nan)
    for k, sums in problem.data.by_feature(jobs).items():
        excess, _, total = sums["moments"].T
        rank, view = len(factors.ranks.components(k)), problem.data.sources[k]
        freedom = max(0.1, 1 - rank / view.features) * max(0.1, 1 - (rank + factors.fixed) / len(view.rows))
        if (counted := total > 10).any():
            ratios[k] = np.median(1 + excess[counted] / total[counted]) / freedom
    return ratios


def depth_spread(problem: Problem, factors: Factors, k: int) -> np.ndarray:
    """How much each component moves all of a source's features together, as a deviation on the link scale.

    Zeros, unless the components between them can mimic sequencing depth.
    """
    weights = np.sqrt(np.minimum(problem.profiles[k].null_information, 1))
    loadings = factors.loadings(k) * weights[:, None]
    mimic = loadings @ np.linalg.lstsq(loadings, weights, rcond=None)[0]
    if loadings.shape[0] < 4 * loadings.shape[1] or mimic @ mimic < 0.7 * (weights @ weights):
        return np.zeros(loadings.shape[1])
    return (
        np.sqrt(_variances(problem, factors, k)) * np.abs(weights @ loadings) / max(weights @ weights, 1e-300)
    )
