"""Calibrated imputation: regress what a source shows of itself on what the other sources show of themselves.

Both sides are principal scores from one source's data alone. The fitted scores would not do: their loadings
have seen both sides, and memorise the link between them. A rule is the regression for one set of available
sources.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from gipca_dask._passes.dataset import Dataset
from gipca_dask._solver import priors
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.identify import regress, triangle
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.recalibration import LeftOut, Lines, fit_lines
from gipca_dask._solver.ridge import tuned_ridge
from gipca_dask._solver.spectrum import Spectrum
from gipca_dask._solver.steps import solve_samples

AXES = 64
_FEWEST_SAMPLES = 8
_MOST_SEEN_PATTERNS = 32
_ALL_PATTERNS_UP_TO = 3  # available sources
_LEAST_EXPLAINED = 0.005


@dataclass(frozen=True)
class Encoder:
    """Turns a source's data into predictors: its principal scores, then scores under its own likelihood.

    The second kind weighs counts rightly. It has only the axes so strong that the source fixes them alone.
    """

    basis: np.ndarray
    shift: np.ndarray
    own_precision: np.ndarray
    own_axes: np.ndarray


@dataclass(frozen=True)
class Rules:
    """For one source. Rule 0 uses no source, and predicts the null model."""

    sources: np.ndarray  # rule, source: whether it is used
    weights: np.ndarray  # rule, 1 + every source's predictors, axis
    sensitivity: np.ndarray  # divides the principal axes, to put them on the link scale
    to_scores: np.ndarray  # axis, component: from principal scores to the model's
    lines: Lines

    def choose(self, present: np.ndarray) -> np.ndarray:
        """For each sample the rule made for its sources or, failing that, the best that it can use."""
        patterns, which = np.unique(present, axis=0, return_inverse=True)
        worth = np.where(self.lines.explained > _LEAST_EXPLAINED, self.lines.explained, -1)
        worth[0] = 0
        usable = ~(self.sources[None] & ~patterns[:, None]).any(axis=2)
        exact = (self.sources[None] == patterns[:, None]).all(axis=2) & (worth > 0)
        return np.argmax(np.where(usable, worth + exact, -2), axis=1)[which.ravel()]

    def trust(self, present: np.ndarray) -> float:
        """The share of deviance expected to be explained for samples with these sources; NaN with no rule."""
        return float(self.lines.explained[self.choose(present)].mean()) if len(self.sources) > 1 else np.nan

    def apply(self, predictors: "Predictors", samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples' rules, and their predicted principal scores."""
        chosen = self.choose(predictors.present[samples])
        predicted = np.zeros((len(samples), self.weights.shape[2]), self.weights.dtype)
        for rule in np.unique(chosen):
            for rows in np.array_split(np.flatnonzero(chosen == rule), 1 + len(samples) // 8192):
                values = np.hstack(predictors.of(samples[rows]))
                predicted[rows] = self.weights[rule, 0] + values @ self.weights[rule, 1:]
        return chosen, predicted


class Predictors:
    """Every source's predictors. They are centred, and 0 for a sample that lacks the source."""

    def __init__(self, data: Dataset, values: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._values = values
        self._rows = np.full((data.samples, len(values)), -1, np.int32)
        for k, view in enumerate(data.sources):
            self._rows[view.samples, k] = np.arange(len(view.samples))
        self.present = self._rows >= 0

    def of(self, samples: np.ndarray) -> list[np.ndarray]:
        """Two matrices for each source in turn."""
        parts = []
        for rows, pair in zip(self._rows[samples].T, self._values, strict=True):
            for values in pair:
                parts.append(np.zeros((len(samples), values.shape[1])))
                parts[-1][rows >= 0] = values[rows[rows >= 0]]
        return parts


def own_scores(data: Dataset, fixed: np.ndarray, factors: Factors, k: int, encoder: Encoder) -> np.ndarray:
    view, components = data.sources[k], factors.ranks.components(k)
    if not encoder.own_axes.shape[1] or not len(view.rows):
        return np.zeros((len(view.rows), encoder.own_axes.shape[1]))
    alone = [v if v is view else replace(v, rows=v.rows[:0], samples=v.samples[:0]) for v in data.sources]
    precision = np.zeros((factors.ranks.total,) * 2)
    precision[np.ix_(components, components)] = encoder.own_precision
    centre = np.where(np.isin(np.arange(data.samples), view.samples)[:, None], 0, factors.scores)
    scores = solve_samples(
        data.with_sources(alone), fixed, factors, precision, centre, gain=1.0, typical=True
    )
    return scores[np.ix_(view.samples, components)] @ encoder.own_axes


def encode(problem: Problem, factors: Factors, spectra: list[Spectrum]) -> tuple[list[Encoder], Predictors]:
    precisions = priors.learn(replace(problem, shrinkage=True), factors).on_source_scores
    encoders, values = [], []
    for k, spectrum in enumerate(spectra):
        axes = _strong_axes(problem, factors, k, spectrum) if len(spectra) > 1 else precisions[k][:, :0]
        encoders.append(Encoder(spectrum.basis[:, :AXES], spectrum.shift[:, :AXES], precisions[k], axes))
        own = own_scores(problem.data, problem.fixed, factors, k, encoders[k])
        values.append((spectrum.scores[:, :AXES], own))
    return encoders, Predictors(problem.data, values)


def _strong_axes(problem: Problem, factors: Factors, k: int, spectrum: Spectrum) -> np.ndarray:
    """The fit's principal axes that stand well clear of the noise, and of whatever the fit leaves out."""
    profile, scores = problem.profiles[k], problem.design(factors, k)[:, factors.fixed :]
    rank = scores.shape[1]
    if profile.family.quadratic or not rank:
        return np.zeros((rank, 0))
    root = triangle(factors.loadings(k) * np.sqrt(profile.null_information)[:, None]).T
    _, singular, right = np.linalg.svd(triangle(scores) @ root, full_matrices=False)
    energies = np.pad(spectrum.energies, (0, rank + 1))
    clear = (singular**2 > 10 * (len(scores) + len(profile.counts))).sum()
    return root @ right[: min(clear, (energies[:rank] > 3 * energies[rank]).sum())].T


def make_rules(
    part: Problem, kept: np.ndarray, factors: Factors, encoders: list[Encoder], predictors: Predictors
) -> list[Rules]:
    """`part` is the subsample `kept` of the samples, on which the regressions are fitted."""
    values, present = predictors.of(kept), predictors.present[kept]
    drafts, left_out = [], {}
    for k, view in enumerate(part.data.sources):
        responses = values[2 * k][view.samples]
        patterns = _patterns(predictors.present, present[view.samples], k)
        weights = np.zeros((len(patterns), 1 + sum(v.shape[1] for v in values), responses.shape[1]))
        predictions = np.zeros((len(responses), len(patterns) - 1, responses.shape[1]), view.dtype)
        included = np.zeros((len(responses), len(patterns)), bool)
        included[:, 0] = True
        for rule, pattern in enumerate(patterns[1:], 1):
            rows = included[:, rule] = _training_rows(present[view.samples], pattern)
            inputs = [part_values[view.samples[rows]] for part_values in values]
            weights[rule], predictions[rows, rule - 1] = _regress(inputs, responses[rows], pattern, factors)
        sensitivity = part.profiles[k].sensitivity
        to_scores = regress(
            responses, factors.scores[np.ix_(kept[view.samples], factors.ranks.components(k))]
        )
        drafts.append((patterns, weights.astype(view.dtype), sensitivity, to_scores))
        left_out[k] = LeftOut(predictions, included, encoders[k].basis / sensitivity[:, None])
    lines = fit_lines(part, left_out)
    return [Rules(*draft, lines[k]) for k, draft in enumerate(drafts)]


def _patterns(present: np.ndarray, alongside: np.ndarray, target: int) -> np.ndarray:
    """The sets of sources to make rules for: those that occur, and those that new samples are likely to."""
    count = present.shape[1]
    others = [k for k in range(count) if k != target]
    seen, frequency = np.unique(present[~present[:, target]], axis=0, return_counts=True)
    sizes = range(len(others) + 1) if len(others) <= _ALL_PATTERNS_UP_TO else (0, 1, len(others))
    wanted = [np.isin(np.arange(count), subset) for size in sizes for subset in combinations(others, size)]
    patterns = np.unique(
        [*wanted, *seen[np.argsort(-frequency, kind="stable")[:_MOST_SEEN_PATTERNS]]], axis=0
    )
    enough = [not p.any() or _training_rows(alongside, p).sum() >= _FEWEST_SAMPLES for p in patterns]
    return patterns[enough]


def _training_rows(present: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Samples with only some of the sources help too, unless they would outnumber many that have them all."""
    some, every = present[:, pattern].any(axis=1), present[:, pattern].all(axis=1)
    return np.asarray(every if 50 <= every.sum() < some.sum() / 2 else some)


def _regress(
    values: list[np.ndarray], responses: np.ndarray, pattern: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray]:
    """Three sets of predictors compete: all the principal scores, the leading ones, and the own scores."""
    starts = np.cumsum([1] + [part.shape[1] for part in values])
    sets: list[list[tuple[np.ndarray, np.ndarray, float]]] = [[], [], []]
    for k in np.flatnonzero(pattern).tolist():
        rank = len(factors.ranks.components(k))
        choices = [
            (2 * k, None),
            (2 * k, rank),
            (2 * k + 1, None) if values[2 * k + 1].size else (2 * k, rank),
        ]
        for members, (index, count) in zip(sets, choices, strict=True):
            part = values[index][:, :count]
            # Every source gets the same total variance.
            scale = np.sqrt(np.sum(part**2) / max(1, part.any(axis=1).sum())) or 1.0
            members.append((starts[index] + np.arange(part.shape[1]), part / scale, scale))
    if not any(values[2 * k + 1].size for k in np.flatnonzero(pattern)):
        sets.pop()
    coefficients, left_out = tuned_ridge([np.hstack([m[1] for m in members]) for members in sets], responses)
    weights = np.zeros((starts[-1], responses.shape[1]))
    for members, values_of_set in zip(sets, coefficients, strict=True):
        places = np.concatenate([[0], *(member[0] for member in members)])
        scales = np.concatenate([[1], *(np.full(len(member[0]), member[2]) for member in members)])
        weights[places] += values_of_set / scales[:, None]
    return weights, left_out
