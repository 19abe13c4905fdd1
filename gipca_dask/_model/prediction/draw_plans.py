"""The sample side of multiple imputation: who borrows which donor's errors, and how they are adjusted.

A sample that lacks a source gets, in each draw, θ = p + r_d + (x − x_d) B. Here p is its prediction, r_d is
what the same prediction missed of a donor d, drawn from those with the nearest predictions. A whole row of
residuals is borrowed, so features keep their correlations. B regresses the donors' residuals on the
predictors x, under weights from the Bayesian bootstrap (Rubin, 1981), which also weigh the choice of donor:
that carries the uncertainty of the regression itself into the differences between draws.

With subjects, the bootstrap weighs subjects. The part of r_d that belongs to the donor's subject is replaced
by that of another subject, the same one for all the samples of the taker's.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.donors import FEWEST_DONORS, common_donors
from gipca_dask._model.stored_imputation import read_donors
from gipca_dask._solver.own_scores import distinct_sets

_DONORS_PER_PREDICTOR = 10
_DONORS_PER_NEIGHBOUR = 10


@dataclass(frozen=True)
class Side:
    """The samples of one pattern of sources, or their donors."""

    places: np.ndarray  # among the model's samples
    subjects: np.ndarray  # numbers, which are the places where there are no subjects
    design: np.ndarray  # [fixed, predicted own scores], which gives p
    predictors: np.ndarray  # x
    position: np.ndarray  # the predicted scores of all the absent sources, in which nearness is measured

    def within(self, band: slice) -> "Side":
        part = slice(*np.searchsorted(self.places, [band.start, band.stop]))
        return Side(**{name: values[part] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Group:
    takers: Side
    donors: Side
    donor_rows: np.ndarray  # among all the donors of the source

    def within(self, band: slice) -> "Group":
        return replace(self, takers=self.takers.within(band))

    def borrow(self, residuals: np.ndarray, seed: int, draw: int) -> np.ndarray:
        """r_d + (x − x_d) B for each taker, from the donors' `residuals` (donor, feature)."""
        weights = -np.log(_uniform(self.donors.subjects, seed, draw, 0))
        chosen, root = self._choose(weights, _uniform(self.takers.places, seed, draw, 1)), np.sqrt(weights)
        slopes = (np.linalg.pinv(self.donors.predictors * root[:, None], 1e-8) * root) @ residuals
        borrowed = residuals[chosen] + (self.takers.predictors - self.donors.predictors[chosen]) @ slopes
        _, first, which = np.unique(self.donors.subjects, return_index=True, return_inverse=True)
        if 1 < len(first) < len(which):
            shared, removed = _subject_parts(residuals - self.donors.predictors @ slopes, which)
            steps = np.cumsum(weights[first])
            lenders = np.searchsorted(steps, _uniform(self.takers.subjects, seed, draw, 2) * steps[-1])
            borrowed += shared[lenders] - removed[which[chosen]]
        return borrowed

    def _choose(self, weights: np.ndarray, luck: np.ndarray) -> np.ndarray:
        """The same for every source that the takers lack, which keeps the correlations between those too."""
        own, theirs = self.takers.position, self.donors.position
        count = max(FEWEST_DONORS, len(theirs) // _DONORS_PER_NEIGHBOUR)
        if count >= len(theirs) or not np.ptp(theirs, axis=0).any():
            return np.searchsorted(np.cumsum(weights), luck * weights.sum()).clip(max=len(weights) - 1)
        distances = np.sum(theirs**2, axis=1) - 2 * own @ theirs.T
        nearest = np.sort(np.argpartition(distances, count, axis=1)[:, :count], axis=1)
        steps = np.cumsum(weights[nearest], axis=1)
        return nearest[np.arange(len(own)), np.sum(steps < luck[:, None] * steps[:, -1:], axis=1)]


def _subject_parts(residuals: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """√R m and (1 − √(1 − R)) m, as (subject, feature), for the means m of `residuals` (donor, feature).

    R = τ² / (τ² + σ² / n) is the reliability of a mean of n, given the variances τ² between subjects and σ²
    within them. The first part then has the variance τ², and a residual less the second has σ².
    """
    sizes, table = np.bincount(subjects)[:, None], pd.DataFrame(residuals)
    means = table.groupby(subjects).mean().to_numpy()
    within = np.sum((residuals - means[subjects]) ** 2, axis=0) / (len(subjects) - len(sizes))
    between = np.maximum(means.var(axis=0, ddof=1) - within * np.mean(1 / sizes), 0)
    reliability = between / (between + within / sizes + 1e-300)
    return np.sqrt(reliability) * means, (1 - np.sqrt(1 - reliability)) * means


def _uniform(places: np.ndarray, *stream: int) -> np.ndarray:
    """A draw for each sample that does not depend on which others are drawn with it."""
    salt = np.random.SeedSequence(stream).generate_state(1, np.uint64)
    return ((pd.util.hash_array(places.astype(np.uint64) + salt) >> np.uint64(12)) + 0.5) / 2.0**52


def plan(nodes: Nodes, target: int, narrow: dict[int, np.ndarray], extra: np.ndarray) -> list[Group]:
    """A group for each pattern that lacks the source.

    `narrow` has some sources' values (sample, feature), and `extra` the caller's predictors (sample, column).
    """
    imputations = list(layout.source_nodes(nodes, "imputation").values())
    kept, subjects = list(layout.source_nodes(nodes, "uncertainty").values()), layout.read_subjects(nodes)
    donors = [*map(read_donors, kept)]
    their_subjects = kept[target].get("subject", kept[target]["places"]).values
    predictors, present = layout.read_predictors(nodes), layout.presence(nodes)
    fixed, absent_rows = layout.read_fixed(nodes), np.cumsum(~present, axis=0) - 1
    patterns, which = distinct_sets(present)
    groups = []
    for index in np.flatnonzero(~patterns[:, target]):
        pattern, places = patterns[index], np.flatnonzero(which == index)
        found = common_donors(donors, predictors, pattern, target, np.flatnonzero(~pattern).tolist())
        predicted = {k: imputations[k]["absent_scores"].values[absent_rows[places, k]] for k in found}
        rows, guess = found[target]
        theirs, their_fixed = donors[target].places[rows], donors[target].fixed[rows]

        columns = [extra] if extra.size else []  # new samples have none, and their donors are elsewhere
        room = len(rows) // _DONORS_PER_PREDICTOR - extra.shape[1]
        for k in sorted(narrow, key=lambda k: narrow[k].shape[1]):
            if pattern[k] and narrow[k].shape[1] <= max(2 * room, len(rows) > 5):
                columns.append(narrow[k])
                room -= narrow[k].shape[1]
        axes = _leading_axes(guess, min(room, len(np.unique(their_subjects[rows])) // _DONORS_PER_PREDICTOR))
        mine = np.hstack([fixed[places], *(part[places] for part in columns), predicted[target] @ axes])
        others = np.hstack([their_fixed, *(part[theirs] for part in columns), guess @ axes])
        centre = np.append(0, others[:, 1:].mean(axis=0))
        scale = np.sqrt(np.mean((others - centre) ** 2, axis=0))
        scale[scale <= 1e-9 * np.abs(centre)] = np.inf  # the donors say nothing of a constant
        takers = Side(
            places,
            places if subjects is None else subjects[places],
            np.hstack([fixed[places], predicted[target]]),
            (mine - centre) / scale,
            np.hstack(list(predicted.values())),
        )
        position = np.hstack([part for _, part in found.values()])
        givers = Side(
            theirs, their_subjects[rows], np.hstack([their_fixed, guess]), (others - centre) / scale, position
        )
        groups.append(Group(takers, givers, rows))
    return groups


def _leading_axes(values: np.ndarray, most: int) -> np.ndarray:
    """(axis, up to `most`). Those in which the values hardly vary would only invite extrapolation."""
    centred = values - values.mean(axis=0)
    energies, axes = np.linalg.eigh(centred.T @ centred)
    return axes[:, energies > 0.01 * energies.max(initial=0) + 1e-12][:, ::-1][:, : max(most, 0)]
