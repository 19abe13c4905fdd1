"""Each source's leading principal components, by a randomised SVD that reads the data in passes."""

from dataclasses import replace

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.projection import narrowed, project
from gipca_dask._passes.tiled_data import Job, TiledData
from gipca_dask._solver.factors import BAND, Factors, gram
from gipca_dask._solver.likelihood.identify import leading_signs, regress
from gipca_dask._solver.problem import Problem, design, model_job

_POWER_ITERATIONS = 2


def decompose(
    problem: Problem,
    factors: Factors,
    ranks: dict[int, int],
    *,
    seed: int,
    standardised: bool = False,
    sample: tuple[Problem, Factors] | None = None,
) -> dict[int, np.ndarray]:
    """The principal scores (rows, rank) of some sources' residuals from `factors`, longest first.

    A `sample` of the rows may find the axes.
    """
    part, part_factors = sample or (problem, factors)
    views = part.data.sources
    bases = {}
    for k, rank in ranks.items():
        shape = (views[k].features, min(rank, views[k].features, len(views[k].rows)))
        bases[k] = np.random.default_rng([seed, k]).standard_normal(shape, dtype=np.float32)
    for _ in range(_POWER_ITERATIONS):
        products = multiply(part.data, part.fixed, part_factors, bases, standardised)
        left = {k: orthonormal(centred(part, k, values)) for k, values in products.items()}
        products = multiply(part.data, part.fixed, part_factors, left, standardised, by_row=False)
        bases = {k: orthonormal(values) for k, values in products.items()}
    spectra = {}
    for k, basis in bases.items():
        # These scores are the most that the driver holds: take one source at a time, and make no copy.
        values = centred(
            problem, k, multiply(problem.data, problem.fixed, factors, {k: basis}, standardised)[k]
        )
        rotation = np.linalg.eigh(gram(values))[1][:, ::-1]
        rotation = (rotation * leading_signs(basis @ rotation)).astype(values.dtype)
        for rows in spans(len(values), BAND):
            values[rows] = values[rows] @ rotation
        spectra[k] = values
    return spectra


def multiply(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    thin: dict[int, np.ndarray],
    standardised: bool = False,
    by_row: bool = True,
) -> dict[int, np.ndarray]:
    """For each source in `thin`: residuals @ thin if `by_row`, else residualsᵀ @ thin."""
    return {
        k: products(data, fixed, factors, k, matrix, by_row, None, standardised)["product"]
        for k, matrix in thin.items()
    }


def products(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    k: int,
    thin: np.ndarray,
    by_row: bool,
    weights: np.ndarray | None,
    standardised: bool = False,
) -> Sums:
    """One source's "product". With `weights`, which go with `thin`'s rows, also its weighted "squares"."""
    dtype, rows = data.sources[k].dtype, design(data, fixed, factors, k)
    job = model_job(project, dtype, rows, factors, k, standardised=standardised, by_row=by_row)
    onto = {"onto": np.ascontiguousarray(thin, dtype)} | (
        {} if weights is None else {"weights": weights.astype(dtype)}
    )
    job = (
        replace(job, by_column={**job.by_column, **onto})
        if by_row
        else replace(job, by_row={**job.by_row, **onto})
    )
    return (data.by_row if by_row else data.by_feature)({k: job}, {k: Job(narrowed, whole={"dtype": dtype})})[
        k
    ]


def centred(problem: Problem, source: int, values: np.ndarray) -> np.ndarray:
    """Less the mean and what the covariates explain, in place."""
    fixed = problem.fixed[problem.data.sources[source].samples]
    shift = regress(fixed.T @ fixed, fixed.T.astype(values.dtype) @ values)
    values = np.require(values, requirements="W")
    for rows in spans(len(values), BAND):
        values[rows] -= (fixed[rows] @ shift).astype(values.dtype)
    return values


def orthonormal(values: np.ndarray) -> np.ndarray:
    return whitened(values)[0]


def whitened(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis values @ W, made in place, and W. Axes lost in rounding become zeros.

    W comes from the Gram matrix, which is far quicker than QR.
    """
    energies, axes = np.linalg.eigh(gram(values))
    real = energies > max(1e-13 * energies[-1], 1e-300)
    whitening, values = (
        axes * real / np.sqrt(np.where(real, energies, 1)),
        np.require(values, requirements="W"),
    )
    for rows in spans(len(values), BAND):
        values[rows] = values[rows] @ whitening.astype(values.dtype)
    return values, whitening
