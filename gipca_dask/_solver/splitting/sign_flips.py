"""What independent sources would give: the largest eigenvalue of their covariances, with signs flipped.

Unlike shuffling, flipping does not take a sample that is noisy in all its sources, as a shallow one is, for a
link between them.
"""

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.lanczos import largest_eigenvalues
from gipca_dask._solver.splitting.overlap import Overlap

_BATCH = 32
_MOST_FLIPS, _MOST_VALUES, _MOST_WORK = 2048, 3e7, 1e10
_CACHE_VALUES = 200_000


class SignFlips:
    """Every round of the test meets the same flips, so their covariances are kept."""

    def __init__(self, overlap: Overlap, seed: int) -> None:
        self._overlap, self._random = overlap, np.random.default_rng(seed)
        self._axes = np.ascontiguousarray(overlap.values.T, np.float32)
        self._scales = overlap.pair_scales.astype(np.float32)
        self._kept: list[np.ndarray] = []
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
            if (batch := len(chance) // _BATCH) == len(self._kept):
                self._kept.append(self._new_batch())
            chance = np.append(chance, largest_eigenvalues(self._kept[batch], whitening))
            mean, deviation = chance.mean() * self._overlap.inflation, chance.std(ddof=1) + 1e-6
            deviates = (values - mean) / deviation
            doubt, doubt_of_firm = (3 * np.sqrt((1 + level**2 / 2) / len(chance)) for level in (cut, firm))
            is_clear = deviates[0] < firm - doubt_of_firm and np.abs(deviates - cut).min() > doubt
            if len(chance) >= self._most or deviates[0] > firm + doubt_of_firm or is_clear:
                return deviates, float(mean + cut * deviation)

    def _new_batch(self) -> np.ndarray:
        """`Overlap.across` (flip, axis, axis), where each flip gives each unit a sign for each source."""
        overlap, width = self._overlap, len(self._axes)
        shape = (_BATCH, overlap.units.max() + 1, len(overlap.columns))
        signs = np.array([-1, 1], np.float32)[self._random.integers(0, 2, shape)]
        signs = signs.transpose(0, 2, 1).take(overlap.units, axis=2)
        matrices = np.zeros((_BATCH, width, width), np.float32)
        for some in spans(_BATCH, max(1, _CACHE_VALUES // self._axes.size)):
            flipped = np.empty((len(signs[some]), *self._axes.shape), np.float32)
            for k, own in enumerate(overlap.columns):
                np.multiply(self._axes[own], signs[some, k, None], out=flipped[:, own])
            for own in overlap.columns[:-1]:
                later = slice(own.stop, None)
                block = flipped[:, own] @ flipped[:, later].mT
                block *= self._scales[own, later]
                matrices[some, own, later], matrices[some, later, own] = block, block.mT
        return matrices
