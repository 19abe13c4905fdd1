"""Draws scores: against each other, and along an ordered axis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, excursions, is_series, shares_by_source, shorten
from gipca_dask._model.metadata import Column
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import INDIVIDUAL, JOINT, LITERAL, MUTED, add_key, dress
from gipca_dask._plots.groups import COLOURS, UNKNOWN, ShownColumn
from gipca_dask._plots.heat import SIGNED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_UNNUMBERED = 10
_MOST_POINTS_IN_GROUP = 300


def axis_label(model: Model, component: Component) -> str:
    """With the share of deviance: of its source, or on average over the sources that take part."""
    shares = list(shares_by_source(model)[component].values()) or [0.0]
    return f"{shorten(component.label, 34)} ({np.mean(shares):.1%}{' per source' * (len(shares) > 1)})"


def draw_groups(axes: "Axes", model: Model, component: Component, groups: ShownColumn) -> None:
    """Each group's quartiles, with whiskers to 5% and 95%, over at most a few hundred of its samples."""
    scores, random, names = component.scores(model), np.random.default_rng(0), groups.levels or []
    levels = groups.levels_among(np.isfinite(scores))
    members = {level: scores[(groups.values == level) & np.isfinite(scores)] for level in levels}
    for place, level in enumerate(levels):
        some = random.permutation(members[level])[:_MOST_POINTS_IN_GROUP]
        shade = COLOURS[level]
        spread = place + random.uniform(-0.25, 0.25, len(some))
        axes.scatter(spread, some, np.clip(1000 / len(some), 5, 18), color=shade, alpha=0.7, linewidths=0)
        # By hand, since `Axes.boxplot` makes matplotlib choose a backend.
        low, first, median, third, high = np.quantile(members[level], [0.05, 0.25, 0.5, 0.75, 0.95])
        axes.bar(place, third - first, 0.65, first, fill=False, linewidth=1).patches[0].sticky_edges.y.clear()
        axes.plot([place] * 5, [low, first, np.nan, third, high], color="black", linewidth=1)
        axes.plot([place - 0.325, place + 0.325], [median] * 2, color="black", solid_capstyle="butt")
    labels = [f"{shorten(names[level], 20)} ({len(members[level]):,})" for level in levels]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 28 else {}
    slant |= {"rotation": 90, "ha": "center", "fontsize": "small"} if len(levels) > 20 else {}
    axes.set_xticks(range(len(levels)), labels, **slant, **LITERAL)
    rest = f", the commonest {len(COLOURS)} of {len(names):,}" if len(names) > len(COLOURS) else ""
    dress(axes, "", groups.name + rest, axis_label(model, component))


def draw_scatter(
    axes: "Axes", model: Model, across: Component, up: Component | None, colour: ShownColumn | None
) -> None:
    """With no second component, the only one is drawn against the samples' order."""
    first = across.scores(model)
    if up is None:
        x, y, names = np.arange(1.0, len(first) + 1), first, ("sample, in order", axis_label(model, across))
    else:
        x, y, names = first, up.scores(model), (axis_label(model, across), axis_label(model, up))
    draw_points(axes, x, y, colour, numbered=True)
    shown = int((np.isfinite(x) & np.isfinite(y)).sum())
    dress(axes, f"Scores of {shown:,} samples", *names)


def draw_embedding(
    axes: "Axes", coordinates: np.ndarray, colour: ShownColumn | None, *, is_umap: bool
) -> None:
    x, y = coordinates[:, 0], coordinates[:, 1] if coordinates.shape[1] > 1 else np.zeros(len(coordinates))
    draw_points(axes, x, y, colour, numbered=True)
    shown, name = int(np.isfinite(x).sum()), "UMAP" if is_umap else "principal axis"
    count = f"{shown:,}" if shown == len(x) else f"{shown:,} of {len(x):,}"
    dress(axes, f"Embedding of {count} samples", f"{name} 1", f"{name} 2" * (coordinates.shape[1] > 1))
    if is_umap:  # its units mean nothing
        axes.set(xticks=[], yticks=[])


