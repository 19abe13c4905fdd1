"""Formats that wrap a table in lines of their own. Each function gives the bare table, and its options."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, dropwhile, islice

from gipca_dask._errors import InputError
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.cells import clean_id, find_delimiter, is_blank, split
from gipca_dask._io.text.lines import Line

Table = tuple[Iterator[Line], ReadOptions]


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
    content = (line for line in lines if not is_blank(line.text))
    _, sizes = islice(content, 2)
    stated = [int(number) for number in re.findall(r"\d+", sizes.text)]
    height, (beside, above) = stated[0], stated[2:4] if len(stated) >= 4 else (1, 0)
    top = list(islice(content, above + 3))
    if len(top) <= above:
        raise InputError(f"{where} is truncated: it ends before its values")
    delimiter = options.delimiter or find_delimiter([line.text for line in top], mixed=True)
    header, *annotation = (split(line.text, delimiter) for line in top[: above + 1])

    def table() -> Iterator[Line]:
        found = -1 - above
        for line in chain(top, content):
            found += 1
            yield line
        if found != height:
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


def olink(lines: Iterator[Line], options: ReadOptions, where: object) -> Table:
    """Of the four rows that name the proteins, Assay is the header."""
    return dropwhile(lambda line: not re.match(r"\W*Assay\b", line.text), lines), replace(
        options, header=True
    )
