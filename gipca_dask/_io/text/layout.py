"""Finding a table's delimiter and header from its first lines, and splitting its rows accordingly."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.read_options import WHITESPACE, ReadOptions
from gipca_dask._io.text.assembly import RowFilter
from gipca_dask._io.text.cells import (
    CELLS_JUDGED,
    clean_id,
    find_delimiter,
    has_decimal_commas,
    is_blank,
    is_comment,
    name_pattern,
    numeric_share,
    records,
    split,
    usual_width,
)
from gipca_dask._io.text.columns import Columns, Head, assign_columns, refusal
from gipca_dask._io.text.known_layouts import PLAIN, TOTALS, KnownLayout, by_opening, matcher
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import is_number, to_number
from gipca_dask._io.text.short_rows import can_be_trimmed, filled_out, with_gaps_restored

_HEAD_LINES = 120
_HEAD_CHARACTERS = 2**21
_OPENING_LINES = 3


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int  # cells in each row
    columns: Columns
    options: ReadOptions  # with what the format itself settles


def find_layout(
    lines: Iterator[Line], options: ReadOptions, where: object, *, mixed: bool = False
) -> tuple[Layout, Iterator[Line]]:
    """The layout, and the lines below the header. A `mixed` table may have columns of text."""
    lines = (line for line in lines if line.number > (options.skip_lines or 0))
    known = None
    if options.recognises_layouts and not mixed:
        known, lines = _recognise_opening(lines, options, where)
        if known is not None and known.unwrap is not None:
            lines, options = known.unwrap(lines, options, where)
    rest = records(lines, where)
    head = _take_head(rest)
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', head[0].text)):
        delimiter, head = delimiter or declared[1], head[1:]
    content = [line for line in head if not is_comment(line.text) and not is_blank(line.text)]
    if not content:
        raise InputError(f"{where} is empty")
    if any(max(map(line.text.count, "\t;,| ")) > limits.MAX_COLUMNS for line in content):
        raise InputError(f"{where} has more columns than the limit of {limits.MAX_COLUMNS:,}")
    delimiter = delimiter or _likely_delimiter([line.text for line in content], options, mixed)
    rows = {line.number: split(line.text, delimiter) for line in content}
    if restores_gaps := options.rules > 2 and can_be_trimmed(delimiter):
        rows = dict(zip(rows, filled_out(list(rows.values())), strict=True))
    width = usual_width(list(rows.values()))
    comments = {line.number: split(line.text, delimiter) for line in head if is_comment(line.text)}
    header_line, names = _find_header(rows, comments, width, options, where, mixed)
    body = [row for number, row in rows.items() if number > header_line and len(row) == width]
    body = _data_rows(body, known or PLAIN, options, mixed)
    names = None if names is None else _column_names(names, options)
    first_rows = Head(where, width, names, lambda column: [row[column].strip() for row in body], mixed)
    layout = Layout(delimiter, width, assign_columns(first_rows, options, known), options)
    below: Iterator[Line] = chain((line for line in head if line.number > header_line), rest)
    if restores_gaps:
        check, unwanted = partial(cells_of, layout=layout), RowFilter(layout.columns.layout, options)
        below = with_gaps_restored(below, delimiter, width, check, unwanted.rejects, where)
    return layout, below


def _likely_delimiter(texts: list[str], options: ReadOptions, mixed: bool) -> str:
    """Rows of one width can mislead: a decimal comma gives them, and so can the spaces in a description."""
    found = find_delimiter(texts, mixed=mixed)
    if options.rules < 3 or found == "\t":
        return found
    if found == ",":
        others = ("\t", ";", "|", WHITESPACE)
        if other := next((mark for mark in others if has_decimal_commas(texts, mark)), None):
            return other
    in_header = [] if can_be_trimmed(found) else [mark for mark in ";," if mark in texts[0]]
    for mark in ("\t", *in_header):
        rows = [split(text, mark) for text in texts]
        if filled_out(rows) != rows and numeric_share(texts, found) < 0.5:
            return mark
    return found


def _column_names(cells: list[str], options: ReadOptions) -> list[str]:
    """deepTools, and Python's repr, put every name in single quotes."""
    names = [cell.strip() for cell in cells]
    quoted = [re.fullmatch(r"#?'(.*)'|", name) for name in names]
    if options.rules > 2 and all(quoted):
        return [match[1] or "" for match in quoted if match]
    return [clean_id(name) for name in names]


