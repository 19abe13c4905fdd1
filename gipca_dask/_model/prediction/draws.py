"""Multiple imputations of one source, as a lazy array that is made tile by tile."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.families import Family
from gipca_dask._model.prediction.draw_plans import Group
from gipca_dask._model.prediction.known_values import Lookup
from gipca_dask._model.prediction.tiles import Recipe, first_known

# The noise is seeded by tile, so the tiles must not follow the workers' memory.
_TILE_ENTRIES, _TILE_WIDTH, _TILE_HEIGHT = 500_000, 1000, 2000


@dataclass(frozen=True)
class Features:
    fitted: np.ndarray  # the model's coefficients, for samples that have the source
    own: np.ndarray  # those of the source's own fit, for the others
    dispersion: np.ndarray  # a variance, a size, or a factor of overdispersion

    def part(self, columns: slice) -> "Features":
        return Features(self.fitted[columns], self.own[columns], self.dispersion[columns])


@dataclass(frozen=True)
class Lenders:
    """All the donors of the source."""

    design: np.ndarray  # [fixed, own scores]
    places: np.ndarray | None  # among the model's samples, where their residuals are read too


def lazy_draws(
    design: np.ndarray,
    features: Features,
    groups: list[Group],
    lenders: Lenders,
    recipe: Recipe,
    lookups: dict[str, list[Lookup]],
    count: int,
    seed: int,
    token: Any,
) -> da.Array:
    """(draw, sample, feature). `design` multiplies `features.fitted`; `lookups` are as in `lazy_tiles`."""
    across = spans(len(features.own), _TILE_WIDTH)
    down = spans(len(design), min(_TILE_HEIGHT, _TILE_ENTRIES // across[0].stop))
    name = f"draw-{tokenize(token, count, seed, recipe.as_counts, design, vars(features))}"
    graph: dict[Any, Any] = {}

    def held(value: Any, *label: Any) -> TaskRef:
        key = (f"{label[0]}-{name}", *label[1:])
        graph[key] = DataNode(key, value)
        return TaskRef(key)

    bands = [
        held((band, design[band], [group.within(band) for group in groups]), "rows", i)
        for i, band in enumerate(down)
    ]
    for j, columns in enumerate(across):
        part, lent = held(features.part(columns), "columns", j), (f"donors-{name}", j)
        theirs = {
            role: [replace(one, rows=one.rows[lenders.places]).part(slice(None), columns) for one in found]
            for role, found in (lookups.items() if lenders.places is not None and groups else ())
        }
        graph[lent] = Task(lent, _donor_values, lenders.design, part, theirs, (seed, j))
        for i, rows in enumerate(down):
            known = {role: [one.part(rows, columns) for one in found] for role, found in lookups.items()}
            read = (f"known-{name}", i, j)
            graph[read] = Task(read, _read, known, (rows.stop - rows.start, columns.stop - columns.start))
            for draw in range(count):
                inputs = bands[i], part, TaskRef(lent), TaskRef(read)
                graph[name, draw, i, j] = Task((name, draw, i, j), _tile, *inputs, recipe, (seed, draw, i, j))
    chunks = [tuple(span.stop - span.start for span in parts) for parts in (down, across)]
    return da.Array(graph, name, ((1,) * count, *chunks), dtype=float)


def _read(lookups: dict[str, list[Lookup]], shape: tuple[int, ...]) -> list[np.ndarray]:
    return [first_known(lookups.get(role, []), shape) for role in ("x", "trials", "offset")]


def _donor_values(
    design: np.ndarray, features: Features, lookups: dict[str, list[Lookup]], stream: tuple[int, ...]
) -> tuple[np.ndarray, bool]:
    """The donors' link-scale values (donor, feature), and whether those include a Gaussian's noise."""
    theta = design @ features.own.T
    if not lookups.get("x"):
        return theta, False
    x, _, offset = _read(lookups, theta.shape)
    guessed = np.random.default_rng(stream).normal(theta, np.sqrt(features.dispersion))
    return np.where(np.isnan(x), guessed, x - np.where(np.isfinite(offset), offset, 0)), True


def _tile(
    rows: tuple[slice, np.ndarray, list[Group]],
    features: Features,
    donors: tuple[np.ndarray, bool],
    known: list[np.ndarray],
    recipe: Recipe,
    stream: tuple[int, ...],
) -> np.ndarray:
    (band, design, groups), (lent, has_noise), (x, trials, offset) = rows, donors, known
    family, theta = recipe.family, (design @ features.fitted.T).astype(float)
    gaps = np.isnan(x) | (~(trials > 0) if family.has_trials else False)
    needs_noise = gaps.copy()
    for group in (group for group in groups if len(group.takers.places)):
        residuals = lent[group.donor_rows] - group.donors.design @ features.own.T
        values = group.takers.design @ features.own.T + group.borrow(residuals, *stream[:2])
        if not family.quadratic:  # the link would turn a small step beyond the data into a vast one
            values = np.clip(values, lent.min(axis=0), lent.max(axis=0))
        theta[group.takers.places - band.start] = values
        needs_noise[group.takers.places - band.start] &= not has_noise
    values = family.mean(theta + np.where(np.isfinite(offset), offset, 0))
    exposure = trials if family.has_trials else np.where(np.isnan(offset) & recipe.has_offset, np.nan, 1)
    values[needs_noise] = _with_noise(
        family,
        values[needs_noise],
        np.broadcast_to(features.dispersion, x.shape)[needs_noise],
        exposure[needs_noise],
        np.random.default_rng([1, *stream]),
    )
    if recipe.as_counts:
        return np.where(gaps, np.where(trials % 1 == 0, np.rint(values * trials), values * trials), x)[None]
    return np.divide(x, trials if family.has_trials else 1, out=values, where=~gaps)[None]


def _with_noise(
    family: Family,
    mean: np.ndarray,
    dispersion: np.ndarray,
    exposure: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Draws with these means. Where `exposure`, the trials or 1, is unknown, nothing can be counted.

    A Poisson or binomial with the overdispersion φ gets a gamma or beta mean that makes its variance φ-fold.
    """
    if family.quadratic:
        return random.normal(mean, np.sqrt(dispersion))
    values, counted = mean.copy(), exposure > 0
    if family.is_count:
        mixed = np.full(len(mean), True) if family.has_dispersion else counted & (dispersion > 1)
        size = dispersion[mixed] if family.has_dispersion else mean[mixed] / (dispersion[mixed] - 1) + 1e-300
        values[mixed] *= random.gamma(size) / size
        values[counted] = random.poisson(np.minimum(values[counted], 1e18))
        return values
    mixed = (exposure > 1) & (dispersion > 1)
    size = np.maximum((exposure[mixed] - 1) / (dispersion[mixed] - 1) - 1, 0.01)
    values[mixed] = random.beta(mean[mixed] * size + 1e-12, (1 - mean[mixed]) * size + 1e-12)
    whole = np.maximum(np.rint(exposure[counted]), 1)
    values[counted] = random.binomial(whole.astype(np.int64), values[counted]) / whole
    return values
