"""Each source's leading principal components, by a randomised SVD that reads the data in passes."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._checkpoints.journal import Record
from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.projection import narrowed, project
from gipca_dask._passes.tiled_data import Job, TiledData
from gipca_dask._solver.estimation.identify import leading_signs, regress
from gipca_dask._solver.factors import Factors, pack, unpack
from gipca_dask._solver.problem import Problem, design, model_job

_POWER_ITERATIONS = 2
_BAND = 8192  # rows at a time, so that the scores are never copied whole


@dataclass(frozen=True)
class Spectrum:
    """scores = residuals @ basis - fixed @ shift. Their columns are orthogonal, and longest first."""

    basis: np.ndarray
    shift: np.ndarray
    scores: np.ndarray

    @property
    def energies(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.scores, self.scores, dtype=np.float64)


def decompose(
    problem: Problem,
    factors: Factors,
    ranks: dict[int, int],
    *,
    seed: int,
    standardised: bool = False,
    sample: tuple[Problem, Factors] | None = None,
) -> dict[int, Spectrum]:
    """The spectra of some sources' residuals from `factors`. A `sample` of the rows may find the axes."""
    part, part_factors = sample or (problem, factors)
    views = part.data.sources
    bases = {}
    for k, rank in ranks.items():
        shape = (views[k].features, min(rank, views[k].features, len(views[k].rows)))
        bases[k] = np.random.default_rng([seed, k]).standard_normal(shape, dtype=np.float32)
    for _ in range(_POWER_ITERATIONS):
        products = multiply(part.data, part.fixed, part_factors, bases, standardised)
        left = {k: _orthonormal(_centred(part, k, values)[0]) for k, values in products.items()}
        products = multiply(part.data, part.fixed, part_factors, left, standardised, by_row=False)
        bases = {k: _orthonormal(values) for k, values in products.items()}
    spectra = {}
    for k, basis in bases.items():
        # These scores are the most that the driver holds: take one source at a time, and make no copy.
        values, shift = _centred(
            problem, k, multiply(problem.data, problem.fixed, factors, {k: basis}, standardised)[k]
        )
        rotation = np.linalg.eigh(_gram(values))[1][:, ::-1]
        rotation = (rotation * leading_signs(basis @ rotation)).astype(values.dtype)
        for rows in spans(len(values), _BAND):
            values[rows] = values[rows] @ rotation
        spectra[k] = Spectrum(basis @ rotation, shift @ rotation, values)
    return spectra


def multiply(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    thin: dict[int, np.ndarray],
    standardised: bool = False,
    by_row: bool = True,
) -> dict[int, np.ndarray]:
    jobs = {}
    for k, matrix in thin.items():
        dtype, rows = data.sources[k].dtype, design(data, fixed, factors, k)
        job = model_job(project, dtype, rows, factors, k, standardised=standardised, by_row=by_row)
        onto = {"onto": np.ascontiguousarray(matrix, dtype)}
        if by_row:
            jobs[k] = Job(project, job.by_row, {**job.by_column, **onto}, job.whole)
        else:
            jobs[k] = Job(project, {**job.by_row, **onto}, job.by_column, job.whole)
    finishes = {k: Job(narrowed, whole={"dtype": data.sources[k].dtype}) for k in jobs}
    results = (data.by_row if by_row else data.by_feature)(jobs, finishes)
    return {k: sums["product"] for k, sums in results.items()}


def _centred(problem: Problem, source: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fixed = problem.fixed[problem.data.sources[source].samples]
    shift = regress(fixed.T @ fixed, fixed.T.astype(values.dtype) @ values)
    values = np.require(values, requirements="W")
    for rows in spans(len(values), _BAND):
        values[rows] -= (fixed[rows] @ shift).astype(values.dtype)
    return values, shift


def _gram(values: np.ndarray) -> np.ndarray:
    """In double precision, without a double-precision copy of the whole."""
    gram = np.zeros((values.shape[1],) * 2)
    for rows in spans(len(values), _BAND):
        part = values[rows].astype(np.float64, copy=False)
        gram += part.T @ part
    return gram


def _orthonormal(values: np.ndarray) -> np.ndarray:
    """A basis from the Gram matrix, which is far quicker than QR. Axes lost in rounding become zeros."""
    energies, axes = np.linalg.eigh(_gram(values))
    real = energies > max(1e-13 * energies[-1], 1e-300)
    return values @ (axes * real / np.sqrt(np.where(real, energies, 1))).astype(values.dtype)


def to_record(spectra: list[Spectrum]) -> Record:
    record: Record = {}
    for name in ("basis", "shift", "scores"):
        record |= pack(name, [getattr(spectrum, name) for spectrum in spectra])
    return record


def from_record(record: Record) -> list[Spectrum]:
    return list(map(Spectrum, unpack("basis", record), unpack("shift", record), unpack("scores", record)))
