"""The whole estimation: fit each source alone, predict each from the others, and split the scores."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._solver.estimation import ascent, quality
from gipca_dask._solver.estimation.ascent import State
from gipca_dask._solver.estimation.identify import centre, identify, regress
from gipca_dask._solver.estimation.joint_likelihood import maximise
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.imputation.embedding import embedding_axes
from gipca_dask._solver.imputation.recalibration import LeftOut, Lines, fit_lines
from gipca_dask._solver.imputation.rules import learn_rules
from gipca_dask._solver.own_fits.fitting import fit_alone, summed_history
from gipca_dask._solver.own_fits.own_fit import OwnFit, at_mode, principal
from gipca_dask._solver.own_fits.starting import Aim
from gipca_dask._solver.problem import Problem, Settings
from gipca_dask._solver.ranks.space import Selection, Space
from gipca_dask._solver.signals import Signals
from gipca_dask._solver.splitting import finish, shared
from gipca_dask._solver.splitting.shared import Overlap
from gipca_dask._solver.splitting.split import Frame, Split, split
from gipca_dask._solver.uncertainty.evidence import Evidence, gather

log = logging.getLogger("gipca_dask")

# So many samples of each source fix the regressions and correlations about as well as all of them would.
SAMPLE_ROWS = 5000


@dataclass(frozen=True)
class Fitted:
    """The model in the paper's form."""

    factors: Factors  # identified
    losses: list[np.ndarray]
    constants: list[np.ndarray]
    history: np.ndarray
    converged: bool
    mapping: (
        np.ndarray | None
    )  # scores = [fixed, filled own scores] @ mapping; None for the paper's estimator

    @property
    def state(self) -> State:
        return State(self.factors, [], self.losses, [], self.constants, self.history, self.converged)


@dataclass(frozen=True)
class Estimate:
    fitted: Fitted
    selection: Selection | None
    log_likelihood: float
    explained: list[np.ndarray]
    variance_ratios: np.ndarray
    sharing: np.ndarray  # source, joint component
    own: list[OwnFit]
    completed: Completed
    lines: list[Lines]
    to_scores: list[np.ndarray]  # own axis, component: from a source's own scores to those that it loads on
    embedding_axes: np.ndarray
    evidence: list[Evidence]


@dataclass(frozen=True)
class _Apart:
    """The sources' own fits, and what they predict of each other."""

    fits: list[OwnFit]
    completed: Completed
    left_out: dict[int, LeftOut]
    part: Problem  # the subsample `kept` of the samples
    kept: np.ndarray

    @classmethod
    def of(cls, problem: Problem, fits: list[OwnFit]) -> "_Apart":
        part, kept = problem.subsample(SAMPLE_ROWS)
        samples = [view.samples for view in problem.data.sources]
        signals = Signals.of([fit.scores for fit in fits], samples, problem.data.samples)
        rules, left_out = [], {}
        for k, view in enumerate(part.data.sources):
            found, predictions, included = learn_rules(
                signals, kept[view.samples], part.keys[view.samples], k, [fit.above_noise for fit in fits]
            )
            rules.append(found)
            left_out[k] = LeftOut(predictions.astype(view.dtype), included, fits[k].unshrunk_loadings)
        return cls(fits, Completed.of(signals, rules), left_out, part, kept)

    def overlap(self) -> Overlap:
        """In the order of the samples' keys, so that the order of the rows does not matter."""
        signals, samples = self.completed.signals, self.kept[np.argsort(self.part.keys)]
        samples = samples[signals.present[samples].sum(axis=1) > 1]
        return Overlap(signals.side_by_side(samples), signals.present[samples], signals.columns)


