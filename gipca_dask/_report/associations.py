"""Which metadata columns each component follows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gipca_dask._model.conclusions.associations import associate

_WEAKEST_SHARE = 0.1
_FALSE_DISCOVERIES = 0.01


@dataclass(frozen=True)
class Associations:
    """The arrays are components × columns."""

    columns: list[int]  # positions in the metadata
    names: list[str]
    shares: np.ndarray  # of the component's variance; NaN where nothing can be said
    followed: np.ndarray
    offered: int  # how many columns the metadata had
    table: pd.DataFrame  # every test, as `Model.associations` gives them


def strongest_columns(scores: np.ndarray, keys: list[str], metadata: pd.DataFrame, most: int) -> Associations:
    """Compare samples × components `scores` with every column, and keep the `most` strongest columns."""
    table = associate(scores, keys, metadata)
    shares, rates = (
        table[name].to_numpy().reshape(len(keys), metadata.shape[1]) for name in ("explained", "fdr")
    )
    followed = (shares >= _WEAKEST_SHARE) & (rates < _FALSE_DISCOVERIES)
    strength = np.nan_to_num(shares + followed, nan=-1).max(axis=0, initial=-1)
    kept = sorted(np.argsort(-strength, kind="stable")[:most].tolist())
    names = [str(metadata.columns[position]) for position in kept]
    table = table.sort_values("p_value", kind="stable", ignore_index=True)
    return Associations(kept, names, shares[:, kept], followed[:, kept], metadata.shape[1], table)
