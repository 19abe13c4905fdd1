"""Formats that wrap a table in lines of their own. Each function gives the bare table, and its options."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, dropwhile, islice

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.cells import clean_id, find_delimiter, is_blank, records, split
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import to_number

Table = tuple[Iterator[Line], ReadOptions]

_GCT_LINES_JUDGED = 10


def geo(lines: Iterator[Line], options: ReadOptions, where: object) -> Table:
    def table() -> Iterator[Line]:
        rows, begun = 0, False
        for line in lines:
            text = line.text.lstrip('" ')
            begun |= text.startswith("!series_matrix_table_begin")
            if text.startswith("!series_matrix_table_end"):
                break
            if not text.startswith("!") and not is_blank(text):
                rows += 1
                yield line
        else:
            if begun or not rows:
                raise InputError(f"{where} is truncated: it lacks the line !series_matrix_table_end")
        if rows < 2:
            raise InputError(
                f"{where} is a GEO series matrix without values, as those of sequencing studies are. "
                "Use the table among the series' supplementary files"
            )

    return table(), replace(options, header=True)


def gct(lines: Iterator[Line], options: ReadOptions, where: object) -> Table:
    """Line 2 counts the rows and columns of values; in version 1.3 also those of annotation."""
    content = (line for line in records(lines, where) if not is_blank(line.text))
    _, sizes = islice(dropwhile(lambda line: not re.match(r'"?#1', line.text), content), 2)
    top = list(islice(content, _GCT_LINES_JUDGED))
    delimiter = options.delimiter or find_delimiter([line.text for line in top or [sizes]], mixed=True)
    stated = _whole_numbers(sizes.text, delimiter)
    height, (beside, above) = stated[0], stated[2:4] if len(stated) >= 4 else (1, 0)
    filled = [sum(bool(cell.strip()) for cell in split(line.text, delimiter)) for line in top]
    top = top[next((at for at, cells in enumerate(filled) if 2 * cells > max(filled)), 0) :]  # less titles
    top += islice(content, above + 1)
    if len(top) <= above:
        raise InputError(f"{where} is truncated: it ends before its values")
    header, *annotation = (split(line.text, delimiter) for line in top[: above + 1])
    if (width := sum(bool(name.strip()) for name in header[beside + 1 :])) < stated[1]:
        warnings.warn(
            f"{where} has {width:,} columns of values, and line {sizes.number} says {stated[1]:,}. "
            f"Those up to {header[: beside + 1][-1]!r} are left out as annotation. If that is wrong, correct "
            "the line",
            GipcaWarning,
            stacklevel=2,
        )

    def table() -> Iterator[Line]:
        found = -1 - above
        for line in chain(top, content):
            found += 1
            yield line
        if found < height or (found > height and above):  # an added row could be one of annotation
            cause = "It is truncated, or that line" if found < height else "That line"
            raise InputError(
                f"{where} has {found:,} rows of values, and line {sizes.number} says {height:,}. "
                f"{cause} is out of date"
            )

    columns = [clean_id(name) for name in header[0 if options.id_column else 1 : beside + 1]]
    return table(), replace(
        options,
        delimiter=delimiter,
        header=True,
        id_column=options.id_column or clean_id(header[0]),
        drop_columns=(*columns, *(options.drop_columns or ())),
        drop_rows=(*(clean_id(row[0]) for row in annotation), *(options.drop_rows or ())),
    )


def _whole_numbers(text: str, delimiter: str) -> list[int]:
    """A spreadsheet writes them in the format of their columns: 12.00, or 56,200."""
    readings = (
        [value for mark in ".," if (value := to_number(word, mark)) is not None and value.is_integer()]
        for cell in split(text, delimiter)
        for word in cell.split()
    )
    numbers = [int(values[0]) for values in readings if values]
    return numbers if len(numbers) > 1 else [int(digits) for digits in re.findall(r"\d+", text)]


def olink(lines: Iterator[Line], options: ReadOptions, where: object) -> Table:
    """Of the four rows that name the proteins, Assay is the header."""
    below = dropwhile(lambda line: not re.match(r"\W*Assay\b", line.text), lines)
    return below, replace(options, header=True)
