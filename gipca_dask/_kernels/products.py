"""The thin matrix products around the fused loops."""

import numpy as np

from gipca_dask._kernels.elementary import compiled

# Up to this rank a plain loop beats BLAS, which clears and repacks its operands first.
_SMALL_RANK = 8
_VECTOR_BYTES = 32


class Accumulator:
    """Sums the cells' products with `right` in double precision, so that their order hardly matters."""

    def __init__(self, length: int, right: np.ndarray) -> None:
        width, lanes = right.shape[1], _VECTOR_BYTES // right.itemsize
        self.total = np.zeros((length, width))
        # BLAS goes over `left` again for each of the last 4, 2 and 1 columns. Zeros to fill them cost less.
        if (width % lanes).bit_count() > 1:
            right = np.hstack([right, np.zeros((len(right), -width % lanes), right.dtype)])
        self._right, self._buffer = right, np.empty((0, right.shape[1]), right.dtype)

    def add(self, kept: slice, left: np.ndarray, summed: slice) -> None:
        """total[kept] += left @ right[summed]"""
        if len(self._buffer) < len(left):
            self._buffer = np.empty((len(left), self._buffer.shape[1]), self._buffer.dtype)
        _add(self.total[kept], np.matmul(left, self._right[summed], out=self._buffer[: len(left)]))


@compiled
def _add(total: np.ndarray, part: np.ndarray) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += part[i, j]


def low_rank(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left @ right.T"""
    if left.shape[1] > _SMALL_RANK:
        np.matmul(left, right.T, out=out)
    else:
        _small_product(np.ascontiguousarray(left), np.ascontiguousarray(right), out)


@compiled
def _small_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    rank = left.shape[1]
    padded, row = np.zeros((_SMALL_RANK, len(right)), out.dtype), np.zeros(_SMALL_RANK, out.dtype)
    for j in range(len(right)):
        for k in range(rank):
            padded[k, j] = right[j, k]
    for i in range(len(left)):
        for k in range(rank):
            row[k] = left[i, k]
        a, b, c, d = row[0], row[1], row[2], row[3]
        for j in range(len(right)):
            out[i, j] = a * padded[0, j] + b * padded[1, j] + c * padded[2, j] + d * padded[3, j]
        if rank > 4:
            a, b, c, d = row[4], row[5], row[6], row[7]
            for j in range(len(right)):
                out[i, j] += a * padded[4, j] + b * padded[5, j] + c * padded[6, j] + d * padded[7, j]


def outer_products(vectors: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each row's outer product with itself, times its weight, as a packed lower triangle."""
    if weights is not None:
        vectors = vectors * np.sqrt(weights)[:, None].astype(vectors.dtype)
    rank = vectors.shape[1]
    packed = np.empty((len(vectors), rank * (rank + 1) // 2), vectors.dtype)
    _fill_outer_products(np.ascontiguousarray(vectors), packed)
    return packed


@compiled
def _fill_outer_products(vectors: np.ndarray, packed: np.ndarray) -> None:
    for index in range(len(vectors)):
        for i in range(vectors.shape[1]):
            for j in range(i + 1):
                packed[index, i * (i + 1) // 2 + j] = vectors[index, i] * vectors[index, j]
