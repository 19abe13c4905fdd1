"""The largest eigenvalues of many small matrices, each of which stays in the processor's cache meanwhile."""

import numpy as np

from gipca_dask._kernels.elementary import compiled, compiled_with_sums

_STEPS = 20
_HALVINGS = 24


def largest_eigenvalues(matrices: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Of Wᵀ M W for each symmetric M in `matrices` (count, axes, axes), by the Lanczos iteration."""
    count, width, _ = matrices.shape
    starts = np.random.default_rng(0).standard_normal((count, width), np.float32)
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    forth, back = (np.ascontiguousarray(matrix, np.float32) for matrix in (whitening, whitening.T))
    largest, diagonal, beside = np.zeros(count), *np.zeros((2, min(_STEPS, width)))
    _iterate(matrices, forth, back, starts, np.zeros((4, width), np.float32), diagonal, beside, largest)
    return largest


@compiled_with_sums
def _iterate(
    matrices: np.ndarray,
    forth: np.ndarray,
    back: np.ndarray,
    starts: np.ndarray,
    scratch: np.ndarray,
    diagonal: np.ndarray,
    beside: np.ndarray,
    largest: np.ndarray,
) -> None:
    carried, whitened, pulled, moved = scratch[0], scratch[1], scratch[2], scratch[3]
    for index in range(len(matrices)):
        vector, length = starts[index], np.float32(0)
        for step in range(len(diagonal)):
            np.dot(forth, vector, whitened)
            np.dot(matrices[index], whitened, pulled)
            np.dot(back, pulled, moved)
            along = squares = np.float32(0)
            for j in range(len(vector)):
                moved[j] -= length * carried[j]
                along += moved[j] * vector[j]
            for j in range(len(vector)):
                moved[j] -= along * vector[j]
                squares += moved[j] * moved[j]
            length = np.sqrt(squares)
            for j in range(len(vector)):
                carried[j], vector[j] = vector[j], moved[j] / (length + np.float32(1e-12))
            diagonal[step], beside[step] = along, length
        largest[index] = _largest_of_tridiagonal(diagonal, beside)


@compiled
def _largest_of_tridiagonal(diagonal: np.ndarray, beside: np.ndarray) -> float:
    """By bisection: x lies above every eigenvalue of T if all the pivots of x I − T are positive."""
    low, reach = diagonal[0], 0.0
    for step in range(len(diagonal)):
        low, reach = max(low, diagonal[step]), max(reach, 2 * beside[step])
    for _ in range(_HALVINGS):
        reach /= 2
        pivot, step = low + reach - diagonal[0], 1
        while pivot > 0 and step < len(diagonal):
            pivot, step = low + reach - diagonal[step] - beside[step - 1] ** 2 / pivot, step + 1
        low += 0.0 if pivot > 0 else reach
    return low
