"""The files of cell and feature names that lie beside a Matrix Market file."""

import re
from collections import Counter

from gipca_dask._io.locations import Place
from gipca_dask._io.text.cells import split
from gipca_dask._io.text.columns import counts_rows
from gipca_dask._io.text.lines import open_lines

# The words in the name of each kind of file, the likeliest first.
_ROLES = {
    "samples": ("barcodes", "barcode", "cells", "cell", "cellnames", "cellids", "samples", "obs"),
    "features": ("features", "genes", "gene", "genenames", "peaks", "regions", "var"),
    "rows": ("rows", "rownames", "row"),
    "columns": ("cols", "columns", "colnames", "col"),
}
_FILLERS = {"names", "ids", "id", "list", "all", "metadata", "mtx"}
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


def fields(file: Place, *, verbatim: bool) -> list[list[str]]:
    """The cells of each line. Unless `verbatim`, without quotes, comments and R's row numbers."""
    with open_lines(file) as lines:
        texts = [line.text for line in lines if line.text]
    if verbatim:
        return [text.split("\t") for text in texts]
    delimiter = "," if ".csv" in file.name else "\t"
    rows = [split(text, delimiter) for text in texts if not text.startswith("#")]
    for header in (0, 1):
        if (
            len(rows) > 2
            and all(len(row) == 2 for row in rows[1:])
            and counts_rows([r[0] for r in rows[header:]])
        ):
            return [row[-1:] for row in rows]
    return rows
