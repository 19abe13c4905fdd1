"""Batched Newton steps that ascend without a line search."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.glm import Sums

_BATCH = 32
_EXTREMES = 256


@dataclass(frozen=True)
class Reach:
    """Bounds the largest |step · z| over many vectors z, from a few of them.

    The bound is exact on the most extreme vectors, and Cauchy–Schwarz on the rest.
    """

    indices: np.ndarray  # the coordinates of a step that the vectors multiply
    extremes: np.ndarray
    root: np.ndarray  # of the vectors' second moments
    longest: float
    longest_other: float

    @classmethod
    def of(cls, vectors: np.ndarray, indices: np.ndarray) -> "Reach":
        bands = [vectors[start : start + 8192] for start in range(0, len(vectors), 8192)]
        gram = sum(band.T @ band for band in (band.astype(float, copy=False) for band in bands))
        norms = np.sqrt(np.diag(gram)) + 1e-150
        values, axes = np.linalg.eigh(gram / norms / norms[:, None])
        scales = np.sqrt(np.maximum(values, 1e-12))
        whitening = axes / scales / norms[:, None]
        lengths = np.concatenate([np.linalg.norm(band @ whitening, axis=1) for band in bands])
        root = axes * scales * norms[:, None]
        if len(vectors) <= _EXTREMES:
            return cls(indices, vectors, root, lengths.max(initial=0), 0.0)
        order = np.argpartition(-lengths, _EXTREMES)
        return cls(
            indices, vectors[order[:_EXTREMES]].astype(float), root, lengths.max(), lengths[order[_EXTREMES]]
        )

    def largest_change(self, steps: np.ndarray) -> np.ndarray:
        steps = steps[:, self.indices]
        length = np.linalg.norm(steps @ self.root, axis=1)
        change = length * self.longest
        # A small bound costs the step next to nothing, so only large ones are worth sharpening.
        large = np.flatnonzero(change > 0.1)
        for start in range(0, len(large), 128):
            some = large[start : start + 128]
            changes = steps[some] @ self.extremes.T
            exact = np.maximum(changes.max(axis=1), -changes.min(axis=1))
            change[some] = np.maximum(np.maximum(exact, length[some] * self.longest_other), 0.1)
        return change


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
    pull: np.ndarray,
    ridge: np.ndarray,
    ridge_scale: np.ndarray,
    reach: Reach | None,
    relaxation: float,
    precision: np.dtype,
    patterns: np.ndarray | None,
) -> Sums:
    """`pull` is the prior's gradient, and `ridge * ridge_scale[j]` its curvature for feature j."""
    gradient, hessian = sums["gradient"] + pull, sums["hessian"]
    steps = solve(hessian, gradient, ridge, ridge_scale, precision, patterns)
    change = reach.largest_change(steps) if reach else np.zeros(len(steps))
    rest = {name: values for name, values in sums.items() if name not in ("gradient", "hessian")}
    return rest | {"change": change} | _shorten(steps, gradient, change, relaxation)


