"""A sparse source store's values: each chunk in compressed sparse row form, as one row of three arrays."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.matrix import Matrix, Values
from gipca_dask._io.matrices.views import bounds, spans

PARTS = ("sparse_data", "sparse_indices", "sparse_indptr")


@dataclass(frozen=True)
class SparseLayout:
    shape: tuple[int, int]
    chunks: tuple[int, int]
    entries: int  # that are stored, in all

    @property
    def count(self) -> int:
        return self.number(self.shape[0] - 1, self.shape[1] - 1) + 1

    def number(self, row: int, column: int) -> int:
        """Of the chunk that holds an entry."""
        return row // self.chunks[0] * math.ceil(self.shape[1] / self.chunks[1]) + column // self.chunks[1]

    def arrays(self, fullest: int, dtype: np.dtype) -> list[tuple[int, np.dtype, str]]:
        """For each part: the length of a row, the type, and the name of that dimension."""
        index, room = np.dtype(np.uint16 if self.chunks[1] <= 2**16 else np.int32), max(1, fullest)
        return [
            (room, dtype, "entry"),
            (room, index, "entry"),
            (self.chunks[0] + 1, np.dtype("i4"), "pointer"),
        ]


def encoded(chunk: Values, lengths: list[int]) -> list[np.ndarray]:
    """The three rows. The codec removes their padding."""
    rows = sparse.csr_array(chunk)
    data, indices = (np.pad(part, (0, lengths[0] - rows.nnz)) for part in (rows.data, rows.indices))
    return [data, indices, np.pad(rows.indptr, (0, lengths[2] - len(rows.indptr)), "edge")]


class StoredSparse(Matrix):
    def __init__(self, store: Place, layout: SparseLayout, parts: list[Matrix]) -> None:
        self.place, self.layout, self.parts = store, layout, parts
        self.shape, self.chunks, self.dtype = layout.shape, layout.chunks, parts[0].dtype
        self.density = max(1, layout.entries) / math.prod(self.shape)
        expected = [(layout.count, length) for length, *_ in layout.arrays(parts[0].shape[1], self.dtype)]
        if [part.shape for part in parts] != expected or any(p.dtype.kind not in "iu" for p in parts[1:]):
            raise InputError(f"{store} is damaged: its sparse arrays do not match its shape")

    def read(self, rows: slice, columns: slice) -> sparse.csr_array:
        (top, bottom), (left, right) = bounds(rows, self.shape[0]), bounds(columns, self.shape[1])
        if top == bottom or left == right:
            return sparse.csr_array((bottom - top, right - left), dtype=self.dtype)
        height, width = self.chunks
        grid = [
            [
                self._part(
                    slice(max(top, down.start), down.stop), slice(max(left, across.start), across.stop)
                )
                for across in spans(right, width)[left // width :]
            ]
            for down in spans(bottom, height)[top // height :]
        ]
        return grid[0][0] if len(grid) == len(grid[0]) == 1 else sparse.block_array(grid, format="csr")

    def _part(self, rows: slice, columns: slice) -> sparse.csr_array:
        """Of one chunk."""
        number, (height, width) = self.layout.number(rows.start, columns.start), self.chunks
        data, indices, pointers = (
            np.ravel(p.read(slice(number, number + 1), slice(None))) for p in self.parts
        )
        top, left = rows.start % height, columns.start % width
        pointers = pointers[top : top + rows.stop - rows.start + 1].astype(np.int32)
        entries, width = slice(pointers[0], pointers[-1]), min(width, self.shape[1] - columns.start + left)
        indices = indices[entries].astype(np.int32)
        # Compiled code trusts pointers and indices, and would write outside its arrays.
        disordered = pointers[0] < 0 or (np.diff(pointers) < 0).any() or pointers[-1] > len(data)
        if disordered or (indices.size and not 0 <= indices.min() <= indices.max() < width):
            raise InputError(f"{self.place} is damaged: chunk {number} has an entry outside its shape")
        band = sparse.csr_array(
            (data[entries].copy(), indices, pointers - pointers[0]), (len(pointers) - 1, width)
        )
        wanted = columns.stop - columns.start
        return band if wanted == width else band[:, left : left + wanted]
