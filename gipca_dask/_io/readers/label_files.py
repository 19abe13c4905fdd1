"""The files of cell and feature names that lie beside a Matrix Market file."""

import re
from collections import Counter
from itertools import islice

from gipca_dask._io.locations import Place
from gipca_dask._io.read_options import RULES, WHITESPACE
from gipca_dask._io.readers.side_tables import Rows, as_columns, is_numbering, read_rows
from gipca_dask._io.text.lines import open_lines

# The words in the name of each kind of file, the likeliest first.
_ROLES = {
    "samples": ("barcodes", "barcode", "cells", "cell", "cellnames", "cellids", "samples", "obs"),
    "features": ("features", "genes", "gene", "genenames", "peaks", "regions", "var"),
    "rows": ("rows", "rownames", "row"),
    "columns": ("cols", "columns", "colnames", "col"),
}
_FILLERS = {"names", "ids", "id", "list", "all", "metadata", "mtx"}
_MOST_TITLE_LINES = 4
_ENDING = re.compile(r"(\.(tsv|txt|csv|bed)|(?<=_rows)|(?<=_cols))(\.gz)?$")


def cell_ranger_files(matrix: Place) -> dict[str, Place]:
    """By Cell Ranger's own names. GEO gives all three files one prefix."""
    prefix, is_tenx, _ = matrix.name.rpartition("matrix.mtx")
    found = {}
    for role, stems in (
        {"samples": ("barcodes",), "features": ("features", "genes")}.items() if is_tenx else ()
    ):
        files = (matrix.parent / f"{prefix}{stem}.tsv{ending}" for stem in stems for ending in (".gz", ""))
        if file := next((file for file in files if file.exists()), None):
            found[role] = file
    return found


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def label_files(matrix: Place) -> dict[str, Place]:
    """By role. Such a file's name has one word for its role, and otherwise words of the matrix's name."""
    found = cell_ranger_files(matrix)
    try:
        neighbours = matrix.parent.names() if len(found) < 2 else []
    except OSError:  # many web servers do not list their folders
        neighbours = []
    own = Counter(_words(matrix.name))
    ranked = []
    for name in neighbours:
        if name.startswith(".") or not _ENDING.search(name):
            continue
        words = _words(_ENDING.sub("", name))
        extra = list((Counter(words) - own).elements()) or words[-1:]
        telling = [word for word in extra if word not in _FILLERS]
        for role, choices in _ROLES.items():
            if len(telling) == 1 and telling[0] in choices:
                ranked.append((len(extra) - len(words), choices.index(telling[0]), len(extra), name, role))
    for *_, name, role in sorted(ranked):
        found.setdefault(role, matrix.parent / name)
    by_axis = "rows" in found and "columns" in found and not ("samples" in found and "features" in found)
    return {role: file for role, file in found.items() if (role in ("rows", "columns")) == by_axis}


def fields(file: Place, rules: int = RULES, *, titled: bool = False) -> list[list[str]]:
    """The cells of each line. After format 1, without quotes, comments, padding and row numbers.

    With `titled`, also without the lines at its top that look like a title.
    """
    with open_lines(file) as lines:
        if rules == 1:
            return [line.text.split("\t") for line in lines if line.text]
        quoted = any(line.text.count('" "') for line in islice(lines, 2))  # by R's write.table
    # A name may hold spaces, and a cell's name commas.
    marked = ".csv" in file.name or (rules > 2 and bool(set(_words(file.name)) & set(_ROLES["features"])))
    rows = read_rows(file, ("\t", *[";", ","] * marked, *[WHITESPACE] * quoted), trim=rules > 2)
    columns = as_columns(_below_title(rows) if titled else rows)
    # Beside a name and a type, or two coordinates, a number is an id or a chromosome.
    if len(columns) > 1 and is_numbering(columns[0]) and (len(columns) == 2 or not columns[0][0]):
        del columns[0]
    return [list(row if row[-1] else row[:-1]) or [""] for row in zip(*columns, strict=True)]


def _below_title(rows: Rows) -> Rows:
    """A title has several words where the labels have one, or one cell where they have several."""
    labels = rows[-100:][min(_MOST_TITLE_LINES, len(rows) // 2) :]
    spaced = any(" " in row[0] for row in labels)
    wide = all(sum(map(bool, row)) > 1 for row in labels)
    for at, row in enumerate(rows[: _MOST_TITLE_LINES + 1]):
        if not ((" " in row[0] and not spaced) or (wide and not any(row[1:]))):
            return rows[at:]
    return rows
