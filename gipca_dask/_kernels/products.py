"""The thin matrix products around the fused loops."""

import numpy as np

from gipca_dask._kernels.elementary import compiled

# Up to this rank a plain loop beats BLAS, which clears and repacks its operands first.
_SMALL_RANK = 8


class Accumulator:
    """Sums products in double precision, so that the order of the cells hardly matters.

    One buffer serves all the cells.
    """

    def __init__(self, length: int, width: int, dtype: np.dtype) -> None:
        self.total = np.zeros((length, width))
        self._buffer = np.empty((0, width), dtype)

    def add(self, where: slice, left: np.ndarray, right: np.ndarray) -> None:
        if len(self._buffer) < len(left):
            self._buffer = np.empty((len(left), right.shape[1]), self._buffer.dtype)
        _add(self.total[where], np.matmul(left, right, out=self._buffer[: len(left)]))


@compiled
def _add(total: np.ndarray, part: np.ndarray) -> None:
    flat_total, flat_part = total.ravel(), part.ravel()
    for index in range(len(flat_total)):
        flat_total[index] += flat_part[index]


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
