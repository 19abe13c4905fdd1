"""Components that given ranks have forced on a source, and that fit nothing of it but noise."""

import numpy as np

from gipca_dask._solver.factors import Factors
from gipca_dask._solver.relation import Relation


def beyond_chance(relation: Relation, factors: Factors, k: int, shares: np.ndarray) -> np.ndarray:
    """For each component that source k loads on.

    A joint one counts if the source `shares` it. Any counts if its unit scores u have |uᵀ Z|² > 1, where Z
    are the source's own axes above the noise, in units of the noise's edge.
    """
    fit, samples = relation.fits[k], relation.kept[relation.part.data.sources[k].samples]
    scores = factors.scores[np.ix_(samples, factors.ranks.components(k))].astype(float)
    own = fit.scores[relation.completed.observed.rows[samples, k]] @ fit.strengths
    own = own @ np.linalg.eigh(own.T @ own)[1][:, ::-1][:, : fit.above_noise]
    energies = np.sum((scores.T @ own) ** 2, axis=1) * len(fit.scores) / len(samples)
    return (energies > np.sum(scores**2, axis=0)) | np.pad(shares, (0, len(energies) - len(shares)))
