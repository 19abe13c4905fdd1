"""An effect G[b, j] of each batch on each feature, which the passes look up as an offset.

Given the rest of the model the effects are independent, so one pass gives each its own Newton step. They have
the prior G[b, j] ~ N(c_b, τ_j²). The level c_b is 0, but for counts, where it is the batch's depth. The
average batch has G − c = 0, and so has a batch that never measured the feature.
"""

from dataclasses import replace

import numpy as np

from gipca_dask._kernels.by_batch import batch_statistics
from gipca_dask._kernels.newton import step_lengths
from gipca_dask._passes.tiled_data import SourceView, TiledData
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.problem import BatchPrior, design, model_job, overdispersion

# Until τ is learned. On the log or logit scale, only a batch with hardly any counts feels it.
_VAGUE_DEVIATION = 3.0
# Each feature's τ² is pulled towards its source's by this many imagined batches.
_PRIOR_BATCHES = 2.0
_LEAST_SHARE = 0.1  # of the effects' observed variance that is taken for real
_LEAST_VARIANCE = 1e-6


def batch_sums(data: TiledData, fixed: np.ndarray, factors: Factors, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The pass: the effects' gradients and Hessians, (batch, feature)."""
    view = data.sources[k]
    job = model_job(batch_statistics, view.dtype, design(data, fixed, factors, k), factors, k)
    weights = np.ones(len(view.rows)) if view.row_weights is None else view.row_weights
    sums = data.by_feature({k: replace(job, by_row={**job.by_row, "weights": weights})})[k]
    scale = overdispersion(view.family, factors.dispersions[k])
    return sums["gradient"].T / scale, sums["hessian"].T / scale


def vague_prior(view: SourceView, hessian: np.ndarray, units: np.ndarray | float) -> BatchPrior:
    """It is flat where the likelihood is sure to have a maximum."""
    flat = view.family.quadratic and not view.family.censored
    return BatchPrior(np.full(view.features, 0.0 if flat else _VAGUE_DEVIATION**-2) / units, hessian > 0)


def learn_prior(
    view: SourceView, hessian: np.ndarray, units: np.ndarray, *, for_prediction: bool = False
) -> BatchPrior:
    """τ_j² from effects under the vague prior, by the weighted moments of a random-effects meta-analysis.

    It is their variance between the batches, less what their errors 1 / H account for. `units` are the
    features' variances on the link scale, in which τ² is compared between features. An interval
    `for_prediction` is pulled towards the features' mean, since their median would cover too few.
    """
    vague = vague_prior(view, hessian, units)
    effects = deviations(view, vague) / np.sqrt(units)
    errors = 1 / np.maximum(hessian * units, 1e-300)
    weights = vague.measured / (errors + 0.1)  # large batches count alike
    shares = weights / (weights.sum(axis=0) + 1e-300)
    freedom = np.maximum(1 - np.sum(shares**2, axis=0), 1e-12)
    seen = np.sum(shares * (effects - np.sum(shares * effects, axis=0)) ** 2, axis=0) / freedom
    by_chance = np.sum(shares * (1 - shares) * np.where(vague.measured, errors, 0), axis=0) / freedom
    variances, others = np.maximum(seen - by_chance, _LEAST_SHARE * seen), vague.measured.sum(axis=0) - 1
    typical = (np.mean if for_prediction else np.median)(variances[others > 0]) if np.any(others > 0) else 1.0
    others = np.maximum(others, 0)
    variances = (others * variances + _PRIOR_BATCHES * typical) / (others + _PRIOR_BATCHES)
    return replace(vague, precision=1 / (np.maximum(variances, _LEAST_VARIANCE) * units))


def step(
    view: SourceView, prior: BatchPrior, gradient: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, float]:
    """The effects after a Newton step that is sure to ascend, and the gain that it promises."""
    gradient = gradient - prior.precision * deviations(view, prior)
    steps = gradient / np.maximum(hessian + prior.precision, 1e-300)
    if not view.family.quadratic:
        steps *= step_lengths(np.abs(steps), 1.0)
    return view.batch_effects + steps, float(np.sum(steps * gradient)) / 2


def improve(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    k: int,
    prior: BatchPrior,
    sums: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[TiledData, Factors, float]:
    """A `step`, after which the average effect moves into the features' means. Also returns its promise."""
    effects, promise = step(data.sources[k], prior, *(sums or batch_sums(data, fixed, factors, k)))
    effects, average = centred(data.sources[k], prior, effects)
    coefficients = [*factors.coefficients[:k], factors.coefficients[k].copy(), *factors.coefficients[k + 1 :]]
    coefficients[k][:, 0] += average
    return data.with_batch_effects(k, effects), replace(factors, coefficients=coefficients), promise


def centred(view: SourceView, prior: BatchPrior, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effects less those of the average batch; and those, by feature."""
    levels, present = _levels(view, prior, effects), prior.measured.any(axis=1, keepdims=True)
    own = prior.measured * (effects - levels)
    average, level = own.sum(axis=0) / np.maximum(prior.measured.sum(axis=0), 1), levels[present].mean()
    return prior.measured * (own - average) + present * (levels - level), average + level


def with_average(view: SourceView, prior: BatchPrior, effects: np.ndarray) -> np.ndarray:
    """The effects, with the batch's level wherever it did not measure the feature."""
    return np.where(prior.measured, effects, _levels(view, prior, effects))


def penalty(view: SourceView, prior: BatchPrior) -> np.ndarray:
    """Σ_b (G − c)² / 2τ², for each feature."""
    return prior.precision * np.sum(deviations(view, prior) ** 2, axis=0) / 2


def _levels(view: SourceView, prior: BatchPrior, effects: np.ndarray) -> np.ndarray:
    """c, as (batch, 1). It keeps the rates right where library sizes count different features."""
    weights = prior.measured * prior.precision * view.family.is_count
    return np.sum(weights * effects, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)


def deviations(view: SourceView, prior: BatchPrior) -> np.ndarray:
    """G − c."""
    assert view.batch_effects is not None
    return prior.measured * (view.batch_effects - _levels(view, prior, view.batch_effects))
