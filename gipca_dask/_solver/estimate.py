"""The whole estimation: fit each source alone, predict each from the others, and split the scores."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._solver.embedding import embedding_axes
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation.calibration import Calibration, LeftOut, calibrate
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.imputation.rules import learn_rules
from gipca_dask._solver.likelihood import ascent, quality
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.identify import centre, identify, regress
from gipca_dask._solver.likelihood.joint_likelihood import maximise
from gipca_dask._solver.own_fits.own_fit import OwnFit, at_mode, principal
from gipca_dask._solver.own_fits.start import RankBounds
from gipca_dask._solver.own_fits.sweeps import fit_alone, summed_history
from gipca_dask._solver.own_scores import OwnScores
from gipca_dask._solver.problem import Problem, Settings
from gipca_dask._solver.ranks.space import Selection, Space
from gipca_dask._solver.splitting import finish, shared
from gipca_dask._solver.splitting.shared import Overlap
from gipca_dask._solver.splitting.split import ScoreQR, Split, split
from gipca_dask._solver.uncertainty import Evidence, gather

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
    lines: list[Calibration]
    to_scores: list[np.ndarray]  # own axis, component: from a source's own scores to those that it loads on
    embedding_axes: np.ndarray
    evidence: list[Evidence]


@dataclass(frozen=True)
class _Related:
    """The sources' own fits, and what they predict of each other."""

    fits: list[OwnFit]
    completed: Completed
    left_out: dict[int, LeftOut]
    part: Problem  # the subsample `kept` of the samples
    kept: np.ndarray

    @classmethod
    def of(cls, problem: Problem, fits: list[OwnFit]) -> "_Related":
        part, kept = problem.subsample(SAMPLE_ROWS)
        samples = [view.samples for view in problem.data.sources]
        observed = OwnScores.of([fit.scores for fit in fits], samples, problem.data.samples)
        rules, left_out = [], {}
        for k, view in enumerate(part.data.sources):
            found, predictions, included = learn_rules(
                observed, kept[view.samples], part.keys[view.samples], k, [fit.above_noise for fit in fits]
            )
            rules.append(found)
            left_out[k] = LeftOut(predictions.astype(view.dtype), included, fits[k].unshrunk_loadings)
        return cls(fits, Completed.of(observed, rules), left_out, part, kept)

    def overlap(self) -> Overlap:
        """In the order of the samples' keys, so that the order of the rows does not matter."""
        observed, samples = self.completed.observed, self.kept[np.argsort(self.part.keys)]
        samples = samples[observed.present[samples].sum(axis=1) > 1]
        return Overlap(observed.side_by_side(samples), observed.present[samples], observed.columns)


