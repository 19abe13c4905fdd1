"""Ridge regressions of many responses at once, each with its own amount of shrinkage."""

import numpy as np

# Ridges as multiples of the predictors' total sum of squares. The last one predicts the mean.
_RIDGES = np.append(np.logspace(-8, 1, 28), np.inf)
# The first set of predictors is the general one. Another must earn its place.
_ODDS_OF_OTHER_SETS = 0.01
_PRIOR_UPDATES = 4


def tuned_ridge(
    predictor_sets: list[np.ndarray], responses: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each set's coefficients, the intercept first, and the left-out predictions of their sum.

    Every response averages over the sets and the ridges, weighted by their marginal likelihoods. That is
    steadier than taking the best.
    """
    count = len(responses)
    mean = responses.mean(axis=0)
    centred = responses - mean
    paths = [_Path(predictors, centred) for predictors in predictor_sets]
    evidence = np.stack([path.evidence for path in paths])
    weights = _posterior(evidence)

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


def _posterior(evidence: np.ndarray) -> np.ndarray:
    """By set, ridge and response. The prior over ridges is learned from all the responses together."""
    likelihood = np.exp(evidence - evidence.max(axis=(0, 1)))
    likelihood[1:] *= _ODDS_OF_OTHER_SETS
    prior = np.ones((len(_RIDGES), 1))
    for _ in range(_PRIOR_UPDATES):
        weights = likelihood * prior
        weights /= weights.sum(axis=(0, 1))
        prior = weights.sum(axis=(0, 2))[:, None] + 1 / len(_RIDGES)
    return weights


class _Path:
    def __init__(self, predictors: np.ndarray, responses: np.ndarray) -> None:
        self.mean = predictors.mean(axis=0)
        centred = predictors - self.mean
        wide = centred.shape[1] > len(centred)  # then the other Gram matrix is the smaller
        energies, axes = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        real = energies > 1e-12 * energies.max(initial=0) + 1e-300
        self.axes = (
            centred.T @ axes[:, real] / energies[real] if wide else axes[:, real] / np.sqrt(energies[real])
        )
        self.basis = axes[:, real] if wide else centred @ self.axes
        self.projections = self.basis.T @ responses
        ratios = energies[real] / (_RIDGES[:, None] * max(energies.sum(), 1e-300))
        self.shares = ratios / (1 + ratios)
        total = np.einsum("ij,ij->j", responses, responses)
        unexplained = np.maximum(total - self.shares @ self.projections**2, 1e-12 * total + 1e-300)
        self.evidence = (
            -((len(centred) - 1) * np.log(unexplained) + np.log1p(ratios).sum(axis=1)[:, None]) / 2
        )
