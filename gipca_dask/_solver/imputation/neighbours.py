"""Predicting a source's scores from its subject's other samples, and from neighbours in time or space.

A sample's other sources predict p. Its neighbours can improve on that in two ways: their errors y − p are
kriged and added to p; or their scores y are kriged, and weighed against p by the precision of each. Every
axis averages over both ways and over the kernels, by their errors on left-out samples. So a smooth axis
follows its neighbours, and a sharp one its other sources. With no neighbour near, both ways give p.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.imputation.ridge import model_weights
from gipca_dask._solver.kriging import OF_SUBJECT, Neighbourhoods, NeighbourSearch, Places, candidate_kernels

_TUNING_SAMPLES = 500
_BAND = 1024
_LEAST_WEIGHT = 0.03
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class Kriged:
    scores: np.ndarray  # sample, axis
    gains: np.ndarray  # sample: the share of variance that its neighbours should explain, over the usual one
    kinds: np.ndarray  # sample: 0 if some neighbours are of its subject, and else 1


@dataclass(frozen=True)
class NeighbourModel:
    """For one source, with the samples that have it."""

    places: Places
    scores: np.ndarray  # sample, axis: y
    guesses: np.ndarray  # sample, axis: p, made without that sample
    kernels: np.ndarray  # see `candidate_kernels`
    weights: np.ndarray  # kernel, way, axis
    unexplained: np.ndarray  # axis: the share of its variance that p leaves
    usual_gains: np.ndarray  # kind: of left-out samples

    @classmethod
    def learn(cls, places: Places, scores: np.ndarray, guesses: np.ndarray) -> "NeighbourModel":
        order = np.argsort(places.keys)
        if not places.positions.shape[1]:  # any of a subject's samples then do as well as any others
            subjects = places.subjects[order := order[np.argsort(places.subjects[order], kind="stable")]]
            order = order[np.arange(len(order)) - np.searchsorted(subjects, subjects) <= OF_SUBJECT]
            order = order[np.argsort(places.keys[order])]
        places, scores, guesses = places[order], scores[order], guesses[order]
        guessed = guesses.any(axis=1)
        squares = [np.sum(values[guessed] ** 2, axis=0) + 1e-30 for values in (scores - guesses, scores)]
        kernels, unexplained = candidate_kernels(places), np.clip(squares[0] / squares[1], 1e-6, 1)
        model = cls(places, scores, guesses, kernels, np.zeros(0), unexplained, np.ones(2))
        tuning = slice(_TUNING_SAMPLES)
        near = NeighbourSearch(places).around(places[tuning])
        by_axis, by_sample = [], []
        for both, _ in model._candidates(near, guesses[tuning]):
            squares = (both - scores[tuning]) ** 2
            by_axis.append(squares.sum(axis=1))
            by_sample.append(squares.sum(axis=2))
        useful = _useful_kernels(kernels, np.array(by_sample))
        kernels, errors = kernels[useful], np.array(by_axis)[useful]
        # With about as many axes as samples, the leading ones are those on which neighbours happen to agree.
        freedom = max(0, 1 - scores.shape[1] / len(scores)) ** 2
        weights = model_weights(np.vstack(errors), len(near.rows), freedom).reshape(len(kernels), 2, -1)
        kept = weights.sum(axis=1).max(axis=1, initial=0) >= _LEAST_WEIGHT * weights.sum(axis=1).max(
            initial=0
        )
        return replace(model, kernels=kernels[kept], weights=weights[kept] / weights[kept].sum(axis=(0, 1)))

    def with_more(self, places: Places, scores: np.ndarray, guesses: np.ndarray) -> "NeighbourModel":
        """New samples that have the source are neighbours too, unless they are the fitted ones again."""
        new = ~np.isin(places.keys, self.places.keys)
        return replace(
            self,
            places=self.places.joined(places[new]),
            scores=np.vstack([self.scores, scores[new]]),
            guesses=np.vstack([self.guesses, guesses[new]]),
        )

    def predict(self, places: Places, guesses: np.ndarray, *, other_subjects: bool = False) -> Kriged:
        """For samples whose other sources give the `guesses` (sample, axis)."""
        found = Kriged(np.zeros_like(guesses), np.zeros(len(guesses)), np.zeros(len(guesses), int))
        variances = np.einsum("ij,ij->j", self.scores, self.scores, dtype=float)
        search, shares = (
            NeighbourSearch(self.places),
            self.weights.sum(axis=1) @ variances / (variances.sum() + 1e-300),
        )
        for band in spans(len(guesses), _BAND):
            near = search.around(places[band], other_subjects=other_subjects)
            found.kinds[band] = ~near.has_own_subject
            for (both, left), weights, share in zip(
                self._candidates(near, guesses[band]), self.weights, shares, strict=True
            ):
                found.scores[band] += np.einsum("wij,wj->ij", both, weights)
                found.gains[band] += share * (1 - left)
        return replace(found, gains=found.gains / self.usual_gains[found.kinds])

    def _candidates(
        self, near: Neighbourhoods, guesses: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each kernel, both ways' predictions (way, sample, axis), and the share κ that kriging leaves.

        They are p + W(y − p), and (Wy / κ + p / u) / (1 / κ + 1 / u − 1) for the `unexplained` u.
        """
        theirs = np.concatenate([self.scores[near.rows], self.guesses[near.rows]], axis=2, dtype=float)
        unexplained = np.where(guesses.any(axis=1, keepdims=True), self.unexplained, 1)
        for kernel in self.kernels:
            weights, left = near.weights(kernel)
            scores, their_guesses = np.split((weights[:, None] @ theirs)[:, 0], 2, axis=1)
            weighed = (scores / left[:, None] + guesses / unexplained) / (
                1 / left[:, None] + 1 / unexplained - 1
            )
            yield np.array([guesses + scores - their_guesses, weighed]), left


def _useful_kernels(kernels: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those with a course count only if their best clearly beats the best without, lest chance pick one.

    `errors` are (kernel, way, sample).
    """
    has_course: np.ndarray = kernels[:, 1:3].sum(axis=1) > 0
    if not has_course.any():
        return ~has_course
    with_one, without = (errors[rows].reshape(-1, errors.shape[2]) for rows in (has_course, ~has_course))
    gains = np.sqrt(without[without.sum(axis=1).argmin()]) - np.sqrt(with_one[with_one.sum(axis=1).argmin()])
    return ~has_course | (gains.mean() > _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))
