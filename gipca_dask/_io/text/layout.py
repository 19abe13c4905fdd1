"""Finding a table's header, its column of ids and its columns of values, from its first lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.matrices.labelled import choose
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.cells import (
    CELLS_JUDGED,
    find_delimiter,
    is_blank,
    is_comment,
    records,
    split,
    usual_width,
)
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import is_number, to_number

_HEAD_LINES = 120
_HEAD_CHARACTERS = 2**21
_ID_NAME = re.compile(r"(sample|gene|barcode)([ _.]?(id|name))?|id$", re.IGNORECASE)
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
# Spreadsheet-safe CSV, ours too, puts an apostrophe before an id that could pass for a formula.
_ESCAPED_FORMULA = re.compile(r"^'(?=[\t\r\n]|\s*[=+\-@＝＋－＠])")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int  # cells in each row
    names: list[str] | None  # one for each cell
    id_column: int | None
    value_columns: list[int]
    blank_columns: list[int]  # left by trailing delimiters
    feature_counts: bool


def clean_id(cell: str) -> str:
    text = cell.strip()
    return _ESCAPED_FORMULA.sub("", text) if text.startswith("'") else text


def find_layout(
    lines: Iterator[Line], options: ReadOptions, where: object, *, mixed: bool = False
) -> tuple[Layout, Iterator[Line]]:
    """The layout, and the lines below the header. A `mixed` table may have columns of text."""
    rest = records((line for line in lines if line.number > (options.skip_lines or 0)), where)
    head = _take_head(rest)
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', head[0].text)):
        delimiter, head = delimiter or declared[1], head[1:]
    content = [line for line in head if not is_comment(line.text) and not is_blank(line.text)]
    if not content:
        raise InputError(f"{where} is empty")
    if any(max(map(line.text.count, "\t;,| ")) > limits.MAX_COLUMNS for line in content):
        raise InputError(f"{where} has more columns than the limit of {limits.MAX_COLUMNS:,}")
    delimiter = delimiter or find_delimiter([line.text for line in content], mixed=mixed)
    rows = {line.number: split(line.text, delimiter) for line in content}
    width = usual_width(list(rows.values()))
    comments = {line.number: split(line.text, delimiter) for line in head if is_comment(line.text)}
    header_line, names = _find_header(rows, comments, width, options, where, mixed)
    body = [row for number, row in rows.items() if number > header_line and len(row) == width]
    layout = _assign_columns(delimiter, width, names, body, options, where, mixed)
    return layout, chain((line for line in head if line.number > header_line), rest)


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
        _pattern(row[0]) == _pattern(cells[0]) for row in later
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


def _pattern(name: str) -> str:
    return re.sub(r"\d+", "0", name.strip())


def _assign_columns(
    delimiter: str,
    width: int,
    names: list[str] | None,
    body: list[list[str]],
    options: ReadOptions,
    where: object,
    mixed: bool,
) -> Layout:
    names = None if names is None else [clean_id(name) for name in names]
    feature_counts = not mixed and names is not None and names[:6] == _FEATURE_COUNTS
    dropped = {1, 2, 3, 4, 5} if feature_counts else set()
    for name in options.drop_columns or ():
        choose(name, names or [], "column", where)
        dropped |= {column for column, other in enumerate(names or []) if other == name}
    blank = [
        column
        for column, name in enumerate(names or [])
        if not name and not any(row[column].strip() for row in body)
    ]
    kept = sorted(set(range(width)) - dropped - set(blank))
    id_column: int | None = None
    if isinstance(options.id_column, str):
        id_column = (names or []).index(choose(options.id_column, names or [], "column", where))
    elif options.id_column is None and kept:
        id_column = _named_as_ids(kept, names, body)
        if id_column is None and (mixed or _begins_with_ids(kept, names, body, where)):
            id_column = kept[0]
    values = [column for column in kept if column != id_column]
    return Layout(delimiter, width, names, id_column, values, blank, feature_counts)


def _named_as_ids(kept: list[int], names: list[str] | None, body: list[list[str]]) -> int | None:
    """A column of distinct texts, called something like "sample", that need not come first."""
    if names is None or not names[kept[0]] or _ID_NAME.search(names[kept[0]]):
        return None
    for column in kept[1:]:
        if _ID_NAME.fullmatch(names[column]):
            cells = [row[column] for row in body]
            if len(set(cells)) == len(cells) and not all(map(is_number, cells)):
                return column
    return None


def _begins_with_ids(kept: list[int], names: list[str] | None, body: list[list[str]], where: object) -> bool:
    cells = [row[kept[0]].strip() for row in body]
    name = None if names is None else names[kept[0]]
    if name == "" or not all(map(is_number, cells)) or any(re.match(r"0\d", cell) for cell in cells):
        return True
    if len(kept) == 1:
        return False
    counted = all(cell.isdecimal() for cell in cells)
    if names is None:
        if counted and len(cells) >= 8 and all(int(a) < int(b) for a, b in pairwise(cells)):
            raise InputError(
                f"{where} has no header, and its first column rises as ids do. "
                "Add a header that names it, or set id_column=false"
            )
        return False
    if all(_pattern(names[column]) == _pattern(name or "") for column in kept[:CELLS_JUDGED]):
        return False
    if counted:
        return True
    raise InputError(
        f"{where}: the first column, {name!r}, holds numbers such as {cells[0]!r}, which could be "
        f"ids or values. Set id_column={name} or id_column=false"
    )
