"""The whole estimation: fit each source alone, predict each from the others, and split the scores."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._solver.batches.account import BatchAccount, account, with_final_effects
from gipca_dask._solver.batches.correction import Corrected, corrected
from gipca_dask._solver.embedding import embedding_axes
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation.calibration import Calibration, calibrate
from gipca_dask._solver.likelihood import ascent, quality
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.identify import centre, identify, regress
from gipca_dask._solver.likelihood.joint_likelihood import maximise
from gipca_dask._solver.own_fits.own_fit import OwnFit, at_mode, principal
from gipca_dask._solver.own_fits.start import RankBounds
from gipca_dask._solver.own_fits.sweeps import fit_alone, summed_history
from gipca_dask._solver.problem import Problem, Settings
from gipca_dask._solver.ranks.space import Selection, Space
from gipca_dask._solver.relation import Relation
from gipca_dask._solver.splitting import canonical, finish
from gipca_dask._solver.splitting.chance import beyond_chance
from gipca_dask._solver.splitting.overlap import Overlap
from gipca_dask._solver.splitting.split import JOINT_TEST, ScoreQR, Split, split
from gipca_dask._solver.uncertainty import Evidence, gather

log = logging.getLogger("gipca_dask")


@dataclass(frozen=True)
class Fitted:
    """The model in the paper's form."""

    factors: Factors  # identified
    losses: list[np.ndarray]
    constants: list[np.ndarray]
    history: np.ndarray
    converged: bool
    mapping: np.ndarray | None  # scores = [fixed, filled own scores] @ it; None for the paper's estimator
    sharing: np.ndarray | None = None  # source, joint component; None where all have loadings on all
    batch_effects: list[np.ndarray | None] = field(default_factory=list)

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
    relation: Relation
    calibrations: list[Calibration]
    to_scores: list[np.ndarray]  # own axis, component: from a source's own scores to those that it loads on
    embedding_axes: np.ndarray
    evidence: list[Evidence]
    to_joint: np.ndarray  # [fixed, filled own scores] @ it are the joint scores
    firm: np.ndarray | None = None  # joint component: far beyond chance; None where that was not tested
    batches: dict[int, BatchAccount] = field(default_factory=dict)  # by source


