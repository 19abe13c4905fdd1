"""Tables drawn as colours."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gipca_dask._model.components import shorten
from gipca_dask._plots.canvas import ABSENT, LITERAL, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIGNED, UNSIGNED = "RdBu_r", "Blues"


def draw_heat(
    axes: "Axes",
    values: np.ndarray,
    rows: Sequence[object],
    columns: Sequence[object] | None,
    texts: np.ndarray | None = None,
    **scale: Any,
) -> Any:
    """NaN is grey. `texts` go into the cells, and `scale` to `imshow`, whose image is returned."""
    axes.set_facecolor(ABSENT)
    image = axes.imshow(values, aspect="auto", interpolation="nearest", **scale)
    name_rows(axes, rows)
    names = [shorten(name, 28) for name in columns or []]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(names)), names, **slant, **LITERAL)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    for row, column in np.argwhere(texts != "") if texts is not None else ():
        is_dark = np.isfinite(values[row, column]) and np.mean(image.to_rgba(values[row, column])[:3]) < 0.5
        style: dict[str, Any] = {"color": "white" if is_dark else "black", "ha": "center", "va": "center"}
        axes.text(column, row, np.asarray(texts)[row, column], fontsize="small", **style)
    return image


def pick(table: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some rows and columns of a lazy table. Selecting in stored order keeps Dask from shuffling chunks."""
    part = np.asarray(table.isel(feature=np.sort(columns)).isel(sample=np.sort(rows)).values, dtype=float)
    return part[np.ix_(np.argsort(np.argsort(rows)), np.argsort(np.argsort(columns)))]


def add_scale(axes: "Axes", image: Any, label: str, **options: Any) -> None:
    bar = axes.figure.colorbar(image, ax=axes, shrink=0.7, **options)
    bar.set_label(label, **LITERAL)
    bar.ax.spines[:].set_visible(False)


def stars(rates: np.ndarray) -> np.ndarray:
    """For false discovery rates."""
    return np.select([rates < 0.001, rates < 0.01, rates < 0.05], ["***", "**", "*"], "")
