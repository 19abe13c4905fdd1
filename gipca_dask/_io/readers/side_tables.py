"""The cells of the small files that come with the data, as people, R and spreadsheets save them."""

import re
from collections.abc import Iterator
from itertools import chain, islice, zip_longest

import pandas as pd

from gipca_dask._io.locations import Place
from gipca_dask._io.read_options import WHITESPACE, ReadOptions
from gipca_dask._io.readers.workbooks import sheet_lines
from gipca_dask._io.text.cells import clean_id, find_delimiter, is_blank, is_comment, records, split
from gipca_dask._io.text.columns import counts_rows
from gipca_dask._io.text.known_layouts import UNNAMED, matcher
from gipca_dask._io.text.lines import Line, open_lines
from gipca_dask._io.text.tables import read_mixed

Rows = list[list[str]]

_DELIMITERS = ("\t", ";", ",", WHITESPACE)
_LINES_JUDGED = 50
# QIIME 2, the Single Cell Portal and Orange put a row of these below the header.
_GROUP_TYPES = {"categorical", "group", "discrete", "factor"}
_TYPES = {*_GROUP_TYPES, "numeric", "number", "continuous", "string", ""}


def read_rows(place: Place, delimiters: tuple[str, ...] = _DELIMITERS, *, trim: bool = True) -> Rows:
    """Each line's trimmed cells, without comments and blank lines. Rows may differ in length."""
    is_workbook = place.name.lower().endswith((".xlsx", ".xlsm"))
    with sheet_lines(place, ReadOptions()) if is_workbook else open_lines(place) as lines:
        texts = [text for _, text, _ in records(lines, place) if not (is_blank(text) or is_comment(text))]
    if texts and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', texts[0])):
        delimiter, texts = declared[1], texts[1:]
    else:
        delimiter = "\t" if is_workbook else _delimiter(texts[-_LINES_JUDGED:], delimiters)
    return [
        [clean_id(cell).replace("\xa0", " ") if trim else cell for cell in split(text, delimiter)]
        for text in texts
    ]


def _delimiter(texts: list[str], choices: tuple[str, ...]) -> str:
    """Of those in most lines: a tab, or else the mark that cuts the most cells, or else spaces."""
    widths = {mark: [len(split(text, mark)) for text in texts] for mark in choices}
    usual = [mark for mark, found in widths.items() if 2 * found.count(1) < len(texts)]
    if not usual or "\t" in usual:
        return "\t"
    return max(usual, key=lambda mark: (mark != WHITESPACE, len(set(widths[mark])) == 1, sum(widths[mark])))


def as_columns(rows: Rows) -> Rows:
    """The columns that are not empty. R leaves out the header's cell above the row names."""
    if len(rows) > 1 and all(len(row) == len(rows[0]) + 1 for row in rows[1:]):
        rows = [["", *rows[0]], *rows[1:]]
    return [list(column) for column in zip_longest(*rows, fillvalue="") if any(column)]


def is_numbering(column: list[str]) -> bool:
    """Whether these are the row numbers that R and pandas save, which have gaps after a filter."""
    if len(column) > 1 and matcher(UNNAMED)(column[0]) and all(map(str.isdecimal, column[1:])):
        return True
    return len(column) > 2 and (counts_rows(column) or counts_rows(column[1:]))


def read_typed(lines: Iterator[Line], options: ReadOptions, where: object) -> pd.DataFrame:
    """A table of numbers and text. A row of types below its header says which columns are groups."""
    head = list(islice(lines, _LINES_JUDGED))
    texts = [line.text for line in head if not is_blank(line.text)]
    groups: list[str] = []
    if options.rules > 2 and len(texts) > 2:
        delimiter = options.delimiter or find_delimiter(texts, mixed=True)
        rows = {at: split(line.text, delimiter) for at, line in enumerate(head) if not is_blank(line.text)}
        if found := _header_and_types(rows):
            header, types = found
            named = zip(rows[header], rows[types], strict=False)
            groups = [clean_id(name) for name, kind in named if kind.strip().lower() in _GROUP_TYPES]
            head[header] = head[header]._replace(text=re.sub(r'^("?)#', r"\1", head[header].text))
            del head[types]
    table = read_mixed(chain(head, lines), options, where)
    for name in table.columns.intersection(groups):
        table[name] = table[name].map(lambda x: str(x).removesuffix(".0"), "ignore").astype("category")
    return table


def _header_and_types(rows: dict[int, list[str]]) -> tuple[int, int] | None:
    """The row of types is marked as one, so that no sample is taken for it."""
    full = [at for at, row in rows.items() if any(cell.strip() for cell in row[1:])]
    for header, at in zip(full, full[1:5], strict=False):
        label, *cells = (cell.strip().lower() for cell in rows[at])
        if set(cells) <= _TYPES and label in ("#q2:types", "type", "types", *_TYPES):
            return header, at
    return None
