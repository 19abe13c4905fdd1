"""Draws a component's top features: their weights, and the data behind them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, components_in, numeric_labels, shorten
from gipca_dask._model.conclusions.feature_names import (
    PARTLY_MEASURED,
    Names,
    partly_measured,
    shown_features,
)
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import INDIVIDUAL, JOINT, LITERAL, MUTED, add_key, dress, name_rows
from gipca_dask._plots.groups import UNKNOWN, ShownColumn
from gipca_dask._plots.heat import SIGNED, add_scale, draw_heat, pick
from gipca_dask._plots.score_plots import axis_label, draw_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SAMPLES, _MOST_COLUMNS = 5000, 300


@dataclass(frozen=True)
class TopFeatures:
    """Largest weight first."""

    source: str
    component: Component
    places: np.ndarray
    weights: np.ndarray
    names: list[str]
    takes_part: bool
    notes: list[str]

    @classmethod
    def of(cls, model: Model, source: str, component: Component, top: int, names: Names) -> "TopFeatures":
        weights = component.weights(model, source)
        places = np.argsort(-np.abs(weights), kind="stable")[:top]
        return cls(
            source,
            component,
            places,
            weights[places],
            shown_features(model, source, places, names),
            component in components_in(model, source),
            [PARTLY_MEASURED] * bool(partly_measured(model, source)[places].any()),
        )

    @property
    def title(self) -> str:
        label = self.component.label
        title = shorten(label if self.component.owner else f"{label} in {self.source}", 38)
        return title if self.takes_part else f"{title}, which takes no part"

    def read(self, model: Model, data: Any) -> tuple[np.ndarray, np.ndarray, str]:
        """Samples that have the source, by rising score; their values (sample, feature); and the unit."""
        source = model[self.source]
        rows = np.flatnonzero(source["observed"].values)
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLES])
        values, unit = (
            pick(model._filler(self.source, data, None, None).observed(), rows, self.places),
            "value",
        )
        if source.attrs["family"] in ("poisson", "negative_binomial"):
            unit = "log(1 + count)"
            if "offset" in source and len(rows):
                depths = source["offset"].values[rows]
                values, unit = values * np.exp(np.median(depths) - depths)[:, None], f"{unit}, at equal depth"
            values = np.log1p(values)
        elif source.attrs["family"] != "gaussian":
            unit = "proportion"
        order = np.argsort(self.component.scores(model)[rows], kind="stable")
        return rows[order], values[order], unit


def draw_weights(axes: "Axes", top: TopFeatures, total: int) -> None:
    axes.barh(range(len(top.places)), top.weights, color=INDIVIDUAL if top.component.owner else JOINT)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    name_rows(axes, top.names)
    dress(axes, top.title, f"weight: the largest {len(top.places):,} of {total:,}", notes=top.notes)


def draw_profile(axes: "Axes", model: Model, source: str, component: Component) -> None:
    """All the loadings, in the features' order. Gaussian ones are in noise standard deviations."""
    node, shade = model[source], INDIVIDUAL if component.owner else JOINT
    loadings = node["individual_loadings" if component.owner else "joint_loadings"].values[
        :, component.position
    ]
    if node.attrs["family"] == "gaussian":
        loadings = loadings / np.sqrt(node["dispersion"].values)
    positions = numeric_labels(node.get_index("feature"))
    if positions is None:
        size = np.clip(300 / len(loadings) ** 0.5, 1, 16)
        places = np.arange(1, len(loadings) + 1)
        axes.scatter(places, loadings, size, color=shade, linewidths=0, rasterized=len(loadings) > 5000)
    else:
        axes.plot(np.sort(positions), loadings[np.argsort(positions)], color=shade)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    title = TopFeatures.of(model, source, component, 0, {}).title
    dress(axes, title, "feature, in order" if positions is None else "feature", "loading")