def select(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Selection:
    """The ranks alone."""
    fits, *_ = _own_fits(problem, space, settings, journal, "own")
    related = _Related.of(problem, fits)
    return _split(problem, related, ScoreQR.of(related.completed, problem.fixed), space, settings).selection


def estimate(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Estimate:
    """Ranks that `space` leaves open are selected."""
    selection = None
    if len(problem.profiles) == 1 and space.is_given:
        fitted, related = _lone_source(problem, space.least, settings, journal)
    else:
        fits, history, converged = _own_fits(
            problem, space, settings, journal, "ascent" if problem.shrinkage else "own"
        )
        log.info("relating the sources")
        related = _Related.of(problem, fits)
        if problem.shrinkage or not space.is_given:
            qr = ScoreQR.of(related.completed, problem.fixed)
            found = _split(problem, related, qr, space, settings)
            selection = None if space.is_given else found.selection
        if problem.shrinkage:
            fitted = _finished(problem, related, qr, found, space, history, converged, settings.tol)
        else:
            state = maximise(problem, selection.ranks if selection else space.least, settings, journal)
            fitted = _fitted(state, identify(problem, state.factors), None)
    log.info("calibrating the imputation")
    return _described(problem, fitted, related, selection)


def _own_fits(
    problem: Problem, space: Space, settings: Settings, journal: Journal, slot: str
) -> tuple[list[OwnFit], np.ndarray, bool]:
    all_bounds = []
    for k, view in enumerate(problem.data.sources):
        least = min(len(space.least.components(k)), view.features, len(view.rows))
        all_bounds.append(RankBounds(least, max(least, space.cap)))
    alone = fit_alone(problem, all_bounds, settings, journal, slot)
    history, converged = summed_history(alone), all(fit.state.converged for fit in alone)
    fits = []
    while alone:  # one at a time, so that no second copy of all the scores is held
        fit = alone.pop(0)
        fits.append(at_mode(fit.problem, principal(fit.problem, fit.state.factors, fit.start.above_noise)))
    return fits, history, converged


def _split(problem: Problem, related: _Related, qr: ScoreQR, space: Space, settings: Settings) -> Split:
    return split(qr, related.overlap(), related.fits, space, settings.seed)


def _lone_source(
    problem: Problem, ranks: Ranks, settings: Settings, journal: Journal
) -> tuple[Fitted, _Related]:
    """At given ranks there is nothing to split: the source's own fit is the model."""
    alone, samples = problem.alone(0), problem.data.sources[0].samples
    if problem.shrinkage:
        (fit,) = fit_alone(
            problem, [RankBounds(ranks.total, ranks.total, final=True)], settings, journal, "ascent"
        )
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
    related = _Related.of(problem, [principal(alone, own, ranks.total)])
    rows = related.completed.rows(problem.fixed, related.kept)
    has = related.completed.observed.present[related.kept, 0]
    return _fitted(state, factors, regress(rows[has], factors.scores[related.kept[has]])), related


def _fitted(state: State, factors: Factors, mapping: np.ndarray | None) -> Fitted:
    return Fitted(factors, state.losses, state.constants, state.history, state.converged, mapping)


def _finished(
    problem: Problem,
    related: _Related,
    qr: ScoreQR,
    found: Split,
    space: Space,
    history: np.ndarray,
    converged: bool,
    tol: float | None,
) -> Fitted:
    ranks, states = found.selection.ranks, []
    dtype = problem.score_type(ranks.total)
    for k, fit in enumerate(related.fits):
        alone, mapping = problem.alone(k), np.hstack([found.joint, found.individual[k]])
        alone = replace(
            alone, data=alone.data.with_sources([replace(alone.data.sources[0], copies=fit.model.copies)])
        )
        scores = finish.project(
            related.completed, problem.fixed, mapping, dtype, problem.data.sources[k].samples
        )
        states.append(finish.refit(alone, fit.model, qr, k, mapping, scores, tol))
        del scores
    parts = [state.factors for state in states]
    final = finish.identified(problem, qr, found, parts, orthogonal=space.given[0] is not None)
    dispersions = [
        part.dispersions[0] if profile.family.has_dispersion else profile.null_dispersion
        for part, profile in zip(parts, problem.profiles, strict=True)
    ]
    scores = finish.project(related.completed, problem.fixed, final.mapping, dtype)
    losses, constants = [state.losses[0] for state in states], [state.constants[0] for state in states]
    return Fitted(
        Factors(ranks, scores, final.coefficients, dispersions),
        losses,
        constants,
        history,
        converged,
        final.mapping,
    )


def _described(problem: Problem, fitted: Fitted, related: _Related, selection: Selection | None) -> Estimate:
    factors, completed, kept = fitted.factors, related.completed, related.kept
    scores, filled, count = factors.scores[kept].astype(float), completed.filled(kept), problem.fixed.shape[1]
    to_scores = [
        regress(filled[has][:, own], scores[has][:, factors.ranks.components(k)])
        for k, (has, own) in enumerate(
            zip(completed.observed.present[kept].T, completed.observed.columns, strict=True)
        )
    ]
    joint = slice(factors.ranks.joint)
    weights = regress(filled, scores[:, joint]) if fitted.mapping is None else fitted.mapping[count:, joint]
    lines = calibrate(related.part, related.left_out)
    return Estimate(
        fitted,
        selection,
        ascent.log_likelihood(problem, fitted.state),
        quality.explained(problem, fitted.state, factors),
        quality.poisson_variance_ratios(related.part, replace(factors, scores=scores)),
        shared.taking_part(related.overlap(), weights),
        related.fits,
        completed,
        [lines[k] for k in problem.sources],
        to_scores,
        embedding_axes(completed, np.concatenate([fit.shrinkage for fit in related.fits]), kept),
        gather(
            related.part,
            kept,
            replace(factors, scores=scores),
            related.fits,
            completed,
            related.left_out,
            weights,
        ),
    )
