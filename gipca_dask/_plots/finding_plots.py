"""Draws what the components mean: their sources, the metadata that they follow, and their gene sets."""

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gipca_dask._model.components import Component, components_of, shares_by_source, shorten
from gipca_dask._model.model import Model
from gipca_dask._plots.canvas import LITERAL, dress
from gipca_dask._plots.heat import SIGNED, UNSIGNED, add_scale, draw_heat, stars

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_explained_heatmap(axes: "Axes", model: Model, components: list[Component]) -> None:
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import PercentFormatter

    explained = shares_by_source(model)
    shares = np.maximum(
        [[explained[one].get(name, np.nan) for name in model.sources] for one in components], 0
    )
    texts = np.where(np.isnan(shares), "", np.char.mod("%.1f", 100 * shares)).astype(object)
    norm = PowerNorm(0.5, 0, max(np.nan_to_num(shares).max(), 1e-3))
    labels = [one.label for one in components]
    image = draw_heat(axes, shares, labels, model.sources, texts, cmap=UNSIGNED, norm=norm)
    add_scale(axes, image, "deviance explained", format=PercentFormatter(1, decimals=None))
    total = len(explained)
    notes = [f"the strongest {len(components)} of {total} components"] * (len(components) < total)
    notes += ["grey: the source takes no part"] * bool(np.isnan(shares).any())
    dress(axes, "Deviance explained, %", notes=notes)


def draw_associations(
    axes: "Axes", model: Model, table: pd.DataFrame, components: list[str], columns: list[str]
) -> None:
    """Effects among three groups or more have no sign, so they get a scale of their own."""
    table = table.drop_duplicates(["component", "column"]).assign(
        signed=lambda rows: rows["kind"] != "groups"
    )
    # Many small groups differ much by chance alone, which `explained` takes off.
    table = table.assign(effect=table["effect"].where(table["signed"], table["explained"] ** 0.5))
    effect, rates, signed = (
        table.pivot(index="component", columns="column", values=field)
        .loc[components, columns]
        .to_numpy(float)
        for field in ("effect", "fdr", "signed")
    )
    censored = set(table.loc[table["kind"] == "survival", "column"])
    columns = [f"{name} (hazard)" if name in censored else name for name in columns]
    labels, has_sign = _labels(model, components), signed > 0
    for shown, colours, least, label in (
        (has_sign, SIGNED, -1, "correlation"),
        (~has_sign, "Greens", 0, "difference among groups"),
    ):
        if shown.any():
            values, marks = np.where(shown, effect, np.nan), np.where(shown, stars(rates), "")
            image = draw_heat(axes, values, labels, columns, marks, cmap=colours, vmin=least, vmax=1)
            add_scale(axes, image, label)
    notes = ["of two groups, red means higher in the later one"] * ("two groups" in set(table["kind"]))
    dress(axes, "Components against metadata", _key(rates), notes=notes)


def draw_enrichment(
    axes: "Axes", model: Model, table: pd.DataFrame, sets: list[str], components: list[str]
) -> None:
    """Where several sources have a set, the cell shows the one that ranks first."""
    table = table.drop_duplicates(["gene_set", "component"])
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
    add_scale(axes, image, "weight in the set, minus outside")
    dress(axes, shorten(f"Enrichment: {prefix}" if prefix else "Enrichment", 40), _key(rates))


def _key(rates: np.ndarray) -> str:
    if (rates < 0.05).any():
        return "false discovery rate: * < .05, ** < .01, *** < .001"
    return "none has a false discovery rate under .05"


def _labels(model: Model, keys: list[str]) -> list[str]:
    labels = {one.key: one.label for one in components_of(model)}
    return [labels.get(key, key) for key in keys]
