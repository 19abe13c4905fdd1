"""A large source's start: a fit to some of its rows, extended to all."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._progress import Progress
from gipca_dask._solver.factors import Factors, times
from gipca_dask._solver.likelihood import ascent, priors, spectrum
from gipca_dask._solver.likelihood.identify import centre, regress
from gipca_dask._solver.likelihood.null_model import pose_part
from gipca_dask._solver.likelihood.step_control import StepControl
from gipca_dask._solver.likelihood.steps import step_samples
from gipca_dask._solver.problem import Problem

LEAST_ROWS = 5000
_SHARE, _MOST_ROWS = 0.05, 25_000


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
        if (
            profile.family.quadratic and not profile.family.censored
        ):  # `Profile` takes fixed variances for its unit
            own = replace(own, null_loss=own.null_loss * own.null_dispersion / profile.null_dispersion)
            own = replace(own, null_dispersion=profile.null_dispersion, sensitivity=profile.sensitivity)
        return cls(replace(part, profiles=[own]), kept)

    @classmethod
    def at_random(cls, whole: Problem, rows: int, odds: np.ndarray | float = 1.0) -> "Subsample":
        return cls.of(whole, np.sort(np.argsort(whole.keys / odds)[:rows]))

    def swept(self, factors: Factors, control: StepControl) -> Factors:
        with Progress("sweeps of a subsample") as progress:
            for state in ascent.sweeps(self.problem, ascent.begin(self.problem, factors, control), control):
                factors = state.factors
                progress.advance(control.sweeps_left(self.problem, state.history))
        return factors

    def extended(self, whole: Problem, factors: Factors) -> Factors:
        """With scores for all the rows: a linear guess X (w V), and then a Newton step."""
        profile = whole.profiles[0]
        information = profile.information(factors.dispersions[0]) * whole.weights(factors, 0)
        onto = factors.loadings(0) * (information / profile.sensitivity)[:, None]
        guess = spectrum.multiply(whole.data, whole.fixed, whole.null_factors(), {0: onto}).pop(0)
        factors = self.carried_over(whole, factors, spectrum.centred(whole, 0, guess), slice(None))
        del guess
        return with_better_scores(whole, factors)

    def carried_over(
        self, whole: Problem, factors: Factors, guess: np.ndarray, usual: np.ndarray | slice
    ) -> Factors:
        """The other rows get their scores by a regression on `guess`, learned from the `usual` rows here."""
        line = regress(np.hstack([self.problem.fixed, guess[self.kept]])[usual], factors.scores[usual])
        scores = times(guess, line[factors.fixed :]).astype(whole.score_type(factors.ranks.total), copy=False)
        scores += line[0].astype(scores.dtype)
        scores[self.kept] = factors.scores
        return replace(factors, scores=scores)


def with_better_scores(problem: Problem, factors: Factors) -> Factors:
    """One Newton step, in place. Loadings that were fitted to mere guesses would take sweeps to recover."""
    precision = priors.learn(problem, factors).on_scores
    typical = problem.profiles[0].information(factors.dispersions[0])
    found = step_samples(problem.data, problem.fixed, factors, precision=precision, typical=[typical])
    np.add(factors.scores, found.pop("step"), out=factors.scores)
    return centre(problem.fixed, factors, problem.sample_weights)
