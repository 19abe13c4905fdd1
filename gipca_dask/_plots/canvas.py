"""Figures and text for the plots, made without pyplot so that no global state changes."""

from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import TYPE_CHECKING, Any

from gipca_dask._errors import import_extra
from gipca_dask._model.components import shorten
from gipca_dask._model.metadata import PALETTE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

JOINT, INDIVIDUAL = PALETTE[:2]
ABSENT = "#D9DDE2"
MUTED = "#5B6470"
# Users' labels are never formulas, whatever dollar signs they hold.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 28


def new_figure(into: "FigureBase | None", width: float, height: float) -> Any:
    """The caller's figure or subfigure, else a new figure of this size in inches."""
    if into is not None:
        return into
    figure = import_extra("matplotlib.figure", "plot", "Plotting").Figure(
        figsize=(width, height), layout="constrained"
    )
    figure._repr_png_ = partial(_png, figure)  # notebooks otherwise show figures only once pyplot has run
    return figure


def _png(figure: "Figure") -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def dress(axes: "Axes", title: str = "", x: str = "", y: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", fontweight="bold", fontsize="medium", **LITERAL)
    axes.set_xlabel(shorten(x, 70), **LITERAL)
    axes.set_ylabel(shorten(y, 44), **LITERAL)


def name_rows(axes: "Axes", names: Sequence[object]) -> None:
    """Label the rows at 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [shorten(name, _LONGEST_LABEL) for name in names], **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def add_key(axes: "Axes", entries: Sequence[tuple[str, str]], title: str = "") -> None:
    """A legend of (label, colour) pairs to the right of the axes."""
    from matplotlib.lines import Line2D

    marks = [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries]
    legend = axes.legend(
        marks,
        ["-"] * len(marks),  # the labels are set afterwards, since a leading underscore would hide one
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        alignment="left",
        handletextpad=0.2,
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=shorten(label, _LONGEST_LABEL), **LITERAL)
    legend.set_title(shorten(title, _LONGEST_LABEL))
    legend.get_title().set(**LITERAL)


def say_instead(figure: Any, title: str, message: str) -> None:
    """Fill a figure that has nothing to draw with the reason."""
    axes = figure.subplots()
    dress(axes, title)
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", va="center", color=MUTED, wrap=True, **LITERAL)
