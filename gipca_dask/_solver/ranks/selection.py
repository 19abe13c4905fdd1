"""The stepwise search for the ranks that minimise BIC or cross-validation.

Every candidate starts from the best fit so far. Large data are searched on a small subsample first, and the
result is then revised on a larger one.
"""

import json
import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal, Record
from gipca_dask._solver.factors import Factors, Ranks, nest, part_of
from gipca_dask._solver.likelihood import ascent, initial_values, priors, spectrum
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.identify import centre, identify
from gipca_dask._solver.likelihood.step_control import StepControl
from gipca_dask._solver.likelihood.steps import solve_samples
from gipca_dask._solver.problem import Problem, Settings
from gipca_dask._solver.ranks import moves
from gipca_dask._solver.ranks.criteria import Bic, criterion_on
from gipca_dask._solver.ranks.space import Selection, Space, Step

log = logging.getLogger("gipca_dask")

SUBSAMPLES = (2_000, 20_000)
_RESIDUAL_AXES = 16
_MOST_SWEEPS = 40
_PACE = StepControl(0, _MOST_SWEEPS)
# A candidate has converged when a sweep gains this share of the price of one score vector.
_SMALL_GAIN = 0.004
# It is given up when so many sweeps like its last would not catch up with the best.
_PATIENCE = 12


@dataclass(frozen=True)
class _Progress:
    """A round tries moves from `base`. `best` is the best fit so far, or None as a stage begins."""

    stage: int
    path: list[Step]
    base: Factors | None
    best: Factors | None = None
    best_step: int = 0
    tried: int = 0

    def to_record(self) -> Record:
        record = {"outline": np.array(json.dumps([self.stage, self.path, self.best_step, self.tried]))}
        for name, factors in (("base", self.base), ("best", self.best)):
            record |= nest(name, factors.to_record() if factors else {})
        return record

    @classmethod
    def from_record(cls, record: Record) -> "_Progress":
        stage, steps, best_step, tried = json.loads(str(record["outline"]))
        path = [Step(Ranks(joint, tuple(individual)), *rest) for (joint, individual), *rest in steps]
        parts = [part_of(name, record) for name in ("base", "best")]
        base, best = (Factors.from_record(part) if part else None for part in parts)
        return cls(stage, path, base, best, best_step, tried)


def select(
    problem: Problem, space: Space, criterion: str, trades: bool, settings: Settings, journal: Journal
) -> Selection:
    record = journal.recall("search")
    progress = _Progress.from_record(record) if record else _Progress(0, [], None)
    most_rows = max(len(view.rows) for view in problem.data.sources)
    sizes = SUBSAMPLES if most_rows > 2 * SUBSAMPLES[0] else SUBSAMPLES[-1:]
    while progress.stage < len(sizes):
        judge = criterion_on(problem, sizes[progress.stage], criterion, settings.seed, settings.tol)
        progress = _Search(judge, space, trades, settings.seed, journal).run(progress)
        progress = _Progress(progress.stage + 1, progress.path, progress.best)
        journal.record("search", progress.to_record())
    assert progress.base is not None
    return Selection(progress.base.ranks, progress.path)


