"""Matrices that are another matrix seen differently, and the walk over a matrix's tiles."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gipca_dask._io import limits
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix, Values


def bounds(span: slice, length: int) -> tuple[int, int]:
    start, stop, _ = span.indices(length)
    return start, max(start, stop)


def spans(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def as_index(places: np.ndarray) -> np.ndarray | slice:
    """Consecutive places as a slice, which is far quicker to index with."""
    consecutive = places[-1] - places[0] == len(places) - 1 and (places[1:] > places[:-1]).all()
    return slice(places[0], places[-1] + 1) if consecutive else places


def tiles(matrix: Matrix) -> Iterator[tuple[slice, slice]]:
    """Tiles of whole chunks and bounded size that cover the matrix, row band by row band."""
    height, width = matrix.chunks
    target = limits.CHUNK_ENTRIES * 2
    width = min(width * max(1, target // (height * width)), matrix.shape[1])
    height *= max(1, target // (height * width))
    for rows in spans(matrix.shape[0], height):
        for columns in spans(matrix.shape[1], width):
            yield rows, columns


def strip_chunks(shape: tuple[int, int]) -> tuple[int, int]:
    """The chunks of a matrix that is stored row after row."""
    return max(1, min(shape[0], limits.CHUNK_ENTRIES // max(1, shape[1]))), max(1, shape[1])


def flip(values: Values) -> Values:
    return values.T if isinstance(values, np.ndarray) else sparse.csr_array(values.T)


def transposed(matrix: Matrix) -> Matrix:
    if isinstance(matrix, ArrayMatrix):
        return ArrayMatrix(flip(matrix.values))
    return matrix.whole if isinstance(matrix, _Transposed) else _Transposed(matrix)


def with_columns(matrix: Matrix, positions: np.ndarray) -> Matrix:
    """Some columns of a matrix, in any order."""
    if np.array_equal(positions, np.arange(matrix.shape[1])):
        return matrix
    if isinstance(matrix, ArrayMatrix):
        return ArrayMatrix(matrix.values[:, positions])
    return _Columns(matrix, positions)


def density_of(matrix: Matrix) -> float | None:
    """The share of the entries that a sparse matrix stores, or the whole of which it is a view. Else None."""
    while isinstance(matrix, View) and not matrix.densifies:
        matrix = matrix.whole
    if isinstance(matrix, ArrayMatrix) and not isinstance(matrix.values, np.ndarray):
        return max(1, matrix.values.nnz) / max(1, matrix.shape[0] * matrix.shape[1])
    return getattr(matrix, "density", None)


class View(Matrix):
    densifies = False
    whole: Matrix

    def sections(self) -> list[tuple[int, int]]:
        return self.whole.sections()

    def corners(self) -> list[Matrix]:
        return self.whole.corners()


class _Transposed(View):
    def __init__(self, whole: Matrix) -> None:
        self.whole = whole
        self.shape = whole.shape[::-1]
        self.chunks = whole.chunks[::-1]
        self.dtype = whole.dtype
        self.in_memory = whole.in_memory

    def read(self, rows: slice, columns: slice) -> Values:
        return flip(self.whole.read(columns, rows))

    def sections(self) -> list[tuple[int, int]]:
        return [(0, self.chunks[0])]

    def window(self, rows: slice, columns: slice) -> Matrix:
        return _Transposed(self.whole.window(columns, rows))


class _Columns(View):
    def __init__(self, whole: Matrix, positions: np.ndarray) -> None:
        self.whole = whole
        self.positions = positions
        self.shape = (whole.shape[0], len(positions))
        height, width = whole.chunks
        self.chunks = (height, max(1, min(width, len(positions))))
        self.dtype = whole.dtype
        self.in_memory = whole.in_memory

    def read(self, rows: slice, columns: slice) -> Values:
        wanted = self.positions[columns]
        top, bottom = bounds(rows, self.shape[0])
        if not wanted.size:
            return np.empty((bottom - top, 0), self.dtype)
        # Only the strips that hold a wanted column are read, one at a time.
        width = self.whole.chunks[1]
        width *= max(1, limits.CHUNK_ENTRIES // (width * max(1, bottom - top)))
        order = np.argsort(wanted, kind="stable")
        ascending = wanted[order]
        parts = [
            self.whole.read(rows, slice(int(group[0]), int(group[-1]) + 1))[:, group - group[0]]
            for group in np.split(ascending, np.flatnonzero(np.diff(ascending // width)) + 1)
        ]
        joined = np.hstack(parts) if isinstance(parts[0], np.ndarray) else sparse.hstack(parts, format="csr")
        return joined if np.array_equal(ascending, wanted) else joined[:, np.argsort(order)]

    def window(self, rows: slice, columns: slice) -> Matrix:
        return _Columns(self.whole.window(rows, slice(0, self.whole.shape[1])), self.positions[columns])
