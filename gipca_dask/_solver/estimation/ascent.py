"""Block ascent: a sweep moves every feature's coefficients, then every sample's scores.

Steps are over-relaxed, as in successive over-relaxation. That removes most of the slow linear convergence,
needs no memory of earlier sweeps, and still never lowers the objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Record
from gipca_dask._solver.estimation import dispersion, priors
from gipca_dask._solver.estimation.identify import centre
from gipca_dask._solver.estimation.realign import movable_sources, realign
from gipca_dask._solver.estimation.start import gentle_priors
from gipca_dask._solver.estimation.steps import step_features, step_samples
from gipca_dask._solver.factors import Factors, pack, unpack
from gipca_dask._solver.problem import Problem

# Dispersions are fixed once they change by less than this share, or after this many sweeps.
_SETTLED_CHANGE = 0.01
_SETTLING_SWEEPS = 20
_LARGEST_RELAXATION = 1.85

HISTORY = np.dtype(
    [
        ("log_likelihood", float),
        ("objective", float),
        ("settled", bool),
        ("relaxation", float),
        ("promise", float),
        ("realigned", float),  # the promise of that step, or NaN if the sweep had none
    ]
)
_LISTS = ("steps", "losses", "moments", "constants")


@dataclass(frozen=True)
class State:
    """The factors after a sweep, with what the pass over the features found there."""

    factors: Factors
    steps: list[np.ndarray]  # the coefficients' next step
    losses: list[np.ndarray]
    moments: list[np.ndarray]
    constants: list[np.ndarray]
    history: np.ndarray
    converged: bool = False

    def to_record(self) -> Record:
        record = self.factors.to_record() | {"converged": np.array(self.converged)}
        for name in _LISTS:
            record |= pack(name, getattr(self, name))
        return record | {f"history_{name}": self.history[name].copy() for name in HISTORY.names or ()}

    @classmethod
    def from_record(cls, record: Record) -> "State":
        history = np.rec.fromarrays([record[f"history_{name}"] for name in HISTORY.names or ()], HISTORY)
        steps, losses, moments, constants = (unpack(name, record) for name in _LISTS)
        factors = Factors.from_record(record)
        return cls(factors, steps, losses, moments, constants, np.asarray(history), bool(record["converged"]))


def begin(problem: Problem, factors: Factors) -> State:
    """The state before the first sweep, which needs only the coefficients' steps."""
    precisions = gentle_priors(problem, factors)
    results = step_features(problem.data, problem.fixed, factors, precisions=precisions, with_loss=False)
    steps = [results[k]["step"] for k in problem.sources]
    constants = [profile.constants for profile in problem.profiles]
    return State(factors, steps, [], [], constants, np.zeros(0, HISTORY))


def sweeps(posed: Problem, state: State, *, tol: float, max_iter: int) -> Iterator[State]:
    """The state after each sweep, until the objective gains less than `tol` per observed entry."""
    threshold = tol * posed.entries
    while not state.converged and len(state.history) < max_iter:
        history = state.history
        # The last sweep takes plain steps, so that the scores end at their optimum given the loadings.
        last = _is_flat(history, threshold) or len(history) + 1 == max_iter
        relaxation = 1.0 if last else _relaxation(history)

        factors, settled = _next_coefficients(posed, state)
        problem = posed.in_enough_precision(factors.dispersions)
        precision = priors.learn(problem, factors).on_scores
        pull = -factors.scores @ precision
        rows = step_samples(
            problem.data, problem.fixed, factors, precision=precision, pull=pull, relaxation=relaxation
        )
        factors = centre(problem.fixed, replace(factors, scores=factors.scores + rows["step"]))

        realigned = np.nan
        if not last and movable_sources(factors.ranks) and _realigning_pays(history):
            factors, realigned = realign(problem, factors)

        learned = priors.learn(problem, factors)
        state = replace(state, factors=factors)
        state, promise = _evaluate(problem, state, learned.on_loadings, relaxation, resized=not settled)
        total = log_likelihood(problem, state)
        row = (
            total,
            total - learned.penalty,
            settled,
            relaxation,
            promise + rows["promise"].sum(),
            realigned,
        )
        history = np.append(history, np.array(row, HISTORY))
        state = replace(state, history=history, converged=relaxation == 1 and _is_flat(history, threshold))
        yield state


