"""What independent sources would give: the largest eigenvalue of their covariances, with signs flipped.

Unlike shuffling, flipping does not take a sample that is noisy in all its sources, as a shallow one is, for a
link between them.
"""

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.lanczos import largest_eigenvalues
from gipca_dask._solver.splitting.overlap import Overlap

_BATCH, _KEPT_BATCHES = 32, 4
_MOST_FLIPS, _MOST_VALUES, _MOST_WORK = 2048, 3e7, 1e10
_CACHE_VALUES = 200_000


class SignFlips:
    """Every round of the test meets the same flips. The first ones' covariances are kept for all of them."""

    def __init__(self, overlap: Overlap, seed: int) -> None:
        self._overlap, self._seed = overlap, seed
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
        chance, random = np.zeros(0), np.random.default_rng(self._seed)
        shape = (_BATCH, self._overlap.units.max() + 1, len(self._overlap.columns))
        while True:
            signs = np.array([-1, 1], np.float32)[random.integers(0, 2, shape)]
            matrices = self._batch(len(chance) // _BATCH, signs)
            chance = np.append(chance, largest_eigenvalues(matrices, whitening))
            mean, deviation = chance.mean() * self._overlap.inflation, chance.std(ddof=1) + 1e-6
            deviates = (values - mean) / deviation
            doubt, doubt_of_firm = (3 * np.sqrt((1 + level**2 / 2) / len(chance)) for level in (cut, firm))
            is_clear = deviates[0] < firm - doubt_of_firm and np.abs(deviates - cut).min() > doubt
            if len(chance) >= self._most or deviates[0] > firm + doubt_of_firm or is_clear:
                return deviates, float(mean + cut * deviation)

    def _batch(self, index: int, signs: np.ndarray) -> np.ndarray:
        """`Overlap.across` for each flip of `signs` (flip, unit, source)."""
        if index < len(self._kept):
            return self._kept[index]
        overlap, width = self._overlap, len(self._axes)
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
        if index < _KEPT_BATCHES:
            self._kept.append(matrices)
        return matrices
