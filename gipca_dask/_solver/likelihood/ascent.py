"""Block ascent: a sweep moves every feature's coefficients, then every sample's scores.

Steps are over-relaxed, as in successive over-relaxation. That removes most of the slow linear convergence,
needs no memory of earlier sweeps, and still never lowers the objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Record
from gipca_dask._solver.factors import Factors, pack, unpack
from gipca_dask._solver.likelihood import batch_effects, dispersion, priors
from gipca_dask._solver.likelihood.identify import centre
from gipca_dask._solver.likelihood.initial_values import first_loadings, pending_steps
from gipca_dask._solver.likelihood.realign import movable_sources, realign
from gipca_dask._solver.likelihood.step_control import StepControl, has_fallen, realigning_pays
from gipca_dask._solver.likelihood.steps import step_features, step_samples
from gipca_dask._solver.problem import Problem, distinct_shares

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
    batch_effects: np.ndarray | None = None  # of a lone source, once they have left the null model's

    def goes_on(self, control: StepControl) -> bool:
        return not self.converged and len(self.history) < control.max_iter

    def to_record(self) -> Record:
        record = self.factors.to_record() | {"converged": np.array(self.converged)}
        for name in _LISTS:
            record |= pack(name, getattr(self, name))
        if self.batch_effects is not None:
            record["batch_effects"] = self.batch_effects
        return record | {f"history_{name}": self.history[name].copy() for name in HISTORY.names or ()}

    @classmethod
    def from_record(cls, record: Record) -> "State":
        history = np.rec.fromarrays([record[f"history_{name}"] for name in HISTORY.names or ()], HISTORY)
        steps, losses, moments, constants = (unpack(name, record) for name in _LISTS)
        factors, outcome = (
            Factors.from_record(record),
            (bool(record["converged"]), record.get("batch_effects")),
        )
        return cls(factors, steps, losses, moments, constants, np.asarray(history), *outcome)


def begin(problem: Problem, factors: Factors, control: StepControl, *, fitted: bool = False) -> State:
    """The state before the first sweep, which needs only the coefficients' steps.

    `fitted` factors are near their optimum already, and so can bear the full prior. Others may have no
    loadings yet unless the steps are exact, and first take the steps that are too long to be taken whole.
    """
    steps = None
    if not fitted and not control.exact:
        factors, steps = first_loadings(problem, factors, problem.sources, exact=False)
    if steps is None:
        results = pending_steps(problem, factors, problem.sources, exact=control.exact, fitted=fitted)
        steps = [results[k]["step"] for k in problem.sources]
    constants = [profile.constants for profile in problem.profiles]
    return State(factors, steps, [], [], constants, np.zeros(0, HISTORY))


def sweeps(problem: Problem, state: State, control: StepControl) -> Iterator[State]:
    """The state after each sweep, until the objective is flat or the sweeps are used up."""
    while state.goes_on(control):
        before = state
        # The last sweep takes plain steps, so that the scores end at their optimum given the loadings.
        last = control.is_flat(problem, before.history) or len(before.history) + 1 == control.max_iter
        state = sweep(problem, before, control, 1.0 if last else control.relaxation(before.history), last)
        if not control.exact and has_fallen(state.history):
            # Exact steps are sure to ascend. The pending one was approximate too.
            exact = replace(control, exact=True)
            moved = problem.with_batch_effects(before.batch_effects)
            before = replace(before, steps=begin(moved, before.factors, exact, fitted=True).steps)
            state = sweep(problem, before, exact, 1.0, last)
        state = replace(state, converged=control.has_converged(problem, state.history))
        yield state


def sweep(posed: Problem, state: State, control: StepControl, relaxation: float, last: bool) -> State:
    """Coefficients += their pending step; scores += a Newton step; then find the coefficients' next step."""
    factors, settled = _next_coefficients(posed, state, control)
    problem = posed.in_enough_precision(factors.dispersions).with_batch_effects(state.batch_effects)
    factors, promise = _move_scores(problem, _as_seen(problem, factors), control, relaxation)
    problem, state = move_batch_effects(problem, replace(state, factors=factors))
    factors = _as_seen(problem, state.factors)

    realigned = np.nan
    if not last and movable_sources(factors.ranks) and realigning_pays(state.history):
        factors, realigned = realign(problem, factors)

    learned = priors.learn(problem, factors)
    state, promised = evaluate(
        problem, replace(state, factors=factors), learned.on_loadings, relaxation, control.exact, not settled
    )
    total = log_likelihood(problem, state)
    objective = total + _discount(problem, state) - learned.penalty
    if prior := problem.profiles[0].batch_prior:
        view = problem.data.sources[0]
        objective -= distinct_shares(view) @ batch_effects.penalty(view, prior)
    row = (total, objective, settled, relaxation, promise + promised, realigned)
    return replace(state, history=np.append(state.history, np.array(row, HISTORY)))


