"""A large source's start: a fit to some of its rows, extended to all and checked against all."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._progress import Progress
from gipca_dask._solver.estimation import ascent, priors, spectrum
from gipca_dask._solver.estimation.baseline import pose_part
from gipca_dask._solver.estimation.identify import centre, regress
from gipca_dask._solver.estimation.pace import Pace
from gipca_dask._solver.estimation.steps import step_samples
from gipca_dask._solver.factors import Factors, Ranks, times
from gipca_dask._solver.own_fits.noise import plain_edge
from gipca_dask._solver.problem import Problem

LEAST_ROWS = 5000
_SHARE, _MOST_ROWS = 0.05, 25_000
_SUSPECTS = (200, 0.002)  # of the worst-fitted rows: the fewest, and their share
_SUSPECT_AXES = 12
_FEWEST_OF_A_KIND = 4


def rows_wanted(rows: int) -> int | None:
    """None where a subsample would not pay."""
    wanted = int(np.clip(_SHARE * rows, LEAST_ROWS, _MOST_ROWS))
    return wanted if rows >= 3 * wanted else None


@dataclass(frozen=True)
class Subsample:
    problem: Problem  # with a null model of its own
    kept: np.ndarray

    @classmethod
    def of(cls, whole: Problem, kept: np.ndarray) -> "Subsample":
        part = whole.of_samples(kept)
        part, profile = pose_part(part, part.data, None), whole.profiles[0]
        own = replace(part.profiles[0], quasi=profile.quasi)
        if profile.family.quadratic:  # `Profile` takes fixed variances for its unit
            own = replace(own, null_loss=own.null_loss * own.null_dispersion / profile.null_dispersion)
            own = replace(own, null_dispersion=profile.null_dispersion, sensitivity=profile.sensitivity)
        return cls(replace(part, profiles=[own]), kept)

    def fit(self, whole: Problem, factors: Factors, pace: Pace) -> Factors:
        """Sweep the subsample from `factors`, and give every row of `whole` its scores."""
        with Progress("sweeps of a subsample") as progress:
            for state in ascent.sweeps(self.problem, ascent.begin(self.problem, factors, pace), pace):
                factors = state.factors
                progress.advance(pace.sweeps_left(self.problem, state.history))
        return self._extended(whole, factors)

    def _extended(self, whole: Problem, factors: Factors) -> Factors:
        """A linear guess at the scores, X (w V), that is calibrated on the subsample; then a Newton step."""
        profile = whole.profiles[0]
        information = profile.information(factors.dispersions[0])
        onto = factors.loadings(0) * (information * whole.weights(factors, 0) / profile.sensitivity)[:, None]
        guess = spectrum.centred(
            whole, 0, spectrum.multiply(whole.data, whole.fixed, whole.null_factors(), {0: onto})[0]
        )
        line = regress(np.hstack([self.problem.fixed, guess[self.kept]]), factors.scores)
        scores = times(guess, line[factors.fixed :]).astype(whole.score_type(factors.ranks.total), copy=False)
        del guess
        scores += line[0].astype(scores.dtype)
        scores[self.kept] = factors.scores
        factors = replace(factors, scores=scores)
        precision = priors.learn(whole, factors).on_scores
        scores += step_samples(whole.data, whole.fixed, factors, precision=precision, typical=[information])[
            "step"
        ]
        return centre(whole.fixed, factors)


def rare_kinds(problem: Problem, factors: Factors, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the fit suits worst, and unit scores (row, kind) for what groups of them have in common.

    A rare kind of sample is absent from a subsample, and too faint in a scree. Here it is a principal axis of
    the worst rows' standardised residuals. It counts if several rows carry it, if it stands clear of the
    other axes, and if its energy would lift the spectrum of all n rows above the noise: E > edge − n.
    """
    rows, features = problem.data.samples, problem.data.sources[0].features
    weights = problem.weights(factors, 0)
    nothing = np.zeros((features, 1))
    misfit = spectrum.products(problem.data, problem.fixed, factors, 0, nothing, True, weights, True)[
        "squares"
    ]
    worst = np.sort(np.argsort(-misfit)[: max(_SUSPECTS[0], int(_SUSPECTS[1] * rows))])
    part, theirs = problem.of_samples(worst), replace(factors, scores=factors.scores[worst])

    def product(thin: np.ndarray, by_row: bool) -> np.ndarray:
        return spectrum.multiply(part.data, part.fixed, theirs, {0: thin}, True, by_row)[0].astype(float)

    right = np.random.default_rng(seed).standard_normal((features, min(_SUSPECT_AXES, features)))
    for _ in range(3):
        left = spectrum.orthonormal(product(right * weights[:, None], True))
        right = product(left, False)
    energies, axes = np.linalg.eigh((right.T * weights) @ right)
    scores = left @ axes
    clear = energies > max(plain_edge(rows, features) - rows, 3 * energies[0])
    return worst, scores[:, clear & (np.sum(scores**4, axis=0) < 1 / _FEWEST_OF_A_KIND)][:, ::-1]


def with_kinds(
    factors: Factors, kept: np.ndarray, worst: np.ndarray, kinds: np.ndarray, most: int
) -> Factors:
    """For the rows `kept`, with a new component for each kind. At the cap, the weakest make room."""
    stay, fixed = min(factors.ranks.total, most - kinds.shape[1]), factors.fixed
    scores = np.pad(factors.scores[kept].astype(float), [(0, 0), (0, kinds.shape[1])])
    scores[np.searchsorted(kept, worst), factors.ranks.total :] = kinds * np.sqrt(len(kept))
    scores = np.delete(scores, slice(stay, factors.ranks.total), axis=1)
    coefficients = np.pad(factors.coefficients[0][:, : fixed + stay], [(0, 0), (0, kinds.shape[1])])
    return Factors(Ranks(0, (scores.shape[1],)), scores, [coefficients], factors.dispersions)
