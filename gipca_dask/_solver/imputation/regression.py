"""Predicting a source's own scores from those of any set of other sources.

Each side has seen one source only, so neither has memorised the link between them. The covariance of all the
scores fills in the other sources that a sample lacks. One regression for each source then takes them all: a
ridge on their scores, and on their closeness to landmark samples, through which it can bend.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from gipca_dask._solver.distances import bandwidth_of, closeness
from gipca_dask._solver.imputation.covariance import ScoreCovariance, learn_covariance
from gipca_dask._solver.imputation.ridge import TunedRidge
from gipca_dask._solver.own_scores import OwnScores, commonest_sets, distinct_sets

_FEWEST_SAMPLES = 8
_ENOUGH_SAMPLES = 50  # to judge a set of sources by itself
_COMMON_SETS = 4
_SAMPLES_FOR_NEW_PATTERNS = 500  # which only new samples might have
_LANDMARKS = 256
_COVARIANCE_FOLDS, _SUBJECT_FOLDS = 5, 10


@dataclass(frozen=True)
class ScoreRegression:
    """For one source. It has been tried on left-out samples with each of the `patterns` of sources.

    Pattern 0 has no source, and predicts 0. Pattern 1 is the samples as they came, and stands in for any set
    that is not listed.
    """

    covariance: ScoreCovariance
    source: int
    weights: np.ndarray  # 1 + the axes of pattern 1 + landmarks, this source's axes
    landmarks: np.ndarray  # landmark, the axes of pattern 1
    bandwidth: float
    patterns: np.ndarray  # pattern, source
    r_squared: np.ndarray  # pattern
    usual_variance: float  # what the covariance predicts from the sources of the samples as they came

    def choose(self, present: np.ndarray) -> np.ndarray:
        """The pattern whose left-out samples speak for each sample; 0 where they were not predicted."""
        chosen = np.maximum(self._listed(present), present.any(axis=1) & (len(self.patterns) > 1))
        return np.where(self.r_squared[chosen] > 0, chosen, 0)

    def predict(self, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """[1, x, closeness(x)] @ weights, where x is `values` (sample, all axes), filled in."""
        predicted, rows = np.zeros((len(values), self.weights.shape[1])), self.choose(present) > 0
        if rows.any():
            inputs = self.covariance.filled(values[rows], present[rows], self.patterns[1])
            inputs = np.hstack([inputs, closeness(inputs, self.landmarks, self.bandwidth)])
            predicted[rows] = self.weights[0] + inputs @ self.weights[1:]
        return predicted

    def relative_strength(self, present: np.ndarray) -> np.ndarray:
        """How well each sample's sources predict, as a share of how well those of its pattern did."""
        shares, unlisted = np.ones(len(present)), self._listed(present) < 0
        if unlisted.any() and self.usual_variance > 0:
            shares[unlisted] = (
                self.covariance.predictable(present[unlisted], self.source) / self.usual_variance
            )
        return np.minimum(shares, 1)

    def _listed(self, present: np.ndarray) -> np.ndarray:
        sets, which = distinct_sets(present)
        same = (sets[:, None] == self.patterns).all(axis=2)
        return np.max(np.where(same, np.arange(len(self.patterns)), -1), axis=1)[which]


@dataclass(frozen=True)
class LeftOut:
    """The predictions of a source's samples without them, or without their subjects, under each pattern."""

    predictions: np.ndarray  # row, pattern - 1, axis
    included: np.ndarray  # row, pattern
    is_clear: np.ndarray  # pattern: the predictions beat the mean by over a standard error
    design_effect: np.ndarray  # pattern: how many samples tell as much as one independent sample
    singly: np.ndarray  # row, axis: as the samples came, each left out alone

    def of_rows(self, rows: np.ndarray, dtype: np.dtype) -> "LeftOut":
        by_row = {"predictions": self.predictions[rows].astype(dtype), "included": self.included[rows]}
        return replace(self, **by_row, singly=self.singly[rows])

    def extended(
        self, responses: np.ndarray, guesses: np.ndarray, included: np.ndarray, units: np.ndarray
    ) -> "LeftOut":
        """With one more pattern, whose `guesses` (row, axis) hold for the rows `included`."""
        enough = included.sum() >= _FEWEST_SAMPLES
        _, deviates, effect = (
            _judged(responses[included], guesses[included], units[included]) if enough else (0, 0, 1)
        )
        return replace(
            self,
            predictions=np.concatenate(
                [self.predictions, guesses[:, None]], axis=1, dtype=self.predictions.dtype
            ),
            included=np.column_stack([self.included, included & enough]),
            is_clear=np.append(self.is_clear, deviates > 1),
            design_effect=np.append(self.design_effect, effect),
        )


