"""Draws a component's top features: their weights, and the data behind them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, numeric_labels, shorten
from gipca_dask._model.conclusions.feature_names import Names, renamed
from gipca_dask._model.metadata import Column
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import INDIVIDUAL, JOINT, LITERAL, MUTED, dress, name_rows
from gipca_dask._plots.heat import SIGNED, add_scale, draw_heat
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

    @classmethod
    def of(cls, model: Model, source: str, component: Component, top: int, names: Names) -> "TopFeatures":
        weights = component.weights(model, source)
        places = np.argsort(-np.abs(weights), kind="stable")[:top]
        return cls(
            source,
            component,
            places,
            weights[places],
            renamed(model[source].indexes["feature"][places], names),
        )

    @property
    def title(self) -> str:
        label = self.component.label
        return shorten(label if self.component.owner else f"{label} in {self.source}", 38)

    def read(self, model: Model, data: Any) -> tuple[np.ndarray, np.ndarray, str]:
        """Samples that have the source, by rising score; their values (sample, feature); and the unit."""
        source = model[self.source]
        rows = np.flatnonzero(source["observed"].values)
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLES])
        table = model._filler(self.source, data, None, None).observed()
        values = table.isel(feature=np.sort(self.places)).isel(sample=rows).values
        values, unit = values[:, np.argsort(np.argsort(self.places))], "value"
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
    dress(axes, top.title, f"weight: the largest {len(top.places):,} of {total:,}")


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


def draw_feature_heatmap(axes: "Axes", model: Model, top: TopFeatures, data: Any) -> None:
    """Many samples are averaged with their neighbours in score, or sparse counts would look like noise."""
    rows, values, unit = top.read(model, data)
    table = pd.DataFrame(values).groupby(np.arange(len(rows)) * _MOST_COLUMNS // max(len(rows), 1)).mean()
    scaled = ((table - table.mean()) / table.std(ddof=0).replace(0, 1)).to_numpy()
    order = np.argsort(-top.weights, kind="stable")
    names = [top.names[place] for place in order]
    image = draw_heat(axes, scaled.T[order], names, None, cmap=SIGNED, vmin=-2.5, vmax=2.5)
    add_scale(axes, image, f"z-score of the {unit.partition(',')[0]}", extend="both")
    pooled = f", averaged in {len(table)} bins" if len(table) < len(rows) else ""
    dress(axes, f"Top features of {top.title}", f"{len(rows):,} samples, by rising score{pooled}")


def draw_feature_scatter(
    figure: Any, model: Model, top: TopFeatures, data: Any, colour: Column | None, across: int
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
    figure.supxlabel(axis_label(model, top.component), fontsize="medium", **LITERAL)
    figure.supylabel(f"{shorten(top.source, 20)}: {unit}", fontsize="medium", **LITERAL)
