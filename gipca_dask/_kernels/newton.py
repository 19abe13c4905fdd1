"""Batched Newton steps that ascend without a line search."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.systems import BATCH, Systems

_EXTREMES = 256


@dataclass(frozen=True)
class StepBound:
    """Bounds the largest |step · z| over many vectors z, from a few of them.

    The bound is exact on the most extreme vectors, and Cauchy–Schwarz on the rest.
    """

    indices: np.ndarray  # the coordinates of a step that the vectors multiply
    extremes: np.ndarray
    root: np.ndarray  # of the vectors' second moments
    longest: float
    longest_other: float

    @classmethod
    def of(cls, vectors: np.ndarray, indices: np.ndarray) -> "StepBound":
        bands = [vectors[start : start + 8192] for start in range(0, len(vectors), 8192)]
        gram = sum(band.T @ band for band in (band.astype(float, copy=False) for band in bands))
        norms = np.sqrt(np.diag(gram)) + 1e-150
        values, axes = np.linalg.eigh(gram / norms / norms[:, None])
        scales = np.sqrt(np.maximum(values, 1e-12))
        whitening = axes / scales / norms[:, None]
        lengths = np.concatenate([_lengths(band @ whitening) for band in bands])
        root = axes * scales * norms[:, None]
        if len(vectors) <= _EXTREMES:
            return cls(indices, vectors, root, lengths.max(initial=0), 0.0)
        order = np.argpartition(-lengths, _EXTREMES)
        return cls(
            indices, vectors[order[:_EXTREMES]].astype(float), root, lengths.max(), lengths[order[_EXTREMES]]
        )

    def largest_change(self, steps: np.ndarray) -> np.ndarray:
        steps = steps[:, self.indices]
        length = _lengths(steps @ self.root)
        change = length * self.longest
        # A small bound costs the step next to nothing, so only large ones are worth sharpening.
        large = np.flatnonzero(change > 0.1)
        for start in range(0, len(large), 128):
            some = large[start : start + 128]
            exact = _largest_by_column(self.extremes @ steps[some].T)
            change[some] = np.maximum(np.maximum(exact, length[some] * self.longest_other), 0.1)
        return change


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@compiled
def _largest_by_column(values: np.ndarray) -> np.ndarray:
    largest = np.zeros(values.shape[1])
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            largest[j] = abs(values[i, j]) if abs(values[i, j]) > largest[j] else largest[j]
    return largest


def step_lengths(change: np.ndarray, relaxation: float) -> np.ndarray:
    """How much of its Newton step a GLM may take, given the largest change that it makes in any θ.

    Every family here has |ℓ'''| ≤ |ℓ''|, so a length t ascends if t·δ² > exp(tδ) − tδ − 1, for a change δ.
    """
    large = np.maximum(change, 1)
    damped = np.maximum(1, np.log1p(large)) / large
    return np.where(change < 1, 1 + (relaxation - 1) * (1 - change), damped)


def column_steps(
    sums: Sums,
    *,
    numbers: np.ndarray,
    pull: np.ndarray,
    systems: Systems,
    ridge_scale: np.ndarray,
    bound: StepBound | None,
    relaxation: float,
    boldness: float,
) -> Sums:
    """`pull` is the prior's gradient, and the systems' ridge times `ridge_scale[j]` its curvature.

    A `boldness` above 1 multiplies the change that a step may make, and its over-relaxation. Such a step is
    no longer sure to ascend.
    """
    gradient, hessian = sums["gradient"] + pull, sums["hessian"]
    steps = systems.solve(hessian, gradient, ridge_scale, int(numbers[0]))
    change = bound.largest_change(steps) if bound else np.zeros(len(steps))
    rest = {name: values for name, values in sums.items() if name not in ("gradient", "hessian")}
    return (
        rest
        | {"change": change}
        | _shorten(steps, gradient, change / boldness, 1 + (relaxation - 1) * boldness)
    )


def row_steps(
    parts: list[tuple[int, np.ndarray, Sums]],
    *,
    numbers: np.ndarray,
    excess: np.ndarray,
    prior: np.ndarray,
    systems: Systems,
    components: list[np.ndarray],
    bounds: list[StepBound | None],
    relaxation: float,
) -> Sums:
    """Each part is a source, the row of its sums for each sample (or -1), and the sums.

    `excess` (samples, rank) is the scores less their prior mean, and `prior` the prior's precision.
    """
    count, rank = excess.shape
    gradient, steps, change = excess @ -prior, np.empty(excess.shape), np.zeros(count)
    patterns = systems.patterns
    width = rank * (rank + 1) // 2 if patterns is None else patterns.shape[1] - 1
    places = [_packed_places(indices) if patterns is None else np.arange(width) for indices in components]
    height = BATCH * max(1, (1 << 19) // (width + rank) // BATCH)
    for start in range(0, count, height):
        rows = slice(start, start + height)
        hessian = np.zeros((len(gradient[rows]), width))
        for source, lookup, sums in parts:
            _add_rows(gradient[rows], sums["gradient"], lookup[rows], components[source])
            _add_rows(hessian, sums["hessian"], lookup[rows], places[source])
        steps[rows] = systems.solve(hessian, gradient[rows], np.ones(len(hessian)), int(numbers[start]))
    for source, bound in enumerate(bounds):
        lookups = [lookup for owner, lookup, _ in parts if owner == source]
        if bound and lookups:
            present = np.max(lookups, axis=0) >= 0
            change[present] = np.maximum(change[present], bound.largest_change(steps[present]))
    found = _shorten(steps, gradient, change, relaxation)
    return found | {"step": found["step"].astype(excess.dtype, copy=False)}


def _shorten(steps: np.ndarray, gradient: np.ndarray, change: np.ndarray, relaxation: float) -> Sums:
    """`promise` is the gain of the full step on the quadratic model, which rounding hardly touches."""
    promise = 0.5 * np.einsum("ij,ij->i", steps, gradient) * step_lengths(change, 1.0)
    return {"step": steps * step_lengths(change, relaxation)[:, None], "promise": promise}


def _packed_places(indices: np.ndarray) -> np.ndarray:
    rows, columns = (indices[which] for which in np.tril_indices(len(indices)))
    return rows * (rows + 1) // 2 + columns


@compiled
def _add_rows(total: np.ndarray, part: np.ndarray, lookup: np.ndarray, places: np.ndarray) -> None:
    for i in range(len(lookup)):
        if lookup[i] >= 0:
            for j in range(len(places)):
                total[i, places[j]] += part[lookup[i], j]
