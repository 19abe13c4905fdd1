"""Many small, positive definite systems, solved side by side so that the arithmetic vectorises."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels.elementary import compiled

BATCH = 128


@dataclass(frozen=True)
class Systems:
    """What the systems (H_b + c_b · ridge) x = g_b of a pass have in common.

    H_b comes as a packed lower triangle or, if there are patterns, as the weights of those.
    """

    ridge: np.ndarray  # packed
    patterns: np.ndarray | None  # packed, group: the last one is the ridge
    units: np.ndarray  # of x. The ridge and the patterns are in them, and so within single precision's range
    cutoff: float

    @classmethod
    def of(cls, ridge: np.ndarray, patterns: np.ndarray | None, precision: np.dtype) -> "Systems":
        """`patterns` are (group, packed). Systems made of them are solved in `precision`."""
        rows, columns = np.tril_indices(len(ridge))
        packed, units = ridge[rows, columns], np.ones(len(ridge))
        cutoff = 1e-5 if precision == np.float32 else 1e-12
        if patterns is None:
            return cls(packed, None, units, cutoff)
        if len(patterns):
            units = (patterns[:, rows == columns].sum(axis=0) + 1e-6 * np.diag(ridge) + 1e-200) ** -0.5
        scaled = np.vstack([patterns.reshape(-1, len(packed)), packed]) * (units[rows] * units[columns])
        return cls(scaled[-1], np.ascontiguousarray(scaled.T, precision), units, cutoff)

    def solve(
        self, hessians: np.ndarray, gradients: np.ndarray, ridge_scale: np.ndarray, first: int
    ) -> np.ndarray:
        """x, (system, rank). A coordinate that the earlier ones determine, within rounding, stays at 0.

        `first` is the number of the first system among all those of the pass.
        """
        count, rank = gradients.shape
        if self.patterns is not None and not hessians.shape[1]:  # one system serves them all
            alone = Systems(self.ridge, None, self.units, self.cutoff)
            inverse = alone.solve(np.zeros((rank, len(self.ridge))), np.eye(rank), np.ones(rank), 0)
            return gradients @ inverse / ridge_scale[:, None]
        dtype = np.dtype(float) if self.patterns is None else self.patterns.dtype
        # BLAS rounds each place of a batch in its own way. In single precision that would show, so there a
        # system keeps its place however the workers cut the bands.
        size, skipped = (BATCH, first % BATCH) if dtype == np.float32 else (max(1, min(count, BATCH // 2)), 0)
        lower, sides = np.zeros((len(self.ridge), size), dtype), np.zeros((rank, size), dtype)
        weights = np.zeros((0 if self.patterns is None else self.patterns.shape[1], size), dtype)
        steps = np.empty((count, rank))
        for start in range(-skipped, count, size):
            rows = slice(max(start, 0), min(start + size, count))
            places = slice(rows.start - start, rows.stop - start)
            if self.patterns is None:
                np.multiply(self.ridge[:, None], ridge_scale[rows], out=lower[:, places])
                lower[:, places] += hessians[rows].T
            else:
                weights[:-1, places], weights[-1, places] = hessians[rows].T, ridge_scale[rows]
                np.matmul(self.patterns, weights, out=lower)
            lower[:, places.stop :], sides[:, places] = 0, (gradients[rows] * self.units).T
            _cholesky_solve(lower, sides, dtype.type(self.cutoff))
            steps[rows] = sides[:, places].T
        return np.multiply(steps, self.units, out=steps)


@compiled
def _cholesky_solve(lower: np.ndarray, sides: np.ndarray, cutoff: float) -> None:
    """Overwrites the triangles (packed, system) with their factors, and `sides` (rank, system) with x."""
    rank, size = sides.shape
    zero, one, inverses = lower.dtype.type(0), lower.dtype.type(1), np.zeros_like(sides)
    diagonal = np.zeros(size, lower.dtype)
    for i in range(rank):
        row, side = lower[i * (i + 1) // 2 :], sides[i]
        for b in range(size):
            diagonal[b] = row[i, b]
        for j in range(i + 1):
            column, total, inverse = lower[j * (j + 1) // 2 :], row[j], inverses[j]
            for k in range(0, j - 3, 4):  # four terms for each visit to `total`
                p, q = row[k : k + 4], column[k : k + 4]
                for b in range(size):
                    total[b] = (
                        total[b]
                        - p[0, b] * q[0, b]
                        - p[1, b] * q[1, b]
                        - p[2, b] * q[2, b]
                        - p[3, b] * q[3, b]
                    )
            for k in range(j - j % 4, j):
                for b in range(size):
                    total[b] -= row[k, b] * column[k, b]
            if j < i:
                for b in range(size):
                    total[b] *= inverse[b]
                    side[b] -= total[b] * sides[j, b]
            else:
                for b in range(size):
                    usable = (total[b] > cutoff * diagonal[b]) & (total[b] > zero)
                    inverse[b] = one / np.sqrt(total[b]) if usable else zero
                    side[b] *= inverse[b]
    for i in range(rank - 1, -1, -1):
        row, side = lower[i * (i + 1) // 2 :], sides[i]
        for b in range(size):
            side[b] *= inverses[i, b]
        for j in range(i):
            for b in range(size):
                sides[j, b] -= row[j, b] * side[b]
