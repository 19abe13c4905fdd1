"""Draws a source's imputed values beside its observed ones, from a part small enough to look at."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._model.components import components_in, numeric_labels, shorten
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import LITERAL, MUTED, dress
from gipca_dask._plots.heat import SIGNED, pick
from gipca_dask._plots.score_plots import draw_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gipca_dask._sources.source import Source

_MOST_SAMPLES, _MOST_FEATURES = 300, 200


def draw_imputed(
    figure: Any,
    model: Model,
    name: str,
    source: "Source | None",
    held_out: pd.DataFrame | xr.DataArray | None,
) -> None:
    filled = model.impute(name, source).transpose("sample", "feature")
    leading = next(iter(components_in(model, name)), None)
    scores, loadings = (leading.scores(model), leading.weights(model, name)) if leading else (None, None)
    by = f", by {shorten(leading.label, 24)}" if leading else ""
    rows, rows_by_label = _arrange(filled.get_index("sample"), scores, _MOST_SAMPLES)
    features = filled.get_index("feature")
    columns, columns_by_label = _arrange(features, loadings, _MOST_FEATURES)
    observed = model[name]["observed"].values[rows]
    values = pick(filled, rows, columns)
    is_count = model[name].attrs["family"] in ("poisson", "negative_binomial")
    if "unit" in filled.coords and observed.any():
        units = filled["unit"].values[rows]
        _supply_offset(values, units != units[observed][0], is_count)
    values = _standardised(np.log1p(values) if is_count else values, observed)

    panels = figure.subplots(1, 2 if held_out is None else 3)
    missing = int((~model[name]["observed"].values).sum())
    titles = (
        f"{shorten(name, 20)}: observed (grey: missing)",
        f"with {missing:,} sample{'s' * (missing != 1)} imputed",
    )
    seen = np.isfinite(pick(model._filler(name, source, None, None).observed(), rows, columns))
    for axes, title, shown in zip(panels, titles, (seen, np.ones_like(seen)), strict=False):
        axes.set_facecolor(MUTED)  # darker than anything near 0
        masked = np.where(shown, values, np.nan)
        image = axes.imshow(masked, cmap=SIGNED, vmin=-2.5, vmax=2.5, aspect="auto", interpolation="none")
        x_label = _axis_name("features", len(columns), filled.shape[1]) + by * (not columns_by_label)
        y_label = _axis_name("samples", len(rows), filled.shape[0]) + by * (not rows_by_label)
        dress(axes, title, x_label, y_label if axes is panels[0] else "")
        _tick(axes.set_yticks, filled.get_index("sample")[rows], rows_by_label and axes is panels[0])
        _tick(axes.set_xticks, features[columns], columns_by_label)
    figure.colorbar(image, ax=panels[1], label="z-score within the feature")
    if held_out is not None:
        _draw_against_truth(panels[2], filled, model[name]["observed"].values, held_out)


def _arrange(labels: pd.Index, weights: np.ndarray | None, most: int) -> tuple[np.ndarray, bool]:
    """Evenly thinned positions, sorted so that structure shows; and whether that is by their labels."""
    numbers = numeric_labels(labels)
    keys = next(keys for keys in (numbers, weights, np.arange(len(labels))) if keys is not None)
    return _thin(np.argsort(keys, kind="stable"), most), numbers is not None


def _thin(positions: np.ndarray, most: int) -> np.ndarray:
    return positions[np.linspace(0, len(positions) - 1, min(most, len(positions))).round().astype(int)]


def _supply_offset(values: np.ndarray, lacking: np.ndarray, is_count: bool) -> None:
    """Bring the rows whose offset is unknown to the others' level, or rates would look like zero counts."""
    if not lacking.any():
        return
    level, usual = np.nanmean(values[lacking]), np.nanmean(values[~lacking])
    values[lacking] = values[lacking] * usual / (level or 1) if is_count else values[lacking] + usual - level


def _standardised(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    reference = pd.DataFrame(values[observed] if observed.any() else values)
    spread = reference.std(ddof=0).to_numpy()
    return (values - reference.mean().to_numpy()) / np.where(spread > 0, spread, 1)


def _axis_name(noun: str, shown: int, total: int) -> str:
    return noun if shown == total else f"{shown:,} of {total:,} {noun}"


def _tick(set_ticks: Any, labels: pd.Index, wanted: bool) -> None:
    places = _thin(np.arange(len(labels)), 6 if wanted else 0)
    set_ticks(places, [shorten(labels[place], 10) for place in places], **LITERAL)


def _draw_against_truth(
    axes: "Axes", filled: xr.DataArray, observed: np.ndarray, held_out: pd.DataFrame | xr.DataArray
) -> None:
    if not isinstance(held_out, pd.DataFrame | xr.DataArray) or held_out.ndim != 2:
        raise InputError("held_out must be a labelled samples × features DataFrame or DataArray.")
    truth = xr.DataArray(held_out)
    truth = truth.rename(dict(zip(truth.dims, ("sample", "feature"), strict=True)))
    rows, true_rows = _matches(filled.get_index("sample"), truth.get_index("sample"))
    rows, true_rows = rows[~observed[rows]], true_rows[~observed[rows]]
    columns, true_columns = _matches(filled.get_index("feature"), truth.get_index("feature"))
    if not len(rows) or not len(columns):
        absent = "sample that lacked this source in the fit" if len(columns) else "feature of this source"
        raise InputError(f"held_out has no {absent}, so there is nothing to compare.")
    imputed = pick(filled, _thin(rows, _MOST_SAMPLES), _thin(columns, _MOST_FEATURES)).ravel()
    true = pick(truth, _thin(true_rows, _MOST_SAMPLES), _thin(true_columns, _MOST_FEATURES)).ravel()
    unit = filled["unit"].values[rows[0]] if "unit" in filled.coords else filled.attrs["unit"]
    draw_points(axes, true, imputed, largest=12)
    axes.axline((imputed[0], imputed[0]), slope=1, color=MUTED, linewidth=1)
    dress(axes, f"{int(np.isfinite(true).sum()):,} hidden entries", "true", f"imputed {unit}")


def _matches(ours: pd.Index, theirs: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Positions of the shared labels in each. The n-th repeat of a label matches its n-th repeat."""

    def keys(labels: pd.Index) -> pd.MultiIndex:
        text = pd.Series(labels.astype(str))
        return pd.MultiIndex.from_arrays([text, text.groupby(text).cumcount()])

    found = keys(theirs).get_indexer(keys(ours))
    return np.flatnonzero(found >= 0), found[found >= 0]