def select(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Selection:
    """The ranks alone."""
    fits, *_ = _own_fits(problem, space, settings, journal, "own")
    apart = _Apart.of(problem, fits)
    return _split(problem, apart, Frame.of(apart.completed, problem.fixed), space, settings).selection


def estimate(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Estimate:
    """Ranks that `space` leaves open are selected."""
    selection = None
    if len(problem.profiles) == 1 and space.is_given:
        fitted, apart = _lone_source(problem, space.least, settings, journal)
    else:
        fits, history, converged = _own_fits(
            problem, space, settings, journal, "ascent" if problem.shrinkage else "own"
        )
        log.info("relating the sources")
        apart = _Apart.of(problem, fits)
        if problem.shrinkage or not space.is_given:
            frame = Frame.of(apart.completed, problem.fixed)
            found = _split(problem, apart, frame, space, settings)
            selection = None if space.is_given else found.selection
        if problem.shrinkage:
            fitted = _finished(problem, apart, frame, found, space, history, converged, settings.tol)
        else:
            state = maximise(problem, selection.ranks if selection else space.least, settings, journal)
            fitted = _fitted(state, identify(problem, state.factors), None)
    log.info("calibrating the imputation")
    return _described(problem, fitted, apart, selection)


def _own_fits(
    problem: Problem, space: Space, settings: Settings, journal: Journal, slot: str
) -> tuple[list[OwnFit], np.ndarray, bool]:
    aims = []
    for k, view in enumerate(problem.data.sources):
        least = min(len(space.least.components(k)), view.features, len(view.rows))
        aims.append(Aim(least, max(least, space.cap)))
    alone = fit_alone(problem, aims, settings, journal, slot)
    history, converged = summed_history(alone), all(fit.state.converged for fit in alone)
    fits = []
    while alone:  # one at a time, so that no second copy of all the scores is held
        fit = alone.pop(0)
        fits.append(at_mode(fit.problem, principal(fit.problem, fit.state.factors, fit.start.above_noise)))
    return fits, history, converged


def _split(problem: Problem, apart: _Apart, frame: Frame, space: Space, settings: Settings) -> Split:
    return split(frame, apart.overlap(), apart.fits, space, settings.seed)


def _lone_source(
    problem: Problem, ranks: Ranks, settings: Settings, journal: Journal
) -> tuple[Fitted, _Apart]:
    """At given ranks there is nothing to split: the source's own fit is the model."""
    alone, samples = problem.alone(0), problem.data.sources[0].samples
    if problem.shrinkage:
        (fit,) = fit_alone(problem, [Aim(ranks.total, ranks.total, final=True)], settings, journal, "ascent")
        alone, state = fit.problem, fit.state
        scores = np.zeros((problem.data.samples, ranks.total), state.factors.scores.dtype)
        scores[samples] = state.factors.scores
        state = replace(state, factors=replace(state.factors, ranks=ranks, scores=scores))
    else:
        state = maximise(problem, ranks, settings, journal)
    factors = identify(problem, state.factors)
    own = centre(
        alone.fixed, replace(factors, ranks=Ranks(0, (ranks.total,)), scores=factors.scores[samples])
    )
    apart = _Apart.of(problem, [principal(alone, own, ranks.total)])
    rows = apart.completed.rows(problem.fixed, apart.kept)
    has = apart.completed.signals.present[apart.kept, 0]
    return _fitted(state, factors, regress(rows[has], factors.scores[apart.kept[has]])), apart


def _fitted(state: State, factors: Factors, mapping: np.ndarray | None) -> Fitted:
    return Fitted(factors, state.losses, state.constants, state.history, state.converged, mapping)


def _finished(
    problem: Problem,
    apart: _Apart,
    frame: Frame,
    found: Split,
    space: Space,
    history: np.ndarray,
    converged: bool,
    tol: float | None,
) -> Fitted:
    ranks, states = found.selection.ranks, []
    dtype = problem.score_type(ranks.total)
    for k, fit in enumerate(apart.fits):
        alone, mapping = problem.alone(k), np.hstack([found.joint, found.individual[k]])
        alone = replace(
            alone, data=alone.data.with_sources([replace(alone.data.sources[0], copies=fit.model.copies)])
        )
        scores = finish.project(
            apart.completed, problem.fixed, mapping, dtype, problem.data.sources[k].samples
        )
        states.append(finish.refit(alone, fit.model, frame, k, mapping, scores, tol))
        del scores
    parts = [state.factors for state in states]
    final = finish.identified(problem, frame, found, parts, orthogonal=space.given[0] is not None)
    dispersions = [
        part.dispersions[0] if profile.family.has_dispersion else profile.null_dispersion
        for part, profile in zip(parts, problem.profiles, strict=True)
    ]
    scores = finish.project(apart.completed, problem.fixed, final.mapping, dtype)
    losses, constants = [state.losses[0] for state in states], [state.constants[0] for state in states]
    return Fitted(
        Factors(ranks, scores, final.coefficients, dispersions),
        losses,
        constants,
        history,
        converged,
        final.mapping,
    )


def _described(problem: Problem, fitted: Fitted, apart: _Apart, selection: Selection | None) -> Estimate:
    factors, completed, kept = fitted.factors, apart.completed, apart.kept
    scores, filled, count = factors.scores[kept].astype(float), completed.filled(kept), problem.fixed.shape[1]
    to_scores = [
        regress(filled[has][:, own], scores[has][:, factors.ranks.components(k)])
        for k, (has, own) in enumerate(
            zip(completed.signals.present[kept].T, completed.signals.columns, strict=True)
        )
    ]
    joint = slice(factors.ranks.joint)
    weights = regress(filled, scores[:, joint]) if fitted.mapping is None else fitted.mapping[count:, joint]
    lines = fit_lines(apart.part, apart.left_out)
    return Estimate(
        fitted,
        selection,
        ascent.log_likelihood(problem, fitted.state),
        quality.explained(problem, fitted.state, factors),
        quality.poisson_variance_ratios(apart.part, replace(factors, scores=scores)),
        shared.taking_part(apart.overlap(), weights),
        apart.fits,
        completed,
        [lines[k] for k in problem.sources],
        to_scores,
        embedding_axes(completed, np.concatenate([fit.stretches for fit in apart.fits]), kept),
        gather(
            apart.part, kept, replace(factors, scores=scores), apart.fits, completed, apart.left_out, weights
        ),
    )
