"""The likelihoods. A family is a few functions of the link-scale value θ.

`dispersion` has one value per feature: a Gaussian's variance, a negative binomial's size, or else 1.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from gipca_dask._kernels import constants, fused
from gipca_dask._kernels.cells import Cell

# Wide enough for any data, and its square is still finite.
_LARGEST_LOG = 300.0
# A floor for features that are almost always 0, whose noise would otherwise be magnified without limit.
_LEAST_INFORMATION = 0.02


class Family(ABC):
    name: str
    quadratic = False  # a Gaussian, for which one Newton step is exact unless it is censored
    censored = False  # a gap is a value that was too low to detect
    categorical = False
    has_trials = False
    has_dispersion = False
    is_count = False

    def of_columns(self, columns: slice | np.ndarray) -> "Family":
        """For some of the features, where it has parameters for each."""
        return self

    def add_moments(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """Add up to three sums by column, from which a dispersion is estimated. These are a count's."""
        spread = 1 / dispersion if self.has_dispersion else 0 * dispersion
        fused.count_moments(cell.x, cell.theta, spread.astype(cell.x.dtype), sums)

    @abstractmethod
    def mean(self, theta: np.ndarray) -> np.ndarray:
        """The inverse link. For a binomial this is the probability."""

    @abstractmethod
    def link(self, total: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The θ of the mean total / exposure, kept finite at the edge of the support."""

    @abstractmethod
    def information(self, theta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The Fisher information about θ in one entry, or in one trial."""

    @abstractmethod
    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        """Run the fused loop. True means that `weight` was skipped, since each column's is 1 / dispersion."""

    @abstractmethod
    def linearise(self, cell: Cell, dispersion: np.ndarray) -> np.ndarray:
        """The data less their fit in `theta`, roughly on the link scale; 0 where missing."""

    @abstractmethod
    def sensitivity(self, theta: np.ndarray, trials: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """How much `linearise` rises, on average, for a unit rise in θ."""

    @abstractmethod
    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """Add each column's log normalising constant, and its loss at a perfect fit."""


class Gaussian(Family):
    name = "gaussian"
    quadratic = has_dispersion = True

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def link(self, total: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return total / np.maximum(exposure, 1)

    def information(self, theta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.ones_like(theta) / dispersion

    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        return fused.gaussian(cell.x, cell.theta, (1 / dispersion).astype(cell.x.dtype), cell.weight, loss)

    def linearise(self, cell: Cell, dispersion: np.ndarray) -> np.ndarray:
        self.differentiate(cell, np.sqrt(dispersion))
        return cell.theta

    def sensitivity(self, theta: np.ndarray, trials: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return 1 / np.sqrt(dispersion)

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """Nothing: the constant needs only the number of entries."""


class Poisson(Family):
    name = "poisson"
    is_count = True

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(theta, _LARGEST_LOG))

    def link(self, total: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(total, 1e-6) / np.maximum(exposure, 1))

    def information(self, theta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return self.mean(theta)

    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        fused.poisson(cell.x, cell.theta, cell.weight, loss)
        return False

    def linearise(self, cell: Cell, dispersion: np.ndarray) -> np.ndarray:
        fused.log_count_ratio(cell.x, cell.theta)
        return cell.theta

    def sensitivity(self, theta: np.ndarray, trials: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        mean = self.mean(theta)
        return np.maximum(mean, _LEAST_INFORMATION) / (1 + mean)

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        constants.poisson(cell.x, sums)


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    has_dispersion = True

    def information(self, theta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return dispersion * special.expit(theta - np.log(dispersion))

    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        size = dispersion.astype(cell.x.dtype)
        fused.negative_binomial_as_binomial(cell.x, cell.theta, size, np.log(size), cell.trials)
        fused.binomial(cell.x, cell.theta, cell.trials, cell.weight, loss)
        return False

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        constants.negative_binomial(cell.x, dispersion, sums)


class Binomial(Family):
    name = "binomial"
    has_trials = True

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return special.expit(theta)

    def link(self, total: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(total, 1e-6) / np.maximum(exposure - total, 1e-6))

    def information(self, theta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return special.expit(theta) * special.expit(-theta)

    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        fused.binomial(cell.x, cell.theta, cell.trials, cell.weight, loss)
        return False

    def linearise(self, cell: Cell, dispersion: np.ndarray) -> np.ndarray:
        fused.log_odds_ratio(cell.x, cell.theta, cell.trials)
        return cell.theta

    def sensitivity(self, theta: np.ndarray, trials: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        hits, misses = trials * special.expit(theta), trials * special.expit(-theta)
        information = np.maximum(trials * self.information(theta, dispersion), _LEAST_INFORMATION)
        return information * (1 / (hits + 0.5) + 1 / (misses + 0.5))

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        constants.binomial(cell.x, cell.trials, sums)


class Bernoulli(Binomial):
    name = "bernoulli"

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """Nothing: both are 0."""


class Categorical(Bernoulli):
    """An indicator for each level, against the rest of its column."""

    name = "categorical"
    categorical = True


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Poisson(), Binomial(), Bernoulli(), NegativeBinomial(), Categorical())
}
