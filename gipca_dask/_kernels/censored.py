"""Gaussian values that are missed where they are low.

A value x ~ N(θ, σ²) is missed with the chance Φ((L − x) / τ), for its feature's limit L and softness τ. So a
gap has the likelihood Φ(z), where z = (L − θ) / ω and ω² = σ² + τ².
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gipca_dask._kernels.cells import Cell, Cells, linked
from gipca_dask._kernels.families import Family, Gaussian

# Far below its limit a gap's curvature vanishes, and a Newton step would be unbounded. A share of 1 / ω².
_LEAST_CURVATURE = 0.02
_SURE = 6.0  # softnesses above its limit, a value is missed once in a billion
# A feature's values are tallied at these distances above its least one, in its standard deviations.
_TALLY_STEPS, _TALLY_POINTS = 12, 40
TALLY_PLACES = (np.arange(_TALLY_POINTS) / _TALLY_STEPS) ** 2

Places = tuple[np.ndarray, ...]  # some entries' rows, and their columns


def mills_ratio(z: np.ndarray) -> np.ndarray:
    """λ = φ(z) / Φ(z), which is minus the mean of a standard normal value below z."""
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


@dataclass(frozen=True)
class Missed:
    """The distribution of values, given that they were missed: θ + σ (ρ T + √(1 − ρ²) N).

    T is standard normal and below z, N is standard normal, and ρ = σ / ω. All arrays have one shape.
    """

    theta: np.ndarray
    deviation: np.ndarray  # σ
    z: np.ndarray
    correlation: np.ndarray  # ρ

    @classmethod
    def of(cls, theta: np.ndarray, variance: np.ndarray, limit: np.ndarray, softness: np.ndarray) -> "Missed":
        deviation, total = np.sqrt(variance), np.sqrt(variance + softness**2)
        return cls(theta, deviation, (limit - theta) / total, deviation / total)

    def standard_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean −ρλ of (x − θ) / σ, and 1 less its variance, ρ² λ (z + λ)."""
        ratio = mills_ratio(self.z)
        return -self.correlation * ratio, self.correlation**2 * np.clip(ratio * (self.z + ratio), 0, 1)

    def mean(self) -> np.ndarray:
        return self.theta + self.deviation * self.standard_moments()[0]

    def quantile(self, share: float) -> np.ndarray:
        """Between the shapes of T and of N, by T's part in the skewness; exact where either prevails."""
        ratio, (mean, lost) = mills_ratio(self.z), self.standard_moments()
        own = np.sqrt(np.clip(1 - ratio * (self.z + ratio), 1e-12, 1))
        spread = np.sqrt(np.maximum(1 - lost, 1e-12))
        part = np.minimum(self.correlation * own / spread, 1) ** 3
        shape = part * (self._truncated(share) + ratio) / own + (1 - part) * special.ndtri(share)
        return self.theta + self.deviation * (mean + spread * shape)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        below = self._truncated(1 - random.random(self.z.shape))
        free = np.sqrt(1 - self.correlation**2) * random.standard_normal(self.z.shape)
        return self.theta + self.deviation * (self.correlation * below + free)

    def _truncated(self, share: float | np.ndarray) -> np.ndarray:
        return special.ndtri_exp(special.log_ndtr(self.z) + np.log(share))


