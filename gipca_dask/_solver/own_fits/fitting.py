"""Fit every source alone. A sweep of the whole data is one sweep of each source that has not converged."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal, Record
from gipca_dask._progress import Progress
from gipca_dask._solver.estimation import ascent
from gipca_dask._solver.estimation.ascent import HISTORY, State
from gipca_dask._solver.factors import nest, part_of
from gipca_dask._solver.own_fits.starting import Aim, Start, find_start, posed
from gipca_dask._solver.problem import Problem, Settings

log = logging.getLogger("gipca_dask")


@dataclass(frozen=True)
class Alone:
    """A source as a problem of its own, and how far its fit has come."""

    problem: Problem
    start: Start
    state: State

    def to_record(self) -> Record:
        return self.start.to_record() | self.state.to_record()


def fit_alone(
    problem: Problem, aims: list[Aim], settings: Settings, journal: Journal, slot: str
) -> list[Alone]:
    fits = _recall(problem, aims, journal, slot)
    if len(fits) < len(aims):
        log.info("finding each source's principal components")
    for k in range(len(fits), len(aims)):
        fits.append(_begin(problem.alone(k), aims[k], settings))
        journal.record(slot, _to_record(fits))
    paces = [fit.start.pace(fit.problem, aim, settings) for fit, aim in zip(fits, aims, strict=True)]
    with Progress("sweeps") as progress:
        while going := [k for k, fit in enumerate(fits) if fit.state.goes_on(paces[k])]:
            for k in going:
                fits[k] = replace(
                    fits[k], state=next(ascent.sweeps(fits[k].problem, fits[k].state, paces[k]))
                )
            history = summed_history(fits)
            log.info("sweep %d: objective %.10g", len(history), history["objective"][-1])
            progress.advance(max(paces[k].sweeps_left(fits[k].problem, fits[k].state.history) for k in going))
            journal.record(slot, _to_record(fits))
    return fits


def summed_history(fits: list[Alone]) -> np.ndarray:
    """A source that has converged keeps its last values."""
    total = np.zeros(max(len(fit.state.history) for fit in fits), HISTORY)
    total["settled"] = True
    for fit in fits:
        own = fit.state.history[np.minimum(np.arange(len(total)), len(fit.state.history) - 1)]
        total["settled"] &= own["settled"]
        for name in ("log_likelihood", "objective"):
            total[name] += own[name]
    return total


def _begin(problem: Problem, aim: Aim, settings: Settings) -> Alone:
    problem, start, factors = find_start(problem, aim, settings.seed)
    pace = start.pace(problem, aim, settings)
    return Alone(problem, start, ascent.begin(problem, factors, pace, fitted=start.warm))


def _to_record(fits: list[Alone]) -> Record:
    return {
        key: values
        for k, fit in enumerate(fits)
        for key, values in nest(f"source{k}", fit.to_record()).items()
    }


def _recall(problem: Problem, aims: list[Aim], journal: Journal, slot: str) -> list[Alone]:
    record = journal.recall(slot)
    if not record:
        return []
    if not part_of("source0", record):
        log.info("the checkpoint has the sweeps of an earlier estimator, so they begin again")
        return []
    fits = []
    for k, aim in enumerate(aims):
        if not (part := part_of(f"source{k}", record)):  # stopped before this source's start
            break
        start = Start.from_record(part)
        fits.append(Alone(posed(problem.alone(k), aim, start.copies), start, State.from_record(part)))
    return fits