def draw_feature_heatmap(
    axes: "Axes", model: Model, top: TopFeatures, data: Any, bars: list[ShownColumn]
) -> None:
    """Many samples are averaged with their neighbours in score, or sparse counts would look like noise."""
    rows, values, unit = top.read(model, data)
    table = pd.DataFrame(values).groupby(np.arange(len(rows)) * _MOST_COLUMNS // max(len(rows), 1)).mean()
    scaled = ((table - table.mean()) / table.std(ddof=0).replace(0, 1)).to_numpy()
    order = np.argsort(-top.weights, kind="stable")
    names = [top.names[place] for place in order]
    image = draw_heat(axes, scaled.T[order], names, None, cmap=SIGNED, vmin=-2.5, vmax=2.5)
    add_scale(axes, image, f"z-score of the {unit.partition(',')[0]}", extend="both")
    pooled = f", averaged in {len(table)} bins" if len(table) < len(rows) else ""
    label = f"{len(rows):,} samples, by rising score{pooled}"
    notes = "; ".join(["grey: not measured"] * bool(np.isnan(scaled).any()) + top.notes)
    dress(axes, f"Top features of {top.title}", label, notes=[notes])
    if bars and len(rows):
        _draw_bars(axes, bars, rows, len(table), names)


def _draw_bars(axes: "Axes", bars: list[ShownColumn], rows: np.ndarray, width: int, names: list[str]) -> None:
    """The samples' metadata, as further rows above the heat map."""
    from matplotlib import colormaps

    places, key = np.arange(len(bars)) - len(bars) - 0.4, list[tuple[str, Any]]()
    for place, bar in zip(places, bars, strict=True):
        values = bar.values[rows]
        if bar.levels is not None or np.isnan(values).all():
            colours, entries = bar.colours(rows), bar.key(rows)
        else:
            scale, (low, high) = (
                colormaps["viridis"].with_extremes(bad=UNKNOWN),
                np.nanquantile(values, [0.01, 0.99]),
            )
            colours = scale((values - low) / (high - low or 1))
            entries = [(f"{low:.4g}", scale(0.0)), (f"{high:.4g}", scale(1.0))]
        extent = (-0.5, width - 0.5, place + 0.42, place - 0.42)
        axes.imshow(colours[None], extent=extent, aspect="auto", interpolation="nearest")
        prefix = f"{shorten(bar.name, 14)}: " * (len(bars) > 1)
        key += [(prefix + label, colour) for label, colour in entries]
    axes.axhspan(places[0] - 0.5, -0.5, color="white", linewidth=0, zorder=-1)
    labels = [shorten(name, 28) for name in (*(bar.name for bar in bars), *names)]
    axes.set_yticks([*places, *range(len(names))], labels, **LITERAL)
    axes.set_ylim(len(names) - 0.5, places[0] - 0.5)
    add_key(axes, key, where="below")


def draw_feature_scatter(
    figure: Any, model: Model, top: TopFeatures, data: Any, colour: ShownColumn | None, across: int
) -> None:
    rows, values, unit = top.read(model, data)
    panels = figure.subplots(-(-len(top.places) // across), across, sharex=True, squeeze=False).ravel()
    scores, shown = top.component.scores(model), np.full(len(model.joint_scores), np.nan)
    shade = INDIVIDUAL if top.component.owner else JOINT
    for place, (axes, name, weight) in enumerate(zip(panels, top.names, top.weights, strict=False)):
        shown[rows] = values[:, place]
        draw_points(
            axes, scores, shown, colour, plain=shade, key=place == across - 1, largest=16, in_grid=True
        )
        dress(axes, f"{shorten(name, 18)} ({weight:+.2f})")
    for axes in panels[len(top.places) :]:
        axes.set_visible(False)
    figure.supxlabel("\n".join([axis_label(model, top.component), *top.notes]), fontsize="medium", **LITERAL)
    figure.supylabel(f"{shorten(top.source, 20)}: {unit}", fontsize="medium", **LITERAL)
