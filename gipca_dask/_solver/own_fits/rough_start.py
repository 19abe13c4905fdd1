"""A wide, sparse source's start: sweeps that sum its zeros over stand-ins, and an exact pass that vouches."""

from dataclasses import replace

import numpy as np

from gipca_dask._progress import Progress
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.likelihood import ascent, priors
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.step_control import StepControl
from gipca_dask._solver.problem import Problem

# Stand-ins for the rows and for the features: the fewest, and how many for each component.
ROWS, FEATURES = (1000, 60), (4000, 250)
_LARGEST_SHARE = 0.2  # of an exact sweep's work
_RELAXATION = 1.4
_MOST_FAILURES = 0.02  # of the features


def rough_start(problem: Problem, factors: Factors, control: StepControl, seed: int) -> State | None:
    """The state before the first exact sweep. None where stand-ins would not pay, or have not served."""
    view, rank = problem.data.sources[0], factors.ranks.total
    rows, features = (max(fewest, each * rank) for fewest, each in (ROWS, FEATURES))
    share = (min(1, rows / len(view.rows)) + min(1, features / view.features)) / 2
    # Stand-ins match the scores alone, and are too coarse for a size.
    plain = factors.fixed == 1 and view.batch_effects is None and not view.family.has_dispersion
    if not (rank and view.sparse and view.dtype == np.float32 and plain and share < _LARGEST_SHARE):
        return None
    draws = [(problem.keys, rows), (np.random.default_rng(seed).random(view.features), features)]
    rough = replace(problem, data=problem.data.with_sources([replace(view, stand_ins=draws)]))
    return _vouched(problem, _swept(rough, ascent.begin(rough, factors, control), control))


def _swept(problem: Problem, state: State, control: StepControl) -> State:
    """The objective is approximate, so a fall only shows that it is time for a last, plain sweep."""
    flat = False
    with Progress("rough sweeps") as progress:
        while len(state.history) < control.max_iter:
            relaxation = _RELAXATION if len(state.history) and not flat else 1.0
            state = ascent.sweep(problem, state, control, relaxation, flat)
            if flat or not np.isfinite(state.history["objective"][-1]):
                break
            least = control.least_gain(problem, state.history["log_likelihood"][-1])
            flat = len(state.history) > 2 and np.diff(state.history["objective"])[-1] < least
            progress.advance()
    return state


def _vouched(problem: Problem, rough: State) -> State | None:
    """A feature that the whole data show to fit worse than its null model begins again from that."""
    if not np.isfinite(rough.history["objective"][-1]):
        return None
    profile, precisions = problem.profiles[0], priors.learn(problem, rough.factors).on_loadings
    state, _ = ascent.evaluate(problem, rough, precisions, 1.0, exact=False, resized=False)
    failed = ~(state.losses[0] <= profile.null_loss + 1)
    if failed.mean() > _MOST_FAILURES:
        return None
    coefficients = np.where(
        failed[:, None],
        np.pad(profile.null, [(0, 0), (0, state.factors.ranks.total)]),
        state.factors.coefficients[0],
    )
    return replace(
        state,
        factors=replace(state.factors, coefficients=[coefficients]),
        steps=[np.where(failed[:, None], 0, state.steps[0])],
        history=state.history[:0],
    )