@dataclass(frozen=True)
class _Search:
    criterion: Bic
    space: Space
    trades: bool
    seed: int
    journal: Journal

    @property
    def problem(self) -> Problem:
        return self.criterion.problem

    def run(self, progress: _Progress) -> _Progress:
        if progress.best is None:
            progress = self._try(progress, "start", self._first(progress.base))
            progress = self._saved(replace(progress, base=progress.best, tried=0))
        while True:
            assert progress.base is not None and progress.best is not None
            base = progress.base
            landscape = self._survey(base, _RESIDUAL_AXES)
            for move, ranks in self._moves(landscape, progress)[progress.tried :]:
                if self.trades and progress.best is not None and progress.best.ranks != base.ranks:
                    break
                warm = initial_values.from_directions(
                    self.problem, base, landscape.leading(ranks), ranks, self.seed
                )
                progress = self._saved(self._try(progress, move, warm))
            if progress.best is None or progress.best.ranks == base.ranks:
                return progress
            progress = self._saved(replace(_accept(progress), base=progress.best, tried=0))

    def _saved(self, progress: _Progress) -> _Progress:
        self.journal.record("search", progress.to_record())
        return progress

    def _first(self, earlier: Factors | None) -> Factors:
        """The least ranks allowed, or the last stage's result extended to this stage's samples."""
        problem, null = self.problem, self.problem.null_factors()
        if earlier is None:
            ranks = self.space.least
            landscape = self._survey(null, ranks.total + _RESIDUAL_AXES) if ranks.total else None
            return (
                initial_values.from_directions(problem, null, landscape.leading(ranks), ranks, self.seed)
                if landscape
                else null
            )
        precision = priors.learn(problem, earlier).on_scores * problem.data.samples / len(earlier.scores)
        factors = replace(earlier, scores=np.zeros((problem.data.samples, earlier.ranks.total)))
        scores = solve_samples(problem.data, problem.fixed, factors, precision, gain=1.0, average=True)
        return centre(problem.fixed, replace(factors, scores=scores))

    def _survey(self, factors: Factors, axes: int) -> moves.Landscape:
        sizes = dict.fromkeys(self.problem.sources, axes)
        spectra = spectrum.decompose(self.problem, factors, sizes, seed=self.seed, standardised=True)
        residual = [scores.astype(float) for scores in spectra.values()]
        return moves.Landscape.of(self.criterion, factors, residual)

    def _moves(self, landscape: moves.Landscape, progress: _Progress) -> list[moves.Move]:
        """The round's moves in order."""
        ranks, samples = landscape.factors.ranks, self.problem.data.samples
        steps = [
            step for step in progress.path[: len(progress.path) - progress.tried] if step.samples == samples
        ]
        if not self.trades:
            proposals = list(moves.paper_moves(ranks))
        else:
            proposals = _in_the_light_of(
                steps, ranks, list(moves.screened_moves(landscape, self.space.room(ranks)))
            )
        proposals = [(move, self.space.keeping_given(candidate)) for move, candidate in proposals]
        been = {step.ranks for step in steps if step.accepted}
        fresh = {candidate: move for move, candidate in reversed(proposals) if candidate not in been}
        ordered = [
            (fresh[candidate], candidate)
            for candidate in dict.fromkeys(c for _, c in proposals)
            if candidate in fresh
        ]
        return [(move, candidate) for move, candidate in ordered if self.space.allows(candidate)]

    def _try(self, progress: _Progress, move: str, warm: Factors) -> _Progress:
        bar = np.inf
        if progress.best is not None:
            bar = progress.path[progress.best_step].criterion + self.criterion.handicap(progress.best.ranks)
        bar -= self.criterion.handicap(warm.ranks)
        state, value = self._fit(warm, bar, len(progress.path))
        factors = identify(self.problem, state.factors)
        grows = progress.best is not None and self.trades and factors.ranks.joint > progress.best.ranks.joint
        better = value < bar and (not grows or moves.joint_is_shared(self.problem, factors))
        log.info("ranks %s: criterion %.8g%s", factors.ranks, value, ", kept" * bool(better))
        step = Step(factors.ranks, move, value, progress.best is None, self.problem.data.samples)
        progress = replace(progress, path=[*progress.path, step], tried=progress.tried + 1)
        return replace(progress, best=factors, best_step=len(progress.path) - 1) if better else progress

    def _fit(self, warm: Factors, bar: float, number: int) -> tuple[State, float]:
        """Sweep until the candidate has converged, or has no hope of passing the bar."""
        record = self.journal.recall("candidate")
        resumed = record is not None and int(record["number"]) == number
        state = State.from_record(record) if record and resumed else ascent.begin(self.problem, warm, _PACE)
        later = ascent.sweeps(self.problem, state, _PACE)
        while not self._is_decided(state, bar):
            state = next(later)
            self.journal.record("candidate", state.to_record() | {"number": np.array(number)})
        return state, self.criterion.value(state)

    def _is_decided(self, state: State, bar: float) -> bool:
        likelihoods = state.history["log_likelihood"]
        if len(likelihoods) < 2 or len(likelihoods) == _MOST_SWEEPS:
            return len(likelihoods) == _MOST_SWEEPS
        gain, samples = 2 * abs(likelihoods[-1] - likelihoods[-2]), self.problem.data.samples
        if gain < _SMALL_GAIN * self.criterion.price * samples:
            return True
        return (
            len(likelihoods) > 2
            and self.criterion.value(state) - _PATIENCE * self.criterion.movement * gain > bar
        )


def _in_the_light_of(steps: list[Step], ranks: Ranks, proposals: list[moves.Move]) -> list[moves.Move]:
    """Kinds of move that have failed wait until last. One that has worked twice is tried doubled."""

    def change(before: Ranks, after: Ranks) -> np.ndarray:
        return np.subtract((after.joint, *after.individual), (before.joint, *before.individual))

    base, failed, taken = steps[0].ranks, set(), []
    for step in steps[1:]:
        if step.accepted:
            failed.discard(tuple(np.sign(change(base, step.ranks))))
            taken.append((step.move, change(base, step.ranks)))
            base = step.ranks
        else:
            failed.add(tuple(np.sign(change(base, step.ranks))))
    if len(taken) > 1 and np.array_equal(np.sign(taken[-1][1]), np.sign(taken[-2][1])):
        move, last = taken[-1]
        proposals = [(move, ranks.shifted(2 * int(last[0]), 2 * last[1:])), *proposals]
    return sorted(proposals, key=lambda proposal: tuple(np.sign(change(ranks, proposal[1]))) in failed)


def _accept(progress: _Progress) -> _Progress:
    path = list(progress.path)
    path[progress.best_step] = path[progress.best_step]._replace(accepted=True)
    return replace(progress, path=path)
