"""A family to suggest, from one corner of a source."""

from typing import Any

import numpy as np

from gipca_dask._io.matrices.matrix import Matrix, dense

_ROWS, _COLUMNS = 200, 2000


def likely_family(matrix: Matrix) -> tuple[str, str]:
    """What the first values are, in words, and the family for them. Both are empty if all are missing."""
    rows, columns = slice(0, min(_ROWS, matrix.shape[0])), slice(0, min(_COLUMNS, matrix.shape[1]))
    values = dense(matrix.read(rows, columns)).astype(float)
    values = values[np.isfinite(values)]
    if not values.size:
        return "", ""
    if values.min() < 0:
        return "partly negative", "gaussian"
    if (values % 1).any():
        if values.max() > 1000:
            return "large and fractional, as estimated counts are", "negative_binomial"
        return "fractional", "gaussian"
    if values.max() <= 1:
        return "0 and 1", "bernoulli"
    if values.max() == 2:
        return "0, 1 and 2, as genotypes are", "binomial"
    if np.mean(values == 0) > 0.5:
        return "counts, mostly zero", "poisson"
    return "counts", "negative_binomial"


def usual_options(family: str) -> dict[str, Any]:
    """What goes with a suggested family."""
    if family in ("poisson", "negative_binomial"):
        return {"offset": "library_size"}
    return {"trials": 2} if family == "binomial" else {}


def family_advice(matrix: Matrix) -> str:
    """A sentence that ends an error, or nothing."""
    words, family = likely_family(matrix)
    more = "".join(f",{name}={value}" for name, value in usual_options(family).items())
    return f". Its first values are {words}, which suggests family={family}{more}" if family else ""