def _recognise_opening(
    lines: Iterator[Line], options: ReadOptions, where: object
) -> tuple[KnownLayout | None, Iterator[Line]]:
    seen: list[Line] = []
    opening: list[str] = []
    for line in lines:
        seen.append(line)
        opening += [] if is_blank(line.text) else [line.text[:500]]
        if len(opening) == _OPENING_LINES or len(seen) == _HEAD_LINES:
            break
    known = by_opening("\n".join(opening), options.rules)
    if known is not None and known.refusal:
        raise refusal(known, where)
    return known, chain(seen, lines)


def _data_rows(
    rows: list[list[str]], known: KnownLayout, options: ReadOptions, mixed: bool
) -> list[list[str]]:
    """The rows by which to judge the columns: a last row called Total does not make the years text."""
    unwanted = RowFilter(known, options)
    is_total = matcher(TOTALS if options.recognises_layouts and not mixed else "")
    leading = ([clean_id(cell) for cell in row[:2]] for row in rows)
    odd = [any(unwanted.rejects(cell) or is_total(cell) for cell in cells) for cells in leading]
    return [row for row, is_odd in zip(rows, odd, strict=True) if not is_odd] or rows


def _take_head(lines: Iterator[Line]) -> list[Line]:
    head: list[Line] = []
    content = characters = 0
    for line in lines:
        head.append(line)
        content += not is_comment(line.text) and not is_blank(line.text)
        characters += len(line.text)
        if content >= _HEAD_LINES or (content >= 5 and characters > _HEAD_CHARACTERS):
            break
        if characters > limits.MAX_LINE_CHARACTERS or len(head) > 2 * limits.MAX_LINES_WITHOUT_DATA:
            break
    return head


def _find_header(
    rows: dict[int, list[str]],
    comments: dict[int, list[str]],
    width: int,
    options: ReadOptions,
    where: object,
    mixed: bool,
) -> tuple[int, list[str] | None]:
    """The number of the last line above the data, and the names of the columns."""
    full = [number for number, row in rows.items() if len(row) == width]
    while len(full) > 2 and options.header is not False and _is_padded_title(rows[full[0]], rows[full[1]]):
        full.pop(0)
    first, later = rows[full[0]], [rows[number] for number in full[1:]]
    if options.header is False:
        return full[0] - 1, None
    if first[0].strip() and _is_like_data(first, later):
        above = {**comments, **rows}
        number = max((number for number in above if number < full[0]), default=0)
        names = above.get(number, [])
        if number in comments:
            names = [names[0].lstrip("# "), *names[1:]]
            names = names[1:] if len(names) > width and not names[0] else names
        unpadded = _without_blank_end(names)
        if number in comments and len(names) == width and len(unpadded) > 1:
            return number, names
        if number in rows and len(names) == width - 1:
            _check_not_short(rows, number, options, where)
            trailing_delimiter = width > 2 and not any(row[-1].strip() for row in [first, *later])
            return number, [*names, ""] if trailing_delimiter else ["", *names]  # R leaves out the corner
        if number in rows and len(names) > width == len(unpadded):
            return number, unpadded
        if options.header is None and not mixed and not _is_numeric_header(first, later, full[0], where):
            if number in rows and len(unpadded) > 1 and not any(map(is_number, unpadded[1:])):
                raise InputError(
                    f"{where}: the header in line {number} has {len(names):,} cells, and the rows have "
                    f"{width:,}. If that line is a title, set skip_lines="
                )
            return full[0] - 1, None
    return full[0], first


