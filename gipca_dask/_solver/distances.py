"""Distances of samples to a few landmarks, and the kernel made of them."""

import numpy as np

from gipca_dask._kernels.elementary import compiled, exp


def squared_distances(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    squares = points @ (-2 * landmarks.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", landmarks, landmarks)
    return np.maximum(squares, 0, out=squares)


def bandwidth_of(landmarks: np.ndarray) -> float:
    """The median squared distance. Where most coincide that is rounding, and their mean square stands in."""
    median = np.median(squared_distances(landmarks, landmarks))
    size = np.vdot(landmarks, landmarks) / len(landmarks)
    return float(median if median > 1e-5 * size else size or 1.0)


def closeness(points: np.ndarray, landmarks: np.ndarray, bandwidth: float) -> np.ndarray:
    """A Laplace kernel, with its tip rounded so that rounding errors in a distance near 0 do not show."""
    values = np.empty((len(points), len(landmarks)))
    _laplace(squared_distances(points, landmarks).ravel(), 1 / bandwidth, values.ravel())
    return values


@compiled
def _laplace(squared: np.ndarray, scale: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = -np.sqrt(squared[i] * scale + 1e-6)
    for i in range(len(out)):
        out[i] = exp(out[i])
