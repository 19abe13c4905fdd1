"""The model's parameters, as plain arrays."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gipca_dask._checkpoints.journal import Record
from gipca_dask._io.matrices.views import spans

BAND = 8192  # rows at a time, so that the driver never copies all the scores


class Ranks(NamedTuple):
    joint: int
    individual: tuple[int, ...]

    @property
    def total(self) -> int:
        return self.joint + sum(self.individual)

    def own(self, source: int) -> slice:
        """Where a source's individual components lie among all the scores."""
        start = self.joint + sum(self.individual[:source])
        return slice(start, start + self.individual[source])

    def components(self, source: int) -> np.ndarray:
        """The scores that a source loads on: the joint ones, then its own."""
        own = self.own(source)
        return np.array([*range(self.joint), *range(own.start, own.stop)], np.intp)

    def shifted(self, joint: int, individual: np.ndarray | int) -> "Ranks":
        return Ranks(self.joint + joint, tuple((np.array(self.individual) + individual).tolist()))

    def __str__(self) -> str:
        return f"({self.joint}; {', '.join(map(str, self.individual))})"


@dataclass(frozen=True)
class Factors:
    """Source k's link-scale values are [fixed, scores[:, ranks.components(k)]] @ coefficients[k].T.

    A sample has individual scores even for a source that it lacks. No data bear on them.
    """

    ranks: Ranks
    scores: np.ndarray
    coefficients: list[np.ndarray]  # per feature: the mean, covariate effects, joint and individual loadings
    dispersions: list[np.ndarray]

    @property
    def fixed(self) -> int:
        return self.coefficients[0].shape[1] - self.ranks.joint - self.ranks.individual[0]

    def loadings(self, source: int) -> np.ndarray:
        return self.coefficients[source][:, self.fixed :]

    def moved(self, steps: list[np.ndarray]) -> "Factors":
        """With each source's step added to its coefficients."""
        return replace(self, coefficients=[a + b for a, b in zip(self.coefficients, steps, strict=True)])

    def to_record(self) -> Record:
        ranks = np.array([self.ranks.joint, *self.ranks.individual])
        lists = pack("coefficients", self.coefficients) | pack("dispersions", self.dispersions)
        return {"ranks": ranks, "scores": self.scores} | lists

    @classmethod
    def from_record(cls, record: Record) -> "Factors":
        joint, *individual = record["ranks"].tolist()
        lists = unpack("coefficients", record), unpack("dispersions", record)
        return cls(Ranks(joint, tuple(individual)), record["scores"], *lists)


def pack(name: str, arrays: list[np.ndarray]) -> Record:
    return {f"{name}_{index}": array for index, array in enumerate(arrays)}


def unpack(name: str, record: Record) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    while (key := f"{name}_{len(arrays)}") in record:
        arrays.append(record[key])
    return arrays


def nest(name: str, record: Record) -> Record:
    return {f"{name}_{key}": values for key, values in record.items()}


def part_of(name: str, record: Record) -> Record:
    return {key[len(name) + 1 :]: values for key, values in record.items() if key.startswith(f"{name}_")}


def gram(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """valuesᵀ diag(weights) values in double precision, without a double-precision copy of the whole."""
    total = np.zeros((values.shape[1],) * 2)
    for rows in spans(len(values), BAND):
        part = values[rows].astype(np.float64, copy=False)
        part = part if weights is None else part * np.sqrt(weights[rows])[:, None]
        total += part.T @ part
    return total


def times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """values @ matrix, worked in double precision and kept in that of `values`."""
    product = np.empty((len(values), matrix.shape[1]), values.dtype)
    for rows in spans(len(values), BAND):
        product[rows] = values[rows] @ matrix
    return product
