"""The probabilities of a categorical source's levels, from all else that is known of a sample.

A column's indicators y are predicted as q = baseline + f(other sources) + r @ partners, where f is a score
regression and r is what the first two terms miss of the table's other columns. Each column learns from the
samples that have it, which the source's own scores could not do: to them a gap looks like an average.
A softmax of the q that left each sample out then makes probabilities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from gipca_dask._solver.imputation.regression import LeftOut, ScoreRegression, Training, learn_regression
from gipca_dask._solver.imputation.ridge import TunedRidge

_SHARED_SAMPLES = 0.9  # columns share a regression if each is known for this share of its samples
_CHANCE = 0.05  # that a column of a wide table gets any false partner
_MOST_PARTNERS, _FEWEST_SAMPLES, _SUBJECT_FOLDS = 100, 8, 10
# Priors that only small or separable classes feel: of a column's slope, and of a level's intercept and slope.
_COLUMN_DEVIATION, _LEVEL_DEVIATION = 10.0, 2.0


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that about the same samples have."""

    features: np.ndarray  # its levels, among the source's
    regression: ScoreRegression
    softmax: np.ndarray  # pattern, whether another column is known, intercept or slope, level


@dataclass(frozen=True)
class Classifier:
    owners: np.ndarray  # feature: its column
    baseline: np.ndarray  # fixed, feature
    partners: np.ndarray  # feature, feature: 0 within a column
    groups: list[ColumnGroup]

    def probabilities(
        self, indicators: np.ndarray, fixed: np.ndarray, values: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """(sample, feature), from the `indicators` with NaN in gaps, and the other sources' scores."""
        guesses, logits = fixed @ self.baseline, np.empty(indicators.shape)
        for group in self.groups:
            guesses[:, group.features] += group.regression.predict(values, present)
        guesses += np.nan_to_num(indicators - guesses) @ self.partners
        helped = _has_other_columns(indicators, self.owners).astype(int)
        for group in self.groups:
            own, patterns = group.features, group.regression.choose(present)[:, None]
            lines = group.softmax[patterns, helped[:, own], :, np.arange(len(own))]
            logits[:, own] = lines[..., 0] + lines[..., 1] * guesses[:, own]
        return np.hstack([special.softmax(logits[:, own], axis=1) for own in _columns(self.owners)])


def learn_classifier(
    training: Training,
    k: int,
    above_noise: list[int],
    indicators: np.ndarray,
    fixed: np.ndarray,
    owners: np.ndarray,
) -> Classifier:
    """Source k's, from the training samples' `indicators` (sample, feature) and `fixed` columns."""
    baseline, known = np.zeros((fixed.shape[1], len(owners))), ~np.isnan(indicators)
    for own in _columns(owners):
        baseline[:, own] = _baseline(fixed[known[:, own[0]]], indicators[known[:, own[0]]][:, own])
    base, residuals, learned = fixed @ baseline, np.zeros(indicators.shape), []
    for features in _groups(known, owners):
        responses = np.nan_to_num(indicators - base)[:, features]
        responses[~known[:, features].any(axis=1)] = np.nan
        regression, left_out = learn_regression(training, k, above_noise, responses)
        learned.append((features, regression, left_out))
        guesses = _left_out(left_out, min(1, len(regression.patterns) - 1))
        residuals[:, features] = np.where(known[:, features], responses - guesses, 0)
    partners, gains = _learn_partners(residuals, known, owners, training.subjects)

    helped, groups = _has_other_columns(indicators, owners), []
    for features, regression, left_out in learned:
        softmax = np.zeros((len(regression.patterns), 2, 2, len(features)))
        for own in _columns(owners[features]):
            levels = features[own]
            for pattern, included in enumerate(left_out.included.T):
                rows = included & known[:, levels[0]]
                guesses = base[:, levels] + _left_out(left_out, pattern)[:, own]
                softmax[pattern, :, :, own] = _softmax_lines(guesses[rows], indicators[rows][:, levels]).T[
                    :, None
                ]
                if (rows := rows & helped[:, levels[0]]).sum() >= _FEWEST_SAMPLES:
                    guesses += gains[:, levels]
                    softmax[pattern, 1, :, own] = _softmax_lines(guesses[rows], indicators[rows][:, levels]).T
        groups.append(ColumnGroup(features, regression, softmax))
    return Classifier(owners, baseline, partners, groups)


def _columns(owners: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)


def _has_other_columns(indicators: np.ndarray, owners: np.ndarray) -> np.ndarray:
    known = ~np.isnan(indicators[:, [own[0] for own in _columns(owners)]])
    return np.asarray(known.sum(axis=1, keepdims=True) > known)[:, owners]


def _left_out(found: LeftOut, pattern: int) -> np.ndarray:
    return found.predictions[:, pattern - 1] if pattern else np.zeros(found.predictions.shape[::2])


def _baseline(fixed: np.ndarray, indicators: np.ndarray) -> np.ndarray:
    """The levels' shares, and the covariates' effects on them as far as left-out samples bear those out."""
    coefficients = np.zeros((fixed.shape[1], indicators.shape[1]))
    coefficients[0] = indicators.sum(axis=0) / max(len(indicators), 1)
    if fixed.shape[1] > 1 and len(fixed) >= _FEWEST_SAMPLES:
        scale = np.append(1, np.sqrt(np.mean(fixed[:, 1:] ** 2, axis=0)) + 1e-150)
        ridge = TunedRidge((fixed / scale)[:, 1:], [np.arange(len(scale) - 1)], indicators, None)
        coefficients = ridge.coefficients / scale[:, None]
    return coefficients


def _groups(known: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """The features of each group. The fullest column that is left leads it."""
    columns = _columns(owners)
    has = known[:, [own[0] for own in columns]]
    left, groups = np.argsort(-has.sum(axis=0), kind="stable"), []
    while len(left):
        leader = has[:, left[:1]]
        alike = (has[:, left] != leader).sum(axis=0) <= (1 - _SHARED_SAMPLES) * leader.sum()
        groups.append(np.concatenate([columns[column] for column in np.sort(left[alike])]))
        left = left[~alike]
    return groups


def _learn_partners(
    residuals: np.ndarray, known: np.ndarray, owners: np.ndarray, subjects: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A ridge of each column's residuals on the others': its weights, and its left-out predictions."""
    weights, gains = np.zeros((len(owners),) * 2), np.zeros(residuals.shape)
    for own in _columns(owners):
        rows, others = np.flatnonzero(known[:, own[0]]), np.flatnonzero(owners != owners[own[0]])
        if len(others) > _MOST_PARTNERS:
            others = _beyond_chance(residuals[np.ix_(rows, others)], residuals[np.ix_(rows, own)], others)
        if len(rows) < _FEWEST_SAMPLES or not len(others):
            continue
        folds = (
            None if subjects is None else np.unique(subjects[rows], return_inverse=True)[1] % _SUBJECT_FOLDS
        )
        inputs, responses = residuals[np.ix_(rows, others)], residuals[np.ix_(rows, own)]
        ridge = TunedRidge(inputs, [np.arange(len(others))], responses, folds if np.any(folds) else None)
        weights[np.ix_(others, own)] = ridge.coefficients[1:]
        gains[np.ix_(rows, own)] = ridge.left_out(inputs, np.arange(len(rows))) - ridge.coefficients[0]
    return weights, gains


def _beyond_chance(inputs: np.ndarray, responses: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The `features` of the closest inputs. The best of many chance ones would flatter left-out errors."""
    scores = np.abs(inputs.T @ responses) / np.sqrt((inputs**2).T @ responses**2 + 1e-300)
    closeness, least = scores.max(axis=1), -special.ndtri(_CHANCE / 2 / scores.size)
    best = np.argsort(-closeness, kind="stable")[:_MOST_PARTNERS]
    return np.asarray(features[best[closeness[best] > least]])


def _softmax_lines(guesses: np.ndarray, indicators: np.ndarray) -> np.ndarray:
    """The intercepts b and slopes t (2, level) of p = softmax(b + t q), for the `guesses` q (sample, level).

    The slopes scatter about one for the column, and none is negative.
    """
    levels = guesses.shape[1]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        intercepts, slopes = point.reshape(2, levels)
        logs = special.log_softmax(intercepts + slopes * guesses, axis=1)
        errors = np.exp(logs) - indicators
        pull = np.append(intercepts, slopes - slopes.mean()) / _LEVEL_DEVIATION**2
        pull[levels:] += slopes.mean() / levels / _COLUMN_DEVIATION**2
        gradient = np.append(errors.sum(axis=0), np.sum(errors * guesses, axis=0))
        return pull @ point / 2 - np.sum(logs * indicators), gradient + pull

    bounds = [(None, None)] * levels + [(0, None)] * levels
    options = {"ftol": 1e-14, "gtol": 1e-7}
    found = optimize.minimize(
        loss, np.zeros(2 * levels), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(found.x.reshape(2, levels))
