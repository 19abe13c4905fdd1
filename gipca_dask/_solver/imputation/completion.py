"""Every source's scores for every sample: its own where it has the source, and else predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND
from gipca_dask._solver.imputation.neighbours import Kriged, NeighbourModel
from gipca_dask._solver.imputation.support import Support
from gipca_dask._solver.kriging import Places
from gipca_dask._solver.own_scores import OwnScores


class Predictor(Protocol):
    """Of one source's scores: a `ScoreRegression`, or what a model of format 2 stored.

    `present` (sample, source) never includes that source.
    """

    def choose(self, present: np.ndarray) -> np.ndarray: ...

    def predict(self, values: np.ndarray, present: np.ndarray) -> np.ndarray: ...

    def relative_strength(self, present: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Completed:
    observed: OwnScores
    predictors: Sequence[Predictor]
    predicted: OwnScores  # of the sources that samples lack
    likeness: list[np.ndarray]  # for each source, of the samples that lack it: see `Support`
    kriged: tuple[Kriged, ...] = ()  # likewise, where samples have subjects or positions

    @classmethod
    def of(
        cls, observed: OwnScores, predictors: Sequence[Predictor], supports: list[Support], fixed: np.ndarray
    ) -> "Completed":
        """Earlier models have no `supports`."""
        present, predicted = observed.present, []
        absent = [np.flatnonzero(~has) for has in present.T]
        likeness = [np.ones(len(samples)) for samples in absent]
        for k, (predictor, samples) in enumerate(zip(predictors, absent, strict=True)):
            predicted.append(np.empty((len(samples), observed.scores[k].shape[1]), observed.scores[k].dtype))
            for band in spans(len(samples), BAND):
                values, has = observed.side_by_side(samples[band]), present[samples[band]]
                predicted[k][band] = predictor.predict(values, has)
                if supports:
                    likeness[k][band] = supports[k].likeness(
                        values, has, fixed[samples[band]], observed.owners
                    )
        return cls(observed, predictors, OwnScores.of(predicted, absent, len(present)), likeness)

    def with_neighbours(self, models: list[NeighbourModel], places: Places) -> "Completed":
        kriged = tuple(
            model.predict(places[~has], guesses)
            for model, has, guesses in zip(
                models, self.observed.present.T, self.predicted.scores, strict=True
            )
        )
        return replace(
            self, predicted=replace(self.predicted, scores=[one.scores for one in kriged]), kriged=kriged
        )

    def from_others(self, k: int) -> np.ndarray:
        """(row of source k, axis): what its samples' other sources predict of it."""
        observed, samples = self.observed, self.observed.samples_of(k)
        guesses, others = np.empty_like(observed.scores[k]), np.arange(len(self.predictors)) != k
        for band in spans(len(samples), BAND):
            rows = samples[band]
            guesses[band] = self.predictors[k].predict(
                observed.side_by_side(rows), observed.present[rows] & others
            )
        return guesses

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
        values, present, from_others = (
            observed.side_by_side(samples),
            observed.present[samples],
            filled.copy(),
        )
        for k, predictor in enumerate(self.predictors):
            others = present & (np.arange(present.shape[1]) != k)
            rows = present[:, k] & (predictor.choose(others) > 0)
            from_others[rows, observed.columns[k]] = predictor.predict(values[rows], others[rows])
        return filled + from_others
