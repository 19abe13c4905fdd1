"""A lone source's rank and starting values: from its scree and, if it is large, from a subsample."""

from dataclasses import dataclass, field, replace

import numpy as np

from gipca_dask._checkpoints.journal import Record
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import initial_values
from gipca_dask._solver.likelihood.step_control import PAPER_TOLERANCE, StepControl
from gipca_dask._solver.own_fits.rare_kinds import with_rare_kinds
from gipca_dask._solver.own_fits.scree import Scree, take_scree
from gipca_dask._solver.own_fits.subsample import Subsample, rows_wanted
from gipca_dask._solver.problem import Problem, Settings

_STARTING_SWEEPS = 25
_QUICK_ENTRIES = 1_000_000  # a final fit of fewer converges fully within seconds
_OVERSAMPLING = 10
_ROUGH_OVERSAMPLING = (10, 30)  # more axes make up for fewer rounds, and cost less
# Axes below the edge of the noise may still be shared or predicted. In large data the edge is sharp.
_SPARE_AXES, _FEW_SPARE_AXES, _SHARP_FROM = 8, 2, 1000


@dataclass(frozen=True)
class RankBounds:
    least: int  # components
    most: int
    final: bool = False  # the fit is the user's model itself, so the family's likelihood stays as it is
    subjects: int = 0  # with several samples: each one's level is an axis that its other samples can predict


@dataclass(frozen=True)
class Start:
    above_noise: int
    copies: np.ndarray
    warm: bool  # the loadings and dispersions were fitted to a subsample, or by rough sweeps
    # By row, or empty for the final fit of a lone source: see `Scree`.
    originals: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def control(self, problem: Problem, bounds: RankBounds, settings: Settings) -> StepControl:
        control = StepControl(settings.tol, settings.max_iter, exact=False)
        if not bounds.final:  # the split estimates its dispersions again, so rough ones will do
            return replace(control, settled_change=0.05, settling_sweeps=1 if self.warm else 5)
        quick = settings.tol is None and problem.entries < _QUICK_ENTRIES
        return replace(control, tol=PAPER_TOLERANCE) if quick else control

    def to_record(self) -> Record:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_record(cls, record: Record) -> "Start":
        rows = record["originals"], record["weights"]
        return cls(int(record["above_noise"]), record["copies"], bool(record["warm"]), *rows)


def posed(problem: Problem, bounds: RankBounds, began: Start) -> Problem:
    """Copies count once, and noisy samples and overdispersed features less. Variances stay as they are."""
    view, profile = problem.data.sources[0], problem.profiles[0]
    profile = replace(profile, quasi=not bounds.final and not profile.family.has_dispersion)
    if profile.family.quadratic and not bounds.final:
        profile, weights = replace(profile, dispersion_rule=1.0), np.ones(len(view.stored.positions))
        weights[view.rows[: len(began.weights)]] = began.weights
        view = replace(view, stored_weights=weights)
    data = problem.data.with_sources([replace(view, copies=began.copies)])
    return replace(problem, data=data, profiles=[profile], shrinkage=True)


@dataclass(frozen=True)
class _FirstLook:
    """What a scree says of a source."""

    began: Start
    rank: int
    dispersion: np.ndarray
    leading: np.ndarray  # row, component: fewer than `rank` if the data have no more

    @classmethod
    def at(cls, problem: Problem, bounds: RankBounds, seed: int, *, warm: bool) -> "_FirstLook":
        axes = bounds.most + (
            int(np.clip(bounds.most, *_ROUGH_OVERSAMPLING)) if bounds.final else _OVERSAMPLING
        )
        scree = take_scree(problem, axes, seed, rough=bounds.final)
        copies = np.ones(problem.data.sources[0].features) if scree.copies is None else scree.copies
        began = Start(scree.rank, copies, warm, *(() if bounds.final else (scree.originals, scree.weights)))
        rank = _rank(problem, bounds, began)
        return cls(began, rank, _dispersion(problem, bounds, scree), scree.scores[:, :rank])

    def factors(self, problem: Problem, seed: int) -> Factors:
        null, ranks = replace(problem.null_factors(), dispersions=[self.dispersion]), Ranks(0, (self.rank,))
        return initial_values.with_scores(problem, null, [self.leading.astype(float)], ranks, seed)