class Training:
    """The samples that the regressions learn from, in an order that does not depend on their files'."""

    def __init__(self, observed: OwnScores, samples: np.ndarray, subjects: np.ndarray | None) -> None:
        """`subjects` go with `samples`, and are numbered in order of appearance."""
        self.observed, self.samples, self.subjects = observed, samples, subjects
        self.values, self.present = observed.side_by_side(samples), observed.present[samples]
        self.units = np.arange(len(samples)) if subjects is None else subjects
        self._folds = self.units % _COVARIANCE_FOLDS
        linked = self.present.sum(axis=1) > 1
        # Two sources leave no other to fill in.
        fitted = range(_COVARIANCE_FOLDS if self.present.shape[1] > 2 else 0)
        self.covariance, *self._without = (
            learn_covariance(self.values[rows], self.present[rows], observed.owners)
            for rows in (linked, *(linked & (self._folds != fold) for fold in fitted))
        )

    def inputs(self, rows: np.ndarray, pattern: np.ndarray, others: np.ndarray) -> np.ndarray:
        """These rows' other sources, had they only `pattern`: by a covariance learned without them."""
        inputs = self.values[rows][:, others[self.observed.owners]]
        for fold, covariance in enumerate(self._without):
            inside = rows[self._folds[rows] == fold]
            inputs[self._folds[rows] == fold] = covariance.filled(
                self.values[inside], self.present[inside] & pattern, others
            )
        return inputs


def learn_regression(
    training: Training, k: int, above_noise: list[int], responses: np.ndarray | None = None
) -> tuple[ScoreRegression, LeftOut]:
    """Source k's regression, and its left-out predictions for all the training samples.

    Three ridges compete: on the axes above the noise, on all, and on all with the kernel's Nyström features,
    closeness @ L⁻ᵀ for the landmarks' kernel L Lᵀ. Other `responses` than its scores are (training sample,
    response), NaN where unknown.
    """
    observed, present = training.observed, training.present
    responses = training.values[:, observed.columns[k]] if responses is None else responses
    others, width = np.arange(present.shape[1]) != k, responses.shape[1]
    rows = np.flatnonzero(present[:, k] & present[:, others].any(axis=1) & ~np.isnan(responses).any(axis=1))
    if len(rows) < _FEWEST_SAMPLES:
        return _no_regression(training, k, width)
    others &= present[rows].any(axis=0)  # a source never seen with this one acts through the covariance alone
    units = np.unique(training.units[rows], return_inverse=True)[1]
    units = units if units.any() else np.arange(len(rows))  # a lone subject cannot be left out
    inputs, responses = training.inputs(rows, others, others), responses[rows]
    landmarks = inputs[np.argsort(-present[rows].sum(axis=1), kind="stable")[:_LANDMARKS]]
    bandwidth = bandwidth_of(landmarks)
    kernel = closeness(landmarks, landmarks, bandwidth) + 1e-4 * np.eye(len(landmarks))
    whitening = lapack.dtrtri(np.linalg.cholesky(kernel).T)[0]
    curved = closeness(inputs, landmarks, bandwidth) @ whitening
    balance = np.sqrt(inputs.var(axis=0).sum() / (curved.var(axis=0).sum() + 1e-12))
    predictors, whitening = np.hstack([inputs, balance * curved]), balance * whitening

    numbers = np.concatenate([np.arange(own.shape[1]) for own in observed.scores])
    strong = (numbers < np.array(above_noise)[observed.owners])[others[observed.owners]]
    subsets = [np.flatnonzero(strong), np.arange(len(strong)), np.arange(predictors.shape[1])]
    ridge = TunedRidge(
        predictors, subsets, responses, None if units.max() + 1 == len(rows) else units % _SUBJECT_FOLDS
    )

    lacking = commonest_sets(observed.present[~observed.present[:, k]])[0][:_COMMON_SETS]
    patterns = _patterns(lacking, present[rows] & others)
    predictions = np.zeros((len(present), len(patterns) - 1, width))
    included, figures = (
        np.zeros((len(present), len(patterns)), bool),
        np.tile([0.0, 0.0, 1.0], (len(patterns), 1)),
    )
    included[:, 0] = True
    for index, pattern in enumerate(patterns[1:], 1):
        tried = np.flatnonzero(present[rows][:, pattern].all(axis=1) | (index == 1))
        if index > 1:
            is_needed = (lacking == pattern).all(axis=1).any()
            tried = tried[: None if is_needed else _SAMPLES_FOR_NEW_PATTERNS]
            inputs = training.inputs(rows[tried], pattern, others)
            predictors = np.hstack([inputs, closeness(inputs, landmarks, bandwidth) @ whitening])
        predictions[rows[tried], index - 1] = guesses = ridge.left_out(predictors, tried)
        included[rows[tried], index], figures[index] = True, _judged(responses[tried], guesses, units[tried])

    singly = np.zeros((len(present), width))
    singly[rows] = ridge.left_out_singly()
    straight, bent = np.split(ridge.coefficients, [1 + len(strong)])
    usual = float(training.covariance.predictable(present[rows] & others, k).mean())
    weights = np.vstack([straight, whitening @ bent])
    return (
        ScoreRegression(
            training.covariance, k, weights, landmarks, bandwidth, patterns, figures[:, 0], usual
        ),
        LeftOut(predictions, included, figures[:, 1] > 1, figures[:, 2], singly),
    )