def draw_series(
    figure: Any,
    model: Model,
    components: list[Component],
    axis: Column,
    colour: ShownColumn | None,
    *,
    has_trend: bool,
) -> None:
    """Samples are joined only where neighbours are alike. Else, if it `has_trend`, medians are."""
    panels = figure.subplots(len(components), sharex=True, squeeze=False)[:, 0]
    labels = model.joint_scores.get_index("sample")
    placed = np.flatnonzero(np.isfinite(axis.values))
    order = placed[np.argsort(axis.values[placed], kind="stable")]
    x = axis.values[order]
    subjects = model._root["subject"].values if has_trend and "subject" in model._root else None
    is_joined = (
        subjects is None
        and np.all(np.diff(x) > 0)
        and any(is_series(axis.values, one.scores(model)) for one in components)
    )
    for axes, component in zip(panels, components, strict=True):
        scores = component.scores(model)
        shade = JOINT if component.owner is None else INDIVIDUAL
        if subjects is not None:
            _draw_courses(axes, subjects[order], x, scores[order])
        if is_joined:
            axes.plot(x, scores[order], color=shade if colour is None else MUTED, linewidth=1, zorder=0)
            for sample in excursions(axis.values, scores):
                point = (axis.values[sample], scores[sample])
                name = shorten(labels[sample], 20)
                axes.annotate(name, point, (6, 0), textcoords="offset points", va="center", **LITERAL)
        elif has_trend:
            trend = pd.DataFrame({"x": x, "y": scores[order]}).dropna()
            bins = trend["x"].rank(method="min") * min(20, len(trend) // 60 + 2) // (len(trend) + 1)
            trend = trend.groupby(bins).median()
            axes.plot(trend["x"], trend["y"], color="black", linewidth=1.5, zorder=3)
        draw_points(axes, axis.values, scores, colour, plain=shade, key=axes is panels[0], largest=16)
        dress(axes, axis_label(model, component), axis.name if axes is panels[-1] else "", "score")
        axes.margins(y=0.1)
        axes.ticklabel_format(axis="x", useOffset=False)


def _draw_courses(axes: "Axes", subjects: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """A line through each subject's samples, which come in the order of `x`."""
    courses = (
        pd.DataFrame({"subject": subjects, "x": x, "y": y}).dropna().groupby(["subject", "x"])["y"].mean()
    )
    for _, course in courses.groupby("subject"):
        axes.plot(course.index.get_level_values("x"), course, color=MUTED, linewidth=0.7, alpha=0.6, zorder=0)


def draw_points(
    axes: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    colour: ShownColumn | None = None,
    *,
    plain: str = JOINT,
    key: bool = True,
    largest: float = 30,
    in_grid: bool = False,
    numbered: bool = False,
) -> None:
    """Points that shrink and fade as they multiply, in random order so that no group buries another.

    Nobody tells dozens of colours apart, so many groups are also `numbered`, in the plot and in its key.
    """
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
    axes.scatter(x[unknown], y[unknown], color=UNKNOWN, **style)
    if colour.levels is None:
        _draw_on_scale(axes, x[known], y[known], colour.values[known], colour.name if key else None, style)
        return
    axes.scatter(x[known], y[known], c=colour.colours(known), **style)
    entries, levels = colour.key(drawn), colour.levels_among(drawn)
    for place, level in enumerate(levels if numbered and len(levels) > _MOST_UNNUMBERED else []):
        _number_group(axes, np.column_stack([x, y])[known[colour.values[known] == level]], place + 1)
        entries[place] = (f"{place + 1}  {entries[place][0]}", entries[place][1])
    if key:
        add_key(axes, entries, colour.name, where="beside all" if in_grid else "beside")


def _number_group(axes: "Axes", points: np.ndarray, number: int) -> None:
    """On the member nearest the median, which for a group in two islands may itself lie between them."""
    from matplotlib.patheffects import withStroke

    x, y = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    halo = [withStroke(linewidth=2, foreground="white")]
    axes.text(
        x, y, str(number), ha="center", va="center", fontsize="x-small", weight="bold", path_effects=halo
    )


def _draw_on_scale(
    axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, key: str | None, style: dict[str, Any]
) -> None:
    from matplotlib.cm import ScalarMappable

    if not len(values):
        return
    low, high = np.quantile(values, [0.01, 0.99])  # one outlier would flatten the scale
    if low == high:
        low, high = values.min(), values.max()
    if is_signed := low < 0 < high:
        high = max(-low, high)
        low, style = -high, style | {"edgecolors": MUTED, "linewidths": 0.2}  # or zeros would be invisible
    points = axes.scatter(
        x, y, c=values, cmap=SIGNED if is_signed else "viridis", vmin=low, vmax=high, **style
    )
    if key is not None:
        bar = axes.figure.colorbar(ScalarMappable(points.norm, points.cmap), ax=axes, extend="both")
        bar.set_label(shorten(key, 44), **LITERAL)