def find_start(problem: Problem, bounds: RankBounds, seed: int) -> tuple[Problem, Start, Factors]:
    """The problem as it is to be fitted, what its scree showed, and the first factors."""
    if not bounds.most:
        return problem, Start(0, np.ones(problem.data.sources[0].features), False), problem.null_factors()
    if wanted := rows_wanted(problem.data.samples):
        return (_from_random_rows if bounds.final else _from_telling_rows)(problem, bounds, wanted, seed)
    look = _FirstLook.at(problem, bounds, seed, warm=False)
    problem = posed(problem, bounds, look.began)
    return problem, look.began, look.factors(problem, seed)


def _from_random_rows(
    problem: Problem, bounds: RankBounds, rows: int, seed: int
) -> tuple[Problem, Start, Factors]:
    seen = Subsample.at_random(problem, rows)
    look = _FirstLook.at(seen.problem, bounds, seed, warm=True)
    look, began = replace(look, dispersion=problem.profiles[0].null_dispersion), look.began
    problem, part = posed(problem, bounds, began), posed(seen.problem, bounds, began)
    seen = replace(seen, problem=part)
    factors = seen.swept(look.factors(part, seed), starting_control(problem, bounds, began))
    return problem, began, seen.extended(problem, factors)


def _from_telling_rows(
    problem: Problem, bounds: RankBounds, rows: int, seed: int
) -> tuple[Problem, Start, Factors]:
    """A rank that is still open is judged on every row, since more rows show weaker components."""
    look = _FirstLook.at(problem, bounds, seed, warm=True)
    problem, began = posed(problem, bounds, look.began), look.began
    seen = Subsample.at_random(problem, rows, _novelty(look.leading))
    look, control = replace(look, leading=look.leading[seen.kept]), starting_control(problem, bounds, began)
    factors = seen.extended(problem, seen.swept(look.factors(seen.problem, seed), control))
    factors, kinds = with_rare_kinds(problem, seen.kept, factors, bounds.most, control, seed)
    return problem, replace(began, above_noise=began.above_noise + kinds), factors


def starting_control(problem: Problem, bounds: RankBounds, began: Start) -> StepControl:
    return replace(began, warm=False).control(problem, bounds, Settings(None, _STARTING_SWEEPS, 0))


def _rank(problem: Problem, bounds: RankBounds, began: Start) -> int:
    rows, distinct = problem.data.samples, round(float(np.sum(1 / began.copies)))
    spare = _SPARE_AXES + bounds.subjects if min(rows, distinct) <= _SHARP_FROM else _FEW_SPARE_AXES
    return max(
        bounds.least, min(began.above_noise + spare, bounds.most, distinct, rows - problem.fixed.shape[1])
    )


def _dispersion(problem: Problem, bounds: RankBounds, scree: Scree) -> np.ndarray:
    """A Gaussian feature's noise: what the components above the edge leave, but near the typical share."""
    profile = problem.profiles[0]
    if bounds.final or not (profile.family.quadratic and profile.estimates_dispersion):
        return profile.null_dispersion
    shares = np.maximum(scree.noise_shares, max(np.median(scree.noise_shares) / 10, 1e-8))
    if profile.dispersion_rule == "source":
        shares = np.full_like(shares, np.average(shares, weights=profile.null_loss + 1e-300))
    return profile.null_dispersion * shares


def _novelty(scores: np.ndarray) -> np.ndarray:
    """At least 1; more for a sample that carries far more than its share of the components."""
    energies = np.einsum("ij,ij->j", scores, scores, dtype=float) + 1e-300
    leverage = np.einsum("ij,ij,j->i", scores, scores, (1 / energies).astype(scores.dtype))
    return np.maximum(leverage / (leverage.mean() + 1e-300) - 1, 1)
