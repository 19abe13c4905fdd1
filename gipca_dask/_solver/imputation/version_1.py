"""How a model of format 1 imputes new samples: from linear principal scores, which it stored the axes of."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from gipca_dask._io.matrices.views import spans
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.factors import BAND, Factors
from gipca_dask._solver.imputation.calibration import LEAST_EXPLAINED
from gipca_dask._solver.imputation.version_2 import best_patterns
from gipca_dask._solver.likelihood.spectrum import multiply
from gipca_dask._solver.likelihood.steps import solve_samples


@dataclass(frozen=True)
class Encoder:
    basis: np.ndarray
    shift: np.ndarray
    own_precision: np.ndarray
    own_axes: np.ndarray
    landmarks: np.ndarray
    bandwidth: np.ndarray
    whitening: np.ndarray

    def inputs(self, principal: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Principal scores, scores under the likelihood, and the Nyström features of a Laplace kernel."""
        closeness = np.exp(-cdist(principal, self.landmarks) / self.bandwidth)
        return np.hstack([principal, own, closeness @ self.whitening[1:] - self.whitening[0]])


def choose(sources: np.ndarray, explained: np.ndarray, present: np.ndarray) -> np.ndarray:
    return best_patterns(sources, np.where(explained > LEAST_EXPLAINED, explained, -1), present)


class Predictors:
    """`factors` has the new samples' scores, and `null` the model without components."""

    def __init__(
        self, data: TiledData, fixed: np.ndarray, factors: Factors, null: Factors, encoders: list[Encoder]
    ) -> None:
        bases = {k: encoder.basis for k, encoder in enumerate(encoders) if len(data.sources[k].rows)}
        products = multiply(data, fixed, null, bases)
        self._encoders, self._scores = encoders, []
        self._rows = np.full((data.samples, len(encoders)), -1)
        for k, (view, encoder) in enumerate(zip(data.sources, encoders, strict=True)):
            principal = products.get(k, encoder.shift[:0]) - fixed[view.samples] @ encoder.shift
            self._scores.append((principal, _own_scores(data, fixed, factors, k, encoder)))
            self._rows[view.samples, k] = np.arange(len(view.samples))

    def predict(self, weights: np.ndarray, chosen: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """[1, inputs] @ the weights (rule, predictor, axis) of each sample's rule."""
        predicted = np.zeros((len(samples), weights.shape[2]), weights.dtype)
        for band in spans(len(samples), BAND):
            values = self._inputs(samples[band])
            for rule in np.unique(chosen[band]):
                rows = chosen[band] == rule
                predicted[band][rows] = weights[rule, 0] + values[rows] @ weights[rule, 1:]
        return predicted

    def _inputs(self, samples: np.ndarray) -> np.ndarray:
        parts = []
        for rows, encoder, scores in zip(self._rows[samples].T, self._encoders, self._scores, strict=True):
            found = encoder.inputs(*(part[rows[rows >= 0]] for part in scores))
            parts.append(np.zeros((len(samples), found.shape[1])))
            parts[-1][rows >= 0] = found
        return np.hstack(parts)


def _own_scores(data: TiledData, fixed: np.ndarray, factors: Factors, k: int, encoder: Encoder) -> np.ndarray:
    view, components = data.sources[k], factors.ranks.components(k)
    if not encoder.own_axes.shape[1] or not len(view.rows):
        return np.zeros((len(view.rows), encoder.own_axes.shape[1]))
    alone = [v if v is view else replace(v, rows=v.rows[:0], samples=v.samples[:0]) for v in data.sources]
    precision = np.zeros((factors.ranks.total,) * 2)
    precision[np.ix_(components, components)] = encoder.own_precision
    centre = np.where(np.isin(np.arange(data.samples), view.samples)[:, None], 0, factors.scores)
    scores = solve_samples(
        data.with_sources(alone), fixed, factors, precision, centre, gain=1.0, average=True
    )
    return scores[np.ix_(view.samples, components)] @ encoder.own_axes