def select(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Selection:
    """The ranks alone."""
    fits, *_ = _own_fits(problem, space, settings, journal, "own")
    relation = Relation.of(problem, fits)
    qr = ScoreQR.of(relation.completed, problem.fixed)
    return split(qr, _overlap(problem, relation), fits, space, settings.seed).selection


def estimate(problem: Problem, space: Space, settings: Settings, journal: Journal) -> Estimate:
    """Ranks that `space` leaves open are selected."""
    if len(problem.profiles) == 1 and space.is_given and not problem.profiles[0].batch_prior:
        fitted, relation = _lone_source(problem, space.least, settings, journal)
        return _described(problem, fitted, relation, _overlap(problem, relation))
    slot = "ascent" if problem.shrinkage else "own"
    fits, corrections, history, converged = _own_fits(problem, space, settings, journal, slot)
    log.info("relating the sources")
    relation = Relation.of(problem, fits)
    overlap = _overlap(problem, relation)
    if not problem.shrinkage and space.is_given:
        return _described(problem, _most_likely(problem, space.least, settings, journal), relation, overlap)
    qr = ScoreQR.of(relation.completed, problem.fixed)
    found = split(qr, overlap, fits, space, settings.seed)
    if problem.shrinkage:
        with problem.data.log.stage("split"):
            fitted = _finished(
                problem, relation, corrections, qr, found, space, history, converged, settings.tol
            )
    else:
        fitted = _most_likely(problem, found.selection.ranks, settings, journal)
    final = with_final_effects(problem, fitted.batch_effects)
    if corrections:
        relation = replace(relation, part=_with_null_of(final, relation.part))
    batches = {k: account(problem, final, fitted.factors, k, one) for k, one in corrections.items()}
    described = _described(final, fitted, relation, overlap, None if space.is_given else found.selection)
    firm = found.is_shared(qr, described.to_joint, firmly=True)
    if fitted.sharing is not None:  # the paper's estimator and a lone source's PCA report all that they fit
        shares = described.sharing & found.is_shared(qr, described.to_joint)
        explained = [
            part * beyond_chance(relation, fitted.factors, k, shares[k])
            for k, part in enumerate(described.explained)
        ]
        described = replace(described, explained=explained)
    return replace(described, batches=batches, firm=firm)


def _with_null_of(whole: Problem, part: Problem) -> Problem:
    views = zip(part.data.sources, whole.data.sources, strict=True)
    data = part.data.with_sources([replace(own, batch_effects=view.batch_effects) for own, view in views])
    return replace(part, data=data, profiles=whole.profiles)


def _most_likely(problem: Problem, ranks: Ranks, settings: Settings, journal: Journal) -> Fitted:
    state = maximise(problem, ranks, settings, journal)
    return _fitted(state, identify(problem, state.factors), None)


def _overlap(problem: Problem, relation: Relation) -> Overlap:
    """Within the batches: the errors of their alignment are few, and would count as many samples' links."""
    part, means = relation.training, 0
    values, linked = part.values.copy(), part.present.sum(axis=1) > 1
    for k, (view, own) in enumerate(zip(problem.data.sources, part.observed.columns, strict=True)):
        if view.stored.batches is not None:
            batches = np.where(
                part.present[:, k] & linked, view.batches[part.observed.rows[part.samples, k]], -1
            )
            for batch in (found := np.unique(batches[batches >= 0])):
                values[batches == batch, own] -= values[batches == batch, own].mean(axis=0)
            means = max(means, len(found) - 1)
    overlap = Overlap.of(
        values, part.present, part.observed.columns, problem.fixed[part.samples], part.subjects
    )
    return replace(overlap, fixed=overlap.fixed + means)


def _joint_mapping(problem: Problem, fitted: Fitted, relation: Relation) -> np.ndarray:
    """From [fixed, filled own scores] to the joint scores; as nearly as can be, for the paper's estimator."""
    joint, kept = slice(fitted.factors.ranks.joint), relation.kept
    if fitted.mapping is not None:
        return fitted.mapping[:, joint]
    return regress(relation.completed.rows(problem.fixed, kept), fitted.factors.scores[kept, joint])


def _own_fits(
    problem: Problem, space: Space, settings: Settings, journal: Journal, slot: str
) -> tuple[list[OwnFit], dict[int, Corrected], np.ndarray, bool]:
    all_bounds = []
    for k, view in enumerate(problem.data.sources):
        least = min(len(space.least.components(k)), view.features, len(view.rows))
        repeated = 0 if problem.subjects is None else np.sum(np.bincount(problem.subjects[view.samples]) > 1)
        all_bounds.append(RankBounds(least, max(least, space.cap), subjects=int(repeated)))
    alone = fit_alone(problem, all_bounds, settings, journal, slot)
    history, converged = summed_history(alone), all(fit.state.converged for fit in alone)
    fits: list[OwnFit] = []
    corrections = {}
    while alone:  # one at a time, so that no second copy of all the scores is held
        fit = alone.pop(0)
        own = fit.problem.with_batch_effects(fit.state.batch_effects)
        turned = at_mode(own, principal(own, fit.state.factors, fit.start.above_noise, fit.start.originals))
        del fit
        turned, correction = corrected(own, turned)
        if correction:
            corrections[len(fits)] = correction
        fits.append(turned)
    return fits, corrections, history, converged


def _lone_source(
    problem: Problem, ranks: Ranks, settings: Settings, journal: Journal
) -> tuple[Fitted, Relation]:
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
    relation = Relation.of(problem, [principal(alone, own, ranks.total)])
    rows = relation.completed.rows(problem.fixed, relation.kept)
    has = relation.completed.observed.present[relation.kept, 0]
    return _fitted(state, factors, regress(rows[has], factors.scores[relation.kept[has]])), relation


def _fitted(state: State, factors: Factors, mapping: np.ndarray | None) -> Fitted:
    return Fitted(factors, state.losses, state.constants, state.history, state.converged, mapping)


def _finished(
    problem: Problem,
    relation: Relation,
    corrections: dict[int, Corrected],
    qr: ScoreQR,
    found: Split,
    space: Space,
    history: np.ndarray,
    converged: bool,
    tol: float | None,
) -> Fitted:
    ranks, states = found.selection.ranks, []
    dtype = problem.score_type(ranks.total)
    for k, fit in enumerate(relation.fits):
        alone, mapping = problem.alone(k), found.mapping(k)
        alone = replace(
            alone, data=alone.data.with_sources([replace(alone.data.sources[0], copies=fit.model.copies)])
        )
        if k in corrections and mapping.shape[1]:
            alone = alone.with_batch_effects(corrections[k].effects)
        scores = finish.project(
            relation.completed, problem.fixed, mapping, dtype, problem.data.sources[k].samples
        )
        states.append(finish.refit(alone, fit.model, qr, k, mapping, scores, tol))
        del scores
    parts = [state.factors for state in states]
    final = finish.identified(problem, qr, found, parts, orthogonal=space.given[0] is not None)
    dispersions = [
        part.dispersions[0] if profile.family.has_dispersion else profile.null_dispersion
        for part, profile in zip(parts, problem.profiles, strict=True)
    ]
    scores = finish.project(relation.completed, problem.fixed, final.mapping, dtype)
    losses, constants = [state.losses[0] for state in states], [state.constants[0] for state in states]
    return Fitted(
        Factors(ranks, scores, final.coefficients, dispersions),
        losses,
        constants,
        history,
        converged,
        final.mapping,
        final.loads,
        [state.batch_effects for state in states],
    )


def _described(
    problem: Problem, fitted: Fitted, relation: Relation, overlap: Overlap, selection: Selection | None = None
) -> Estimate:
    log.info("calibrating the imputation")
    factors, completed, kept = fitted.factors, relation.completed, relation.kept
    scores, filled, count = factors.scores[kept].astype(float), completed.filled(kept), problem.fixed.shape[1]
    to_scores = [
        regress(filled[has][:, own], scores[has][:, factors.ranks.components(k)])
        for k, (has, own) in enumerate(
            zip(completed.observed.present[kept].T, completed.observed.columns, strict=True)
        )
    ]
    to_joint, sharing = _joint_mapping(problem, fitted, relation), fitted.sharing
    if sharing is None or selection is None or not any(step.move == JOINT_TEST for step in selection.path):
        # Components that were not tested one by one have been rotated since.
        sharing = canonical.taking_part(overlap, to_joint[count:]) & (True if sharing is None else sharing)
    subsample = replace(factors, scores=scores)
    return Estimate(
        fitted,
        selection,
        ascent.log_likelihood(problem, fitted.state),
        quality.explained(problem, fitted.state, factors),
        quality.poisson_variance_ratios(relation.part, subsample),
        sharing,
        relation,
        calibrate(
            relation.part, relation.left_out, [fit.unshrunk_loadings for fit in relation.fits], subsample
        ),
        to_scores,
        embedding_axes(completed, np.concatenate([fit.shrinkage for fit in relation.fits]), kept),
        gather(problem, relation, factors, to_joint[count:], to_scores),
        to_joint,
    )
