"""New samples of a source that was fitted in batches. The batches beyond the fitted ones are new."""

from dataclasses import replace

import numpy as np

from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.batches.alignment import align
from gipca_dask._solver.batches.correction import Correction, weigh_effects
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.likelihood import batch_effects
from gipca_dask._solver.likelihood.steps import solve_samples
from gipca_dask._solver.own_fits.own_fit import OwnModel
from gipca_dask._solver.problem import BatchPrior

FEWEST_SAMPLES = 10  # of a new batch, to tell its effect from their own differences
_MOST_STEPS, _TURNS = 30, 8
_ALIGNMENTS = 3  # are averaged: the fitted loadings suit a new batch less, so its clusters are less clear
_SMALL_GAIN = 1e-5  # for each entry


def corrected_scores(
    data: TiledData, fixed: np.ndarray, keys: np.ndarray, model: OwnModel, correction: Correction
) -> np.ndarray:
    """(row, axis), for the `data` of one source. The fitted samples stay where they are."""
    view, known = data.sources[0], len(correction.effects)
    batches, scores = view.batches, np.zeros((len(view.rows), len(model.precision)))
    loadings = model.coefficients[:, fixed.shape[1] :]
    model, new = replace(model, coefficients=np.hstack([correction.means, loadings])), batches >= known
    data = with_room(data, 0, correction.effects)
    if new.any():
        data, prior = fit_new_effects(data, fixed, model.factors(scores), 0, known, correction.prior)
        for _ in range(_TURNS):
            scores = solve_samples(
                data, fixed, model.factors(scores), model.precision, gain=0.1, average=True
            )
            data = _step(data, fixed, model.factors(scores), 0, known, prior)[0]
    scores = solve_samples(data, fixed, model.factors(scores), model.precision, gain=1e-8)
    scores[~new] = correction.alignment.apply(scores[~new], batches[~new])
    if new.any():
        evidence = weigh_effects(
            batch_effects.deviations(data.sources[0], prior)[known:],
            prior.measured[known:] & correction.prior.measured.any(axis=0),
            np.bincount(batches, minlength=len(prior.measured))[known:],
            model,
            correction.information,
            np.atleast_2d(np.cov(correction.reference.T)),
            freedom=1.0,
            has_level=view.family.is_count,
        )
        units, theirs = correction.alignment.units, batches[new] - known
        own, scores[new] = scores[new], 0
        for seed in range(_ALIGNMENTS):
            alignment = align(own, units, theirs, keys[new], evidence, correction.reference, seed)
            scores[new] += alignment.apply(own, theirs) / _ALIGNMENTS
    return scores - fixed @ correction.centre


def with_room(data: TiledData, k: int, effects: np.ndarray) -> TiledData:
    """With the fitted batches' `effects`, and 0 for the new ones."""
    count = data.sources[k].batch_count
    return data.with_batch_effects(k, np.pad(effects, [(0, max(count - len(effects), 0)), (0, 0)]))


def fit_new_effects(
    data: TiledData, fixed: np.ndarray, factors: Factors, k: int, known: int, fitted: BatchPrior
) -> tuple[TiledData, BatchPrior]:
    """The effects of source k's batches from `known` on, given the factors; and their prior.

    That is the `fitted` batches' prior, widened for a batch that has samples enough to show larger effects.
    """
    view = data.sources[k]
    hessian = batch_effects.batch_sums(data, fixed, factors, k)[1]
    sizes = np.bincount(view.batches, minlength=len(hessian))[:, None]
    vague = batch_effects.vague_prior(view, hessian, factors.dispersions[k] if view.family.quadratic else 1.0)
    prior = replace(vague, precision=np.where(sizes < FEWEST_SAMPLES, fitted.precision, vague.precision))
    for _ in range(_MOST_STEPS):
        data, promise = _step(data, fixed, factors, k, known, prior)
        if promise < _SMALL_GAIN * len(view.rows) * view.features:
            break
    squares = np.sum(batch_effects.deviations(data.sources[k], prior) ** 2 * fitted.precision, axis=1)
    widening = np.maximum(squares / np.maximum(prior.measured.sum(axis=1), 1), 1)[:, None]
    prior = replace(prior, precision=fitted.precision / np.where(sizes < FEWEST_SAMPLES, 1, widening))
    return _step(data, fixed, factors, k, known, prior)[0], prior


def _step(
    data: TiledData, fixed: np.ndarray, factors: Factors, k: int, known: int, prior: BatchPrior
) -> tuple[TiledData, float]:
    view, (gradient, hessian) = data.sources[k], batch_effects.batch_sums(data, fixed, factors, k)
    prior = replace(prior, measured=prior.measured & (np.arange(len(hessian)) >= known)[:, None])
    effects, promise = batch_effects.step(view, prior, gradient * prior.measured, hessian)
    effects[known:] = batch_effects.with_average(view, prior, effects)[known:]
    return data.with_batch_effects(k, effects), promise
