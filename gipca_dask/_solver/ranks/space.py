"""The ranks that may be chosen, and the record of a choice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.ranks.shape import Shape


@dataclass(frozen=True)
class Space:
    given: list[int | None]  # the joint rank, then the individual ones; None where it is to be found
    cap: int
    shape: Shape

    @property
    def least(self) -> Ranks:
        return Ranks(self.given[0] or 0, tuple(rank or 0 for rank in self.given[1:]))

    @property
    def is_given(self) -> bool:
        return None not in self.given

    @property
    def most_joint(self) -> int:
        """A single source has nothing to share."""
        possible = range(self.cap + 1 if len(self.given) > 2 else 1)
        return max(
            rank for rank in possible if not rank or not self.shape.objection(self.least._replace(joint=rank))
        )

    def most_individual(self, k: int, joint: int) -> int:
        return max(0, min(self.cap, self.shape.features[k], self.shape.rows[k] - self.shape.fixed - joint))

    def keeping_given(self, ranks: Ranks) -> Ranks:
        pairs = zip((ranks.joint, *ranks.individual), self.given, strict=True)
        joint, *individual = (rank if given is None else given for rank, given in pairs)
        return Ranks(joint, tuple(individual))

    def allows(self, ranks: Ranks) -> bool:
        pairs = zip((ranks.joint, *ranks.individual), self.given, strict=True)
        within = all(0 <= rank <= self.cap if given is None else rank == given for rank, given in pairs)
        shared = len(ranks.individual) > 1 or ranks.joint == self.least.joint
        return within and shared and self.shape.objection(ranks) is None and self._leaves_noise(ranks)

    def _leaves_noise(self, ranks: Ranks) -> bool:
        """A source whose own components reproduce it exactly has no noise left to judge them by."""
        sizes = zip(
            ranks.individual, self.least.individual, self.shape.features, self.shape.rows, strict=True
        )
        return all(
            rank == least or rank < min(features, (rows - ranks.joint) / 2)
            for rank, least, features, rows in sizes
        )

    def room(self, ranks: Ranks) -> np.ndarray:
        room = np.zeros(len(ranks.individual), int)
        for k, rank in enumerate(ranks.individual):
            while self.allows(
                Ranks(ranks.joint, (*ranks.individual[:k], rank + room[k] + 1, *ranks.individual[k + 1 :]))
            ):
                room[k] += 1
        return room


class Step(NamedTuple):
    ranks: Ranks
    move: str
    criterion: float
    accepted: bool
    samples: int
    firm: bool | None = None  # of a test: far beyond chance


@dataclass(frozen=True)
class Selection:
    ranks: Ranks
    path: list[Step]
    too_few: tuple[int, ...] = ()  # the sources whose samples in common could not show sharing