class Censored(Gaussian):
    """`limit` and `softness` are by feature, and empty until they have been estimated."""

    censored = True

    def __init__(self, limit: np.ndarray | None = None, softness: np.ndarray | None = None) -> None:
        self.limit = np.zeros(0) if limit is None else limit
        self.softness = np.zeros(0) if softness is None else softness

    def of_columns(self, columns: slice | np.ndarray) -> "Censored":
        return Censored(self.limit[columns], self.softness[columns])

    def missed(self, theta: np.ndarray, variance: np.ndarray, gaps: Places) -> Missed:
        """The values in the `gaps` of θ (rows, features). The `variance` is by feature, or by entry."""
        variance = variance[gaps[1]] if variance.ndim == 1 else variance[gaps]
        return Missed.of(theta[gaps].astype(float), variance, self.limit[gaps[1]], self.softness[gaps[1]])

    def differentiate(self, cell: Cell, dispersion: np.ndarray, loss: np.ndarray | None = None) -> bool:
        """A gap has ℓ' = (E[x] − θ) / σ² and −ℓ'' = (1 − var[x] / σ²) / σ²."""
        gaps = _gaps(cell)
        missed = self.of_columns(cell.columns).missed(cell.theta, dispersion, gaps)
        if super().differentiate(cell, dispersion, loss):
            return True
        mean, lost = missed.standard_moments()
        cell.theta[gaps] = mean / missed.deviation
        cell.weight[gaps] = np.maximum(lost, _LEAST_CURVATURE * missed.correlation**2) / missed.deviation**2
        if loss is not None:
            loss -= _column_sums(special.log_ndtr(missed.z), gaps, cell)
        return False

    def loss_beyond_squares(self, cell: Cell, dispersion: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ w (−log Φ(z) − σ² ℓ'² / 2) over each column's gaps, for the rows' `weights` w."""
        gaps = _gaps(cell)
        missed = self.of_columns(cell.columns).missed(cell.theta, dispersion, gaps)
        excess = -special.log_ndtr(missed.z) - missed.standard_moments()[0] ** 2 / 2
        return _column_sums(excess * weights[gaps[0]], gaps, cell)

    def linearise(self, cell: Cell, dispersion: np.ndarray) -> np.ndarray:
        """A gap has its expected residual."""
        self.differentiate(cell, dispersion)
        cell.theta *= np.sqrt(dispersion).astype(cell.theta.dtype)
        return cell.theta

    def add_constants(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """The log of the chance that the observed values were detected."""
        own = self.of_columns(cell.columns)
        z = (cell.x - own.limit) / own.softness
        near = np.divmod(np.flatnonzero(z < _SURE), z.shape[1])
        sums[0] += _column_sums(special.log_ndtr(z[near]), near, cell)

    def add_moments(self, cell: Cell, dispersion: np.ndarray, sums: np.ndarray) -> None:
        """Σ (E[x] − θ)² / σ², and the entries' worth Σ (1 − var[x] / σ²): equal at the likeliest σ²."""
        gaps = _gaps(cell)
        mean, lost = self.of_columns(cell.columns).missed(cell.theta, dispersion, gaps).standard_moments()
        sums[0] += np.nansum(np.square(cell.x - cell.theta, dtype=float), axis=0) / dispersion
        sums[0] += _column_sums(mean**2, gaps, cell)
        sums[1] += np.sum(~np.isnan(cell.x), axis=0) + _column_sums(lost, gaps, cell)


def _gaps(cell: Cell) -> Places:
    gaps = np.isnan(cell.x) if cell.hidden is None else np.isnan(cell.x) & ~cell.hidden
    return np.divmod(np.flatnonzero(gaps), gaps.shape[1])  # far quicker than np.nonzero


def _column_sums(values: np.ndarray | None, gaps: Places, cell: Cell) -> np.ndarray:
    return np.bincount(gaps[1], values, cell.x.shape[1])


def least_values(cells: Cells, family: Family, *, bands: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Each feature's least value, in the place of its block's band among `count`, since passes only add."""
    least = np.full(cells.shape[1], np.inf)
    for cell in cells:
        np.fmin(least[cell.columns], np.fmin.reduce(cell.x, axis=0), out=least[cell.columns])
    by_band = np.zeros((len(least), count))
    by_band[:, bands[0]] = least
    return {"least": by_band}


def tally(cells: Cells, family: Family, *, least: np.ndarray, unit: np.ndarray) -> dict[str, np.ndarray]:
    """Of u = (x − least) / unit: Σu, Σu², and the "tally" (features, TALLY_PLACES); and the number of "gaps".

    A value is divided between the two nearest places.
    """
    counts, sums = np.zeros((cells.shape[1], _TALLY_POINTS)), np.zeros((3, cells.shape[1]))
    for cell in cells:
        columns, seen = cell.columns, ~np.isnan(cell.x)
        values = np.maximum((cell.x - least[columns]) / unit[columns], 0)
        sums[:, columns] += (
            np.nansum(values, axis=0),
            np.nansum(values**2, axis=0),
            _column_sums(None, _gaps(cell), cell),
        )
        places = np.minimum(_TALLY_STEPS * np.sqrt(values[seen]), _TALLY_POINTS - 1.001)
        lower, size = np.nonzero(seen)[1] * _TALLY_POINTS + places.astype(int), counts[columns].size
        both = np.bincount(lower, 1 - places % 1, size) + np.bincount(lower + 1, places % 1, size)
        counts[columns] += both.reshape(-1, _TALLY_POINTS)
    return {"tally": counts, "total": sums[0], "squares": sums[1], "gaps": sums[2]}


def expected_sums(
    cells: Cells,
    family: Censored,
    *,
    kernel: Callable[..., dict[str, np.ndarray]],
    fitted_design: np.ndarray,
    fitted_coefficients: np.ndarray,
    fitted_dispersion: np.ndarray,
    **options: Any,
) -> dict[str, np.ndarray]:
    """The expectation of a Gaussian kernel's sums over the missed values, under a fitted model.

    Sums of squares need only the values' means and variances, so two points will do: the mean ± a deviation.
    """
    model = (fitted_design, fitted_coefficients, fitted_dispersion)
    low, high = (kernel(_Filled(cells, family, *model, side), Gaussian(), **options) for side in (-1, 1))
    return {name: (low[name] + high[name]) / 2 for name in low}


@dataclass
class _Filled:
    """Cells whose gaps hold their mean, plus `side` times their standard deviation."""

    cells: Cells
    family: Censored
    design: np.ndarray
    coefficients: np.ndarray
    variance: np.ndarray
    side: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cells, name)

    def __iter__(self) -> Iterator[Cell]:
        for cell in linked(self.cells, self.design, self.coefficients):
            gaps = _gaps(cell)
            missed = self.family.of_columns(cell.columns).missed(
                cell.theta, self.variance[cell.columns], gaps
            )
            mean, lost = missed.standard_moments()
            cell.x[gaps] = missed.theta + missed.deviation * (mean + self.side * np.sqrt(1 - lost))
            yield cell