def move_batch_effects(problem: Problem, state: State) -> tuple[Problem, State]:
    """A Newton step for a lone source's batch effects, if it has any to learn."""
    if not (prior := problem.profiles[0].batch_prior):
        return problem, state
    data, factors, _ = batch_effects.improve(problem.data, problem.fixed, state.factors, 0, prior)
    moved = replace(state, factors=factors, batch_effects=data.sources[0].batch_effects)
    return replace(problem, data=data), moved


def _as_seen(problem: Problem, factors: Factors) -> Factors:
    """A lone source's factors, rounded to the precision of its passes.

    The bits beyond depend on the workers. No pass would see or correct them, so they would grow.
    """
    if len(problem.profiles) > 1 or problem.data.sources[0].dtype != np.float32:
        return factors
    scores, coefficients = (
        values.astype(np.float32, copy=False).astype(values.dtype, copy=False)
        for values in (factors.scores, factors.coefficients[0])
    )
    return replace(factors, scores=scores, coefficients=[coefficients])


def _move_scores(
    problem: Problem, factors: Factors, control: StepControl, relaxation: float
) -> tuple[Factors, float]:
    precision = priors.learn(problem, factors).on_scores
    typical = [p.information(d) for p, d in zip(problem.profiles, factors.dispersions, strict=True)]
    rows = step_samples(
        problem.data,
        problem.fixed,
        factors,
        precision=precision,
        relaxation=relaxation,
        typical=None if control.exact else typical,
    )
    moved = replace(factors, scores=np.add(rows["step"], factors.scores, out=rows["step"]))
    return centre(problem.fixed, moved, problem.sample_weights), rows["promise"].sum()


def log_likelihood(problem: Problem, state: State) -> float:
    return float(sum(_by_feature(problem, state, k).sum() for k in problem.sources))


def _by_feature(problem: Problem, state: State, k: int) -> np.ndarray:
    profile, values = problem.profiles[k], state.constants[k][:, 0] - state.losses[k]
    if profile.family.quadratic:
        return values - profile.counts * np.log(2 * np.pi * state.factors.dispersions[k]) / 2
    return values


def _discount(problem: Problem, state: State) -> float:
    """What the objective adds to the log-likelihood: Σ_j (1 − weight_j) · half the feature's deviance."""
    return sum(
        float((1 - problem.weights(state.factors, k)) @ (state.losses[k] - state.constants[k][:, 1]))
        for k in problem.sources
    )


def _next_coefficients(problem: Problem, state: State, control: StepControl) -> tuple[Factors, bool]:
    """Take the pending step and, until they settle, new dispersions. Says whether they were left alone."""
    factors, history = state.factors, state.history
    settled = not any(p.estimates_dispersion or p.quasi for p in problem.profiles)
    if len(history):
        settled = bool(history["settled"][-1]) or len(history) >= control.settling_sweeps
    if len(history) and not settled:
        learned = priors.learn(problem, factors)
        dispersions, change = dispersion.reestimate(problem, factors, learned, state.losses, state.moments)
        settled = change < control.settled_change
        if not settled:
            factors = replace(factors, dispersions=dispersions)
    return factors.moved(state.steps), settled


def evaluate(
    problem: Problem,
    state: State,
    precisions: list[np.ndarray],
    relaxation: float,
    exact: bool,
    resized: bool,
) -> tuple[State, float]:
    """The pass over the features. Also returns the gain that their steps promise."""
    sized = [k for k, profile in enumerate(problem.profiles) if resized and profile.needs_moments]
    results = step_features(
        problem.data,
        problem.fixed,
        state.factors,
        precisions=precisions,
        inspect=sized,
        relaxation=relaxation,
        exact=exact,
    )
    steps, losses, moments = (
        [results[k][name] for k in problem.sources] for name in ("step", "loss", "moments")
    )
    constants = [results[k]["constants"] if k in sized else state.constants[k] for k in problem.sources]
    promise = sum(results[k]["promise"] @ problem.weights(state.factors, k) for k in problem.sources)
    return replace(state, steps=steps, losses=losses, moments=moments, constants=constants), promise
