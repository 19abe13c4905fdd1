"""The estimator of Zhu, Li and Lock: maximum likelihood, with one joint score that all the sources see."""

import logging

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._progress import Progress
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import ascent, initial_values, spectrum
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.step_control import PAPER_TOLERANCE, StepControl
from gipca_dask._solver.problem import Problem, Settings

log = logging.getLogger("gipca_dask")

_START_ROWS = 5000
_OVERSAMPLING = 10
_JOINT_START_AXES = 64  # the sources' leading axes must be accurate, since the start pairs them up


def maximise(problem: Problem, ranks: Ranks, settings: Settings, journal: Journal) -> State:
    control = StepControl(PAPER_TOLERANCE if settings.tol is None else settings.tol, settings.max_iter)
    if (record := journal.recall("ascent")) and Factors.from_record(record).ranks == ranks:
        state = State.from_record(record)
    else:
        with problem.data.log.stage("start"):
            state = ascent.begin(problem, _start(problem, ranks, settings.seed), control)
    with Progress("sweeps") as progress:
        for state in ascent.sweeps(problem, state, control):  # noqa: B020
            log.info("sweep %d: objective %.10g", len(state.history), state.history["objective"][-1])
            progress.advance(control.sweeps_left(problem, state.history))
            journal.record("ascent", state.to_record())
    return state


def _start(problem: Problem, ranks: Ranks, seed: int) -> Factors:
    log.info("finding each source's principal components")
    part, least = problem.subsample(_START_ROWS)[0], _JOINT_START_AXES if len(problem.profiles) > 1 else 0
    sizes = {k: max(least, len(ranks.components(k)) + _OVERSAMPLING) for k in problem.sources}
    null = problem.null_factors()
    spectra = spectrum.decompose(problem, null, sizes, seed=seed, sample=(part, part.null_factors()))
    leading = [scores[:, : len(ranks.components(k))].astype(float) for k, scores in spectra.items()]
    return initial_values.from_directions(problem, null, leading, ranks, seed)
