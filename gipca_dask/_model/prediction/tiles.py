"""Predictions, imputations and intervals for one source, as lazy arrays that are made tile by tile."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef
from scipy import special

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.censored import Censored
from gipca_dask._kernels.families import FAMILIES, Family
from gipca_dask._model import layout
from gipca_dask._model.detection_limits import read_limits
from gipca_dask._model.prediction.bounds import bounds
from gipca_dask._model.prediction.known_values import Lookup
from gipca_dask._model.prediction.undetected import fill_below_limit, undetected
from gipca_dask._model.stored_batches import effects_table
from gipca_dask._model.stored_imputation import read_axes, read_calibration
from gipca_dask._passes.executor import Resources
from gipca_dask._passes.output_tiles import output_tile_entries

_TILE_WIDTH = 2000


@dataclass(frozen=True)
class Rows:
    """`design` is 1, the covariates, and the scores. The last three arrays follow the absent samples."""

    design: np.ndarray
    observed: np.ndarray
    batches: np.ndarray
    noise: np.ndarray  # what multiplies a Gaussian's variances
    rules: np.ndarray
    principal: np.ndarray
    reliability: np.ndarray

    def part(self, rows: slice) -> "Rows":
        first = int(np.count_nonzero(~self.observed[: rows.start]))
        absent = slice(first, first + int(np.count_nonzero(~self.observed[rows])))
        return Rows(
            self.design[rows],
            self.observed[rows],
            self.batches[rows],
            self.noise[rows],
            self.rules[absent],
            self.principal[absent],
            self.reliability[absent],
        )


@dataclass(frozen=True)
class Columns:
    coefficients: np.ndarray
    dispersion: np.ndarray
    null: np.ndarray
    null_dispersion: np.ndarray
    loadings: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    spread: np.ndarray
    batch_effects: np.ndarray  # feature, batch
    batch_variances: np.ndarray  # feature, batch: of an effect that is unknown
    entry_spread: np.ndarray

    def part(self, columns: slice) -> "Columns":
        return Columns(**{name: values[columns] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Recipe:
    """What to make of a tile."""

    family: Family
    calibrated: bool  # absent samples follow their rule, and not the design
    link: bool = False
    as_counts: bool = False  # a binomial's proportions are multiplied by the trials
    has_offset: bool = False
    as_shares: bool = False  # an absent sample's rates are scaled to sum to 1
    fills: bool = True  # else the gaps in the data stay NaN
    level: float | None = None  # make the two ends of an interval
    corrected: bool = False  # without the batch effects

    def part(self, columns: slice) -> "Recipe":
        return replace(self, family=self.family.of_columns(columns))


def parts_of(nodes: layout.Nodes, name: str, recipe: Recipe) -> tuple[Rows, Columns, Recipe]:
    root, source, imputation = (
        nodes["/"],
        layout.source_nodes(nodes)[name],
        layout.source_nodes(nodes, "imputation")[name],
    )
    batches, effects, variances = effects_table(nodes, name)
    observed, lines = source["observed"].values, read_calibration(imputation)
    scores = [root["joint_scores"].values, source["individual_scores"].values]
    design = np.hstack([layout.read_fixed(nodes), *scores], dtype=scores[0].dtype)
    first_score, principal = imputation.sizes["fixed"], imputation["absent_scores"].values
    design[~observed, first_score + root.sizes["component"] :] = 0
    if recipe.calibrated and recipe.link and not recipe.family.quadratic:
        # The rules aim at the mean, which lies above the typical θ. The model's loadings give θ itself.
        design[~observed, first_score:] = principal @ imputation["to_scores"].values
        recipe = replace(recipe, calibrated=False, as_shares=False)
    columns = Columns(
        layout.read_coefficients(source),
        layout.read_dispersion(source),
        imputation["null"].values,
        imputation["null_dispersion"].values,
        read_axes(imputation),
        lines.intercept,
        lines.slope,
        lines.spread,
        effects.T,
        variances.T * (not recipe.corrected),
        imputation["entry_spread"].values if "entry_spread" in imputation else np.zeros(len(lines.slope)),
    )
    noise = np.ones(len(observed))
    if recipe.family.quadratic and "noise" in source:
        noise[observed] = source["noise"].values[observed]
    return (
        Rows(
            design,
            observed,
            batches,
            noise,
            imputation["absent_rule"].values,
            principal,
            layout.read_reliability(imputation),
        ),
        columns,
        recipe,
    )


def lazy_tiles(
    rows: Rows, columns: Columns, recipe: Recipe, lookups: dict[str, list[Lookup]], token: Any
) -> da.Array:
    """`lookups` has, for "x", "trials" and "offset", where to look in turn. Intervals add a first axis."""
    height, width = len(rows.design), len(columns.coefficients)
    entries = output_tile_entries(Resources.current(), intervals=recipe.level is not None)
    across = spans(width, min(width, max(_TILE_WIDTH, entries // height)))
    down = spans(height, entries // across[0].stop)
    options = vars(recipe) | {"family": recipe.family.name}
    name = f"predict-{tokenize(token, entries, options, vars(rows), vars(columns))}"
    graph: dict[Any, Any] = {}
    for label, whole, bands in (("rows", rows, down), ("columns", columns, across)):
        for index, span in enumerate(bands):
            key = (f"{label}-{name}", index)
            graph[key] = DataNode(key, whole.part(span))
    ends = () if recipe.level is None else (0,)
    every_column = [TaskRef((f"columns-{name}", j)) for j in range(len(across))]
    for i, row_span in enumerate(down):
        band, totals = TaskRef((f"rows-{name}", i)), None
        if recipe.as_shares:
            totals = TaskRef(key := (f"totals-{name}", i))
            graph[key] = Task(key, _log_totals, band, recipe.corrected, *every_column)
        for j, column_span in enumerate(across):
            parts = {
                role: [each.part(row_span, column_span) for each in found] for role, found in lookups.items()
            }
            inputs = band, every_column[j], totals
            graph[name, *ends, i, j] = Task(
                (name, *ends, i, j), _tile, *inputs, recipe.part(column_span), parts
            )
    chunks = [tuple(span.stop - span.start for span in bands) for bands in (down, across)]
    return da.Array(graph, name, (*((2,) for _ in ends), *chunks), dtype=float)


def family_of(source: xr.Dataset) -> Family:
    return read_limits(source) or FAMILIES[source.attrs["family"]]


def _calibrated(rows: Rows, columns: Columns) -> np.ndarray:
    """θ = null model + intercept + slope · predicted signal, by each absent sample's rule."""
    fixed = rows.design[~rows.observed, : columns.null.shape[1]] @ columns.null.T
    signal = rows.principal @ columns.loadings.T
    return fixed + columns.intercept.T[rows.rules] + columns.slope.T[rows.rules] * signal