def log_likelihood(problem: Problem, state: State) -> float:
    total = 0.0
    for k, profile in enumerate(problem.profiles):
        total += state.constants[k][:, 0].sum() - state.losses[k].sum()
        if profile.family.quadratic:
            total -= profile.counts @ np.log(2 * np.pi * state.factors.dispersions[k]) / 2
    return float(total)


def _next_coefficients(problem: Problem, state: State) -> tuple[Factors, bool]:
    """Take the pending step and, until they settle, new dispersions. Says whether they were left alone."""
    factors, history = state.factors, state.history
    settled = not any(profile.estimates_dispersion for profile in problem.profiles)
    if len(history):
        settled = bool(history["settled"][-1]) or len(history) >= _SETTLING_SWEEPS
    if len(history) and not settled:
        learned = priors.learn(problem, factors)
        dispersions, change = dispersion.reestimate(problem, factors, learned, state.losses, state.moments)
        settled = change < _SETTLED_CHANGE
        if not settled:
            factors = replace(factors, dispersions=dispersions)
    moved = [values + step for values, step in zip(factors.coefficients, state.steps, strict=True)]
    return replace(factors, coefficients=moved), settled


def _evaluate(
    problem: Problem, state: State, precisions: list[np.ndarray], relaxation: float, *, resized: bool
) -> tuple[State, float]:
    """The pass over the features. Also returns the gain that their steps promise."""
    sized = [k for k, profile in enumerate(problem.profiles) if resized and profile.estimates_size]
    results = step_features(
        problem.data,
        problem.fixed,
        state.factors,
        precisions=precisions,
        inspect=sized,
        relaxation=relaxation,
    )
    steps, losses, moments = (
        [results[k][name] for k in problem.sources] for name in ("step", "loss", "moments")
    )
    constants = [results[k]["constants"] if k in sized else state.constants[k] for k in problem.sources]
    promise = sum(results[k]["promise"].sum() for k in problem.sources)
    return replace(state, steps=steps, losses=losses, moments=moments, constants=constants), promise


def _is_flat(history: np.ndarray, threshold: float) -> bool:
    if len(history) < 2 or not history["settled"][-1]:
        return False
    return bool(abs(history["objective"][-1] - history["objective"][-2]) < threshold)


def _realigning_pays(history: np.ndarray) -> bool:
    """It costs half a sweep. Go on while its gains count, and else try it now and then."""
    tried = np.flatnonzero(~np.isnan(history["realigned"]))
    if not len(tried):
        return len(history) >= 2
    latest = history[tried[-1]]
    return bool(latest["realigned"] > latest["promise"] / 5 or len(history) - tried[-1] >= 6)


def _relaxation(history: np.ndarray) -> float:
    """Young's optimal factor, for the rate of convergence that the last sweeps showed."""
    if len(history) < 3:
        return 1.0
    used, promise = history["relaxation"], np.maximum(history["promise"][-3:], 1e-300)
    if used[-1] == 1 and used[-2] > 1:  # a plain sweep that did not finish the fit
        return float(used[-2])
    current = float(used[-1])
    if np.any(used[-3:] != current):
        return current
    rate = min(np.sqrt(np.min(promise[1:] / promise[:-1])), 0.995)
    if rate < 0.3 or rate < (current - 1) ** 0.75:
        return current
    plain_rate = min((rate + current - 1) ** 2 / (rate * current**2), 1.0)
    return float(min(2 / (1 + np.sqrt(1 - plain_rate)), current + 0.4, _LARGEST_RELAXATION))
