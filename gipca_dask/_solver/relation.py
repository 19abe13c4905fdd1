"""The sources' own fits side by side, and what they predict of each other."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.imputation.covariance import ScoreCovariance
from gipca_dask._solver.imputation.neighbours import NeighbourModel
from gipca_dask._solver.imputation.regression import LeftOut, ScoreRegression, Training, learn_regression
from gipca_dask._solver.imputation.support import Support
from gipca_dask._solver.kriging import Places
from gipca_dask._solver.own_fits.own_fit import OwnFit
from gipca_dask._solver.own_scores import OwnScores
from gipca_dask._solver.problem import Problem

# So many samples of each source, and of each pair, fix the regressions and correlations about as well as all.
SAMPLE_ROWS = 5000


@dataclass(frozen=True)
class Relation:
    fits: list[OwnFit]
    training: Training
    regressions: list[ScoreRegression]
    supports: list[Support]
    completed: Completed
    part: Problem  # the subsample `kept` of the samples
    kept: np.ndarray
    left_out: list[LeftOut]  # for each source, by its rows in `part`
    neighbours: tuple[NeighbourModel, ...] = ()  # likewise, where samples have subjects or positions

    @classmethod
    def of(cls, problem: Problem, fits: list[OwnFit]) -> "Relation":
        samples = [view.samples for view in problem.data.sources]
        observed = OwnScores.of([fit.scores for fit in fits], samples, problem.data.samples)
        kept = _subsample(problem, observed.present, fits)
        part, order = problem.of_samples(kept), np.argsort(problem.keys[kept])
        subjects = None if part.subjects is None else _by_first_appearance(part.subjects[order])
        training, places = Training(observed, kept[order], subjects), np.argsort(order)
        regressions, left_out = [], []
        for k, view in enumerate(part.data.sources):
            regression, found = learn_regression(training, k, [fit.above_noise for fit in fits])
            regressions.append(regression)
            left_out.append(found.of_rows(places[view.samples], view.dtype))
        supports = [Support.of(training, k, problem.fixed) for k in problem.sources]
        completed = Completed.of(observed, regressions, supports, problem.fixed)
        relation = cls(fits, training, regressions, supports, completed, part, kept, left_out)
        return (
            relation
            if problem.subjects is None and problem.positions is None
            else relation._with_neighbours(problem)
        )

    def _with_neighbours(self, problem: Problem) -> "Relation":
        """Each source gains two patterns to calibrate: with neighbours of one's own subject, and without."""
        count, observed = problem.data.samples, self.completed.observed
        subjects = np.full(count, -1) if problem.subjects is None else problem.subjects
        places = Places(
            problem.keys, subjects, np.zeros((count, 0)) if problem.positions is None else problem.positions
        )
        units, models, left_out = np.arange(count) if problem.subjects is None else subjects, [], []
        for k, (view, found) in enumerate(zip(self.part.data.sources, self.left_out, strict=True)):
            samples, guesses = self.kept[view.samples], self.completed.from_others(k)
            rows, gains = observed.rows[samples, k], []
            guessed = guesses[rows].any(axis=1, keepdims=True)
            guesses[rows] = found.singly * guessed
            model = NeighbourModel.learn(places[observed.samples_of(k)], observed.scores[k], guesses)
            without_subject = found.predictions[:, :1].sum(axis=1) * guessed
            for kind, theirs in enumerate([guesses[rows], without_subject]):
                kriged = model.predict(places[samples], theirs, other_subjects=bool(kind))
                included = (kriged.kinds == kind) & (kriged.gains > 0)
                found = found.extended(observed.scores[k][rows], kriged.scores, included, units[samples])
                gains.append(kriged.gains[included].mean() if included.any() else np.inf)
            models.append(replace(model, usual_gains=np.array(gains)))
            left_out.append(found)
        completed = self.completed.with_neighbours(models, places)
        return replace(self, completed=completed, left_out=left_out, neighbours=tuple(models))

    @property
    def covariance(self) -> ScoreCovariance:
        return self.training.covariance


def _subsample(problem: Problem, present: np.ndarray, fits: list[OwnFit]) -> np.ndarray:
    """Random samples of each source and of each pair, but for those that repeat others in all they have."""
    is_new = present.sum(axis=1) == 0
    for view, fit in zip(problem.data.sources, fits, strict=True):
        is_new[view.samples[~fit.is_repeat]] = True
    order = np.argsort(problem.keys)
    order = order[is_new[order]]
    has = present[order].T
    groups = [*has, *(first & second for first, second in combinations(has, 2)), ~has.any(axis=0)]
    return np.unique(np.concatenate([order[group][:SAMPLE_ROWS] for group in groups]))


def _by_first_appearance(labels: np.ndarray) -> np.ndarray:
    """Numbers that do not depend on what the labels are called."""
    _, first, which = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[which]
