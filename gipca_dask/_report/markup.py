"""HTML in which every plain string is text, and the wording of numbers."""

import json
from collections.abc import Iterable, Sequence
from html import escape

from gipca_dask._model.components import shorten

LONGEST_LABEL = 160


class Markup(str):
    """A string that is already HTML."""


Content = str | Iterable["Content"]


def render(content: Content) -> Markup:
    if isinstance(content, Markup):
        return content
    return Markup(escape(content) if isinstance(content, str) else "".join(map(render, content)))


def tag(element: str, *children: Content, **attributes: object) -> Markup:
    """`class_` gives the attribute class, and `data_x` gives data-x."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    return Markup(f"<{element}{written}>{render(children)}</{element}>")


def named(label: object) -> Markup:
    """A user's label within a sentence, isolated so that its writing direction cannot reorder the rest."""
    return tag("bdi", shorten(label, LONGEST_LABEL))


def note(text: Content) -> Markup:
    return tag("p", text, class_="note")


def table_of(header: Sequence[Content], rows: Sequence[Content], style: str) -> Markup:
    head = tag("thead", tag("tr", [tag("th", cell, scope="col") for cell in header]))
    body = tag("tbody", [tag("tr", row) for row in rows])
    return tag("div", tag("table", head, body, class_=style), class_="scroll")


def table_row(heading: Content, *cells: Content) -> Content:
    return [tag("th", heading, scope="row"), [tag("td", cell) for cell in cells]]


def embedded_json(data: object) -> Markup:
    """JSON that cannot end, or otherwise disturb, the script element that holds it."""
    text = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return Markup(text.replace("<", "\\u003c"))


def listing(items: Sequence[Content], most: int = 6) -> list[Content]:
    """As in "a, b and c", or "a, b and 9 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    separators = ["", *[", "] * (len(items) - 2), " and "]
    return [[separator, item] for separator, item in zip(separators, items, strict=False)]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    if share < 0.0005:
        return "0%"
    return f"{share:.0%}" if 0.095 <= share < 0.99 or share >= 0.9995 else f"{share:.1%}"
