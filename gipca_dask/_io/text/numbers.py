"""Turning cells into numbers: decimal marks, groups of thousands and the spellings of a missing value."""

import re
from collections.abc import Iterable
from importlib.util import find_spec

import numpy as np

# In a column of text, "none" or "." may well be a category.
ALWAYS_MISSING = frozenset({"", "na", "n/a", "nan", "#n/a", "#na", "<na>", "null", "n.a."})
AS_CATEGORIES = '. Columns of words or codes can be a source of their own, with family="categorical"'
MISSING = ALWAYS_MISSING | {".", "none", "missing", "?", "-nan", "\\n", "#nv"}
_HAS_ARROW = find_spec("pyarrow") is not None
_WORTH_IMPORTING_ARROW = 100_000  # cells
TRUTH = {"true": 1.0, "false": 0.0}
# The minus sign, the spaces that group thousands, and the full-width forms of East Asian keyboards.
_AS_ASCII = str.maketrans("\u2212\u00a0\u202f\u2009\uff0b\uff0c\uff0d\uff0e", "-   +,-.")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_SMALL_COUNT = re.compile(r"(?<![^\t])\d{1,3}(?![^\t])")
_MARKED_CELL = re.compile(r"(?<![^\t])[^\t.,]*[.,][^\t]*")


class BadCell(ValueError):
    def __init__(self, row: int, column: int, cell: str, reason: str) -> None:
        super().__init__(f"{cell.strip()[:60]!r} {reason}")
        self.row, self.column, self.cell = row, column, cell.strip()
        self.advice = "" if "decimal" in reason else ". If it marks a missing value, set missing="


def to_number(cell: str, decimal: str = ".") -> float | None:
    """NaN for a missing value, and None for anything that is no number."""
    text = cell.strip() if cell.isascii() else cell.translate(_AS_ASCII).strip()
    if text.lower() in MISSING:
        return np.nan
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return TRUTH.get(text.lower())


def is_number(cell: str) -> bool:
    """Whether the cell could be a value, missing or not, with either decimal mark."""
    return to_number(cell) is not None or to_number(cell, ",") is not None


class NumberParser:
    """Parses rows of tab-separated cells. The first cells that have a decimal mark settle it."""

    def __init__(self, decimal: str | None, delimiter: str, missing: Iterable[str] | None) -> None:
        self.decimal = decimal
        self._delimiter = delimiter
        self._missing = frozenset(missing or ())

    def parse(self, rows: list[str], width: int) -> np.ndarray:
        self._settle_decimal(rows)
        values = None
        if self.decimal != ",":
            values = _parse_plain(rows, width)
        elif not any("." in row for row in rows):
            values = _parse_plain([row.replace(",", ".") for row in rows], width)
        if values is None:
            values = np.stack([self._parse_cells(number, row) for number, row in enumerate(rows)])
        for marker in self._missing:
            if (number := to_number(marker, self.decimal or ".")) is not None:
                values = np.where(values == number, np.nan, values)
        return values

    def _parse_cells(self, number: int, row: str) -> np.ndarray:
        cells = row.split("\t")
        known = {
            cell: np.nan if cell.strip() in self._missing else to_number(cell, self.decimal or ".")
            for cell in dict.fromkeys(cells)
        }
        for cell, value in known.items():
            if value is None:
                reason = "is not a number"
                if is_number(cell):
                    reason += f" with the decimal mark {self.decimal!r}, which the table uses elsewhere"
                raise BadCell(number, cells.index(cell), cell, reason)
        return np.array([known[cell] for cell in cells], dtype=np.float64)

    def _may_group_by_points(self, rows: list[str]) -> bool:
        """Counts such as 1.500 stand beside smaller ones that have no point."""
        return self._delimiter == ";" or (self._delimiter == "\t" and any(map(_SMALL_COUNT.search, rows)))

    def _settle_decimal(self, rows: list[str]) -> None:
        if self.decimal is not None:
            return
        if not any("," in row for row in rows) and not self._may_group_by_points(rows):
            self.decimal = "." if any("." in row for row in rows) else None
            return
        doubtful = None
        for number, row in enumerate(rows):
            for match in _MARKED_CELL.finditer(row) if "." in row or "," in row else ():
                as_point, as_comma = to_number(match[0], "."), to_number(match[0], ",")
                if (as_point is None) != (as_comma is None):
                    self.decimal = "." if as_comma is None else ","
                    return
                if doubtful is None and as_point is not None and not np.isnan(as_point):
                    doubtful = (number, row.count("\t", 0, match.start()), match[0])
        if doubtful is None:
            return
        # Semicolons exist to make room for decimal commas.
        if self._delimiter == ";" and "," in doubtful[2]:
            self.decimal = ","
            return
        raise BadCell(
            *doubtful, "has either a decimal mark or a group of thousands: set decimal=point or comma"
        )


def _parse_plain(rows: list[str], width: int) -> np.ndarray | None:
    """The compiled parsers, which serve nearly every file. Both round exactly."""
    if _HAS_ARROW and len(rows) * width > _WORTH_IMPORTING_ARROW:
        return _load_with_arrow(rows, width)
    whole = not any(mark in row for row in rows for mark in ".eEnN")
    values = _load(rows, width, np.int64) if whole else None
    if values is None:
        values = _load(rows, width, np.float64)
    if values is None:
        values = _load([_spell_missing(row) for row in rows], width, np.float64)
    return values


def _load_with_arrow(rows: list[str], width: int) -> np.ndarray | None:
    """Several times as fast as NumPy, once the cells are one long column: Arrow pays for each column."""
    import pyarrow
    from pyarrow import csv

    cells = "\t".join([*rows, ""]).encode().replace(b"\t", b"\n")
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(cells),
            csv.ReadOptions(column_names=["cell"], use_threads=False),
            csv.ParseOptions(delimiter="\t", quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types={"cell": pyarrow.float64()}, null_values=["", "NA"]),
        )
    except pyarrow.ArrowInvalid:
        return None
    return table["cell"].to_numpy().reshape(-1, width) if len(table) == len(rows) * width else None


def _spell_missing(row: str) -> str:
    row = f"\t{row}\t"
    for gap in ("\tNA\t", "\t\t") * 2:  # twice, since neighbours share a tab
        row = row.replace(gap, "\tnan\t")
    return row[1:-1]


def _load(rows: list[str], width: int, dtype: type) -> np.ndarray | None:
    if width == 1 and not all(row.strip() for row in rows):
        return None
    try:
        values: np.ndarray = np.loadtxt(rows, dtype, comments=None, delimiter="\t", ndmin=2)
    except (ValueError, OverflowError):
        return None
    return values if values.shape == (len(rows), width) else None
