"""Splitting lines into cells, and finding out what separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.read_options import WHITESPACE
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import is_number, to_number

_CANDIDATES = ("\t", ";", ",", "|", WHITESPACE, " ")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')
_LINES_IN_ONE_CELL = 50
CELLS_JUDGED = 200
# Spreadsheet-safe CSV, ours too, puts an apostrophe before an id that could pass for a formula.
_ESCAPED_FORMULA = re.compile(r"^'(?=[\t\r\n]|\s*[=+\-@＝＋－＠])")


def split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split(None if delimiter == WHITESPACE else delimiter)
    if delimiter == WHITESPACE:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(text)]
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != " "))
    except csv.Error:
        return [text]  # the caller then reports a line of the wrong width


def clean_id(cell: str) -> str:
    text = cell.strip()
    return _ESCAPED_FORMULA.sub("", text) if text.startswith("'") else text


def name_pattern(name: str) -> str:
    return re.sub(r"\d+", "0", name.strip())


def is_blank(text: str) -> bool:
    return not text.strip(' \t,;|"\u00a0')


def is_comment(text: str) -> bool:
    return text.lstrip(' "').startswith("#")


def records(lines: Iterator[Line], where: object) -> Iterator[Line]:
    """The lines, with those that break inside a quoted cell joined."""
    idle = 0
    for number, text, ended in lines:
        comment = is_comment(text)
        idle = idle + 1 if comment or is_blank(text) else 0
        if idle > limits.MAX_LINES_WITHOUT_DATA:
            raise InputError(
                f"{where} has over {limits.MAX_LINES_WITHOUT_DATA:,} lines in a row without data"
            )
        if not comment and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            for _, more in zip(range(_LINES_IN_ONE_CELL), lines, strict=False):
                text += "\n" + more.text
                if text.count('"') % 2 == 0 or len(text) > limits.MAX_LINE_CHARACTERS:
                    break
            if text.count('"') % 2:
                raise InputError(f"{where}, line {number}: a quote is never closed")
        yield Line(number, text, ended)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells. Titles come first, so later rows win a tie."""
    return Counter(len(row) for row in reversed(rows[-30:])).most_common(1)[0][0]


def has_decimal_commas(texts: list[str], delimiter: str) -> bool:
    """Whether this delimiter gives a header, and below it rows whose commas are mostly within numbers."""
    if delimiter != WHITESPACE and delimiter not in texts[-1]:
        return False
    rows = [split(text, delimiter) for text in texts]
    width = usual_width(rows)
    header, *body = [row[:CELLS_JUDGED] for row in rows if len(row) == width]
    if delimiter == WHITESPACE and "," in "".join(header):  # as in "id, a, b" and "Sample ID,age"
        return False
    marks = [to_number(cell, ",") is not None for row in body for cell in row if "," in cell]
    steady = width > 1 and len(body) > 0.8 * (len(rows) - 4)
    return steady and any(marks) and 3 * sum(marks) >= len(marks) and not any(map(is_number, header[1:]))


def numeric_share(texts: list[str], delimiter: str) -> float:
    """Of the cells after the first, in the later rows; 0 unless those are of one width."""
    rows = [split(text, delimiter) for text in texts[len(texts) // 2 :]]
    cells = [cell for row in rows for cell in row[1:CELLS_JUDGED]]
    return sum(map(is_number, cells)) / max(1, len(cells)) * (len(set(map(len, rows))) == 1)


def find_delimiter(texts: list[str], *, mixed: bool) -> str:
    """The delimiter that gives rows of one width; and numbers, unless the table mixes them with text."""
    best, best_score = WHITESPACE, 0.0
    for delimiter in _CANDIDATES:
        if delimiter != WHITESPACE and not any(delimiter in text for text in texts):
            continue
        rows = [split(text, delimiter) for text in texts[-30:]]
        width = usual_width(rows)
        if width < 2:
            continue
        body = rows[len(rows) // 2 :]
        regular = [row for row in body if len(row) == width] or [[]]
        steadiness = len(regular) / len(body)
        if delimiter == "\t" and steadiness > 0.8:
            return delimiter
        cells = [cell for row in regular for cell in row[1:CELLS_JUDGED]]
        numeric = sum(map(is_number, cells)) / max(1, len(cells))
        if mixed:
            everywhere = sum(len(row) == width for row in rows) / len(rows)
            score = steadiness + everywhere - (0.5 if delimiter in (WHITESPACE, " ") else 0)
        else:
            score = steadiness * (0.1 + numeric)
        if score > best_score + 0.01:
            best, best_score = delimiter, score
    return best
