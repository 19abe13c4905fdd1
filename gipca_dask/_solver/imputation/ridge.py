"""Ridge regressions of many responses at once, tuned by their errors on left-out samples or subjects."""

from functools import cached_property

import numpy as np

# Ridges as multiples of the predictors' total sum of squares. The last one predicts the mean.
_RIDGES = np.append(np.logspace(-8, 1, 19), np.inf)
# With so many samples, a response's own errors count as much as those of all the responses together.
_SAMPLES_TO_TUNE_ALONE = 200
_EXACT_UP_TO = 300  # samples; with more, their leverages are about equal
_NO_WEIGHT = 1e-9


def model_weights(errors: np.ndarray, count: float, freedom: float = 1.0) -> np.ndarray:
    """Weights (model, response) for averaging models with these left-out squared errors, on `count` samples.

    They are e^(−n/2), where e blends the response's error with that of all of them: few samples can choose
    only one model for all, and so can responses with little `freedom`.
    """
    errors, alone = errors + 1e-300, freedom * count / (count + _SAMPLES_TO_TUNE_ALONE)
    scores = (
        -count
        / 2
        * (alone * np.log(errors) + (1 - alone) * np.log(errors.sum(axis=1, keepdims=True) + 1e-300))
    )
    weights = np.exp(scores - scores.max(axis=0))
    return np.asarray(weights / weights.sum(axis=0))


class TunedRidge:
    """The average over all ridges, and over some `subsets` of the predictors, by `model_weights`.

    Each sample is left out in turn or, given `folds`, each fold of them.
    """

    def __init__(
        self,
        predictors: np.ndarray,
        subsets: list[np.ndarray],
        responses: np.ndarray,
        folds: np.ndarray | None,
    ) -> None:
        self._subsets, self._folds, self._responses = subsets, folds, responses
        self._paths = self._fitted(predictors, responses)
        if folds is None:
            errors = np.vstack([path.left_out_errors() for path in self._paths])
        else:
            self._without = {
                f: self._fitted(predictors[folds != f], responses[folds != f]) for f in np.unique(folds)
            }
            by_fold = [
                [
                    path.errors(predictors[folds == f][:, subset], responses[folds == f])
                    for path, subset in zip(paths, subsets, strict=True)
                ]
                for f, paths in self._without.items()
            ]
            errors = np.vstack(np.sum(by_fold, axis=0))
        self._weights = np.split(model_weights(errors, len(responses)), len(subsets))
        self._predictors = predictors
        self.coefficients = self._coefficients(self._paths)  # 1 + predictors, responses
        residuals = responses - _applied(self.coefficients, predictors)
        leverage = sum(
            path.basis**2 @ (path.shares.T @ part) for path, part, _ in self._weighted(self._paths)
        )
        self._errors = residuals / np.maximum(1 - 1 / len(responses) - leverage, 1e-9)

    def left_out_singly(self) -> np.ndarray:
        """Each sample's prediction without it, but with the rest of its fold."""
        return np.asarray(self._responses - self._errors)

    def left_out(self, predictors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Predictions of the samples `rows` without them, from these `predictors` in place of their own.

        Without sample i, f(x) falls by h(x, x_i) e_i, for the hat matrix h and its left-out error e_i. The
        mean stays that of all: leaving a sample out of it would make its prediction point away from it.
        """
        responses, mean = self._responses, self._responses.mean(axis=0)
        if self._folds is not None:
            predicted = np.empty((len(rows), responses.shape[1]))
            for fold, paths in self._without.items():
                inside = self._folds[rows] == fold
                predicted[inside] = (
                    _applied(self._coefficients(paths), predictors[inside]) + mean - paths[0].level
                )
            return predicted
        hat = 1 / len(responses)
        for path, part, subset in self._weighted(self._paths):
            own = path.basis[rows]
            rotated = own if predictors is self._predictors else path.rotated(predictors[:, subset])
            hat += (rotated * own) @ (path.shares.T @ part)
        back = (responses[rows] - mean) / (len(responses) - 1)
        return _applied(self.coefficients, predictors) - hat * self._errors[rows] + back

    def _fitted(self, predictors: np.ndarray, responses: np.ndarray) -> list["_Path"]:
        return [_Path(predictors[:, subset], responses) for subset in self._subsets]

    def _weighted(self, paths: list["_Path"]) -> list[tuple["_Path", np.ndarray, np.ndarray]]:
        """The paths that count, each with its weights and its subset."""
        every = zip(paths, self._weights, self._subsets, strict=True)
        return [(path, part, subset) for path, part, subset in every if np.any(part > _NO_WEIGHT)]

    def _coefficients(self, paths: list["_Path"]) -> np.ndarray:
        coefficients = np.vstack([paths[0].level, np.zeros((self._predictors.shape[1], len(paths[0].level)))])
        for path, part, subset in self._weighted(paths):
            slopes = path.axes @ (path.shares.T @ part * path.projections)
            coefficients[0] -= path.mean @ slopes
            coefficients[1 + subset] += slopes
        return coefficients


def _applied(coefficients: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    return coefficients[0] + predictors @ coefficients[1:]


class _Path:
    """All the ridges of one set of predictors. With X = U S Vᵀ, a ridge λ fits U diag(s² / (s² + λ)) Uᵀ y."""

    def __init__(self, predictors: np.ndarray, responses: np.ndarray) -> None:
        self.mean, self.level = predictors.mean(axis=0), responses.mean(axis=0)
        centred, self._responses = predictors - self.mean, responses - self.level
        wide = centred.shape[1] > len(centred)  # then the other Gram matrix is the smaller
        energies, axes = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        real = energies > 1e-12 * energies.max(initial=0) + 1e-300
        self.axes = (
            centred.T @ axes[:, real] / energies[real] if wide else axes[:, real] / np.sqrt(energies[real])
        )
        self._centred = centred
        if wide:
            self.basis = axes[:, real]
        self.projections = (
            self.basis.T @ self._responses if wide else self.axes.T @ (centred.T @ self._responses)
        )
        ratios = energies[real] / (_RIDGES[:, None] * max(energies.sum(), 1e-300))
        self.shares = ratios / (1 + ratios)

    @cached_property
    def basis(self) -> np.ndarray:
        """U, which most paths never need."""
        return np.asarray(self._centred @ self.axes)

    def rotated(self, predictors: np.ndarray) -> np.ndarray:
        return (predictors - self.mean) @ self.axes

    def errors(self, predictors: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """The squared errors (ridge, response) on other samples."""
        residuals = (
            responses - self.level - self.rotated(predictors) @ (self.shares[:, :, None] * self.projections)
        )
        return np.asarray(np.einsum("rij,rij->rj", residuals, residuals))

    def left_out_errors(self) -> np.ndarray:
        """The squared errors (ridge, response) of the samples, each left out in turn."""
        responses, count = self._responses, len(self._responses)
        if count <= _EXACT_UP_TO:
            residuals = responses - self.basis @ (self.shares[:, :, None] * self.projections)
            freedom = np.maximum(1 - 1 / count - self.shares @ (self.basis**2).T, 1e-9)
            return np.asarray(np.einsum("rij,rij,ri->rj", residuals, residuals, freedom**-2))
        total = np.einsum("ij,ij->j", responses, responses)  # generalised cross-validation
        squares = total - (self.shares * (2 - self.shares)) @ self.projections**2
        freedom = np.maximum(1 - (1 + self.shares.sum(axis=1)) / count, 1e-9)
        return np.maximum(squares, 1e-12 * total) / freedom[:, None] ** 2
