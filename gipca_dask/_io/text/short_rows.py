"""Rows that are short since the delimiters of their last, empty cells were trimmed away."""

import warnings
from collections.abc import Callable, Iterator

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.read_options import WHITESPACE
from gipca_dask._io.text.cells import CELLS_JUDGED, clean_id, is_blank, is_comment, split, usual_width
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import is_number

# One short row is as likely a damaged one.
_LEAST_TRIMMED = 2


def can_be_trimmed(delimiter: str) -> bool:
    """Between spaces, a gap could be anywhere in the row."""
    return delimiter not in (WHITESPACE, " ")


def _holds_values(row: list[str]) -> bool:
    return any(cell.strip() and is_number(cell) for cell in row[1:CELLS_JUDGED])


def filled_out(rows: list[list[str]]) -> list[list[str]]:
    """A table's first rows, with the short ones below its header made as wide as the widest."""
    widths = [len(row) for row in rows]
    width, usual = max(widths), usual_width(rows)
    top = widths.index(width)
    if _holds_values(rows[top]):  # R's header is one cell short
        above = max(
            (at for at in range(top) if len(rows[at]) > 1 and not _holds_values(rows[at])), default=top
        )
        top = above if widths[above] == width - 1 != usual else top
    below = widths[top + 1 :]
    # A title with many commas, or a cell that lacks its quotes, is wider than a table of one width.
    is_table = rows[widths.index(width)][-1].strip() and (widths.count(width) > 1 or len(set(below)) > 2)
    is_header = usual not in widths[:top]
    if not (is_table and is_header) or sum(1 < cells < width for cells in below) < _LEAST_TRIMMED:
        return rows
    return rows[: top + 1] + [row + [""] * (width - len(row)) for row in rows[top + 1 :]]


def with_gaps_restored(
    body: Iterator[Line],
    delimiter: str,
    width: int,
    check: Callable[[Line], object],
    is_unwanted: Callable[[str], bool],
    where: object,
) -> Iterator[Line]:
    """The lines at their full width. `check` raises for a line of another, as it does here for a lone one."""
    first: tuple[int, InputError] | None = None
    short = with_values = 0
    for line in body:
        marks = "".join(line.text.split('"')[::2]).count(delimiter)  # those outside quotes
        if marks < width - 1 and line.ended and not is_blank(line.text) and not is_comment(line.text):
            cells = split(line.text, delimiter)
            if len(cells) < width and not is_unwanted(clean_id(cells[0])):
                try:
                    check(line)
                except InputError as error:
                    first = first or (line.number, error)
                    short, with_values = short + 1, with_values + (len(cells) > 1)
                    line = line._replace(text=line.text + delimiter * (width - len(cells)))
        yield line
    if first is None:
        return
    if with_values < _LEAST_TRIMMED:
        raise first[1]
    warnings.warn(
        f"{where} has {short:,} rows with fewer cells than its {width:,} columns, from line {first[0]} on. "
        "Their last values are read as missing, which is right if trailing delimiters were trimmed. If "
        "cells are absent elsewhere in those rows, their values are in the wrong columns",
        GipcaWarning,
        stacklevel=2,
    )
