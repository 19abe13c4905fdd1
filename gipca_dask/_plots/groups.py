"""How the groups of a metadata column are coloured and ordered, in the figures and in the report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._model.group_order import group_ranks
from gipca_dask._model.metadata import PALETTE, Column, as_column

# Each further colour is the one farthest, in CIELAB, from white, the two greys and all before it.
COLOURS = (
    *PALETTE,
    *("#33EE55", "#FF0066", "#663300", "#7777FF", "#FF66FF", "#005555", "#BB7755", "#9900BB"),
    *("#AA1122", "#55AA11", "#BBAAFF", "#333355", "#FF00AA", "#334411", "#66EE99", "#775555"),
    *("#FF3333", "#00DDEE", "#FF7777", "#0033CC", "#99DD00", "#667755", "#FFAA66", "#FF99FF"),
    *("#996600", "#AADD66", "#BBAA88", "#7766BB", "#3399FF", "#008899", "#BBDDAA", "#DD4488"),
)
UNKNOWN, OTHER = "#CDD2D8", "#8A929C"


@dataclass(frozen=True)
class ShownColumn(Column):
    order: list[int] = field(default_factory=list)  # the levels that have a colour, as they are listed

    def colours(self, rows: np.ndarray) -> np.ndarray:
        """RGBA, for these samples' groups."""
        from matplotlib.colors import to_rgba_array

        codes = np.nan_to_num(np.minimum(self.values[rows], len(COLOURS)), nan=-1).astype(int)
        return to_rgba_array([*COLOURS, OTHER, UNKNOWN])[codes]

    def levels_among(self, rows: np.ndarray) -> list[int]:
        present = set(np.unique(self.values[rows]))
        return [level for level in self.order if level in present]

    def key(self, rows: np.ndarray) -> list[tuple[str, Any]]:
        """The labels and colours of the groups among these samples."""
        names = self.levels or []
        entries = [(names[level], COLOURS[level]) for level in self.levels_among(rows)]
        if len(names) > len(COLOURS):
            entries.append((f"{len(names) - len(COLOURS):,} more", OTHER))
        return entries + [("unknown", UNKNOWN)] * bool(np.isnan(self.values[rows]).any())


def shown_column(series: pd.Series) -> ShownColumn:
    """Categories that are not in alphabetical order were put so on purpose, and keep that order."""
    column = as_column(series)
    if series.dtype == "category" and not series.cat.categories.astype(str).is_monotonic_increasing:
        series = series.cat.as_ordered()
    order = np.argsort(group_ranks((column.levels or [])[: len(COLOURS)], series)).tolist()
    return ShownColumn(column.name, column.values, column.levels, order)
