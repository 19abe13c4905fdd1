"""A censored source's limits of detection, from the shapes of its features' values and their gaps.

The chance of being missed depends on the value alone, so the limits are found before any component is. A
feature's values are taken as N(μ, s²), and as missed with the chance Φ((L − x) / κs). The softness κ is the
source's. The limits scatter by δs, either about one value L₀, or about a place μ + ds within each feature.
That choice, κ, δ, and L₀ or d maximise the likelihood, with every feature's μ, s and L integrated out by
Laplace's method.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels import censored
from gipca_dask._kernels.censored import TALLY_PLACES, Censored, mills_ratio
from gipca_dask._kernels.glm import Sums
from gipca_dask._passes.tiled_data import Job, TiledData

_SOFTNESSES = (0.02, 30.0)  # κ: the tally resolves no less, and with more a gap says nothing
_SPREADS = (0.03, 1e3)  # δ
_MOST_FEATURES = 400  # enough for three numbers
_FEATURES_AT_ONCE = 10_000
_MOST_STEPS = 60
_FEWEST_VALUES = 10  # to show a deviation
# A feature with no gap counts as having so much of one, which keeps its limit near its least value.
_LEAST_GAPS = 0.1


def with_limits(data: TiledData, k: int, totals: Sums) -> tuple[TiledData, np.ndarray, np.ndarray]:
    """The data, with source k's limits in its family, from two passes and its `totals` by feature.

    Also each feature's μ less the mean of its observed values, and its s².
    """
    shapes = _Shapes.read(data, k, totals)
    telling = np.flatnonzero(totals["count"] >= min(2, totals["count"].max()))
    some = shapes.of(telling[:: -(-len(telling) // _MOST_FEATURES)])
    _, prior = max((_likeliest_prior(some, relative) for relative in (False, True)), key=lambda pair: pair[0])
    parts = (shapes.of(band) for band in spans(len(shapes.unit), _FEATURES_AT_ONCE))
    precision, mean, limit = np.vstack([_modes(part, prior, part.start())[0] for part in parts]).T
    deviation = shapes.unit / precision
    family = Censored(shapes.least + limit * deviation, prior.softness * deviation)
    views = list(data.sources)
    views[k] = replace(views[k], stored=replace(views[k].stored, family=family))
    observed = totals["total"] / np.maximum(totals["count"], 1)
    return data.with_sources(views), shapes.least + mean * deviation - observed, deviation**2


@dataclass(frozen=True)
class _Prior:
    softness: float  # κ
    spread: float  # δ
    centre: float  # L₀, or d
    relative: bool  # the centre is d


@dataclass(frozen=True)
class _Shapes:
    """By feature. The sums are those of `censored.tally`."""

    least: np.ndarray
    unit: np.ndarray
    tally: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    gaps: np.ndarray

    @classmethod
    def read(cls, data: TiledData, k: int, totals: Sums) -> "_Shapes":
        view, count = data.sources[k], np.maximum(totals["count"], 1)
        lengths = [band.stop - band.start for band in view.row_bands.values()]
        bands = np.repeat(np.arange(len(lengths)), lengths)
        job = Job(censored.least_values, {"bands": bands}, whole={"count": len(lengths)})
        least = data.by_feature({k: job})[k]["least"].min(axis=1)
        variance = totals["squares"] / count - (totals["total"] / count) ** 2
        varies, seen = variance > 1e-13 * totals["squares"] / count, np.isfinite(least)
        unit = np.sqrt(np.where(varies, variance, np.median(variance[varies]) if varies.any() else 1.0))
        unit = np.where(
            count < _FEWEST_VALUES, np.maximum(unit, np.median(unit)), unit
        )  # a few values may agree by chance
        least = np.where(seen, least, least.min())
        sums = data.by_feature({k: Job(censored.tally, by_column={"least": least, "unit": unit})})[k]
        tally, gaps = sums["tally"].copy(), np.maximum(sums["gaps"], _LEAST_GAPS)
        tally[~seen, 0] = 1  # a feature that was never seen lies below the least of all
        return cls(least, unit, tally, sums["total"], sums["squares"], gaps)

    def of(self, features: slice | np.ndarray) -> "_Shapes":
        return replace(self, **{name: values[features] for name, values in vars(self).items()})

    def start(self) -> np.ndarray:
        count = self.tally.sum(axis=1)
        return np.column_stack([np.ones_like(count), self.total / count, np.zeros_like(count)])


def _likeliest_prior(shapes: _Shapes, relative: bool) -> tuple[float, _Prior]:
    """With its evidence. The search runs over log κ, log δ, and the centre in typical deviations."""
    origin, unit = (
        (0, 1) if relative else (np.average(shapes.least, weights=shapes.gaps), np.median(shapes.unit))
    )
    modes = shapes.start()

    def prior_at(point: np.ndarray) -> _Prior:
        return _Prior(np.exp(point[0]), np.exp(point[1]), origin + unit * point[2], relative)

    def loss(point: np.ndarray) -> float:
        nonlocal modes
        modes, evidence = _modes(shapes, prior_at(point), modes)
        return -evidence / len(modes)

    bounds = [np.log(_SOFTNESSES), np.log(_SPREADS), (None, None)]
    options = {"eps": 1e-4, "ftol": 1e-10, "gtol": 1e-3}
    found = optimize.minimize(loss, [-1.0, 0.0, 0.0], method="L-BFGS-B", bounds=bounds, options=options)
    return -found.fun, prior_at(found.x)


def _modes(shapes: _Shapes, prior: _Prior, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Each feature's likeliest (1 / s, μ / s, L / s), in which its problem is concave; and the evidence."""
    modes = start.copy()
    value, gradient, hessian = _log_posterior(shapes, prior, modes)
    length = np.ones(len(modes))
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        if not (going := np.flatnonzero(np.sum(step * gradient, axis=1) > 1e-12)).size:
            break
        tried = modes[going] + length[going, None] * step[going]
        tried[:, 0] = np.maximum(tried[:, 0], modes[going, 0] / 4)
        found = _log_posterior(shapes.of(going), prior, tried)
        rose = found[0] >= value[going] - 1e-9
        for held, new in zip((modes, value, gradient, hessian), (tried, *found), strict=True):
            held[going[rose]] = new[rose]
        length[going] = np.where(rose, 1, length[going] / 3)
    return modes, float(np.sum(value - np.linalg.slogdet(hessian)[1] / 2 - np.log(prior.spread)))


