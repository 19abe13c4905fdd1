"""Calibrated imputation: regress what a source shows of itself on what the other sources show of themselves.

Both sides are principal scores from one source's data alone. The fitted scores would not do: their loadings
have seen both sides, and memorise the link between them. A rule is the regression for one set of available
sources.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gipca_dask._solver.estimation.identify import regress
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.imputation.predictors import Encoder, Inputs, Predictors
from gipca_dask._solver.imputation.recalibration import LeftOut, Lines, fit_lines
from gipca_dask._solver.imputation.ridge import tuned_ridge
from gipca_dask._solver.problem import Problem

Member = tuple[int, int, int | None]  # a source, a kind of its inputs, and how many of those to take

NO_TRUST = 0.02  # below this share of deviance, an imputation is little better than the means
_FEWEST_SAMPLES = 8
_MOST_SEEN_PATTERNS = 32
_ALL_PATTERNS_UP_TO = 3  # available sources
_LEAST_EXPLAINED = 0.005
_CURVED_UP_TO = 2  # available sources; more would be slow, and too many dimensions to bend in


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

    def apply(self, predictors: Predictors, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples' rules, and their predicted principal scores."""
        chosen = self.choose(predictors.present[samples])
        predicted = np.zeros((len(samples), self.weights.shape[2]), self.weights.dtype)
        for rule in np.unique(chosen):
            for rows in np.array_split(np.flatnonzero(chosen == rule), 1 + len(samples) // 8192):
                values = np.hstack([part for inputs in predictors.of(samples[rows]) for part in inputs])
                predicted[rows] = self.weights[rule, 0] + values @ self.weights[rule, 1:]
        return chosen, predicted


def make_rules(
    part: Problem, kept: np.ndarray, factors: Factors, encoders: list[Encoder], predictors: Predictors
) -> list[Rules]:
    """`part` is the subsample `kept` of the samples, on which the regressions are fitted."""
    values, present = predictors.of(kept), predictors.present[kept]
    drafts, left_out = [], {}
    for k, view in enumerate(part.data.sources):
        responses = values[k].principal[view.samples]
        patterns = _patterns(predictors.present, present[view.samples], k)
        weights = np.zeros(
            (len(patterns), 1 + sum(part.shape[1] for v in values for part in v), responses.shape[1])
        )
        predictions = np.zeros((len(responses), len(patterns) - 1, responses.shape[1]), view.dtype)
        included = np.zeros((len(responses), len(patterns)), bool)
        included[:, 0] = True
        for rule, pattern in enumerate(patterns[1:], 1):
            rows = included[:, rule] = _training_rows(present[view.samples], pattern)
            weights[rule], predictions[rows, rule - 1] = _regress(
                values, view.samples[rows], responses[rows], pattern, factors
            )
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
    inputs: list[Inputs], rows: np.ndarray, responses: np.ndarray, pattern: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray]:
    """The weights on every source's inputs side by side, and the left-out predictions."""
    widths = [part.shape[1] for source in inputs for part in source]
    starts = (1 + np.cumsum([0, *widths[:-1]])).reshape(len(inputs), -1)
    matrices, places, scales = [], [], []
    for members in _competing_sets(inputs, np.flatnonzero(pattern).tolist(), factors):
        parts = [inputs[k][kind][rows, :count] for k, kind, count in members]
        # Every part gets the same total variance.
        sizes = [np.sqrt(np.sum(part**2) / max(1, part.any(axis=1).sum())) or 1.0 for part in parts]
        counts = [part.shape[1] for part in parts]
        scales.append(np.append(1, np.repeat(sizes, counts)))
        matrices.append(np.hstack(parts) / scales[-1][1:])
        columns = [
            starts[k, kind] + np.arange(count) for (k, kind, _), count in zip(members, counts, strict=True)
        ]
        places.append(np.concatenate([[0], *columns]))
    coefficients, left_out = tuned_ridge(matrices, responses)
    weights = np.zeros((1 + sum(widths), responses.shape[1]))
    for where, values, scale in zip(places, coefficients, scales, strict=True):
        weights[where] += values / scale[:, None]
    return weights, left_out


def _competing_sets(inputs: list[Inputs], sources: list[int], factors: Factors) -> list[list[Member]]:
    principal, own, curved = range(len(Inputs._fields))
    every: list[Member] = [(k, principal, None) for k in sources]
    sets: list[list[Member]] = [every, [(k, principal, len(factors.ranks.components(k))) for k in sources]]
    if any(inputs[k].own.size for k in sources):
        sets.append(
            [
                (k, own, None) if inputs[k].own.size else member
                for k, member in zip(sources, sets[1], strict=True)
            ]
        )
    if len(sources) <= _CURVED_UP_TO:
        sets.append([*every, *((k, curved, None) for k in sources)])
    return sets