def _log_totals(rows: Rows, corrected: bool, *bands: Columns) -> np.ndarray:
    """log Σ exp θ over all the features, for each absent sample."""
    batches = np.where(corrected, -1, rows.batches[~rows.observed])
    thetas = (_calibrated(rows, band) + _by_batch(band.batch_effects, batches) for band in bands)
    return special.logsumexp([special.logsumexp(theta, axis=1) for theta in thetas], axis=0)


def _by_batch(table: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """(sample, feature), or what broadcasts to it."""
    return table.T[batches] if table.shape[1] > 1 else table.T


def _tile(
    rows: Rows, columns: Columns, totals: np.ndarray | None, recipe: Recipe, lookups: dict[str, list[Lookup]]
) -> np.ndarray:
    family, theta = recipe.family, rows.design @ columns.coefficients.T
    if recipe.calibrated:
        theta[~rows.observed] = _calibrated(rows, columns) - (0 if totals is None else totals[:, None])
    x, trials, offset = (
        first_known(lookups.get(role, []), theta.shape) for role in ("x", "trials", "offset")
    )
    if recipe.has_offset:
        np.add(theta, offset, out=theta, where=np.isfinite(offset))
    effects = _by_batch(columns.batch_effects, rows.batches)
    if not recipe.corrected and effects.any():
        theta += effects
    if recipe.link:
        return theta
    values = family.mean(theta) if recipe.fills else np.full(theta.shape, np.nan)
    if recipe.level is not None:
        is_rate = np.isnan(offset) & recipe.has_offset
        values = bounds(
            family, values, *_variances(rows, columns), level=recipe.level, trials=trials, is_rate=is_rate
        )
    if isinstance(family, Censored) and recipe.fills and lookups.get("x"):
        low = undetected(x, lookups["x"][0]) & rows.observed[:, None]
        removed = effects * recipe.corrected  # the limits hold for the values as they were measured
        fill_below_limit(values, family, theta + removed, columns.dispersion, low, recipe.level)
        values -= removed * low
    if lookups.get("x") and recipe.level is None:
        seen = ~np.isnan(x) & (trials > 0 if family.has_trials else True)
        if recipe.corrected:
            x = _without_effects(x, trials, effects, family)
        if family.has_trials and not recipe.as_counts:
            x = np.divide(x, trials, where=seen, out=x)
        return np.where(seen, x, values * trials if recipe.as_counts else values)
    return values * trials if recipe.as_counts else values


def _without_effects(x: np.ndarray, trials: np.ndarray, effects: np.ndarray, family: Family) -> np.ndarray:
    """Observed values, moved by −G on the link scale. Counts are then no longer whole, and zeros stay."""
    if family.quadratic:
        return x - effects
    moved = x * np.exp(-effects)
    return moved * trials / (moved + trials - x + 1e-300) if family.has_trials else moved


def first_known(lookups: list[Lookup], shape: tuple[int, ...]) -> np.ndarray:
    values = lookups[0].read() if lookups else np.broadcast_to(np.nan, shape)
    for lookup in lookups[1:]:
        values = np.where(np.isnan(values), lookup.read(), values)
    return values


def _variances(rows: Rows, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's dispersion and spread: about its sample's fit or, in an absent one, its prediction."""
    absent, noise = ~rows.observed, rows.noise[:, None]
    spread = noise * columns.entry_spread
    spread[absent] = columns.spread.T[rows.rules]
    # As a sample's prediction becomes less reliable, its spread nears that about the feature means.
    spread[absent] += (1 - rows.reliability[:, None]) * np.maximum(columns.spread[:, 0] - spread[absent], 0)
    spread += _by_batch(columns.batch_variances, rows.batches)
    return np.where(absent[:, None], columns.null_dispersion, noise * columns.dispersion), spread
