"""Matrix Market files as a stream of entries. SciPy's reader would load them whole."""

import io
from typing import IO

import numpy as np

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import matrix_shape
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.spool import EntrySpool
from gipca_dask._io.stores.copying import OccasionalLog
from gipca_dask._io.text.lines import decompressed

_BLOCK_BYTES = 2**23


def _header(stream: IO[bytes], place: Place) -> tuple[tuple[int, int], int, bool]:
    banner = stream.readline(2**10).lower().split()
    if banner[:3] != [b"%%matrixmarket", b"matrix", b"coordinate"] or banner[4:] != [b"general"]:
        raise InputError(
            f"{place} is not a Matrix Market file of the kind 'matrix coordinate … general'. In Python, "
            "scipy.io.mmwrite(new, scipy.sparse.coo_array(scipy.io.mmread(old)), symmetry='general') "
            "makes it one"
        )
    while (line := stream.readline(2**20)).startswith(b"%") or line.isspace():
        pass
    rows, columns, entries = map(int, line.split())
    return matrix_shape((rows, columns)), entries, banner[3] == b"pattern"


def stored_shape(place: Place) -> tuple[int, int]:
    with decompressed(place) as stream:
        return _header(stream, place)[0]


def read_matrix_market(
    place: Place, folder: str | None, turned: bool = False, chosen: np.ndarray | None = None
) -> Matrix:
    """The matrix, `turned` or as stored, with the `chosen` columns of that."""
    with decompressed(place) as stream:
        shape, entries, pattern = _header(stream, place)
        height, width = shape[::-1] if turned else shape
        spool = EntrySpool((height, width if chosen is None else len(chosen)), entries, folder)
        column_of = np.full(0 if chosen is None else width, -1)
        if chosen is not None:
            column_of[chosen] = np.arange(len(chosen))
        seen, progress = 0, OccasionalLog(f"Reading {place}")
        while block := stream.read(_BLOCK_BYTES) + stream.readline(2**10):
            rows, columns, values = _entries(block, shape, pattern, place)
            seen += len(rows)
            rows, columns = (columns, rows) if turned else (rows, columns)
            if chosen is not None:
                kept = column_of[columns] >= 0
                rows, columns, values = rows[kept], column_of[columns[kept]], values[kept]
            spool.append(rows, columns, values)
            progress.report(f"{seen / max(1, entries):.0%}")
    if seen != entries:
        fault = "truncated" if seen < entries else "damaged"
        raise InputError(f"{place} is {fault}: it has {seen:,} entries, and its header says {entries:,}")
    return spool.finish()


def _entries(block: bytes, shape: tuple[int, int], pattern: bool, place: Place) -> tuple[np.ndarray, ...]:
    fields = [("row", "i8"), ("column", "i8"), ("value", "f8")][: 2 if pattern else 3]
    table = np.empty(0, fields) if block.isspace() else np.loadtxt(io.BytesIO(block), fields, ndmin=1)
    rows, columns = table["row"] - 1, table["column"] - 1
    if ((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])).any():
        raise InputError(f"{place} is damaged: an entry lies outside its shape")
    return rows, columns, np.ones(len(table)) if pattern else table["value"]
