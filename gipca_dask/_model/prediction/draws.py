"""Multiple imputations of one source, as a lazy array that is made tile by tile."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.censored import Censored
from gipca_dask._kernels.families import Family
from gipca_dask._model.prediction.draw_plans import Group
from gipca_dask._model.prediction.known_values import Lookup
from gipca_dask._model.prediction.tiles import Recipe, first_known
from gipca_dask._model.prediction.undetected import undetected

# The noise is seeded by tile, so the tiles must not follow the workers' memory.
_TILE_ENTRIES, _TILE_WIDTH, _TILE_HEIGHT = 500_000, 1000, 2000

# Some samples, their design, those that lack the source, their batches, and their own noise.
Band = tuple[slice, np.ndarray, list[Group], np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Features:
    fitted: np.ndarray  # the model's coefficients, for samples that have the source
    own: np.ndarray  # those of the source's own fit, for the others
    dispersion: np.ndarray  # a variance, a size, or a factor of overdispersion
    # About `fitted`, for single gaps: the dispersion and the spread beyond it. Earlier models have none.
    of_entries: np.ndarray  # feature, 2 or 0
    batch_effects: np.ndarray  # feature, batch
    batch_variances: np.ndarray  # feature, batch: of an effect that is unknown
    first: int = 0

    def part(self, columns: slice) -> "Features":
        arrays = {name: values[columns] for name, values in vars(self).items() if name != "first"}
        return Features(**arrays, first=columns.start)

    def drawn_effects(self, batches: np.ndarray, stream: tuple[int, ...]) -> np.ndarray:
        """(sample, feature). In each draw, all of a batch's samples get the same unknown effects."""
        random = np.random.default_rng([3, *stream[:2], self.first])
        return random.normal(self.batch_effects, np.sqrt(self.batch_variances)).T[batches]


@dataclass(frozen=True)
class Lenders:
    """All the donors of the source."""

    design: np.ndarray  # [fixed, own scores]
    places: np.ndarray | None  # among the model's samples, where their residuals are read too


