"""Ridge regressions of many responses at once, tuned by their errors on left-out samples."""

import numpy as np

# Ridges as multiples of the predictors' total sum of squares. The last one predicts the mean.
_RIDGES = np.append(np.logspace(-8, 1, 19), np.inf)
# With so many samples, a response's own errors count as much as those of all the responses together.
_SAMPLES_TO_TUNE_ALONE = 200
_EXACT_UP_TO = 300  # samples; with more, their leverages are about equal


def tuned_ridge(
    predictor_sets: list[np.ndarray], responses: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each set's coefficients (1 + predictors, responses), and the left-out predictions of their sum.

    Every response averages over the sets and the ridges with the weights e^(−n/2), where e blends the
    response's left-out squared error with that of all of them. Few samples can tune only one ridge for all.
    """
    count, mean = len(responses), responses.mean(axis=0)
    centred = responses - mean
    paths = [_Path(predictors, centred) for predictors in predictor_sets]
    errors = np.stack([path.errors for path in paths]) + 1e-300  # set, ridge, response
    alone = count / (count + _SAMPLES_TO_TUNE_ALONE)
    scores = (
        -count
        / 2
        * (alone * np.log(errors) + (1 - alone) * np.log(errors.sum(axis=2, keepdims=True) + 1e-300))
    )
    weights = np.exp(scores - scores.max(axis=(0, 1)))
    weights /= weights.sum(axis=(0, 1))

    coefficients, fitted, leverage = [], np.zeros_like(centred), np.zeros_like(centred)
    for path, part in zip(paths, weights, strict=True):
        shares = path.shares.T @ part
        slopes = path.axes @ (shares * path.projections)
        coefficients.append(np.vstack([-path.mean @ slopes, slopes]))
        fitted += path.basis @ (shares * path.projections)
        leverage += path.basis**2 @ shares
    coefficients[0][0] += mean
    residuals = (centred - fitted) / np.maximum(1 - 1 / count - leverage, 1e-9)
    # Leaving a sample out of the mean alone would make its prediction point away from it.
    return coefficients, mean + centred * count / (count - 1) - residuals


class _Path:
    """All the ridges of one set. With X = U S Vᵀ, a ridge λ fits U diag(s² / (s² + λ)) Uᵀ y."""

    def __init__(self, predictors: np.ndarray, responses: np.ndarray) -> None:
        self.mean, count = predictors.mean(axis=0), len(predictors)
        centred = predictors - self.mean
        wide = centred.shape[1] > count  # then the other Gram matrix is the smaller
        energies, axes = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        real = energies > 1e-12 * energies.max(initial=0) + 1e-300
        self.axes = (
            centred.T @ axes[:, real] / energies[real] if wide else axes[:, real] / np.sqrt(energies[real])
        )
        self.basis = axes[:, real] if wide else centred @ self.axes
        self.projections = self.basis.T @ responses
        ratios = energies[real] / (_RIDGES[:, None] * max(energies.sum(), 1e-300))
        self.shares = ratios / (1 + ratios)
        if count <= _EXACT_UP_TO:
            residuals = responses - self.basis @ (self.shares[:, :, None] * self.projections)
            freedom = np.maximum(1 - 1 / count - self.shares @ (self.basis**2).T, 1e-9)
            self.errors = np.einsum("rij,rij,ri->rj", residuals, residuals, freedom**-2)
        else:  # generalised cross-validation
            total = np.einsum("ij,ij->j", responses, responses)
            squares = total - (self.shares * (2 - self.shares)) @ self.projections**2
            freedom = np.maximum(1 - (1 + self.shares.sum(axis=1)) / count, 1e-9)
            self.errors = np.maximum(squares, 1e-12 * total) / freedom[:, None] ** 2
