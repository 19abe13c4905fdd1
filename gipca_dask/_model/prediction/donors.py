"""Choosing the fitted samples whose errors stand in for those of a sample that lacks sources."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gipca_dask._solver.imputation.completion import Predictor
from gipca_dask._solver.uncertainty import Donors

FEWEST_DONORS = 20


def common_donors(
    donors: list[Donors], predictors: list[Predictor], pattern: np.ndarray, target: int, absent: Iterable[int]
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Donors of `target`, and of as many other `absent` sources as leaves enough of them.

    For each such source: the donors' rows there, in one order, and the left-out predictions (donor, axis) for
    samples with the sources `pattern`.
    """
    guesses, shared = {}, None
    for k in dict.fromkeys([target, *absent]):
        guess = donors[k].left_out[:, predictors[k].choose(pattern[None])[0]]
        usable = donors[k].places[np.isfinite(guess).all(axis=1)]
        if shared is None and not len(usable):
            guess, usable = np.zeros_like(guess), donors[k].places
        both = usable if shared is None else np.intersect1d(shared, usable)
        if shared is None or len(both) >= max(FEWEST_DONORS, len(shared) / 4):
            guesses[k], shared = guess, np.sort(both)
    rows = {k: pd.Index(donors[k].places).get_indexer(shared) for k in sorted(guesses)}
    return {k: (places, guesses[k][places].astype(float)) for k, places in rows.items()}
