"""The embedding in two dimensions."""

import warnings
from importlib.util import find_spec

import numpy as np

from gipca_dask._errors import InputError, check_choice, import_extra
from gipca_dask._model.decomposition import Decomposition

MOST_MAPPED = 50_000
_NEIGHBOURS = 15
_FEWEST_FOR_UMAP = 50  # among fewer, a sample's neighbours are much of the cohort


def drawn_samples(total: int, most: int) -> np.ndarray:
    """A random draw, which holds every smaller one."""
    return np.random.default_rng(0).permutation(total)[:most]


def uses_umap(model: Decomposition, method: str) -> bool:
    check_choice("method", method, ("auto", "umap", "axes"))
    if method != "auto":
        return method == "umap"
    samples, dimensions = model.embedding.shape
    return samples >= _FEWEST_FOR_UMAP and dimensions > 2 and find_spec("umap") is not None


def umap_of(model: Decomposition) -> np.ndarray:
    """(sample, 2), with NaN beyond a draw of `MOST_MAPPED` samples."""
    values = model.embedding.values
    if len(values) <= _NEIGHBOURS or not values.shape[1]:
        raise InputError(f"UMAP needs more than {_NEIGHBOURS} samples, and at least one component.")
    umap = import_extra("umap", "umap", "A UMAP").UMAP(_NEIGHBOURS, min_dist=0.3, random_state=0, n_jobs=1)
    rows, coordinates = np.sort(drawn_samples(len(values), MOST_MAPPED)), np.full((len(values), 2), np.nan)
    # The warnings are of options that users cannot give.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        coordinates[rows] = umap.fit_transform(values[rows])
    return coordinates
