"""The split's loadings, dispersions and likelihood, and its identifiable form."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND, Factors, Ranks
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.likelihood import ascent, dispersion, priors
from gipca_dask._solver.likelihood.ascent import HISTORY, State
from gipca_dask._solver.likelihood.identify import leading_signs, principal_axes, regress
from gipca_dask._solver.likelihood.step_control import StepControl
from gipca_dask._solver.own_fits.own_fit import OwnModel
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.splitting.split import ScoreQR, Split

_MOST_PASSES = 20
_SETTLED_CHANGE = 0.05


def project(
    completed: Completed,
    fixed: np.ndarray,
    mapping: np.ndarray,
    dtype: np.dtype,
    samples: np.ndarray | None = None,
) -> np.ndarray:
    """F @ mapping, for some samples or for all."""
    samples = np.arange(len(fixed)) if samples is None else samples
    scores = np.empty((len(samples), mapping.shape[1]), dtype)
    for band in spans(len(samples), BAND):
        scores[band] = completed.rows(fixed, samples[band]) @ mapping
    return scores


def refit(
    alone: Problem,
    own: OwnModel,
    qr: ScoreQR,
    k: int,
    mapping: np.ndarray,
    scores: np.ndarray,
    tol: float | None,
) -> State:
    """Source k's coefficients and dispersions, given its joint and individual `scores` = F @ mapping.

    They start where they keep most of its own fit, and take Newton steps for as long as those pay. The state
    keeps no scores.
    """
    rows = qr.by_source[k]
    kept = regress(rows @ np.hstack([qr.fixed, mapping]), rows @ np.hstack([qr.fixed, qr.own[k]]))
    factors = Factors(Ranks(0, (scores.shape[1],)), scores, [own.coefficients @ kept.T], [own.dispersion])
    if not scores.shape[1]:
        factors = alone.null_factors()
    state, control = (
        State(factors, [], [], [], [alone.profiles[0].constants], np.zeros(0, HISTORY)),
        StepControl(tol or None, 1),
    )
    for done in range(1, _MOST_PASSES + 1):
        problem = alone.in_enough_precision(state.factors.dispersions).with_batch_effects(state.batch_effects)
        problem, state = ascent.move_batch_effects(problem, state)
        learned = priors.learn(problem, state.factors)
        state, promise = ascent.evaluate(problem, state, learned.on_loadings, 1.0, exact=False, resized=True)
        spread, change = dispersion.reestimate(problem, state.factors, learned, state.losses, state.moments)
        flat = promise < 3 * control.least_gain(problem, ascent.log_likelihood(problem, state))
        if done == _MOST_PASSES or (flat and (change < _SETTLED_CHANGE or done > 3)):
            break
        state = replace(state, factors=replace(state.factors.moved(state.steps), dispersions=spread))
    return replace(state, factors=replace(state.factors, scores=scores[:0].copy()))


@dataclass(frozen=True)
class Identified:
    mapping: np.ndarray  # F @ mapping are all the scores: the joint ones, then each source's own
    coefficients: list[np.ndarray]
    loads: np.ndarray  # source, joint component: whether it has loadings there


def identified(
    problem: Problem, qr: ScoreQR, split: Split, fitted: list[Factors], *, orthogonal: bool
) -> Identified:
    """Unit loadings, with scores that carry their size, largest first. No fitted value changes.

    Individual parts become SVDs. So does the joint part if it must be `orthogonal`. Otherwise it keeps its
    axes, each of which has its own strength of correlation and its own sources.
    """
    fixed, rank = qr.fixed.shape[1], split.joint.shape[1]
    joint, own = slice(fixed, fixed + rank), slice(fixed + rank, None)
    coefficients = []
    for factors, loads, axes in zip(fitted, split.loads, split.individual, strict=True):
        coefficients.append(np.zeros((len(factors.coefficients[0]), fixed + rank + axes.shape[1])))
        coefficients[-1][:, np.r_[[True] * fixed, loads, [True] * axes.shape[1]].astype(bool)] = (
            factors.coefficients[0]
        )
    units = [
        np.sqrt(p.metric(f.dispersions[0]))[:, None] for p, f in zip(problem.profiles, fitted, strict=True)
    ]
    individual = []
    for rows, axes, values, unit in zip(qr.by_source, split.individual, coefficients, units, strict=True):
        rotation, loadings = principal_axes(rows @ axes, values[:, own] * unit)
        values[:, own] = loadings / unit
        individual.append(axes @ rotation)
    stacked = np.vstack([values[:, joint] * unit for values, unit in zip(coefficients, units, strict=True)])
    if orthogonal:
        rotation, loadings = principal_axes(qr.whole @ split.joint, stacked)
    else:
        lengths = (np.linalg.norm(stacked, axis=0) + 1e-300) * leading_signs(stacked)
        order = np.argsort(-np.abs(lengths), kind="stable")
        rotation, loadings = np.diag(lengths)[:, order], (stacked / lengths)[:, order]
    edges = np.cumsum([len(unit) for unit in units])[:-1]
    for values, part, unit in zip(coefficients, np.split(loadings, edges), units, strict=True):
        values[:, joint] = part / unit
    return Identified(
        np.hstack([split.joint @ rotation, *individual]), coefficients, split.loads @ (rotation != 0)
    )
