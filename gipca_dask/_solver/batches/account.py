"""What a finished fit says of a source's batches."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels.by_batch import row_deviances
from gipca_dask._solver.batches.correction import Corrected, Correction
from gipca_dask._solver.factors import Factors, gram
from gipca_dask._solver.likelihood import batch_effects
from gipca_dask._solver.likelihood.null_model import fit_null
from gipca_dask._solver.problem import Problem, model_job

_ROWS = 5000  # enough for one share of the deviance


@dataclass(frozen=True)
class BatchAccount:
    correction: Correction
    effects: np.ndarray  # batch, feature
    variances: np.ndarray  # feature: of the effect of a batch that has not measured it; NaN if nothing tells
    sensitivity: np.ndarray  # feature: what a unit of that variance adds to the null deviance, as a share
    null: np.ndarray  # feature, fixed: the null model that goes with these effects
    share: float  # of the deviance about the means and covariates, that the effects explain
    mixing: float
    explained: np.ndarray  # batch: the share of the deviance about its own means that the model explains
    covariances: np.ndarray  # batch, component, component: of the scores that the source loads on


def with_final_effects(problem: Problem, effects: list[np.ndarray | None]) -> Problem:
    """The problem whose null model holds these effects as they are.

    Its own have each batch's make-up in them, which is for the components to explain and to predict.
    """
    data, sources = problem.data, [k for k, values in enumerate(effects) if values is not None]
    if not sources:
        return problem
    for k in sources:
        data = data.with_batch_effects(k, effects[k])
    null, results = fit_null(data, problem.fixed, problem.null_factors(), sources)
    profiles = [
        replace(profile, null=null.coefficients[k], null_loss=results[k]["loss"]) if k in sources else profile
        for k, profile in enumerate(problem.profiles)
    ]
    return replace(problem, data=data, profiles=profiles)


def account(posed: Problem, final: Problem, factors: Factors, k: int, corrected: Corrected) -> BatchAccount:
    """Of source k. `posed` has the null model's batch effects, and `final` those that go with the factors."""
    view, profile, prior = final.data.sources[k], final.profiles[k], corrected.correction.prior
    assert view.batch_effects is not None
    null = replace(posed.null_factors(), dispersions=factors.dispersions)
    before, after = _deviances(posed, null, k), _deviances(final, factors, k)
    components, covariances = factors.ranks.components(k), []
    for batch in range(len(prior.measured)):
        scores = factors.scores[np.ix_(view.samples[view.batches == batch], components)]
        covariances.append(gram(scores - scores.sum(axis=0) / max(len(scores), 1)) / max(len(scores), 1))
    return BatchAccount(
        corrected.correction,
        view.batch_effects.astype(float),
        _variances(final, factors, k),
        profile.null_information
        * len(view.rows)
        / (2 * np.sum(profile.null_loss - profile.constants[:, 1]) + 1e-9),
        profile.null,
        _share(final.alone(k).subsample(_ROWS)[0]),
        corrected.mixing,
        np.where(before > 1e-9, 1 - after / np.maximum(before, 1e-9), 0),
        np.array(covariances),
    )


def _deviances(problem: Problem, factors: Factors, k: int) -> np.ndarray:
    view = problem.data.sources[k]
    job = model_job(row_deviances, view.dtype, problem.design(factors, k), factors, k)
    by_row = problem.data.by_row({k: job})[k]["deviance"]
    return np.bincount(view.batches, by_row, len(np.asarray(view.batch_effects)))


def _share(part: Problem) -> float:
    null, bare = part.null_factors(), replace(part, data=part.data.with_batch_effects(0, None))
    deviances = []
    for problem in (part, bare):
        fitted = fit_null(problem.data, problem.fixed, null, [0])[0]
        job = model_job(row_deviances, part.data.sources[0].dtype, problem.fixed, fitted, 0)
        deviances.append(problem.data.by_row({0: job})[0]["deviance"].sum())
    return max(1 - deviances[0] / deviances[1], 0.0) if deviances[1] > 1e-9 else 0.0


def _variances(problem: Problem, factors: Factors, k: int) -> np.ndarray:
    """τ² (1 + 1/B), since the average is that of the B batches that have the feature."""
    view, profile = problem.data.sources[k], problem.profiles[k]
    assert profile.batch_prior is not None
    if not profile.batch_prior.parameters.any():
        return np.full(view.features, np.nan)
    measured, sizes = profile.batch_prior.measured, np.bincount(view.batches)
    sizes = np.pad(sizes, (0, len(measured) - len(sizes)))[:, None]
    hessian = measured * sizes * profile.information(factors.dispersions[k])
    units = profile.null_dispersion if view.family.quadratic else np.ones(view.features)
    precision = batch_effects.learn_prior(view, hessian, units, for_prediction=True).precision
    return (1 + 1 / np.maximum(measured.sum(axis=0), 1)) / precision
