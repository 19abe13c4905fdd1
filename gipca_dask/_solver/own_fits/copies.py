"""Features that say the same thing: genes of one copy-number segment, or variants in full linkage.

Copies share their noise, which a model of independent entries would take for a perfect signal.
"""

import numpy as np

_CORRELATION = 0.99
_BITS, _HASHES = 14, 10
# With fewer distinct features than this, the likeness is that of a strong signal.
_FEWEST_DISTINCT = 6


def count_copies(sketch: np.ndarray) -> np.ndarray | None:
    """For each feature, the size of its set of copies; None if there are no copies.

    `sketch` (features, m) has the centred columns' products with random vectors, which keep their
    correlations. Features are compared only where the signs of random projections agree, so the cost is
    linear in their number.
    """
    count, width = sketch.shape
    lengths = np.linalg.norm(sketch, axis=1)
    varying = np.flatnonzero(lengths > 1e-9 * lengths.max(initial=0))
    unit, leaders = sketch / np.maximum(lengths, 1e-300)[:, None], np.arange(count)
    random = np.random.default_rng(0)
    for _ in range(_HASHES):
        free = varying[leaders[varying] == varying]
        signs = unit[free] @ random.standard_normal((width, _BITS + int(np.log2(count)) // 2)) > 0
        keys = (signs ^ signs[:, :1]) @ (1 << np.arange(signs.shape[1]))
        _, first, bucket = np.unique(keys, return_index=True, return_inverse=True)
        candidates = free[first[bucket]]
        alike = np.abs(np.einsum("ij,ij->i", unit[free], unit[candidates])) > _CORRELATION
        leaders[free[alike]] = candidates[alike]
        leaders = leaders[leaders]
    distinct = int(np.sum(leaders[varying] == varying))
    return (
        np.bincount(leaders)[leaders].astype(float) if _FEWEST_DISTINCT <= distinct < len(varying) else None
    )
