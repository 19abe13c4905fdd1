"""Reading the rows of a table once its layout is known."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.read_options import WHITESPACE, ReadOptions
from gipca_dask._io.stores.copying import Progress
from gipca_dask._io.text.cells import is_blank, is_comment, split
from gipca_dask._io.text.layout import Layout, clean_id, find_layout
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import ALWAYS_MISSING, BadCell, NumberParser, to_number

_BLOCK_CHARACTERS = 2**22


def read_numbers(lines: Iterator[Line], options: ReadOptions, where: object, folder: str | None) -> Labelled:
    layout, body = find_layout(lines, options, where)
    width = len(layout.value_columns)
    if not width:
        raise InputError(f"{where} has ids and no values. If its cells were not told apart, set delimiter=")
    parser = NumberParser(options.decimal, layout.delimiter, options.missing)
    spool, progress = RowSpool(width, folder), Progress(f"Reading {where}")
    ids: list[str] = []
    for numbers, block_ids, rows in _blocks(body, layout, where):
        try:
            spool.append(parser.parse(rows, width))
        except BadCell as error:
            raise _cell_error(error, numbers[error.row], layout, where, not ids and not error.row) from None
        ids += block_ids
        progress.report(f"{len(ids):,} rows")
    if not ids:
        raise InputError(f"{where} has a header and no rows")
    _warn_of_totals(ids[-1], layout, where)
    names = layout.names and pd.Index([layout.names[column] for column in layout.value_columns], dtype=object)
    table = Labelled(spool.finish(), None if layout.id_column is None else pd.Index(ids, dtype=object), names)
    return table.transposed() if layout.feature_counts and options.features_in_rows is None else table


def _warn_of_totals(last_id: str, layout: Layout, where: object) -> None:
    last_name = layout.names[layout.value_columns[-1]] if layout.names else ""
    for label, kind in ((last_id, "row"), (last_name, "column")):
        if label.lower().rstrip(":") in ("total", "totals", "grand total", "sum"):
            warnings.warn(
                f"the last {kind} of {where} is {label!r}, and is read as data. "
                "If it sums the others, remove it",
                GipcaWarning,
                stacklevel=2,
            )


def _cell_error(error: BadCell, line: int, layout: Layout, where: object, first_row: bool) -> InputError:
    column = layout.value_columns[error.column]
    name = f" ({layout.names[column]!r})" if layout.names else ""
    advice = "" if "decimal" in str(error) else ". If it marks a missing value, set missing="
    if advice and first_row:
        advice += "; if the column is not data, drop_columns=; if the lines above are a title, skip_lines="
    return InputError(f"{where}, line {line}, column {column + 1}{name}: {error}{advice}")


def _blocks(
    body: Iterator[Line], layout: Layout, where: object
) -> Iterator[tuple[list[int], list[str], list[str]]]:
    """Line numbers, ids and tab-separated values, a few megabytes at a time."""
    numbers, ids, rows, size = [], [], [], 0
    shortcut = _leading_cells(layout)
    for line in body:
        # Without ids, a row of empty cells is a sample whose values are missing, and it keeps its place.
        if is_blank(line.text) and (layout.id_column is not None or layout.delimiter not in line.text):
            continue
        row = None
        if shortcut and (match := shortcut.match(line.text)) and line.text.find('"', match.end()) < 0:
            label, row = match[1] or match[2] or "", line.text[match.end() :]
            stray_tab = layout.delimiter != "\t" and "\t" in row
            row = None if stray_tab else row.replace(layout.delimiter, "\t")
        if row is None or row.count("\t") + 1 != len(layout.value_columns) or is_comment(line.text):
            cells = _cells(line, layout, where)
            if cells is None:
                continue
            label = "" if layout.id_column is None else cells[layout.id_column]
            row = "\t".join([cells[column].replace("\t", " ") for column in layout.value_columns])
        numbers.append(line.number)
        ids.append(clean_id(label))
        rows.append(row)
        size += len(row) + 50
        if size > _BLOCK_CHARACTERS:
            yield numbers, ids, rows
            numbers, ids, rows, size = [], [], [], 0
    if rows:
        yield numbers, ids, rows


def _leading_cells(layout: Layout) -> re.Pattern[str] | None:
    """Matches the id and what else precedes the values, so that the values need not be split in Python."""
    first = layout.value_columns[0]
    values_run_to_the_end = len(layout.value_columns) == layout.width - first
    if layout.delimiter == WHITESPACE or layout.id_column != 0 or not values_run_to_the_end:
        return None
    mark = re.escape(layout.delimiter)
    return re.compile(rf'(?:"([^"]*)"|([^"{mark}]*)){mark}(?:[^"{mark}]*{mark}){{{first - 1}}}')


def _cells(line: Line, layout: Layout, where: object) -> list[str] | None:
    """A row's cells, or None for a comment."""
    cells = split(line.text, layout.delimiter)
    if is_comment(line.text) and (len(cells) != layout.width or not "".join(cells[1:]).strip()):
        return None
    if len(cells) > layout.width and not "".join(cells[layout.width :]).strip():
        cells = cells[: layout.width]
    if len(cells) < layout.width and set(range(len(cells), layout.width)) <= set(layout.blank_columns):
        cells += [""] * (layout.width - len(cells))
    if len(cells) != layout.width:
        cause = "The file may be truncated" if len(cells) < layout.width else "A cell may need quotes"
        raise InputError(
            f"{where}, line {line.number}: {len(cells):,} cells, where the table has {layout.width:,} "
            f"(the line begins {line.text[:30]!r}). {cause}, or the delimiter is not {layout.delimiter!r}: "
            "delimiter= sets it"
        )
    for column in layout.blank_columns:
        if cells[column].strip():
            raise InputError(
                f"{where}, line {line.number}, column {column + 1}: "
                f"{cells[column]!r} is in a column with no name"
            )
    return cells


def read_mixed(lines: Iterator[Line], options: ReadOptions, where: object) -> pd.DataFrame:
    """A small table whose columns hold numbers or text, indexed by its ids as they are written."""
    layout, body = find_layout(lines, options, where, mixed=True)
    found = {line.number: _cells(line, layout, where) for line in body if not is_blank(line.text)}
    rows = {number: cells for number, cells in found.items() if cells is not None}
    if not rows:
        raise InputError(f"{where} has a header and no rows")
    columns = [[cells[column].strip() for cells in rows.values()] for column in layout.value_columns]
    numeric = [position for position, cells in enumerate(columns) if _holds_numbers(cells, options)]
    parsed: dict[int, np.ndarray] = {}
    if numeric:
        parser = NumberParser(options.decimal, layout.delimiter, options.missing)
        joined = ["\t".join(cells) for cells in zip(*(columns[at] for at in numeric), strict=True)]
        try:
            parsed = dict(zip(numeric, parser.parse(joined, len(numeric)).T, strict=True))
        except BadCell as error:
            error.column = numeric[error.column]
            raise _cell_error(error, list(rows)[error.row], layout, where, False) from None
    table = pd.DataFrame({at: parsed.get(at, _as_text(cells, options)) for at, cells in enumerate(columns)})
    if layout.names is not None:
        table.columns = pd.Index([layout.names[column] for column in layout.value_columns])
    if layout.id_column is None:
        return table
    ids = pd.Index([clean_id(cells[layout.id_column]) for cells in rows.values()], dtype=object)
    return table.set_axis(ids) if columns else pd.DataFrame(index=ids)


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
