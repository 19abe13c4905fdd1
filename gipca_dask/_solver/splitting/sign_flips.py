"""What independent sources would give: the largest eigenvalue of their covariances, with signs flipped.

Unlike shuffling, flipping does not take a sample that is noisy in all its sources, as a shallow one is, for a
link between them.
"""

import numpy as np

from gipca_dask._solver.splitting.overlap import Overlap

_BATCH = 32
_MOST_FLIPS, _MOST_VALUES, _MOST_WORK = 2048, 3e7, 1e10
_LANCZOS_STEPS = 20


class SignFlips:
    """The flipped covariances are kept, so that every round of the test meets the same ones."""

    def __init__(self, overlap: Overlap, seed: int) -> None:
        self._overlap, self._random = overlap, np.random.default_rng(seed)
        self._batches: list[np.ndarray] = []
        rows, width = overlap.values.shape
        self._most = np.clip(min(_MOST_VALUES, _MOST_WORK / rows) / width**2, 2 * _BATCH, _MOST_FLIPS)

    def deviates(
        self, values: np.ndarray, whitening: np.ndarray, cut: float, firm: float
    ) -> tuple[np.ndarray, float]:
        """By how many standard deviations eigenvalues, largest first, pass chance; and the value at `cut`.

        Flips are added until the first is clearly beyond `firm`, or each is clearly on its side of `cut`.
        """
        chance = np.zeros(0)
        while True:
            chance = np.append(chance, _largest_eigenvalues(self._batch(len(chance) // _BATCH), whitening))
            mean, deviation = chance.mean() * self._overlap.inflation, chance.std(ddof=1) + 1e-6
            deviates = (values - mean) / deviation
            doubt, doubt_of_firm = (3 * np.sqrt((1 + level**2 / 2) / len(chance)) for level in (cut, firm))
            is_clear = deviates[0] < firm - doubt_of_firm and np.abs(deviates - cut).min() > doubt
            if len(chance) >= self._most or deviates[0] > firm + doubt_of_firm or is_clear:
                return deviates, float(mean + cut * deviation)

    def _batch(self, index: int) -> np.ndarray:
        overlap = self._overlap
        if index == len(self._batches):
            shape = (_BATCH, overlap.units.max() + 1, len(overlap.columns))
            flips = self._random.choice(np.array([-1, 1], np.float32), shape)
            single = overlap.in_single_precision()
            self._batches.append(np.array([single.across(signs[overlap.units]) for signs in flips]))
        return self._batches[index]


def _largest_eigenvalues(matrices: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Of Wᵀ M W for each M in `matrices` (count, axes, axes), by the Lanczos iteration."""
    count, width, _ = matrices.shape
    whitening, steps = whitening.astype(matrices.dtype), min(_LANCZOS_STEPS, width)
    vectors = np.random.default_rng(0).standard_normal((count, width), matrices.dtype)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    tridiagonal, carried = np.zeros((count, steps + 1, steps + 1)), np.zeros_like(vectors)
    for step in range(steps):
        moved = (matrices @ (vectors @ whitening.T)[:, :, None])[:, :, 0] @ whitening - carried
        tridiagonal[:, step, step] = along = np.einsum("ij,ij->i", moved, vectors)
        moved -= along[:, None] * vectors
        tridiagonal[:, step + 1, step] = lengths = np.sqrt(np.einsum("ij,ij->i", moved, moved))
        vectors, carried = moved / (lengths[:, None] + 1e-12), vectors * lengths[:, None]
    return np.asarray(np.linalg.eigvalsh(tridiagonal[:, :steps, :steps])[:, -1])
