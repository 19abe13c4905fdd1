"""Which cells of a gene set's row are its name, and which its members."""

import re
import warnings
from collections.abc import Container

import numpy as np

from gipca_dask._errors import GipcaWarning
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.readers.side_tables import Rows
from gipca_dask._sources.tables.name_tables import count_known

_CHANCE = 1e-3  # that a column of members has no feature, below which it is not one
_COLUMNS_JUDGED = (8, 50)  # the fewest and the most
_NO_NAME = re.compile(r"|na|\d+|\w+://.*", re.IGNORECASE)


def names_and_members(rows: Rows, known: Container[str]) -> list[tuple[str, list[str]]]:
    """GMT has a name, a description and the members. A spreadsheet may have added columns, or moved them."""
    rows = [row[: max(at + 1 for at, cell in enumerate(row) if cell)] for row in rows if any(row)]
    while rows and not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    # The second cells are descriptions, unless they are features about as often as the third are.
    seconds = [row[1] for row in rows if len(row) > 1 and row[1] not in row[0]]
    start = 1 if 4 * count_known(seconds, known) > count_known(_column(rows, 2), known) else 2
    shortest = min((len(row) for row in rows if len(row) > 2), default=0)
    judged = range(int(np.clip(shortest, *_COLUMNS_JUDGED)))
    shares = [count_known(cells, known) / len(cells) for at in judged if (cells := _column(rows, at))]
    usual = min(0.95, float(np.median(shares[2:] or [0])))

    def has_no_members(at: int) -> bool:
        cells = _column(rows, at)
        unlikely = (1 - usual) ** len(set(cells)) < _CHANCE or (
            usual > 0.5 and 2 * len(set(cells)) <= len(cells)
        )
        return len(cells) > 2 and unlikely and not count_known(cells, known)

    while start > 1 and has_no_members(start):
        start += 1
    trailing = 0
    while has_no_members(-1 - trailing):
        trailing += 1
    labels = [*range(start), *range(-1, -1 - trailing, -1)]
    # A set may be named after a gene. But if the rows end in labels, genes at their start are members.
    if start == 1 and trailing and 2 * shares[0] > usual:
        start, labels = 0, labels[1:]
    name = _name_column(rows, labels, warn=bool(usual))
    return [(row[name], row[start : len(row) - trailing]) for row in rows if len(row) > start + trailing]


def _column(rows: Rows, at: int) -> list[str]:
    """Less the rows that are too short for a set, such as a title."""
    return [row[at] for row in rows if len(row) > max(1, at, -1 - at)]


def _name_column(rows: Rows, labels: list[int], *, warn: bool) -> int:
    """The first of the `labels` whose cells could be names."""
    columns = {at: _column(rows, at) for at in labels}
    possible = [
        at
        for at, cells in columns.items()
        if 2 * sum(bool(_NO_NAME.fullmatch(cell)) for cell in cells) < len(cells) < 2 * len(set(cells))
    ]
    is_gmt = max(labels) < 2 and labels[0] == 0
    # Numbers and repeats in the first of two columns are left as they stand: they may be ids, or a mistake.
    keeps_first = is_gmt and not any("://" in cell for cell in columns[0]) and all(columns[0])
    name = 0 if keeps_first else next(iter(possible), labels[0])
    if warn and (name or (not is_gmt and len(possible) > 1)):
        warnings.warn(
            "The gene sets' rows are not just a name, a description and the members, in that order. Their "
            f"names are taken to be {examples(columns[name])}. If those are not, put the names first.",
            GipcaWarning,
            stacklevel=7,
        )
    return name
