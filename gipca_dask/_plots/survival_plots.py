"""Draws Kaplan–Meier curves of the samples with low and with high scores."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from gipca_dask._errors import InputError
from gipca_dask._model.components import Component, shorten
from gipca_dask._model.conclusions.survival import Survival
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import MUTED, add_key, dress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOW, _HIGH = "#0072B2", "#D55E00"
_NAMES = {2: ("low", "high"), 3: ("low", "middle", "high")}


def draw_survival(
    axes: "Axes", model: Model, component: Component, survival: Survival, groups: int, tests: pd.DataFrame
) -> None:
    """`tests` has the Cox regression of every component."""
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import PercentFormatter

    scores = component.scores(model)
    rows = np.isfinite(scores) & np.isfinite(survival.times)
    if rows.sum() < groups:
        raise InputError(f"Only {rows.sum()} samples have a time and a score on {component.key!r}.")
    times, seen = survival.times[rows], survival.events[rows] == 1
    # Equal scores stay in one group, so that the order of the samples cannot shape the curves.
    parts = (stats.rankdata(scores[rows], "min").astype(int) - 1) * groups // rows.sum()
    shades, key = LinearSegmentedColormap.from_list("scores", [_LOW, MUTED, _HIGH]), list[tuple[str, Any]]()
    for part in np.unique(parts):
        own, events, shade = times[parts == part], seen[parts == part], shades(part / (groups - 1))
        curve = stats.ecdf(stats.CensoredData.right_censored(own, ~events)).sf
        axes.step([0, *curve.quantiles], [1, *curve.probabilities], where="post", color=shade)
        axes.scatter(own[~events], curve.evaluate(own[~events]), 40, color=shade, marker="|", linewidths=1)
        name = _NAMES[groups][part] if groups in _NAMES else f"{part + 1} of {groups}"
        key.append((f"{name}: {events.sum():,} of {len(own):,}", shade))
    add_key(axes, key, "score: events")
    axes.set(xlim=(0, None), ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    test = tests[tests["component"] == component.key].iloc[0]
    verdict = "hazard ratio {hazard_ratio:.2f} per SD, p = {p_value:.1g}, FDR = {fdr:.1g}".format(**test)
    verdict = "too few events for a test" if np.isnan(test["p_value"]) else verdict
    axes.text(0.02, 0.03, verdict, transform=axes.transAxes, color=MUTED, fontsize="small")
    dress(
        axes, f"Survival by {shorten(component.label, 34)}", survival.name, "without the event (|: censored)"
    )