def _check_not_short(rows: dict[int, list[str]], number: int, options: ReadOptions, where: object) -> None:
    """R's header is one cell short. So is a first row that lost its last cell, but it has names above it."""
    above, row = rows.get(number - 1, []), rows[number]
    named_above = len(above) == len(row) > 2 and all(cell.strip() and not is_number(cell) for cell in above)
    if options.rules > 2 and named_above and all(map(is_number, row[1:])) and not is_number(row[0]):
        raise InputError(
            f"{where}, line {number}: the row is one cell short. If its last value is missing, write NA; "
            f"if it is the header, set skip_lines={number - 1}"
        )


def _without_blank_end(cells: list[str]) -> list[str]:
    return cells[: max((column + 1 for column, cell in enumerate(cells) if cell.strip()), default=0)]


def _is_padded_title(row: list[str], below: list[str]) -> bool:
    """A spreadsheet pads a title with empty cells, to the width of the table."""
    filled = len(_without_blank_end(row))
    if filled == 1:
        return len(_without_blank_end(below)) > 1 or len(row) > 2
    judged = _without_blank_end(below)[1:CELLS_JUDGED]
    named_below = 2 * sum(map(is_number, judged)) < len(judged)
    return named_below and 2 * filled <= len(_without_blank_end(below))


def _is_like_data(row: list[str], later: list[list[str]]) -> bool:
    columns = range(min(1, len(row) - 1), min(len(row), CELLS_JUDGED))
    numeric = [
        column
        for column in columns
        if all(is_number(other[column]) for other in later) and any(other[column].strip() for other in later)
    ]
    if numeric or not later:
        judged = numeric or list(columns)
        return 2 * sum(is_number(row[column]) for column in judged) > len(judged)
    return any(row[column] == other[column] for other in later for column in columns)


def _is_numeric_header(first: list[str], later: list[list[str]], number: int, where: object) -> bool:
    """Whether a first row of numbers names the columns, as ages, wavelengths and Entrez ids do."""
    cells = [cell.strip() for cell in _without_blank_end(first)]
    if is_number(cells[0]):
        return cells == [str(column) for column in range(len(cells))] and len(cells) > 2
    values = [to_number(cell) or to_number(cell, ",") or 0.0 for cell in cells[1:]]
    whole = all(value.is_integer() for value in values)
    steps = {b > a for a, b in pairwise(values)}
    like_an_id = any(map(str.isdigit, cells[0])) or any(
        name_pattern(row[0]) == name_pattern(cells[0]) for row in later
    )
    if (
        len(set(values)) == len(values)
        and not like_an_id
        and (len(steps) == 1 or (whole and len(values) > 20))
    ):
        return True
    raise InputError(
        f"{where}: line {number} begins with {cells[0]!r} and goes on with numbers, so it could be "
        "a header or a row of values. Set header=true or header=false"
    )


def cells_of(line: Line, layout: Layout) -> list[str] | None:
    """A row's cells, or None for a comment."""
    where, blank = layout.columns.head.where, layout.columns.blank
    cells = split(line.text, layout.delimiter)
    if is_comment(line.text) and (len(cells) != layout.width or not "".join(cells[1:]).strip()):
        return None
    if len(cells) > layout.width and not "".join(cells[layout.width :]).strip():
        cells = cells[: layout.width]
    if len(cells) < layout.width and set(range(len(cells), layout.width)) <= set(blank):
        cells += [""] * (layout.width - len(cells))
    if len(cells) != layout.width:
        other_delimiter = f"or the delimiter is not {layout.delimiter!r}: delimiter= sets it"
        if len(cells) > layout.width:
            cause = f"A cell may need quotes, {other_delimiter}"
        elif line.ended:
            note = clean_id(cells[0])[:200]
            cause = (
                "If the row is short since its last values are missing, write NA for them. "
                f"It may be a note, which drop_rows={note!r} leaves out, {other_delimiter}"
            )
        else:
            cause = "The file ends within this line, so it may be truncated"
        raise InputError(
            f"{where}, line {line.number}: {len(cells):,} cells, where the table has {layout.width:,} "
            f"(the line begins {line.text[:30]!r}). {cause}"
        )
    for column in blank:
        if cells[column].strip():
            raise InputError(
                f"{where}, line {line.number}, column {column + 1}: "
                f"{cells[column]!r} is in a column with no name"
            )
    return cells
