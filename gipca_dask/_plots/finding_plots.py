"""Draws what the components mean: their sources, the metadata that they follow, and their gene sets."""

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, components_of, shorten
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import LITERAL, dress
from gipca_dask._plots.heat import SIGNED, UNSIGNED, add_scale, draw_heat, stars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS = "false discovery rate: * < .05, ** < .01, *** < .001"


def draw_explained_heatmap(axes: "Axes", model: Model, components: list[Component]) -> None:
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import PercentFormatter

    explained, owners = np.maximum(model.explained.values, 0), np.array(model.sources, dtype=object)
    shares = np.array(
        [
            np.where((owners == one.owner) | (not one.owner), explained[:, one.place(model)], np.nan)
            for one in components
        ]
    )
    texts = np.where(np.isnan(shares), "", np.char.mod("%.1f", 100 * shares)).astype(object)
    is_apart = ~model.sharing.values if model.format_version > 1 else np.zeros(explained.shape, bool)
    for row, one in enumerate(components):
        if one.owner is None:
            apart = is_apart[:, one.position]
            texts[row, apart] = "(" + texts[row, apart] + ")"
    norm = PowerNorm(0.5, 0, max(np.nanmax(explained), 1e-3))
    labels = [one.label for one in components]
    image = draw_heat(axes, shares, labels, model.sources, texts, cmap=UNSIGNED, norm=norm)
    add_scale(axes, image, "deviance explained", format=PercentFormatter(1, decimals=None))
    total, has_brackets = len(components_of(model)), any("(" in text for text in texts.ravel())
    notes = [f"the strongest {len(components)} of {total} components"] * (len(components) < total)
    notes += ["in brackets: the source does not take part"] * has_brackets
    dress(axes, "Deviance explained, %", "")
    axes.set_xlabel("\n".join(notes))


def draw_associations(
    axes: "Axes", model: Model, table: pd.DataFrame, components: list[str], columns: list[str]
) -> None:
    """Effects among three groups or more have no sign, so they get a scale of their own."""
    table = table.drop_duplicates(["component", "column"])
    effect, rates, signed = (
        table.pivot(index="component", columns="column", values=field)
        .loc[components, columns]
        .to_numpy(float)
        for field in ("effect", "fdr", "signed")
    )
    labels, has_sign = _labels(model, components), signed > 0
    for shown, colours, least, label in (
        (has_sign, SIGNED, -1, "rank correlation"),
        (~has_sign, "Greens", 0, "correlation ratio, among groups"),
    ):
        if shown.any():
            values, marks = np.where(shown, effect, np.nan), np.where(shown, stars(rates), "")
            image = draw_heat(axes, values, labels, columns, marks, cmap=colours, vmin=least, vmax=1)
            add_scale(axes, image, label)
    dress(axes, "Components against metadata", _STARS)


def draw_enrichment(
    axes: "Axes", model: Model, table: pd.DataFrame, sets: list[str], components: list[str]
) -> None:
    """Where several sources have a set, the cell shows the one with the smallest p-value."""
    table = table.sort_values("p_value").drop_duplicates(["gene_set", "component"])
    effect, rates = (
        table.pivot(index="gene_set", columns="component", values=field).loc[sets, components].to_numpy(float)
        for field in ("effect", "fdr")
    )
    reach, labels = np.nanmax(np.abs(effect)) or 1, _labels(model, components)
    image = draw_heat(axes, effect, sets, labels, stars(rates), cmap=SIGNED, vmin=-reach, vmax=reach)
    # A collection's own prefix, such as HALLMARK_, would take the room of what tells its sets apart.
    prefix = os.path.commonprefix(sets).rpartition("_")[0] if len(sets) > 1 else ""
    names = [shorten(name[len(prefix) + 1 :] if prefix else name, 42) for name in sets]
    axes.set_yticks(range(len(sets)), names, fontsize="small", **LITERAL)
    add_scale(axes, image, "mean weight, less that of other features")
    dress(axes, shorten(f"Enrichment: {prefix}" if prefix else "Enrichment", 40), _STARS)


def _labels(model: Model, keys: list[str]) -> list[str]:
    labels = {one.key: one.label for one in components_of(model)}
    return [labels.get(key, key) for key in keys]
