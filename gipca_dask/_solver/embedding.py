"""Coordinates for neighbours and clusters: all the sources' scores, with what they share counted double."""

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.likelihood.identify import leading_signs

_MOST_DIMENSIONS = 100


def embedding_axes(completed: Completed, shrinkage: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(all axes, dimension): shrinks each axis again, and turns the augmented scores to principal axes."""
    scales = 1 / shrinkage
    values = completed.augmented(samples) * scales
    energies, axes = np.linalg.eigh(values.T @ values)
    count = min(_MOST_DIMENSIONS, max(1, int(np.sum(energies > 1e-10 * energies.max(initial=0)))))
    axes = axes[:, ::-1][:, :count]
    return axes * leading_signs(axes) * scales[:, None]


def embed(completed: Completed, axes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """augmented scores @ axes: (sample, dimension)."""
    values = np.empty((len(completed.observed.rows), axes.shape[1]), dtype)
    for band in spans(len(values), BAND):
        values[band] = completed.augmented(band) @ axes
    return values
