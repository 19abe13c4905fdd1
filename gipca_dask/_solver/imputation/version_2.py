"""How a model of format 2 predicts a source's scores: by a regression for each set of other sources."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._solver.distances import closeness
from gipca_dask._solver.own_scores import distinct_sets


@dataclass(frozen=True)
class PatternRegressions:
    """For one source. Regression 0 uses no source, and predicts 0."""

    owners: np.ndarray  # all axes: the source
    sources: np.ndarray  # regression, source: whether it is used
    weights: np.ndarray  # regression, 1 + all axes + landmarks, this source's axes
    landmarks: np.ndarray  # landmark, all axes
    bandwidths: np.ndarray  # regression
    r_squared: np.ndarray  # regression: on left-out samples

    def choose(self, present: np.ndarray) -> np.ndarray:
        return best_patterns(self.sources, self.r_squared, present)

    def predict(self, values: np.ndarray, present: np.ndarray) -> np.ndarray:
        """[1, x, closeness(x)] @ the weights of each sample's regression, for x in `values`."""
        predicted, width = np.zeros((len(values), self.weights.shape[2])), len(self.owners)
        chosen = self.choose(present)
        for index in np.unique(chosen[chosen > 0]):
            used, weights = np.flatnonzero(self.sources[index][self.owners]), self.weights[index]
            inputs = values[chosen == index][:, used]
            marks = np.flatnonzero(weights[1 + width :].any(axis=1))
            near = closeness(inputs, self.landmarks[marks][:, used], self.bandwidths[index])
            predicted[chosen == index] = (
                weights[0] + inputs @ weights[1 + used] + near @ weights[1 + width + marks]
            )
        return predicted

    def relative_strength(self, present: np.ndarray) -> np.ndarray:
        return np.ones(len(present))


def best_patterns(sources: np.ndarray, r_squared: np.ndarray, present: np.ndarray) -> np.ndarray:
    """For each sample the regression made for its sources or, failing that, the best that it can use."""
    patterns, which = distinct_sets(present)
    r_squared = np.append(0, np.where(r_squared[1:] > 0, r_squared[1:], -1))
    usable = ~(sources[None] & ~patterns[:, None]).any(axis=2)
    exact = (sources[None] == patterns[:, None]).all(axis=2) & (r_squared > 0)
    return np.argmax(np.where(usable, r_squared + exact, -2), axis=1)[which]
