"""An Excel sheet as lines of text, so that titles, ids and missing values follow the rules of text tables."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import repeat
from typing import Any

from gipca_dask._errors import GipcaWarning, InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import choose
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.lines import Line

_RECALCULATE = "Open the workbook in a spreadsheet program and save it, or run: soffice --convert-to xlsx"


@contextmanager
def sheet_lines(place: Place, options: ReadOptions) -> Iterator[Iterator[Line]]:
    openpyxl = import_extra("openpyxl", "tables", f"Reading {place}")
    with place.open() as file, warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", module="openpyxl")  # they are about styles
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(f"{place} expands past the limit of {limits.MAX_WORKBOOK_BYTES >> 30} GiB")
        # openpyxl gives a cell's formula or its result, and never both.
        results, formulas = (
            stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)))
            for data_only in (True, False)
        )
        sheets = {sheet.title: sheet for sheet in results.worksheets}
        filled = [title for title, sheet in sheets.items() if _has_cells(sheet)]
        title = choose(options.sheet, sheets if options.sheet else filled, "sheet", place)
        yield _as_lines(sheets[title], formulas[title], place, options.recognises_layouts)


def _has_cells(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs misstate them
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)


def _as_lines(results: Any, formulas: Any, place: Place, as_shown: bool) -> Iterator[Line]:
    """A sheet leaves out the empty cells that end a row, so a first look finds the width."""
    formulas.reset_dimensions()
    width, has_formulas = 0, False
    for row in formulas.iter_rows():
        width = max(width, len(row))
        has_formulas = has_formulas or any(cell.data_type == "f" for cell in row)
    typed = formulas.iter_rows() if has_formulas and as_shown else repeat(())
    zeros = others = 0
    for number, (row, typed_row) in enumerate(zip(results.iter_rows(), typed, strict=False), start=1):
        for cell, formula in zip(row, typed_row, strict=False):
            if formula.data_type != "f":
                continue
            if cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"{place}: the formula in {formula.coordinate} was never calculated. {_RECALCULATE}"
                )
            zeros, others = zeros + (cell.value == 0), others + (cell.value != 0)
        yield tab_line(number, [_cell_text(cell, as_shown) for cell in row] + [""] * (width - len(row)))
    if zeros and not others:  # XlsxWriter stores 0 for a result that it does not know
        warnings.warn(
            f"every formula in {place} has the result 0, so they may never have been calculated. "
            + _RECALCULATE,
            GipcaWarning,
            stacklevel=2,
        )


def tab_line(number: int, cells: Iterable[object]) -> Line:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
    return Line(number, text.getvalue()[:-1])


def _cell_text(cell: Any, as_shown: bool) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if as_shown and type(value) in (int, float) and value == int(value):
        # An id such as 007 is the number 7 in the format 000, and some programs store 1001 as 1001.0.
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 0
        return str(int(value)).zfill(digits)
    return "" if value is None else str(value)