def _log_posterior(
    shapes: _Shapes, prior: _Prior, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its value, gradient and negative Hessian at (a, m, c) = (1, μ, L) / s, in the tally's units:

    Σ_seen [log a − (au − m)² / 2 + log Φ((au − c) / κ)] + gaps · log Φ((c − m) / √(1 + κ²))
    − (c − a L₀)² / 2δ² − 2 log a, or with m + d for a L₀.

    The last term is the prior that favours no unit, and so no κ. A feature with too few distinct values gets
    imagined ones, each a unit from its mean.
    """
    count, zero, one = shapes.tally.sum(axis=1), np.zeros(len(at)), np.ones(len(at))
    centre, places = (prior.centre - shapes.least) / shapes.unit, np.outer(one, TALLY_PLACES)
    tie = np.column_stack([zero, -one, one] if prior.relative else [-centre, zero, one]) / prior.spread
    shift = prior.centre / prior.spread if prior.relative else 0.0
    imagined = np.where(shapes.squares > 0, np.maximum(_FEWEST_VALUES - count, 0), count + _FEWEST_VALUES)
    power = count + imagined - 2
    hessian = tie[:, :, None] * tie[:, None, :]
    hessian[:, :2, :2] += np.array([[shapes.squares + imagined, -shapes.total], [-shapes.total, count]]).T
    gradient = -np.einsum("jab,jb->ja", hessian, at)
    value = np.sum(gradient * at, axis=1) / 2 + power * np.log(at[:, 0])
    value += shift * np.sum(tie * at, axis=1) - shift**2 / 2
    gradient += shift * tie
    gradient[:, 0] += power / at[:, 0]
    hessian[:, 0, 0] += power / at[:, 0] ** 2

    seen = np.stack([places, 0 * places, 0 * places - 1], axis=2) / prior.softness
    missed = np.column_stack([zero, -one, one])[:, None] / np.hypot(1, prior.softness)
    rows, weights = np.hstack([seen, missed]), np.column_stack([shapes.tally, shapes.gaps])
    z = np.einsum("jia,ja->ji", rows, at)
    ratio = mills_ratio(z)
    value += np.sum(weights * special.log_ndtr(z), axis=1)
    gradient += np.einsum("ji,jia->ja", weights * ratio, rows)
    hessian += rows.transpose(0, 2, 1) @ (rows * (weights * np.clip(ratio * (z + ratio), 0, 1))[:, :, None])
    return value, gradient, hessian
