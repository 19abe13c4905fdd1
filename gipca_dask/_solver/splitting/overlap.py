"""The scores of samples that have two sources or more, as independent units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gipca_dask._solver.likelihood.identify import regress

# So many of a subject's samples are flipped together: all of a patient's visits, but not all of a donor's
# cells, which would leave too few units to test with.
_LONGEST_RUN = 12
_RIDGE_PER_AXIS = 8


@dataclass(frozen=True)
class Overlap:
    values: np.ndarray  # row, all axes; 0 where a row lacks a source
    present: np.ndarray  # row, source
    columns: list[slice]
    units: np.ndarray  # row: those with one number are not independent
    fixed: int  # the means and covariates that were taken out
    samples: int

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        present: np.ndarray,
        columns: list[slice],
        fixed: np.ndarray,
        subjects: np.ndarray | None,
    ) -> "Overlap":
        """From samples. With `subjects`, the rows are each subject's mean, and its samples' deviations.

        A mean is one row, however many samples it has. So a few subjects neither look like a link between
        the sources, nor hide one that lies within them.
        """
        linked = present.sum(axis=1) > 1
        values, present, fixed = values[linked], present[linked], fixed[linked]
        for has, own in zip(present.T, columns, strict=True):
            values[has, own] -= fixed[has] @ regress(fixed[has], values[has, own])
        samples = cls(values, present, columns, np.arange(len(values)), fixed.shape[1], len(values))
        return samples if subjects is None or not len(values) else samples._by_subject(subjects[linked])

    def _by_subject(self, subjects: np.ndarray) -> "Overlap":
        subjects = np.unique(subjects, return_inverse=True)[1]
        counts, means = (
            np.zeros((subjects.max() + 1, part.shape[1])) for part in (self.present, self.values)
        )
        np.add.at(counts, subjects, self.present)
        np.add.at(means, subjects, self.values)
        means /= np.maximum(counts, 1)[:, self.owners]
        varies = self.present & (counts[subjects] > 1)
        deviations = (self.values - means[subjects]) * varies[:, self.owners]
        for has, own in zip(counts.T > 0, self.columns, strict=True):
            means[has, own] -= means[has, own].sum(axis=0) / max(has.sum(), 1)
        order = np.argsort(subjects, kind="stable")
        order = order[varies[order].any(axis=1)]
        places = np.arange(len(order)) - np.searchsorted(subjects[order], subjects[order])
        runs = len(means) - 1 + np.cumsum(places % _LONGEST_RUN == 0)
        return replace(
            self,
            values=np.vstack([means, deviations[order]]),
            present=np.vstack([counts > 0, varies[order]]),
            units=np.append(np.arange(len(means)), runs),
        )

    @property
    def inflation(self) -> float:
        """Flips spread the scores over all the units again, also where the means and covariates were."""
        count = self.units.max() + 1
        return float(np.sqrt(count / max(count - self.fixed, 1)))

    @cached_property
    def pair_counts(self) -> np.ndarray:
        """(source, source): the rows in common."""
        return (self.present.T.astype(float) @ self.present) * (1 - np.eye(len(self.columns)))

    @cached_property
    def pair_scales(self) -> np.ndarray:
        """(all axes, all axes): see `across`."""
        counts, owners = self.pair_counts, self.owners
        return ((counts > 0) / np.sqrt(np.maximum(counts, 1) * counts.max(initial=1)))[owners][:, owners]

    @cached_property
    def owners(self) -> np.ndarray:
        """The source of each axis."""
        return np.repeat(np.arange(len(self.columns)), [own.stop - own.start for own in self.columns])

    def times(self, matrix: np.ndarray) -> "Overlap":
        return replace(self, values=self.values @ matrix)

    def whitening(self) -> np.ndarray:
        """For each source (C + ridge · I)⁻¹ᐟ², along the diagonal of (all axes, all axes).

        The ridge is (1 + 8 axes / rows) times the median variance. So weak axes that stand above the noise
        count fully in many samples, and in few only the strong ones do.
        """
        blocks = []
        for has, own in zip(self.present.T, self.columns, strict=True):
            rows = max(has.sum(), 1)
            variances, axes = np.linalg.eigh(self.values[:, own].T @ self.values[:, own] / rows)
            real = variances > 1e-12  # of a whole that was 1
            ridge = (1 + _RIDGE_PER_AXIS * real.sum() / rows) * (
                np.median(variances[real]) if real.any() else 0
            )
            blocks.append((axes * real / np.sqrt(np.abs(variances) + ridge + 1e-12)) @ axes.T)
        return block_diag(*blocks)

    def across(self) -> np.ndarray:
        """The covariances between sources, with 0 within each: (all axes, all axes).

        A pair's block is weighted by the root of its share of the largest overlap, which evens out the noise.
        """
        return self.values.T @ self.values * self.pair_scales

    def variates(self, weights: np.ndarray) -> np.ndarray:
        """(source, row, direction), for weights (all axes, direction)."""
        return np.array([self.values[:, own] @ weights[own] for own in self.columns])
