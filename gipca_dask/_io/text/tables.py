"""Reading the rows of a table once its layout is known."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.read_options import WHITESPACE, ReadOptions
from gipca_dask._io.text import advice
from gipca_dask._io.text.assembly import Assembly, RowFilter
from gipca_dask._io.text.cells import CELLS_JUDGED, clean_id, is_blank, is_comment, split
from gipca_dask._io.text.known_layouts import PLAIN
from gipca_dask._io.text.layout import Layout, cells_of, find_layout
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.long_tables import read_long, views_of
from gipca_dask._io.text.numbers import ALWAYS_MISSING, AS_CATEGORIES, BadCell, NumberParser, to_number

_BLOCK_CHARACTERS = 2**22


@dataclass
class _Block:
    """A few megabytes of rows."""

    numbers: list[int] = field(default_factory=list)  # of the lines
    ids: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)  # tab-separated values
    size: int = 0


def read_numbers(lines: Iterator[Line], options: ReadOptions, where: object, folder: str | None) -> Labelled:
    layout, body = find_layout(lines, options, where)
    columns, options = layout.columns, layout.options
    if columns.layout.long:
        return read_long(layout, body, options, folder)
    _check_wide(options, columns.picked, where)
    if not columns.values:
        raise InputError(f"{where} has ids and no values. If its cells were not told apart, set delimiter=")
    parser = NumberParser(
        options.decimal, layout.delimiter, (*columns.layout.missing, *(options.missing or ()))
    )
    table = Assembly(columns, options, folder)
    for block in _blocks(body, layout, table):
        try:
            values = parser.parse(block.rows, len(columns.values))
        except BadCell as error:
            raise _text_error(error, block, layout, at_top=not table.ids) from None
        table.append(block.ids, values)
    return table.finish(None if columns.ids is None else pd.Index(table.ids, dtype=object))


def view_parts(lines: Iterator[Line], options: ReadOptions, where: object) -> dict[str, dict[str, Any]]:
    """The options that pick each source out of a long table."""
    return {
        view: {"variable": view, "family": None} for view in views_of(*find_layout(lines, options, where))
    }


def _check_wide(options: ReadOptions, picked: bool, where: object) -> None:
    if options.variable is not None:
        raise InputError(f"{where} is not a long table of several views, so variable= does not apply")
    # It may have been meant for the data that this table goes with.
    if options.value_column is not None and not picked:
        warnings.warn(
            f"{where} is not a long table, and no column's name begins or ends with "
            f"{options.value_column!r}, so value_column= has no effect on it",
            GipcaWarning,
            stacklevel=2,
        )


def _text_error(error: BadCell, block: _Block, layout: Layout, *, at_top: bool) -> InputError:
    """Names whole columns and rows of text, or else the one cell."""
    columns, options, line = layout.columns, layout.options, block.numbers[error.row]
    if not error.advice:
        return _cell_error(error, line, layout)
    text_columns = advice.text_columns(columns, options)
    judged = sorted(set(range(len(columns.values))) - set(text_columns))[:CELLS_JUDGED]
    rows = (row.split("\t", judged[-1] + 1) for row in block.rows) if len(judged) > 1 else ()
    text_rows = [at for at, cells in enumerate(rows) if advice.is_text([cells[c] for c in judged], options)]
    if columns.ids is None or (error.column not in text_columns and error.row not in text_rows):
        text_rows = []
    if error.column not in text_columns and not text_rows:
        return _cell_error(error, line, layout)
    found = [advice.about_columns(columns, text_columns, options)] if text_columns else []
    if text_rows:
        found.append(advice.about_rows(block.ids, text_rows, options))
        first = block.rows[text_rows[0]].split("\t")
        if len(set(first)) == 1:
            found[-1] += f"; if {first[0]!r} marks a missing value, set missing="
        elif at_top and text_rows[0] == 0 and len(set(first)) == len(first):
            found[-1] += f"; if line {block.numbers[0]} is the header, set skip_lines={block.numbers[0] - 1}"
    words = AS_CATEGORIES if text_columns else ""
    return InputError(f"{columns.head.where}, line {line}: {error}; {'. Also, '.join(found)}{words}")


def _cell_error(error: BadCell, line: int, layout: Layout) -> InputError:
    head, column = layout.columns.head, layout.columns.values[error.column]
    name = f" ({head.name(column)!r})" if head.names else ""
    remedy = error.advice and f"{error.advice}; if the column is not data, drop_columns="
    return InputError(f"{head.where}, line {line}, column {column + 1}{name}: {error}{remedy}")


def _blocks(body: Iterator[Line], layout: Layout, table: Assembly) -> Iterator[_Block]:
    columns, block = layout.columns, _Block()
    flags = columns.named(columns.layout.flags)
    noted = [columns.named(name)[:1] for name in columns.layout.noted]
    shortcut = None if flags or noted else _leading_cells(layout)
    for line in body:
        # Without ids, a row of empty cells is a sample whose values are missing, and it keeps its place.
        if is_blank(line.text) and (columns.ids is not None or layout.delimiter not in line.text):
            continue
        row, cells = None, []
        if shortcut and (match := shortcut.match(line.text)) and line.text.find('"', match.end()) < 0:
            label, row = match[1] or match[2] or "", line.text[match.end() :]
            stray_tab = layout.delimiter != "\t" and "\t" in row
            row = None if stray_tab else row.replace(layout.delimiter, "\t")
        if row is None or row.count("\t") + 1 != len(columns.values) or is_comment(line.text):
            if not (cells := _wanted_cells(line, layout, table.rows)):
                continue
            label = "" if columns.ids is None else cells[columns.ids]
            row = "\t".join([cells[column].replace("\t", " ") for column in columns.values])
        if not table.rows.keeps(label := clean_id(label)):
            continue
        if any(cells[column].strip() == "+" for column in flags):
            table.rows.flagged += 1
            continue
        for notes, found in zip(table.noted, noted, strict=True):
            notes += [cells[column].strip() for column in found]
        block.numbers.append(line.number)
        block.ids.append(label)
        block.rows.append(row)
        block.size += len(row) + 50
        if block.size > _BLOCK_CHARACTERS:
            yield block
            block = _Block()
    if block.rows:
        yield block


def _wanted_cells(line: Line, layout: Layout, wanted: RowFilter) -> list[str]:
    """A row's cells, or none for a comment. A row that is left out need not have the table's width."""
    try:
        return cells_of(line, layout) or []
    except InputError:
        if wanted.keeps(clean_id(split(line.text, layout.delimiter)[0])):
            raise
        return []


def _leading_cells(layout: Layout) -> re.Pattern[str] | None:
    """Matches the id and what else precedes the values, so that the values need not be split in Python."""
    ids, values = layout.columns.ids, layout.columns.values
    values_run_to_the_end = len(values) == layout.width - values[0]
    if layout.delimiter == WHITESPACE or ids is None or ids > values[0] or not values_run_to_the_end:
        return None
    mark = re.escape(layout.delimiter)
    other = rf'(?:(?:"[^"]*"|[^"{mark}]*){mark})'
    return re.compile(rf'{other}{{{ids}}}(?:"([^"]*)"|([^"{mark}]*)){mark}{other}{{{values[0] - ids - 1}}}')


def read_mixed(lines: Iterator[Line], options: ReadOptions, where: object) -> pd.DataFrame:
    """A small table whose columns hold numbers or text, indexed by its ids as they are written."""
    layout, body = find_layout(lines, options, where, mixed=True)
    ids, values, wanted = layout.columns.ids, layout.columns.values, RowFilter(PLAIN, options)
    found = {line.number: _wanted_cells(line, layout, wanted) for line in body if not is_blank(line.text)}
    rows = {
        n: cells
        for n, cells in found.items()
        if cells and (ids is None or wanted.keeps(clean_id(cells[ids])))
    }
    wanted.left_out([] if ids is None else [cells[ids] for cells in rows.values()], where)
    if not rows:
        raise InputError(f"{where} has a header and no rows")
    columns = [[cells[column].strip() for cells in rows.values()] for column in values]
    numeric = [position for position, cells in enumerate(columns) if _holds_numbers(cells, options)]
    parsed: dict[int, np.ndarray] = {}
    if numeric:
        parser = NumberParser(options.decimal, layout.delimiter, options.missing)
        joined = ["\t".join(cells) for cells in zip(*(columns[at] for at in numeric), strict=True)]
        try:
            parsed = dict(zip(numeric, parser.parse(joined, len(numeric)).T, strict=True))
        except BadCell as error:
            error.column = numeric[error.column]
            raise _cell_error(error, list(rows)[error.row], layout) from None
    table = pd.DataFrame({at: parsed.get(at, _as_text(cells, options)) for at, cells in enumerate(columns)})
    if layout.columns.labels is not None:
        table.columns = pd.Index(layout.columns.labels)
    if ids is None:
        return table
    index = pd.Index([clean_id(cells[ids]) for cells in rows.values()], dtype=object)
    return table.set_axis(index) if columns else pd.DataFrame(index=index)


def _holds_numbers(cells: list[str], options: ReadOptions) -> bool:
    """Codes such as 01 and 02 are names, not numbers."""
    distinct = set(cells) - set(options.missing or ())
    if any(re.match(r"0\d", cell) or cell.lower() in ("true", "false") for cell in distinct):
        return False
    return any(all(to_number(cell, mark) is not None for cell in distinct) for mark in ".,")


def _as_text(cells: list[str], options: ReadOptions) -> np.ndarray:
    missing = options.missing or ()
    texts = [np.nan if cell.lower() in ALWAYS_MISSING or cell in missing else cell for cell in cells]
    return np.array(texts, dtype=object)
