"""How far a sample lies from those that a source's imputation was learned on."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._solver.distances import squared_distances
from gipca_dask._solver.imputation.regression import Training

FAR = 0.5  # a likeness below this is an extrapolation
_REFERENCES, _QUERIES = 256, 1000
_USUAL = 0.99  # the quantile of the training samples' own distances


@dataclass(frozen=True)
class Support:
    references: (
        np.ndarray
    )  # reference, all axes: samples with this source and others; NaN where they lack one
    usual_distances: np.ndarray  # source: the squared distance within which such samples find a reference
    inverse_gram: np.ndarray  # of the source's means and covariates

    @classmethod
    def of(cls, training: Training, k: int, fixed: np.ndarray) -> "Support":
        """`fixed` is that of all the samples."""
        present, observed = training.present, training.observed
        rows = np.flatnonzero(present[:, k] & (present.sum(axis=1) > 1))
        marks = rows[np.argsort(-present[rows].sum(axis=1), kind="stable")[:_REFERENCES]]
        usual = np.zeros(present.shape[1])
        for j, own in enumerate(observed.columns):
            asked, theirs = rows[present[rows, j]][-_QUERIES:], marks[present[marks, j]]
            if j != k and len(np.unique(training.units[theirs])) > 2:
                squares = squared_distances(training.values[asked][:, own], training.values[theirs][:, own])
                squares[training.units[asked, None] == training.units[theirs]] = np.inf
                usual[j] = np.quantile(squares.min(axis=1), _USUAL)
        references = np.where(present[marks][:, observed.owners], training.values[marks], np.nan)
        own = fixed[observed.present[:, k]]
        scale = np.sqrt(np.mean(fixed**2, axis=0)) + 1e-150
        inverse = np.linalg.inv(own.T @ own / scale / scale[:, None] + 1e-6 * np.eye(len(scale)))
        return cls(references, usual, inverse / scale / scale[:, None])

    def likeness(
        self, values: np.ndarray, present: np.ndarray, fixed: np.ndarray, owners: np.ndarray
    ) -> np.ndarray:
        """1 for a sample like those, and less beyond: usual / its squared distance to the nearest of them.

        Both are summed over its sources. Covariates count by 1 / their leverage, which is vast for a level
        that never has the source.
        """
        squares, usual = np.zeros((2, len(values)))
        for j in np.flatnonzero(self.usual_distances > 0):
            references = self.references[:, owners == j]
            nearest = squared_distances(values[:, owners == j], references[~np.isnan(references[:, 0])]).min(
                axis=1
            )
            squares += nearest * present[:, j]
            usual += self.usual_distances[j] * present[:, j]
        leverage = np.einsum("ij,ij->i", fixed @ self.inverse_gram, fixed)
        return 1 / np.maximum(np.maximum(squares / (usual + 1e-300), leverage), 1)
