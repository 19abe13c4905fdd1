"""One source's fit alone, and the principal axes in which the later steps see its scores."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._solver.factors import Factors, Ranks, gram, times
from gipca_dask._solver.likelihood import priors
from gipca_dask._solver.likelihood.identify import leading_signs, triangle
from gipca_dask._solver.likelihood.steps import solve_samples
from gipca_dask._solver.own_fits.noise import plain_edge
from gipca_dask._solver.problem import Problem, distinct_shares, overdispersion

# A source's scores have half their full variance when its components' energies sum to this many edges of its
# noise.
_HALF_WEIGHT = 20.0


@dataclass(frozen=True)
class OwnModel:
    """Θ = [fixed, scores] @ coefficients.T, with scores ~ N(0, precision⁻¹). It places new samples."""

    coefficients: np.ndarray  # feature, fixed + axis
    dispersion: np.ndarray  # feature: a variance, a size, or a factor of overdispersion
    copies: np.ndarray  # feature
    precision: np.ndarray  # axis, axis

    def factors(self, scores: np.ndarray) -> Factors:
        return Factors(Ranks(0, (len(self.precision),)), scores, [self.coefficients], [self.dispersion])


@dataclass(frozen=True)
class OwnFit:
    model: OwnModel
    scores: np.ndarray  # row, axis
    errors: np.ndarray  # axis, axis: the covariance of a typical sample's scores, given its data
    strengths: np.ndarray  # scores @ strengths has, along each axis, its energy over the edge of the noise
    gains: np.ndarray  # scores @ gains has, along each axis, about the deviance that it explains
    shrinkage: np.ndarray  # axis: the factor by which shrinkage has shortened it
    above_noise: int
    is_repeat: np.ndarray  # row: an earlier one has the very same values
    noise: np.ndarray  # row: the variance of its noise, over the mean of all

    @property
    def unshrunk_loadings(self) -> np.ndarray:
        """For predicted scores, which their regression has shrunk already."""
        return (
            self.model.coefficients[:, self.model.coefficients.shape[1] - len(self.shrinkage) :]
            * self.shrinkage
        )


def principal(
    problem: Problem, factors: Factors, above_noise: int, originals: np.ndarray | None = None
) -> OwnFit:
    """A lone source's fit, turned to the principal axes of U Vᵀ M¹ᐟ², for the weights M of `_metric`.

    Each axis gets the length that it would have without shrinkage, since weak axes can still predict. The
    variances then sum to E / (E + 20), where E is the fit's energy in edges of the noise: near 1, unless the
    source is mostly noise. Categories are facts, and no part of them is noise, so theirs sum to 1.
    """
    view, rows, shares = (
        problem.data.sources[0],
        problem.data.samples,
        distinct_shares(problem.data.sources[0]),
    )
    loadings, metric, information = factors.loadings(0), _metric(problem), entry_information(problem, factors)
    seen = loadings
    if view.family.is_count and view.stored.offset is not None:  # what moves all features together is depth
        seen = loadings - 0.999 * np.average(loadings, axis=0, weights=metric + 1e-300)
    values, axes = np.linalg.eigh((seen.T * metric) @ seen)
    root = axes * np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0)) + 1e-100)
    products = gram(factors.scores, problem.sample_weights)
    energies, rotation = np.linalg.eigh(root.T @ products @ root)
    turn = root @ rotation[:, ::-1]

    fisher, prior = (
        (loadings.T * information) @ loadings,
        priors.learn(problem, factors).on_scores,
    )
    back, edge = np.linalg.inv(turn).T, plain_edge(rows, shares.sum())
    ratios = np.einsum("ij,ij->j", back, prior @ back) / (np.einsum("ij,ij->j", back, fisher @ back) + 1e-300)
    shrinkage, energy = (
        1 + np.clip(ratios, 0, priors.WEAK_SHRINKAGE),
        max(np.sum(products * fisher) / edge, 1e-30),
    )
    variance = np.maximum(energies[::-1], 0) @ shrinkage**2 / rows + 1e-100
    share = 1.0 if view.family.categorical and energy > 1e-6 else energy / (energy + _HALF_WEIGHT)
    scales = shrinkage * np.sqrt(share / variance)
    scales *= leading_signs(loadings @ back * np.sqrt(metric)[:, None])
    turn, back = turn * scales, back / scales

    fisher, prior = back.T @ fisher @ back, back.T @ prior @ back
    values, axes = np.linalg.eigh(fisher)
    real = values > 1e-12 * values.max(initial=0) + 1e-200
    strengths = (fisher + prior) @ axes * real / np.sqrt(np.where(real, values, 1) * edge)
    coefficients = np.hstack([factors.coefficients[0][:, : factors.fixed], loadings @ back])
    model = OwnModel(coefficients, factors.dispersions[0], 1 / shares, prior)
    gains = triangle(
        loadings @ back * np.sqrt(information * overdispersion(view.family, model.dispersion))[:, None]
    ).T
    errors = np.linalg.pinv(fisher + prior, hermitian=True)
    originals = np.arange(rows) if originals is None or not len(originals) else originals
    noise = np.ones(rows)
    if (weights := problem.sample_weights) is not None:
        noise = 1 / (weights * np.bincount(originals)[originals])
    by_row = originals != np.arange(rows), noise / noise.mean()
    return OwnFit(
        model, times(factors.scores, turn), errors, strengths, gains, shrinkage, above_noise, *by_row
    )


def at_mode(problem: Problem, fit: OwnFit) -> OwnFit:
    """With the very scores that its samples would get as new ones, which the last sweep only nears."""
    if not problem.is_small or not fit.scores.size:
        return fit
    factors = fit.model.factors(fit.scores)
    return replace(
        fit, scores=solve_samples(problem.data, problem.fixed, factors, fit.model.precision, gain=1e-6)
    )


def _metric(problem: Problem) -> np.ndarray:
    """How much each feature counts in the distances between samples.

    A count or a proportion with the mean information i counts i / (1 + i): as it is worth where counts are
    few, and equally where they are plenty. A Gaussian feature is measured in its standard deviations.
    """
    profile, shares = problem.profiles[0], distinct_shares(problem.data.sources[0])
    if profile.family.quadratic:
        return shares / profile.null_dispersion
    return shares * profile.null_information / (1 + profile.null_information)


def entry_information(problem: Problem, factors: Factors) -> np.ndarray:
    """Each feature's typical Fisher information in an entry, as the objective counts it."""
    profile, dispersion = problem.profiles[0], factors.dispersions[0]
    each = profile.information(dispersion)
    if (
        profile.estimates_size
    ):  # 1 / information = 1 / mean + 1 / size, and the null model's size is too small
        each = 1 / np.maximum(1 / (each + 1e-12) - 1 / profile.null_dispersion + 1 / dispersion, 1e-12)
    return problem.weights(factors, 0) * each
