"""Each source's own scores: all that the split, the embedding and the imputation know of the samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class OwnScores:
    """A source's scores lie along its principal axes, and their variances sum to about 1 at most."""

    scores: list[np.ndarray]  # for each source: its rows, its axes
    rows: np.ndarray  # sample, source: the sample's row there, or -1

    @classmethod
    def of(cls, scores: list[np.ndarray], samples: list[np.ndarray], count: int) -> "OwnScores":
        rows = np.full((count, len(scores)), -1, np.int32)
        for k, own in enumerate(samples):
            rows[own, k] = np.arange(len(own))
        return cls(scores, rows)

    @cached_property
    def present(self) -> np.ndarray:
        return self.rows >= 0

    @cached_property
    def columns(self) -> list[slice]:
        """Where each source lies in `side_by_side`."""
        edges = np.cumsum([0, *(part.shape[1] for part in self.scores)]).tolist()
        return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]

    @cached_property
    def owners(self) -> np.ndarray:
        """The source of each column of `side_by_side`."""
        return np.repeat(np.arange(len(self.scores)), [part.shape[1] for part in self.scores])

    def samples_of(self, k: int) -> np.ndarray:
        """In the order of source k's rows."""
        samples = np.flatnonzero(self.present[:, k])
        return samples[np.argsort(self.rows[samples, k])]

    def side_by_side(self, samples: np.ndarray | slice) -> np.ndarray:
        """(samples, all axes), with 0 where a sample lacks a source."""
        rows = self.rows[samples]
        values = np.zeros((len(rows), len(self.owners)))
        for own, scores, columns in zip(rows.T, self.scores, self.columns, strict=True):
            values[own >= 0, columns] = scores[own[own >= 0]]
        return values


def distinct_sets(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `present` (sample, source), and which of them each sample has."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    # Whole rows as single keys: np.unique along an axis is many times slower.
    _, first, which = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_inverse=True)
    return present[first], which.ravel()


def rows_by_set(present: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row of `present`, with the samples that have it."""
    sets, which = distinct_sets(present)
    return list(
        zip(sets, np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))), strict=False)
    )


def commonest_sets(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, commonest first, with their counts."""
    sets, which = distinct_sets(present)
    counts = np.bincount(which)
    order = np.argsort(-counts, kind="stable")
    return sets[order], counts[order]
