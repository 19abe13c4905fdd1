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
_KEY_ROWS = 16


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


def dress(axes: "Axes", title: str = "", x: str = "", y: str = "", *, notes: Sequence[str] = ()) -> None:
    """Each of the `notes` gets a line under the label `x`."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(title, loc="left", fontweight="bold", fontsize="medium", **LITERAL)
    axes.set_xlabel("\n".join(filter(None, [shorten(x, 70), *notes])), **LITERAL)
    axes.set_ylabel(shorten(y, 44), **LITERAL)


def name_rows(axes: "Axes", names: Sequence[object]) -> None:
    """Label the rows at 0, 1, ... from the top down."""
    axes.set_yticks(range(len(names)), [shorten(name, _LONGEST_LABEL) for name in names], **LITERAL)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def key_width(entries: Sequence[tuple[str, Any]]) -> float:
    """In inches."""
    longest = min(max((len(label) for label, _ in entries), default=0), _LONGEST_LABEL)
    return 1.4 if len(entries) <= _KEY_ROWS else _key_columns(entries) * (0.6 + 0.065 * longest)


def _key_columns(entries: Sequence[object]) -> int:
    return 1 if len(entries) <= 1.5 * _KEY_ROWS else 2


def add_key(
    axes: "Axes", entries: Sequence[tuple[str, Any]], title: str = "", *, where: str = "beside"
) -> None:
    """A legend of (label, colour) pairs: "beside" or "below" the axes, or "beside all" the panels."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    marks = [Line2D([], [], marker="o", linestyle="", color=colour) for _, colour in entries]
    holder: Any = axes
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": _key_columns(entries)}
    if where == "beside all":  # or a long key would squash the rows
        holder, place = axes.figure, place | {"loc": "outside right upper", "bbox_to_anchor": None}
    elif where == "below":
        drop = 18 + 12 * axes.get_xlabel().count("\n")
        under_label = offset_copy(axes.transAxes, holder.figure.figure, y=-drop, units="points")
        place |= {"bbox_to_anchor": (0, 0), "bbox_transform": under_label, "ncols": 3, "fontsize": "small"}
    if len(entries) > _KEY_ROWS:
        place |= {"fontsize": "small", "labelspacing": 0.25, "columnspacing": 0.6}
    legend = holder.legend(
        marks,
        ["-"] * len(marks),  # the labels are set afterwards, since a leading underscore would hide one
        **place,
        frameon=False,
        alignment="left",
        handletextpad=0.2,
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=shorten(label, 34 if where == "below" else _LONGEST_LABEL), **LITERAL)
    legend.set_title(shorten(title, _LONGEST_LABEL))
    legend.get_title().set(**LITERAL)


def say_instead(axes: "Axes", title: str, message: str) -> None:
    """Fill a panel that has nothing to draw with the reason."""
    dress(axes, title)
    axes.set_axis_off()
    axes.text(0.5, 0.5, message, ha="center", va="center", color=MUTED, wrap=True, **LITERAL)
