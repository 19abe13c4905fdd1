"""Predicting a source's own scores from those of the others.

Each side has seen one source only, so neither has memorised the link between them. A rule is the regression
for one set of available sources: a ridge on their scores, and on their closeness to landmark samples, through
which it can bend.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gipca_dask._kernels.elementary import compiled, exp
from gipca_dask._solver.imputation.ridge import tuned_ridge
from gipca_dask._solver.own_scores import OwnScores, commonest_sets, distinct_sets

_FEWEST_SAMPLES = 8
_MOST_SEEN_PATTERNS = 32
_ALL_PATTERNS_UP_TO = 3  # available sources
_LANDMARKS = 256
_FEW_LANDMARKS = 64  # for the many rules that only new samples might need


@dataclass(frozen=True)
class Rules:
    """For one source. Rule 0 uses no source, and predicts 0."""

    sources: np.ndarray  # rule, source: whether it is used
    weights: np.ndarray  # rule, 1 + all axes + landmarks, this source's axes
    landmarks: np.ndarray  # landmark, all axes
    bandwidths: np.ndarray  # rule
    worth: np.ndarray  # rule: the share of the scores' variance that it predicts for left-out samples

    def choose(self, present: np.ndarray) -> np.ndarray:
        return best_rules(self.sources, self.worth, present)

    def apply(self, values: np.ndarray, chosen: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """[1, x, closeness(x)] @ weights of each sample's rule, from `values` (samples, all axes)."""
        predicted, width = np.zeros((len(values), self.weights.shape[2])), len(owners)
        for rule in np.unique(chosen[chosen > 0]):
            used, weights = np.flatnonzero(self.sources[rule][owners]), self.weights[rule]
            inputs = values[chosen == rule][:, used]
            marks = np.flatnonzero(weights[1 + width :].any(axis=1))
            near = _closeness(_distances(inputs, self.landmarks[marks][:, used]), self.bandwidths[rule])
            predicted[chosen == rule] = (
                weights[0] + inputs @ weights[1 + used] + near @ weights[1 + width + marks]
            )
        return predicted


def best_rules(sources: np.ndarray, worth: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each sample the rule made for its sources or, failing that, the best that it can use."""
    patterns, which = distinct_sets(present)
    worth = np.append(0, np.where(worth[1:] > 0, worth[1:], -1))
    usable = ~(sources[None] & ~patterns[:, None]).any(axis=2)
    exact = (sources[None] == patterns[:, None]).all(axis=2) & (worth > 0)
    return np.argmax(np.where(usable, worth + exact, -2), axis=1)[which]


def learn_rules(
    observed: OwnScores, samples: np.ndarray, keys: np.ndarray, k: int, above_noise: list[int]
) -> tuple[Rules, np.ndarray, np.ndarray]:
    """Source k's rules, from `samples`, which all have it, and whose `keys` pick the landmarks.

    Also returns the left-out predictions (sample, rule − 1, axis), and the samples of each rule (sample,
    rule).
    """
    values, present, owners = observed.side_by_side(samples), observed.present[samples], observed.owners
    responses = values[:, observed.columns[k]]
    strong = np.concatenate(
        [np.arange(own.shape[1]) < count for own, count in zip(observed.scores, above_noise, strict=True)]
    )
    patterns, needed = _patterns(observed.present, present, k)
    order = np.lexsort((keys, -present.sum(axis=1)))[: _LANDMARKS if len(patterns) > 1 else 0]
    weights = np.zeros((len(patterns), 1 + len(owners) + len(order), responses.shape[1]))
    left_out = np.zeros((len(samples), len(patterns) - 1, responses.shape[1]))
    included, (bandwidths, worth) = np.ones((len(samples), len(patterns)), bool), np.ones((2, len(patterns)))
    for rule, pattern in enumerate(patterns[1:], 1):
        rows = included[:, rule] = _training_rows(present, pattern)
        used, marks = np.flatnonzero(pattern[owners]), np.flatnonzero(rows[order])
        marks = marks[: None if needed[rule] else _FEW_LANDMARKS]
        places = np.concatenate([[0], 1 + used, 1 + len(owners) + marks])
        weights[rule, places], left_out[rows, rule - 1], bandwidths[rule] = _regress(
            values[rows][:, used], values[order[marks]][:, used], responses[rows], strong[used]
        )
        errors = responses[rows] - left_out[rows, rule - 1]
        worth[rule] = 1 - (np.sum(errors**2) + 1e-300) / (np.sum(responses[rows] ** 2) + 1e-300)
    worth[0] = 0
    return Rules(patterns, weights, values[order], bandwidths, worth), left_out, included


def _patterns(present: np.ndarray, alongside: np.ndarray, target: int) -> tuple[np.ndarray, np.ndarray]:
    """The sets of sources to make rules for, and whether each is needed or only likely among new samples."""
    count = present.shape[1]
    others = [k for k in range(count) if k != target]
    seen = commonest_sets(present & (np.arange(count) != target))[0][:_MOST_SEEN_PATTERNS]
    sizes = range(len(others) + 1) if len(others) <= _ALL_PATTERNS_UP_TO else (0, 1, len(others))
    wanted = [np.isin(np.arange(count), subset) for size in sizes for subset in combinations(others, size)]
    patterns = np.unique([*wanted, *seen], axis=0)
    patterns = patterns[
        [not p.any() or _training_rows(alongside, p).sum() >= _FEWEST_SAMPLES for p in patterns]
    ]
    needed = (patterns[:, None] == seen).all(axis=2).any(axis=1) | (patterns.sum(axis=1) == len(others))
    return patterns, needed


def _training_rows(present: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Samples with only some of the sources help too, unless they would outnumber many that have them all."""
    some, every = present[:, pattern].any(axis=1), present[:, pattern].all(axis=1)
    return np.asarray(every if 50 <= every.sum() < some.sum() / 2 else some)


def _regress(
    inputs: np.ndarray, landmarks: np.ndarray, responses: np.ndarray, strong: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights on [1, inputs, closeness], the left-out predictions, and the bandwidth.

    Three ridges compete: on the `strong` inputs, on all, and on all with the kernel's Nyström features,
    closeness @ K⁻¹ᐟ².
    """
    between = _distances(landmarks, landmarks)
    bandwidth = float(np.median(between) if between.size else 0) or 1.0
    values, axes = np.linalg.eigh(_closeness(between, bandwidth))
    whitening = axes / np.sqrt(np.maximum(values, 0) + 1e-4)
    curved = _closeness(_distances(inputs, landmarks), bandwidth) @ whitening
    balance = np.sqrt(inputs.var(axis=0).sum() / (curved.var(axis=0).sum() + 1e-12))
    sets = [inputs[:, strong], inputs, np.hstack([inputs, balance * curved])]
    (few, straight, both), left_out = tuned_ridge(sets, responses)
    straight[np.append(True, strong)] += few
    bent = balance * whitening @ both[len(straight) :]
    return np.vstack([straight + both[: len(straight)], bent]), left_out, bandwidth


def _distances(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Squared."""
    squares = points @ (-2 * landmarks.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", landmarks, landmarks)
    return np.maximum(squares, 0, out=squares)


def _closeness(squared: np.ndarray, bandwidth: float) -> np.ndarray:
    """A Laplace kernel, with its tip rounded so that rounding errors in a distance near 0 do not show."""
    values = np.empty(squared.shape)
    _laplace(squared.ravel(), 1 / bandwidth, values.ravel())
    return values


@compiled
def _laplace(squared: np.ndarray, scale: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = -np.sqrt(squared[i] * scale + 1e-6)
    for i in range(len(out)):
        out[i] = exp(out[i])
