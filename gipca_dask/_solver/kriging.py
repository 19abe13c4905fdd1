"""Kriging from each sample's nearest neighbours in its subject and in time or space.

A value of unit variance is the sum of four parts: the subject's level, the subject's own course, the course
that all share, and noise. Courses have the covariance exp(−distance / range). Only a few neighbours are used
for each sample (Vecchia, 1988), so nothing is samples × samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

OF_SUBJECT = 12  # neighbours
_OF_ALL = 20
_APART = 1e6  # the distance between subjects, in the search for neighbours
_SIGNAL_SHARES = (0.25, 0.55, 0.8, 0.95, 0.995)
# Of that signal: the subject's level, its course, and the common course.
_MIXTURES = ((0.5, 0.5, 0), (0, 1, 0), (0.7, 0, 0.3), (0.3, 0.4, 0.3), (0, 0, 1))
_RANGES, _LONGEST_RANGE = 4, 10.0


@dataclass(frozen=True)
class Places:
    keys: np.ndarray  # sample: a draw that follows its id
    subjects: np.ndarray  # sample: −1 where none is given
    positions: np.ndarray  # sample, up to 3 axes, in standard deviations; NaN where unknown

    def __getitem__(self, rows: np.ndarray | slice) -> "Places":
        return Places(self.keys[rows], self.subjects[rows], self.positions[rows])

    def __len__(self) -> int:
        return len(self.keys)

    def joined(self, other: "Places") -> "Places":
        return Places(
            *(np.concatenate([values, getattr(other, name)]) for name, values in vars(self).items())
        )

    @property
    def has_position(self) -> np.ndarray:
        return np.isfinite(self.positions).sum(axis=1) >= max(self.positions.shape[1], 1)


def candidate_kernels(places: Places) -> np.ndarray:
    """(kernel, 4): the three shares of variance, and the range. The first kernel is noise alone."""
    has_subjects, known = places.subjects.max() >= 0, np.unique(places.positions[places.has_position], axis=0)
    kernels = [(0.0, 0.0, 0.0, 1.0), *((share, 0, 0, 1) for share in _SIGNAL_SHARES if has_subjects)]
    if len(known) > 1:
        spacing = np.median(KDTree(known).query(known[:: 1 + len(known) // 1000], [2])[0])
        for length in np.geomspace(min(2 * spacing, 1), _LONGEST_RANGE, _RANGES):
            for mixture in _MIXTURES if has_subjects else _MIXTURES[-1:]:
                kernels += [(*np.multiply(share, mixture), length) for share in _SIGNAL_SHARES]
    return np.array(kernels)


class NeighbourSearch:
    """Among the samples `known`."""

    def __init__(self, known: Places) -> None:
        self._known, self._placed = known, np.flatnonzero(known.has_position)
        self._of_subject = KDTree(_with_subjects(known)) if known.subjects.max(initial=-1) >= 0 else None
        self._of_all = KDTree(known.positions[self._placed]) if len(self._placed) else None

    def around(self, asked: Places, *, other_subjects: bool = False) -> "Neighbourhoods":
        """No sample is its own neighbour. With `other_subjects`, neither are its subject's samples."""
        known, found = self._known, [np.zeros((len(asked), 0), int)]
        if self._of_subject is not None and not other_subjects:
            rows = self._of_subject.query(
                _with_subjects(asked), OF_SUBJECT + 1, distance_upper_bound=_APART / 2
            )[1]
            found.append(np.where(rows < len(known), rows, -1))
        if self._of_all is not None:
            rows = self._of_all.query(np.nan_to_num(asked.positions), _OF_ALL + 1)[1]
            found.append(np.where(asked.has_position[:, None], np.append(self._placed, -1)[rows], -1))
        rows = np.sort(np.hstack(found), axis=1)
        rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
        same_subject = (known.subjects[rows] == asked.subjects[:, None]) & (asked.subjects[:, None] >= 0)
        rows[same_subject & other_subjects] = -1
        same_place = np.isclose(known.positions[rows], asked.positions[:, None], equal_nan=True).all(axis=2)
        rows[
            (known.keys[rows] == asked.keys[:, None])
            & same_place
            & (same_subject | (asked.subjects[:, None] < 0))
        ] = -1
        rows = -np.sort(-rows, axis=1)
        return Neighbourhoods(known, asked, rows[:, : (rows >= 0).sum(axis=1).max(initial=0)])


def _with_subjects(places: Places) -> np.ndarray:
    return np.column_stack([places.subjects * _APART, np.nan_to_num(places.positions)])


@dataclass(frozen=True)
class Neighbourhoods:
    known: Places
    asked: Places
    rows: np.ndarray  # asked sample, neighbour: among the known ones, or −1

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Among the neighbours and, last, the sample itself: whether of one subject, and how far apart."""
        real = np.pad(self.rows >= 0, [(0, 0), (0, 1)], constant_values=True)
        both = real[:, :, None] & real[:, None]
        subjects = np.hstack([self.known.subjects[self.rows], self.asked.subjects[:, None]])
        positions = np.hstack([self.known.positions[self.rows], self.asked.positions[:, None]])
        distances = np.sqrt(np.sum((positions[:, :, None] - positions[:, None]) ** 2, axis=3))
        same = both & (subjects[:, :, None] == subjects[:, None]) & (subjects[:, None] >= 0)
        return same, np.where(both & ~np.isnan(distances), distances, np.inf)

    @property
    def has_own_subject(self) -> np.ndarray:
        return np.asarray(self._pairs[0][:, -1, :-1].any(axis=1))

    def weights(self, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K⁻¹ k (sample, neighbour), and the share 1 − kᵀ K⁻¹ k of each sample's variance that is left."""
        (same, distances), (level, own, common, length) = self._pairs, kernel
        covariance = level * same
        if own or common:
            covariance += (own * same + common) * np.exp(-distances / length)
        np.einsum("ijj->ij", covariance)[:] = 1
        weights = np.linalg.solve(covariance[:, :-1, :-1], covariance[:, :-1, -1:])[:, :, 0]
        return weights, 1 - np.einsum("ij,ij->i", weights, covariance[:, :-1, -1])


def smooth_shares(places: Places, scores: np.ndarray, most_samples: int = 500) -> np.ndarray:
    """The share of each column's variance that neighbours predict, beyond what the subjects' levels do."""
    order = np.argsort(places.keys)
    places, scores = places[order], scores[order] - scores.mean(axis=0)
    kernels, near = candidate_kernels(places), NeighbourSearch(places).around(places[:most_samples])
    theirs, own = scores[near.rows], scores[:most_samples]
    errors = np.array(
        [np.sum((own - (near.weights(one)[0][:, None] @ theirs)[:, 0]) ** 2, axis=0) for one in kernels]
    )
    level_only = errors[~kernels[:, 1:3].any(axis=1)].min(axis=0)
    return np.asarray((level_only - errors.min(axis=0)) / (errors[0] + 1e-300))
