"""Features that say the same, such as the genes of one copy-number segment; and samples entered twice.

Copies share their noise, which a model of independent entries would take for a perfect signal.
"""

import numpy as np

_CORRELATION = 0.99
_BITS, _HASHES = 14, 10
# With fewer distinct features than this, the likeness is that of a strong signal.
_FEWEST_DISTINCT = 6
# Rows are equal by chance where features are few, or where a tenth of the rows stand more than four times.
_FEWEST_FEATURES, _MOST_REPEATS, _CHANCE_SHARE = 20, 4, 0.1


def first_of_equal_rows(sketch: np.ndarray, features: int) -> np.ndarray:
    """For each row, the first with the same values. `sketch` (rows, m) has their random projections."""
    alone = np.arange(len(sketch))
    if features < _FEWEST_FEATURES:
        return alone
    order = np.argsort(sketch[:, 0])
    ordered = sketch[order, :8]
    rounding = 100 * np.finfo(sketch.dtype).eps * np.median(np.abs(ordered), axis=0)
    sets = np.empty_like(alone)
    sets[order] = np.cumsum(np.append(0, np.any(np.abs(np.diff(ordered, axis=0)) > rounding, axis=1)))
    _, first, sizes = np.unique(sets, return_index=True, return_counts=True)
    return alone if np.mean(sizes[sets] > _MOST_REPEATS) > _CHANCE_SHARE else first[sets]


def count_copies(sketch: np.ndarray, noise_shares: np.ndarray) -> np.ndarray | None:
    """For each feature, the size of its set of copies; None if there are no copies.

    `sketch` (features, m) has the centred columns' products with random vectors, which keep their
    correlations. Features are compared only where the signs of random projections agree, so the cost is
    linear in their number. Copies must also agree more closely than their own noise would let them: it makes
    up at least `noise_shares` of their variance.
    """
    count, width = sketch.shape
    lengths = np.linalg.norm(sketch, axis=1)
    varying = np.flatnonzero(lengths > 1e-9 * lengths.max(initial=0))
    unit, leaders = sketch / np.maximum(lengths, 1e-300)[:, None], np.arange(count)
    random, least = np.random.default_rng(0), np.clip(1 - noise_shares / 4, _CORRELATION, 1 - 1e-6)
    for _ in range(_HASHES):
        free = varying[leaders[varying] == varying]
        signs = (unit @ random.standard_normal((width, _BITS + int(np.log2(count)) // 2)) > 0)[free]
        keys = (signs ^ signs[:, :1]) @ (1 << np.arange(signs.shape[1]))
        _, first, bucket = np.unique(keys, return_index=True, return_inverse=True)
        candidates = free[first[bucket]]
        free, candidates = free[free != candidates], candidates[free != candidates]
        alike = np.abs(np.einsum("ij,ij->i", unit[free], unit[candidates])) > least[free]
        leaders[free[alike]] = candidates[alike]
        leaders = leaders[leaders]
    distinct = int(np.sum(leaders[varying] == varying))
    return (
        np.bincount(leaders)[leaders].astype(float) if _FEWEST_DISTINCT <= distinct < len(varying) else None
    )
