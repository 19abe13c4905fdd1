"""What every reader hands to the passes: a samples × features matrix that is read tile by tile."""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np
from scipy import sparse

Values: TypeAlias = np.ndarray | sparse.csr_array


class Matrix(ABC):
    """A picklable handle that several threads may read at once.

    `chunks` is the smallest rectangle that is cheap to read alone. Tiles are whole multiples of it.
    """

    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: np.dtype
    in_memory: bool = False

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Values:
        """One tile in its stored type, not to be written to. NaN is missing; absent sparse entries are 0."""

    def window(self, rows: slice, columns: slice) -> "Matrix":
        """The part that one task reads, indexed from 0. It pickles without the values outside it."""
        return _Window(self, rows, columns)

    def sections(self) -> list[tuple[int, int]]:
        """Of each run of rows that is stored on its own: the first row, and the height of its chunks."""
        return [(0, self.chunks[0])]

    def corners(self) -> list["Matrix"]:
        """Tiny windows that between them refer to every file that it reads."""
        return [] if self.in_memory else [self.window(slice(0, 1), slice(0, 1))]


class ArrayMatrix(Matrix):
    """A NumPy or CSR array that the caller already holds."""

    in_memory = True

    def __init__(self, values: Values) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])
        self.chunks = (1, 1)
        self.dtype = values.dtype

    def read(self, rows: slice, columns: slice) -> Values:
        return self.values[rows, columns]

    def window(self, rows: slice, columns: slice) -> Matrix:
        return ArrayMatrix(self.read(rows, columns))


class _Window(Matrix):
    def __init__(self, whole: Matrix, rows: slice, columns: slice) -> None:
        self.whole = whole
        self.rows = range(whole.shape[0])[rows]
        self.columns = range(whole.shape[1])[columns]
        self.shape = (len(self.rows), len(self.columns))
        self.chunks = whole.chunks
        self.dtype = whole.dtype

    def read(self, rows: slice, columns: slice) -> Values:
        down, across = self.rows[rows], self.columns[columns]
        return self.whole.read(slice(down.start, down.stop), slice(across.start, across.stop))


def dense(values: Values) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def canonical(values: Values) -> Values:
    """With a sparse tile's indices in order, and its repeated entries added up."""
    if not isinstance(values, np.ndarray) and not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return values
