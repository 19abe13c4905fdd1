"""Ridge regressions of many responses at once, tuned by leaving one sample out."""

import numpy as np

# Ridges as multiples of the predictors' total sum of squares. The last one predicts the mean.
_RIDGES = np.append(np.logspace(-8, 1, 28), np.inf)


def tuned_ridge(
    predictor_sets: list[np.ndarray], responses: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each set's coefficients, the intercept first, and the left-out predictions of their sum.

    Every response averages over the sets and ridges, weighted by how well each predicts left-out samples.
    That is steadier than taking the best.
    """
    count = len(responses)
    mean = responses.mean(axis=0)
    centred = responses - mean
    paths = [_Path(predictors, centred) for predictors in predictor_sets]
    errors = np.stack([path.errors for path in paths])
    evidence = -count / 2 * np.log(errors + 1e-12 * errors.max(axis=(0, 1)) + 1e-300)
    weights = np.exp(evidence - evidence.max(axis=(0, 1)))
    weights[:, -1] *= len(_RIDGES)  # even odds that there is nothing to predict
    weights /= weights.sum(axis=(0, 1))
    coefficients = [path.coefficients(part) for path, part in zip(paths, weights, strict=True)]
    coefficients[0][0] += mean
    residuals = sum(path.blended_residuals(part) for path, part in zip(paths, weights, strict=True))
    # Leaving a sample out of the mean alone would make its prediction point away from it.
    return coefficients, mean + centred * count / (count - 1) - residuals


class _Path:
    def __init__(self, predictors: np.ndarray, responses: np.ndarray) -> None:
        self._mean = predictors.mean(axis=0)
        centred = predictors - self._mean
        energies, axes = np.linalg.eigh(centred.T @ centred)
        real = energies > 1e-12 * energies.max(initial=0) + 1e-300
        self._axes = axes[:, real] / np.sqrt(energies[real])
        self._basis = centred @ self._axes
        self._responses = responses
        self._projections = self._basis.T @ responses
        self._shares = energies[real] / (energies[real] + _RIDGES[:, None] * max(energies.sum(), 1e-300))
        self._free = np.maximum(1 - 1 / len(centred) - self._shares @ (self._basis**2).T, 1e-9)
        self.errors = np.stack(
            [(self._residuals(i, slice(None)) ** 2).sum(axis=0) for i in range(len(_RIDGES))]
        )

    def _residuals(self, ridge: int, responses: slice | np.ndarray) -> np.ndarray:
        fitted = self._basis @ (self._shares[ridge, :, None] * self._projections[:, responses])
        return (self._responses[:, responses] - fitted) / self._free[ridge, :, None]

    def blended_residuals(self, weights: np.ndarray) -> np.ndarray:
        total = np.zeros_like(self._responses)
        for ridge, row in enumerate(weights):
            used = np.flatnonzero(row > 1e-9)
            total[:, used] += row[used] * self._residuals(ridge, used)
        return total

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        slopes = self._axes @ (self._shares.T @ weights * self._projections)
        return np.vstack([-self._mean @ slopes, slopes])
