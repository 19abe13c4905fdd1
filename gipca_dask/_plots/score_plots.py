"""Draws scores: against each other, and along an ordered axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, excursions, shorten
from gipca_dask._model.metadata import PALETTE, Column
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import INDIVIDUAL, JOINT, LITERAL, MUTED, add_key, dress

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_UNKNOWN, _OTHER = "#CDD2D8", "#8A929C"
_MOST_JOINED_POINTS = 2000


def draw_scatter(
    figure: Any, model: Model, across: Component, up: Component | None, colour: Column | None
) -> None:
    """With no second component, the only one is drawn against the samples' order."""
    axes = figure.subplots()
    first = across.scores(model)
    if up is None:
        x, y, names = np.arange(1.0, len(first) + 1), first, ("sample, in order", across.label)
    else:
        x, y, names = first, up.scores(model), (across.label, up.label)
    draw_points(axes, x, y, colour)
    shown = int((np.isfinite(x) & np.isfinite(y)).sum())
    dress(axes, f"Scores of {shown:,} samples", *names)


def draw_series(
    figure: Any, model: Model, components: list[Component], axis: Column, colour: Column | None
) -> None:
    panels = figure.subplots(len(components), sharex=True, squeeze=False)[:, 0]
    labels = model.joint_scores.get_index("sample")
    placed = np.flatnonzero(np.isfinite(axis.values))
    order = placed[np.argsort(axis.values[placed], kind="stable")]
    x = axis.values[order]
    is_series = len(x) <= _MOST_JOINED_POINTS and bool(np.all(np.diff(x) > 0))
    for axes, component in zip(panels, components, strict=True):
        scores = component.scores(model)
        shade = JOINT if component.owner is None else INDIVIDUAL
        if is_series:
            axes.plot(x, scores[order], color=shade if colour is None else MUTED, linewidth=1, zorder=0)
            for sample in excursions(axis.values, scores):
                point = (axis.values[sample], scores[sample])
                name = shorten(labels[sample], 20)
                axes.annotate(name, point, (6, 0), textcoords="offset points", va="center", **LITERAL)
        else:
            trend = pd.DataFrame({"x": x, "y": scores[order]}).dropna()
            bins = trend["x"].rank(method="min") * min(50, len(trend) // 10) // (len(trend) + 1)
            trend = trend.groupby(bins).median()
            axes.plot(trend["x"], trend["y"], color="black", linewidth=1.5, zorder=3)
        draw_points(axes, axis.values, scores, colour, plain=shade, key=axes is panels[0], largest=16)
        dress(axes, shorten(component.label, 70), axis.name if axes is panels[-1] else "", "score")
        axes.margins(y=0.1)
        axes.ticklabel_format(axis="x", useOffset=False)


def draw_points(
    axes: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    colour: Column | None = None,
    *,
    plain: str = JOINT,
    key: bool = True,
    largest: float = 30,
) -> None:
    """Points that shrink and fade as they multiply, in random order so that no group buries another."""
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(x) & np.isfinite(y)))
    crowd = max(len(drawn), 1)
    style: dict[str, Any] = {
        "s": np.clip(450 / crowd**0.5, 1.5, largest),
        "alpha": np.clip(60 / crowd**0.5, 0.3, 0.9),
        "linewidths": 0,
        "rasterized": crowd > 5000,
    }
    if colour is None:
        axes.scatter(x[drawn], y[drawn], color=plain, **style)
        return
    is_known = np.isfinite(colour.values[drawn])
    unknown, known = drawn[~is_known], drawn[is_known]
    axes.scatter(x[unknown], y[unknown], color=_UNKNOWN, **style)
    if colour.levels is None:
        _draw_on_scale(axes, x[known], y[known], colour.values[known], colour.name if key else None, style)
        return
    from matplotlib.colors import to_rgba_array

    groups = np.minimum(colour.values[known].astype(int), len(PALETTE))
    axes.scatter(x[known], y[known], c=to_rgba_array([*PALETTE, _OTHER])[groups], **style)
    entries = sorted(zip(colour.levels, PALETTE, strict=False))
    if len(colour.levels) > len(PALETTE):
        entries.append((f"{len(colour.levels) - len(PALETTE):,} more", _OTHER))
    if len(unknown):
        entries.append(("unknown", _UNKNOWN))
    if key:
        add_key(axes, entries, colour.name)


def _draw_on_scale(
    axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, key: str | None, style: dict[str, Any]
) -> None:
    from matplotlib.cm import ScalarMappable

    if not len(values):
        return
    low, high = np.quantile(values, [0.01, 0.99])  # one outlier would flatten the scale
    if low == high:
        low, high = values.min(), values.max()
    points = axes.scatter(x, y, c=values, cmap="viridis", vmin=low, vmax=high, **style)
    if key is not None:
        bar = axes.figure.colorbar(ScalarMappable(points.norm, points.cmap), ax=axes, extend="both")
        bar.set_label(shorten(key, 44), **LITERAL)