def lazy_draws(
    design: np.ndarray,
    batches: np.ndarray,
    noise: np.ndarray,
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

    def run(label: tuple[Any, ...], *call: Any) -> TaskRef:
        key = (f"{label[0]}-{name}", *label[1:])
        graph[key] = Task(key, *call)
        return TaskRef(key)

    sides = []
    bands = [
        held(
            (band, design[band], [group.within(band) for group in groups], batches[band], noise[band]),
            "rows",
            i,
        )
        for i, band in enumerate(down)
    ]
    for j, columns in enumerate(across):
        part = held(features.part(columns), "columns", j)
        theirs = {
            role: [replace(one, rows=one.rows[lenders.places]).part(slice(None), columns) for one in found]
            for role, found in (lookups.items() if lenders.places is not None and groups else ())
        }
        sides.append(
            (
                part,
                run(
                    ("donors", j),
                    _donor_values,
                    lenders.design,
                    batches[:0] if lenders.places is None else batches[lenders.places],
                    part,
                    theirs,
                    recipe.part(columns).family,
                    (seed, j),
                ),
            )
        )
    for i, rows in enumerate(down):
        totals: list[TaskRef | None] = [None] * count
        for draw in range(count if recipe.as_shares else 0):
            sums = [
                run(("sums", draw, i, j), _log_sums, bands[i], *side, recipe, (seed, draw))
                for j, side in enumerate(sides)
            ]
            totals[draw] = run(("totals", draw, i), _log_total, *sums)
        for j, (columns, side) in enumerate(zip(across, sides, strict=True)):
            known = {role: [one.part(rows, columns) for one in found] for role, found in lookups.items()}
            read = run(("known", i, j), _read, known, (rows.stop - rows.start, columns.stop - columns.start))
            for draw in range(count):
                inputs = bands[i], *side, read, totals[draw], recipe.part(columns), (seed, draw, i, j)
                graph[name, draw, i, j] = Task((name, draw, i, j), _tile, *inputs)
    chunks = [tuple(span.stop - span.start for span in parts) for parts in (down, across)]
    return da.Array(graph, name, ((1,) * count, *chunks), dtype=float)


def _read(lookups: dict[str, list[Lookup]], shape: tuple[int, ...]) -> list[np.ndarray]:
    """The values, the trials, the offset, and the gaps among the values that were looked for."""
    known = [first_known(lookups.get(role, []), shape) for role in ("x", "trials", "offset")]
    return [*known, undetected(known[0], lookups["x"][0]) if lookups.get("x") else np.zeros(shape, bool)]


def _donor_values(
    design: np.ndarray,
    batches: np.ndarray,
    features: Features,
    lookups: dict[str, list[Lookup]],
    family: Family,
    stream: tuple[int, ...],
) -> tuple[np.ndarray, bool]:
    """The donors' link-scale values (donor, feature), and whether those include a Gaussian's noise."""
    theta = design @ features.own.T
    if not lookups.get("x"):
        return theta, False
    (x, _, offset, low), random = _read(lookups, theta.shape), np.random.default_rng(stream)
    guessed, offset = (
        random.normal(theta, np.sqrt(features.dispersion)),
        np.where(np.isfinite(offset), offset, 0) + features.batch_effects.T[batches],
    )
    if isinstance(family, Censored):
        guessed[low] = (
            family.missed(theta + offset, features.dispersion, low.nonzero()).draw(random) - offset[low]
        )
    return np.where(np.isnan(x), guessed, x - offset), True


def _drawn_link(
    rows: Band, features: Features, lent: np.ndarray, family: Family, stream: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the band's samples that lack the source, and their θ (sample, feature)."""
    band, _, groups, batches, _ = rows
    places, parts = [np.zeros(0, int)], [lent[:0]]
    for group in (group for group in groups if len(group.takers.places)):
        residuals = lent[group.donor_rows] - group.donors.design @ features.own.T
        parts.append(group.takers.design @ features.own.T + group.borrow(residuals, *stream[:2]))
        places.append(group.takers.places - band.start)
    theta = np.vstack(parts)
    if not family.quadratic:  # the link would turn a small step beyond the data into a vast one
        theta = np.clip(theta, lent.min(axis=0), lent.max(axis=0))
    absent = np.concatenate(places)
    return absent, theta + features.drawn_effects(batches[absent], stream)


def _log_sums(
    rows: Band, features: Features, donors: tuple[np.ndarray, bool], recipe: Recipe, stream: tuple[int, ...]
) -> np.ndarray:
    return np.logaddexp.reduce(_drawn_link(rows, features, donors[0], recipe.family, stream)[1], axis=1)


def _log_total(*sums: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(sums)


def _tile(
    rows: Band,
    features: Features,
    donors: tuple[np.ndarray, bool],
    known: list[np.ndarray],
    totals: np.ndarray | None,
    recipe: Recipe,
    stream: tuple[int, ...],
) -> np.ndarray:
    """With `totals`, log Σ exp θ over all the features, an absent sample's rates sum to 1."""
    (lent, has_noise), (x, trials, offset, low) = donors, known
    family, theta = recipe.family, rows[1] @ features.fitted.T + features.drawn_effects(rows[3], stream)
    absent, drawn = _drawn_link(rows, features, lent, family, stream)
    theta[absent] = drawn if totals is None else drawn - totals[:, None]
    gaps = np.isnan(x) | (~(trials > 0) if family.has_trials else False)
    needs_noise = gaps.copy()
    needs_noise[absent] &= not has_noise
    values = family.mean(theta + np.where(np.isfinite(offset), offset, 0))
    exposure = trials if family.has_trials else np.where(np.isnan(offset) & recipe.has_offset, np.nan, 1)
    dispersion = _entry_dispersions(family, features, values, trials, rows[4])
    dispersion[absent] = features.dispersion
    if isinstance(family, Censored):
        low = low.copy()
        low[absent] = False
        needs_noise &= ~low
        values[low] = family.missed(values, dispersion, low.nonzero()).draw(
            np.random.default_rng([2, *stream])
        )
    values[needs_noise] = _with_noise(
        family,
        values[needs_noise],
        dispersion[needs_noise],
        exposure[needs_noise],
        np.random.default_rng([1, *stream]),
    )
    if recipe.as_counts:
        return np.where(gaps, np.where(trials % 1 == 0, np.rint(values * trials), values * trials), x)[None]
    return np.divide(x, trials if family.has_trials else 1, out=values, where=~gaps)[None]


def _entry_dispersions(
    family: Family, features: Features, mean: np.ndarray, trials: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(sample, feature), as `_with_noise` takes them, for the variances that the entries' intervals have."""
    if not features.of_entries.size:
        return np.tile(features.dispersion, (len(mean), 1))
    dispersion, spread = features.of_entries.T
    if family.quadratic:
        return np.outer(noise, dispersion + spread)
    if family.has_dispersion:
        return np.tile(1 / (1 / dispersion + spread), (len(mean), 1))
    return 1 + spread * mean * (1 if family.is_count else (1 - mean) * (trials - 1))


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
