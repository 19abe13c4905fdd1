"""A few weighted vectors that stand in for all those of one side, in the sums over a sparse source's zeros.

The non-zeros still enter exactly. The sums are then approximate, so they serve only to find a start.
"""

import numpy as np

from gipca_dask._solver.factors import gram


def stand_ins(vectors: np.ndarray, typical: np.ndarray, keys: np.ndarray, wanted: int) -> np.ndarray:
    """[mass, vector'] for each of the `vectors` (count, rank). About `wanted` of the masses are not 0.

    A vector is drawn if its uniform key is below its chance, which grows with its `typical` weight and its
    distance from the mean. Those that are sure to be drawn stay as they are. The rest are moved by the affine
    map that gives them the weighted mean and covariance of all that they stand for.
    """
    (count, rank), (mean, spread) = vectors.shape, _moments(vectors, typical)
    white = (vectors - mean.astype(vectors.dtype)) @ _power(spread, -0.5).astype(vectors.dtype)
    odds = typical * (np.einsum("ij,ij->i", white, white).astype(float) + rank / 2) + 1e-300
    chances = odds * wanted / odds.sum()
    unsure, found = chances < 1, np.column_stack([np.ones(count, vectors.dtype), vectors])
    drawn = np.flatnonzero(unsure & (keys < chances))
    if wanted >= count or len(drawn) <= 10 * rank:
        return found
    masses = 1 / chances[drawn]
    masses *= (typical @ unsure) / (masses @ typical[drawn] + 1e-300)
    goal, wide = _moments(vectors, typical * unsure)
    mean, spread = _moments(vectors[drawn], masses * typical[drawn])
    inverse = _power(wide, -0.5)
    stretch = inverse @ _power(inverse @ spread @ inverse, -0.5) @ _power(wide, 0.5)
    found[unsure, 0] = 0
    found[drawn] = np.column_stack([masses, goal + (vectors[drawn] - mean) @ stretch])
    return found


def _moments(vectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / (weights.sum() + 1e-300)
    mean = weights @ vectors
    return mean, gram(vectors, weights) - np.outer(mean, mean)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-8 * values[-1] + 1e-30) ** power @ axes.T
