"""Figures and text for the plots, made without pyplot so that no global state changes."""

from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import TYPE_CHECKING, Any

from gipca_dask._errors import InputError, import_extra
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


def new_axes(into: "FigureBase | None", axes: "Axes | None", width: float, height: float) -> Any:
    """The caller's axes, else the only ones of a figure from `new_figure`."""
    if axes is not None and into is not None:
        raise InputError("Give ax= or figure=, not both.")
    return new_figure(into, width, height).subplots() if axes is None else axes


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


def add_key(
    axes: "Axes", entries: Sequence[tuple[str, str]], title: str = "", *, beside_all: bool = False
) -> None:
    """A legend of (label, colour) pairs to the right of the axes, or of all the panels of their figure."""
    from matplotlib.lines import Line2D

    marks = [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries]
    holder: Any
    place: dict[str, Any]
    if beside_all:  # or a long key would squash the rows
        holder, place = axes.figure, {"loc": "outside right upper"}
    else:
        holder, place = axes, {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = holder.legend(
        marks,
        ["-"] * len(marks),  # the labels are set afterwards, since a leading underscore would hide one
        **place,
        frameon=False,
        alignment="left",
        handletextpad=0.2,
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=shorten(label, _LONGEST_LABEL), **LITERAL)
    legend.set_title(shorten(title, _LONGEST_LABEL))
    legend.get_title().set(**LITERAL)


def say_instead(axes: "Axes", title: str, message: str) -> None:
    """Fill a panel that has nothing to draw with the reason."""
    dress(axes, title)
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", va="center", color=MUTED, wrap=True, **LITERAL)
