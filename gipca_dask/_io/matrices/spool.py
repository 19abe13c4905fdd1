"""Holding a matrix that arrives as a stream: in memory while it is small, and then in a temporary file."""

import tempfile
import threading
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix
from gipca_dask._io.matrices.narrowing import ValueRange
from gipca_dask._io.matrices.views import View, bounds


class Spool(Matrix):
    """Only this process can read it, so it is copied to a source store before any worker needs it."""

    def __init__(self, folder: str | None) -> None:
        self.range = ValueRange()
        self.size = 0
        self._folder = folder
        # The file has no name, so a killed process leaves nothing behind.
        self._file = tempfile.SpooledTemporaryFile(limits.IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def _put(self, values: np.ndarray) -> int:
        start = self.size
        try:
            self._file.seek(start)
            self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        except OSError as error:
            folder = self._folder or tempfile.gettempdir()
            raise InputError(
                f"a temporary copy cannot be written in {folder}: {error}. Set scratch= or GIPCA_SCRATCH"
            ) from error
        self.size += values.nbytes
        return start

    def _get(self, start: int, dtype: np.dtype, count: int) -> np.ndarray:
        with self._lock:
            self._file.seek(start)
            return np.frombuffer(self._file.read(count * dtype.itemsize), dtype)

    def __reduce__(self) -> Any:
        raise TypeError("a spooled matrix cannot leave its process")


def spool_under(matrix: object) -> Spool | None:
    while isinstance(matrix, View):
        matrix = matrix.whole
    return matrix if isinstance(matrix, Spool) else None


class RowSpool(Spool):
    """Dense rows, each block of them in its own smallest type."""

    def __init__(self, width: int, folder: str | None) -> None:
        super().__init__(folder)
        self.shape = (0, width)
        self.chunks = (1, 1)
        self.dtype = self.range.dtype
        self._starts: list[np.ndarray] = []
        self._types: list[np.ndarray] = []

    def append(self, block: np.ndarray) -> None:
        block_range = ValueRange.of(block)
        stored = block.astype(block_range.dtype, copy=False)
        self._starts.append(self._put(stored) + np.arange(len(stored)) * self.shape[1] * stored.itemsize)
        self._types.append(np.full(len(stored), stored.dtype.char))
        self.range |= block_range
        self.dtype = self.range.dtype
        self.shape = (self.shape[0] + len(stored), self.shape[1])

    def finish(self, order: np.ndarray | None = None) -> Matrix:
        """The matrix, with its rows in the given order."""
        rows = slice(None) if order is None else order
        self._row_starts = np.concatenate(self._starts or [np.empty(0, np.int64)])[rows]
        self._row_types = np.concatenate(self._types or [np.empty(0, "U1")])[rows]
        self._starts, self._types = [], []
        self.shape = (len(self._row_starts), self.shape[1])
        if self.shape[0] * self.shape[1] * self.dtype.itemsize <= limits.IN_MEMORY_BYTES:
            return ArrayMatrix(self.read(slice(None), slice(None)))
        return self

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        left, right = bounds(columns, self.shape[1])
        starts, types = self._row_starts[rows].tolist(), self._row_types[rows].tolist()
        tile = np.empty((len(starts), right - left), self.dtype)
        for row, (start, code) in enumerate(zip(starts, types, strict=True)):
            dtype = np.dtype(code)
            tile[row] = self._get(start + left * dtype.itemsize, dtype, right - left)
        return tile


class EntrySpool(Spool):
    """Sparse entries that come in any order, filed by band of rows."""

    def __init__(self, shape: tuple[int, int], entries: int, folder: str | None) -> None:
        super().__init__(folder)
        self.shape = shape
        self.density = max(1, entries) / max(1, shape[0] * shape[1])
        self.chunks = (max(1, min(shape[0], limits.CHUNK_ENTRIES * shape[0] // max(1, entries))), shape[1])
        self.dtype = self.range.dtype
        self._pieces: dict[int, list[tuple[int, np.dtype, int]]] = defaultdict(list)

    def append(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        block_range = ValueRange.of(values)
        self.range |= block_range
        self.dtype = self.range.dtype
        entries = np.empty(len(values), [("row", "i4"), ("column", "i4"), ("value", block_range.dtype)])
        entries["row"], entries["column"], entries["value"] = rows, columns, values
        bands = rows // self.chunks[0]
        order = np.argsort(bands, kind="stable")
        for piece in np.split(entries[order], np.flatnonzero(np.diff(bands[order])) + 1):
            if len(piece):
                band = int(piece["row"][0]) // self.chunks[0]
                self._pieces[band].append((self._put(piece), piece.dtype, len(piece)))

    def finish(self) -> Matrix:
        return (
            ArrayMatrix(self.read(slice(None), slice(None))) if self.size <= limits.IN_MEMORY_BYTES else self
        )

    def read(self, rows: slice, columns: slice) -> sparse.csr_array:
        top, bottom = bounds(rows, self.shape[0])
        height = self.chunks[0]
        bands = [
            self._band(band)[max(0, top - band * height) : bottom - band * height, columns]
            for band in range(top // height, max(top, bottom - 1) // height + 1)
        ]
        return sparse.vstack(bands, format="csr")

    def _band(self, band: int) -> sparse.csr_array:
        top = band * self.chunks[0]
        shape = (min(self.chunks[0], self.shape[0] - top), self.shape[1])
        pieces = [self._get(*piece) for piece in self._pieces.get(band, [])]
        if not pieces:
            return sparse.csr_array(shape, dtype=self.dtype)
        rows, columns, values = (
            np.concatenate([piece[name] for piece in pieces]) for name in ("row", "column", "value")
        )
        matrix = sparse.csr_array((values.astype(self.dtype), (rows - top, columns)), shape=shape)
        if matrix.nnz < len(values):
            raise InputError("the file lists one entry of the matrix more than once")
        return matrix