def _no_regression(training: Training, k: int, width: int) -> tuple[ScoreRegression, LeftOut]:
    (count, sources), inputs = training.present.shape, int(np.sum(training.observed.owners != k))
    arrays = np.zeros((1 + inputs, width)), np.zeros((0, inputs))
    return (
        ScoreRegression(training.covariance, k, *arrays, 1.0, np.zeros((1, sources), bool), np.zeros(1), 0.0),
        LeftOut(
            np.zeros((count, 0, width)),
            np.ones((count, 1), bool),
            np.zeros(1, bool),
            np.ones(1),
            np.zeros((count, width)),
        ),
    )


def _patterns(lacking: np.ndarray, training: np.ndarray) -> np.ndarray:
    """The sets of sources to try: those of samples `lacking` the source, each source alone, and all."""
    every = training.any(axis=0)
    wanted = [*lacking, *np.diag(every), every]
    least = max(_FEWEST_SAMPLES, min(_ENOUGH_SAMPLES, len(training) // 2))
    tried = [
        pattern
        for pattern in np.unique(wanted, axis=0)
        if pattern.any() and training[:, pattern].all(axis=1).sum() >= least and (training != pattern).any()
    ]
    return np.array([np.zeros_like(every), every, *tried])


def _judged(responses: np.ndarray, guesses: np.ndarray, units: np.ndarray) -> tuple[float, float, float]:
    """R², the gain over 0 in its standard errors, and the design effect; subjects are the `units`."""
    errors, units = responses - guesses, units if np.ptp(units) else np.arange(len(units))
    gains = np.bincount(units, np.sum(responses**2 - errors**2, axis=1))[np.unique(units)]
    products, totals = (guesses - guesses.mean(axis=0)) * errors, np.zeros((units.max() + 1, errors.shape[1]))
    np.add.at(totals, units, products)
    return (
        float(gains.sum() / (np.sum(responses**2) + 1e-300)),
        float(gains.mean() / (gains.std() + 1e-300) * np.sqrt(len(gains) - 1)),
        float(max(1, np.sum(totals**2) / (np.sum(products**2) + 1e-300))),
    )
