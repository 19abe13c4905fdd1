"""Fit every source alone. A sweep of the whole data is one sweep of each source that has not converged."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal, Record
from gipca_dask._progress import Progress
from gipca_dask._solver.factors import nest, part_of
from gipca_dask._solver.likelihood import ascent
from gipca_dask._solver.likelihood.ascent import HISTORY, State
from gipca_dask._solver.own_fits.rough_start import rough_start
from gipca_dask._solver.own_fits.start import RankBounds, Start, find_start, posed, starting_control
from gipca_dask._solver.problem import Problem, Settings

log = logging.getLogger("gipca_dask")


@dataclass(frozen=True)
class SourceFit:
    """A source as a problem of its own, and how far its fit has come."""

    problem: Problem
    start: Start
    state: State

    def to_record(self) -> Record:
        return self.start.to_record() | self.state.to_record()


def fit_alone(
    problem: Problem, all_bounds: list[RankBounds], settings: Settings, journal: Journal, slot: str
) -> list[SourceFit]:
    fits = _recall(problem, all_bounds, journal, slot)
    if len(fits) < len(all_bounds):
        log.info("finding each source's principal components")
    for k in range(len(fits), len(all_bounds)):
        with problem.data.log.stage(f"start{k}"):
            fits.append(_begin(problem.alone(k), all_bounds[k], settings))
            journal.record(slot, _to_record(fits))
            problem.data.log.forget(f"start{k}")
    controls = [
        fit.start.control(fit.problem, bounds, settings) for fit, bounds in zip(fits, all_bounds, strict=True)
    ]
    with Progress("sweeps") as progress:
        while going := [k for k, fit in enumerate(fits) if fit.state.goes_on(controls[k])]:
            for k in going:
                fits[k] = replace(
                    fits[k], state=next(ascent.sweeps(fits[k].problem, fits[k].state, controls[k]))
                )
            history = summed_history(fits)
            log.info("sweep %d: objective %.10g", len(history), history["objective"][-1])
            progress.advance(
                max(controls[k].sweeps_left(fits[k].problem, fits[k].state.history) for k in going)
            )
            journal.record(slot, _to_record(fits))
    return fits


def summed_history(fits: list[SourceFit]) -> np.ndarray:
    """A source that has converged keeps its last values."""
    total = np.zeros(max(len(fit.state.history) for fit in fits), HISTORY)
    total["settled"] = True
    for fit in fits:
        own = fit.state.history[np.minimum(np.arange(len(total)), len(fit.state.history) - 1)]
        total["settled"] &= own["settled"]
        for name in ("log_likelihood", "objective"):
            total[name] += own[name]
    return total


def _begin(problem: Problem, bounds: RankBounds, settings: Settings) -> SourceFit:
    problem, start, factors = find_start(problem, bounds, settings.seed)
    control = starting_control(problem, bounds, start)
    if not start.warm and (state := rough_start(problem, factors, control, settings.seed)):
        return SourceFit(problem, replace(start, warm=True), state)
    control = start.control(problem, bounds, settings)
    return SourceFit(problem, start, ascent.begin(problem, factors, control, fitted=start.warm))


def _to_record(fits: list[SourceFit]) -> Record:
    return {
        key: values
        for k, fit in enumerate(fits)
        for key, values in nest(f"source{k}", fit.to_record()).items()
    }


def _recall(problem: Problem, all_bounds: list[RankBounds], journal: Journal, slot: str) -> list[SourceFit]:
    record = journal.recall(slot)
    if not record:
        return []
    if "weights" not in part_of("source0", record):
        log.info("the checkpoint has the sweeps of an earlier estimator, so they begin again")
        return []
    fits = []
    for k, bounds in enumerate(all_bounds):
        if not (part := part_of(f"source{k}", record)):  # stopped before this source's start
            break
        start = Start.from_record(part)
        fits.append(SourceFit(posed(problem.alone(k), bounds, start), start, State.from_record(part)))
    return fits
