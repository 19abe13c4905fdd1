"""Matrices one below another, each with only some of the columns, read as one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gipca_dask._io import limits
from gipca_dask._io.matrices.arrays import with_room_for_nan
from gipca_dask._io.matrices.matrix import Matrix, Values, dense
from gipca_dask._io.matrices.views import as_index, bounds, density_of, with_columns

_MOST_SPARSE_GAPS = 0.25  # of a tile: a sparse entry takes two or three times the room of a dense one


@dataclass(frozen=True)
class Layer:
    """Column `columns[j]` of the matrix is column `targets[j]` of the stack. The targets ascend."""

    matrix: Matrix
    columns: np.ndarray
    targets: np.ndarray

    @classmethod
    def placed(cls, matrix: Matrix, targets: np.ndarray) -> "Layer":
        """`targets` has a place for each of the matrix's columns."""
        order = np.argsort(targets)
        return cls(matrix, order, targets[order])

    def window(self, rows: slice, left: int, right: int) -> "Layer":
        """Its matrix has just the wanted columns, in their order."""
        first, last = np.searchsorted(self.targets, [left, right])
        wanted = self.columns[first:last]
        if not wanted.size:
            return Layer(RowValues(np.zeros(rows.stop - rows.start, np.uint8), 0), wanted, wanted)
        span = slice(int(wanted.min()), int(wanted.max()) + 1)
        chosen = with_columns(self.matrix.window(rows, span), wanted - span.start)
        return Layer(chosen, np.arange(len(wanted)), self.targets[first:last] - left)


class Stacked(Matrix):
    """A column that a layer lacks is NaN in its rows."""

    def __init__(self, layers: list[Layer], width: int, dtype: np.dtype | None = None) -> None:
        self.layers = layers
        self._edges = np.cumsum([0, *(layer.matrix.shape[0] for layer in layers)])
        self.shape = (int(self._edges[-1]), width)
        whole = all(len(layer.targets) == width for layer in layers)
        if dtype is None:
            common = np.result_type(*{layer.matrix.dtype for layer in layers})
            dtype = common if whole else with_room_for_nan(common)
        self.dtype = dtype
        # Gaps take room that the caller does not hold yet, so they count as data to be read.
        self.in_memory = whole and all(layer.matrix.in_memory for layer in layers)
        self.chunks = _chunks(layers, width)
        shares = [density_of(layer.matrix) or np.nan for layer in layers]
        if whole and self.shape[0] and np.isfinite(shares).all():
            self.density = float(np.average(shares, weights=np.diff(self._edges)))

    def sections(self) -> list[tuple[int, int]]:
        return [
            (int(top), layer.matrix.chunks[0]) for top, layer in zip(self._edges, self.layers, strict=False)
        ]

    def corners(self) -> list[Matrix]:
        return [corner for layer in self.layers for corner in layer.matrix.corners()]

    def window(self, rows: slice, columns: slice) -> "Stacked":
        (top, bottom), (left, right) = bounds(rows, self.shape[0]), bounds(columns, self.shape[1])
        starts, stops = np.maximum(self._edges[:-1], top), np.minimum(self._edges[1:], bottom)
        layers = [
            self.layers[k].window(
                slice(int(starts[k] - self._edges[k]), int(stops[k] - self._edges[k])), left, right
            )
            for k in np.flatnonzero(stops > starts)
        ]
        part = Stacked(layers, right - left, self.dtype)
        part.in_memory = self.in_memory
        return part

    def read(self, rows: slice, columns: slice) -> Values:
        part = self.window(rows, columns)
        if 0 in part.shape:
            return np.empty(part.shape, self.dtype)
        tiles = [layer.matrix.read(*(slice(0, n) for n in layer.matrix.shape)) for layer in part.layers]
        dtype = np.result_type(self.dtype, *{tile.dtype for tile in tiles})  # Dask may misstate its type
        if tiles[0].shape == part.shape:
            return tiles[0].astype(dtype, copy=False)
        sparse_entries = sum(tile.shape[0] * tile.shape[1] for tile in tiles if sparse.issparse(tile))
        if sparse_entries >= (1 - _MOST_SPARSE_GAPS) * part.shape[0] * part.shape[1]:
            widened = [
                _widened(sparse.csr_array(tile, dtype=dtype), layer.targets, part.shape[1])
                for tile, layer in zip(tiles, part.layers, strict=True)
            ]
            return sparse.vstack(widened, format="csr")
        values = np.empty(part.shape, dtype)
        for top, tile, layer in zip(part._edges, tiles, part.layers, strict=False):
            band = values[top : top + tile.shape[0]]
            if tile.shape[1] < part.shape[1]:
                band[:] = np.nan
            if tile.shape[1]:
                band[:, as_index(layer.targets)] = dense(tile)
        return values


def _widened(tile: sparse.csr_array, targets: np.ndarray, width: int) -> sparse.csr_array:
    """With its columns at the targets, and a stored NaN in all the others."""
    if len(targets) == width:
        return tile
    absent = np.setdiff1d(np.arange(width), targets, assume_unique=True)
    gaps = sparse.csr_array(np.full((tile.shape[0], len(absent)), np.nan, tile.dtype))
    both = sparse.hstack([tile, gaps], format="csr")
    both.indices = np.concatenate([targets, absent]).astype(both.indices.dtype)[both.indices]
    both.has_sorted_indices = False
    both.sort_indices()
    return both


def _chunks(layers: list[Layer], width: int) -> tuple[int, int]:
    """Those of the largest stored layer, as wide as they lie in the stack."""
    stored = [layer.matrix for layer in layers if not layer.matrix.in_memory]
    if not stored:
        return 1, 1
    largest = max(stored, key=lambda matrix: (matrix.shape[0] * matrix.shape[1], matrix.chunks))
    height, own = largest.chunks
    across = min(width, -(-own * width // largest.shape[1]))
    return max(1, min(height, 2 * max(height * own, limits.CHUNK_ENTRIES) // across)), across


class RowValues(Matrix):
    """One value for each row, repeated across the columns."""

    in_memory = True

    def __init__(self, values: np.ndarray, width: int) -> None:
        self.values = values
        self.shape, self.chunks, self.dtype = (len(values), width), (1, 1), values.dtype

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        part = self.window(rows, columns)
        return np.broadcast_to(part.values[:, None], part.shape)

    def window(self, rows: slice, columns: slice) -> "RowValues":
        return RowValues(self.values[rows], len(range(self.shape[1])[columns]))
