"""Covariates that are groups: the levels that a feature never has, and like samples that they drive apart."""

from dataclasses import replace

import numpy as np

from gipca_dask._solver.batches.mixing import mixing
from gipca_dask._solver.likelihood.batch_effects import batch_sums
from gipca_dask._solver.own_fits.own_fit import OwnFit, entry_information
from gipca_dask._solver.problem import Problem

_ROWS = 3000


def level_weights(problem: Problem, k: int, levels: np.ndarray) -> np.ndarray:
    """(level, feature), given each sample's level: 0 where source k has no entry, and else up to 1.

    A level with no counts at all has an effect near minus infinity, and so gets a weight near 0.
    """
    view = problem.data.sources[k]
    grouped = replace(view, stored=replace(view.stored, batches=levels))
    data = problem.data.with_sources(
        [grouped if j == k else one for j, one in enumerate(problem.data.sources)]
    )
    data = data.with_batch_effects(k, np.zeros((grouped.batch_count, view.features)))
    information = batch_sums(data, problem.fixed, problem.null_factors(), k)[1]
    return (information > 0) * 1.0 if view.family.quadratic else information / (information + 1)


def with_average_levels(
    coefficients: np.ndarray, columns: slice, centres: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The `coefficients` (feature, fixed + ...), with the others' average effect in each level of weight 0.

    `columns` are the covariate's indicators, less their `centres`, for all levels but the first. No fitted
    value changes. Otherwise such a level would get the effect of whichever comes first or last by its name.
    """
    effects, weights = np.pad(coefficients[:, columns], [(0, 0), (1, 0)]), weights.T
    average = np.sum(weights * effects, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
    change = np.where(weights > 0, 0, average - effects)
    moved = coefficients.copy()
    moved[:, columns] += change[:, 1:] - change[:, :1]
    moved[:, 0] += change[:, 0] + (change[:, 1:] - change[:, :1]) @ centres
    return moved


def mixing_of_levels(alone: Problem, fit: OwnFit, columns: slice, levels: np.ndarray) -> tuple[float, float]:
    """How well a covariate's `levels` mix in a source's scores: as they would be without it, and as they are.

    Without it, the scores would have the part of its effects that the loadings span.
    """
    rows, model = np.argsort(alone.keys)[:_ROWS], fit.model
    loadings = model.coefficients[:, alone.fixed.shape[1] :]
    weighted = loadings.T * entry_information(alone, model.factors(fit.scores))
    places = (fit.errors @ weighted @ model.coefficients[:, columns]).T
    without, adjusted = fit.scores[rows] + alone.fixed[rows, columns] @ places, fit.scores[rows]
    return mixing(without / fit.shrinkage, levels[rows]), mixing(adjusted / fit.shrinkage, levels[rows])