def row_steps(
    parts: list[tuple[int, np.ndarray, Sums]],
    *,
    excess: np.ndarray,
    prior: np.ndarray,
    ridge: np.ndarray,
    components: list[np.ndarray],
    reaches: list[Reach | None],
    relaxation: float,
    precision: np.dtype,
    patterns: np.ndarray | None,
) -> Sums:
    """Each part is a source, the row of its sums for each sample (or -1), and the sums.

    `excess` (samples, rank) is the scores less their prior mean, and `prior` the prior's precision.
    """
    count, rank = excess.shape
    gradient, steps, change = excess @ -prior, np.empty(excess.shape), np.zeros(count)
    width = rank * (rank + 1) // 2 if patterns is None else len(patterns)
    places = [_packed_places(indices) if patterns is None else np.arange(width) for indices in components]
    height = max(_BATCH, (1 << 18) // (width + rank))
    for start in range(0, count, height):
        rows = slice(start, start + height)
        hessian = np.zeros((len(gradient[rows]), width))
        for source, lookup, sums in parts:
            _add_rows(gradient[rows], sums["gradient"], lookup[rows], components[source])
            _add_rows(hessian, sums["hessian"], lookup[rows], places[source])
        steps[rows] = solve(hessian, gradient[rows], ridge, np.ones(len(hessian)), precision, patterns)
    for source, reach in enumerate(reaches):
        lookups = [lookup for owner, lookup, _ in parts if owner == source]
        if reach and lookups:
            present = np.max(lookups, axis=0) >= 0
            change[present] = np.maximum(change[present], reach.largest_change(steps[present]))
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


def solve(
    hessians: np.ndarray,
    gradients: np.ndarray,
    ridge: np.ndarray,
    ridge_scale: np.ndarray,
    precision: np.dtype,
    patterns: np.ndarray | None = None,
) -> np.ndarray:
    """Solve (H_b + ridge_scale[b] · ridge) x = gradients[b] for each b. H is `hessians` @ any `patterns`.

    A coordinate that the earlier ones determine, within rounding, stays at 0.
    """
    rank = len(ridge)
    packed_ridge = ridge[np.tril_indices(rank)]
    if patterns is not None and not len(patterns):  # one system serves them all
        inverse = solve(np.zeros((rank, len(packed_ridge))), np.eye(rank), ridge, np.ones(rank), precision)
        return gradients @ inverse / ridge_scale[:, None]
    steps, cutoff = np.empty_like(gradients), 1e-5 if precision == np.float32 else 1e-12
    height = max(_BATCH, (1 << 17) // max(1, len(packed_ridge)) // _BATCH * _BATCH)
    for start in range(0, len(steps), height):
        rows = slice(start, start + height)
        systems = np.ascontiguousarray(hessians[rows]) if patterns is None else hessians[rows] @ patterns
        _cholesky_solve(systems, gradients[rows], packed_ridge, ridge_scale[rows].copy(), cutoff, steps[rows])
    return steps


@compiled
def _cholesky_solve(
    hessians: np.ndarray,
    gradients: np.ndarray,
    ridge: np.ndarray,
    ridge_scale: np.ndarray,
    cutoff: float,
    steps: np.ndarray,
) -> None:
    # The batch is the innermost axis, so that the same arithmetic on many systems vectorises.
    count, rank = gradients.shape
    lower = np.zeros((len(ridge), _BATCH))
    inverse, solution, total = np.zeros((rank, _BATCH)), np.zeros((rank, _BATCH)), np.zeros(_BATCH)
    for start in range(0, count, _BATCH):
        size = min(_BATCH, count - start)
        for b in range(size):
            for t in range(len(ridge)):
                lower[t, b] = hessians[start + b, t] + ridge[t] * ridge_scale[start + b]
            for i in range(rank):
                solution[i, b] = gradients[start + b, i]
        for i in range(rank):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                column = j * (j + 1) // 2
                for b in range(_BATCH):
                    total[b] = lower[row + j, b]
                for k in range(0, j - 3, 4):  # four terms for each visit to `total`
                    p, q = row + k, column + k
                    for b in range(_BATCH):
                        first = lower[p, b] * lower[q, b] + lower[p + 1, b] * lower[q + 1, b]
                        second = lower[p + 2, b] * lower[q + 2, b] + lower[p + 3, b] * lower[q + 3, b]
                        total[b] -= first + second
                for k in range(j - j % 4, j):
                    for b in range(_BATCH):
                        total[b] -= lower[row + k, b] * lower[column + k, b]
                if j < i:
                    for b in range(_BATCH):
                        lower[row + j, b] = total[b] * inverse[j, b]
                        solution[i, b] -= lower[row + j, b] * solution[j, b]
                else:
                    for b in range(_BATCH):
                        usable = (total[b] > cutoff * lower[row + i, b]) & (total[b] > 0)
                        inverse[i, b] = 1 / np.sqrt(total[b]) if usable else 0.0
                        solution[i, b] *= inverse[i, b]
        for i in range(rank - 1, -1, -1):
            for b in range(_BATCH):
                solution[i, b] *= inverse[i, b]
            for j in range(i):
                for b in range(_BATCH):
                    solution[j, b] -= lower[i * (i + 1) // 2 + j, b] * solution[i, b]
        for b in range(size):
            for i in range(rank):
                steps[start + b, i] = solution[i, b]
