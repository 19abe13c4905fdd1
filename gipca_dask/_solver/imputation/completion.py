"""Every source's scores for every sample: its own where it has the source, and else predicted."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND
from gipca_dask._solver.imputation.rules import Rules
from gipca_dask._solver.own_scores import OwnScores


@dataclass(frozen=True)
class Completed:
    observed: OwnScores
    rules: list[Rules]
    chosen: list[np.ndarray]  # for each source: every sample's rule, from its other sources
    predicted: OwnScores  # of the sources that samples lack

    @classmethod
    def of(cls, observed: OwnScores, rules: list[Rules]) -> "Completed":
        present, chosen, predicted = observed.present, [], []
        absent = [np.flatnonzero(~has) for has in present.T]
        for k, (own, samples) in enumerate(zip(rules, absent, strict=True)):
            chosen.append(own.choose(present & (np.arange(len(rules)) != k)))
            predicted.append(np.empty((len(samples), observed.scores[k].shape[1]), observed.scores[k].dtype))
            for band in spans(len(samples), BAND):
                values = observed.side_by_side(samples[band])
                predicted[k][band] = own.apply(values, chosen[k][samples[band]], observed.owners)
        return cls(observed, rules, chosen, OwnScores.of(predicted, absent, len(present)))

    def filled(self, samples: np.ndarray | slice) -> np.ndarray:
        """(samples, all axes)"""
        return self.observed.side_by_side(samples) + self.predicted.side_by_side(samples)

    def rows(self, fixed: np.ndarray, samples: np.ndarray | slice) -> np.ndarray:
        """[fixed, filled], in which the model's scores are linear."""
        return np.hstack([fixed[samples], self.filled(samples)])

    def augmented(self, samples: np.ndarray | slice) -> np.ndarray:
        """Each source's filled scores, plus what the sample's other sources predict of them.

        Shared structure so counts double. Where the others say nothing, the scores stand in for the
        prediction.
        """
        observed, filled = self.observed, self.filled(samples)
        values, from_others = observed.side_by_side(samples), filled.copy()
        for k, (rules, chosen) in enumerate(zip(self.rules, self.chosen, strict=True)):
            rows = observed.present[samples, k] & (chosen[samples] > 0)
            from_others[rows, observed.columns[k]] = rules.apply(
                values[rows], chosen[samples][rows], observed.owners
            )
        return filled + from_others
