"""How well each sample is measured: the information in its entries and their noise."""

from dataclasses import replace

import numpy as np

from gipca_dask._kernels.projection import project
from gipca_dask._kernels.residuals import row_information
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.problem import design, model_job

_PRIOR_ENTRIES = 8.0  # a sample's noise is pulled towards the mean of all by this many imagined entries


def measure_depth(
    data: TiledData, fixed: np.ndarray, factors: Factors, k: int, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For source k's rows: the information about their scores, and their gradient's variance over it.

    That ratio follows the depth, since an overdispersed feature has one weight for all its entries. `worth`
    (feature, 3) is as in `row_information`.
    """
    view = data.sources[k]
    if not len(view.rows) or (view.family.quadratic and view.complete):
        return np.full(len(view.rows), np.sum(worth[:, 0] / factors.dispersions[k])), np.ones(len(view.rows))
    job = model_job(row_information, view.dtype, design(data, fixed, factors, k), factors, k)
    sums = data.by_row({k: replace(job, by_column={**job.by_column, "worth": worth})})[k]
    return sums["information"], (sums["variance"] + 1e-12) / (sums["information"] + 1e-12)


def measure_noise(data: TiledData, fixed: np.ndarray, factors: Factors, k: int, kept: float) -> np.ndarray:
    """Each row's mean squared standardised residual, over the share of noise that residuals have `kept`."""
    view, rows = data.sources[k], design(data, fixed, factors, k)
    if not len(rows):
        return np.zeros(0)
    job = model_job(project, view.dtype, rows, factors, k, standardised=True, by_row=True)
    ones = np.ones(view.features, view.dtype)
    sums = data.by_row(
        {k: replace(job, by_column={**job.by_column, "onto": ones[:, None], "weights": ones})}
    )[k]
    return (sums["squares"] + _PRIOR_ENTRIES) / (sums["count"] * kept + _PRIOR_ENTRIES)
