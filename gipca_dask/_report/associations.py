"""Which metadata columns each component follows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from gipca_dask._model.metadata import Column, as_column

_FEWEST_SAMPLES = 5
_WEAKEST_SHARE = 0.1
_CHANCE = 0.01  # of any false finding in the whole table


@dataclass(frozen=True)
class Associations:
    """The arrays are components × columns."""

    columns: list[int]  # positions in the metadata
    names: list[str]
    shares: np.ndarray  # of the component's variance; NaN where nothing can be said
    followed: np.ndarray
    offered: int  # how many columns the metadata had


def associate(scores: np.ndarray, metadata: pd.DataFrame, most: int) -> Associations:
    """Compare samples × components `scores` with every column, and keep the `most` strongest columns."""
    present = np.isfinite(scores)
    values, ranks = _centred(scores), _centred(pd.DataFrame(scores).rank().to_numpy())
    shares = np.full((scores.shape[1], metadata.shape[1]), np.nan)
    chances = np.ones_like(shares)
    for position in range(metadata.shape[1]):
        column = as_column(metadata.iloc[:, position])
        with np.errstate(divide="ignore", invalid="ignore"):  # constant or empty columns come out as NaN
            if column.levels is None:
                fit = _rank_fit(ranks, present, column)
            else:
                fit = _group_fit(values, present, column, len(column.levels))
            shares[:, position], chances[:, position] = _judge(*fit)
    followed = (shares >= _WEAKEST_SHARE) & (chances * np.isfinite(shares).sum() < _CHANCE)
    strength = np.nan_to_num(shares + followed, nan=-1).max(axis=0, initial=-1)
    kept = sorted(np.argsort(-strength, kind="stable")[:most].tolist())
    names = [str(metadata.columns[position]) for position in kept]
    return Associations(kept, names, shares[:, kept], followed[:, kept], metadata.shape[1])


def _centred(values: np.ndarray) -> np.ndarray:
    table = pd.DataFrame(values)
    return (table - table.mean()).fillna(0).to_numpy()


Fit = tuple[np.ndarray, np.ndarray, np.ndarray]  # per component: R², samples, coefficients beyond the mean


def _group_fit(values: np.ndarray, present: np.ndarray, column: Column, groups: int) -> Fit:
    known = np.flatnonzero(np.isfinite(column.values))
    members = sparse.csr_array(
        (np.ones(len(known)), (column.values[known].astype(int), known)), shape=(groups, len(values))
    )
    sizes, sums = members @ present.astype(float), members @ values
    count = sizes.sum(axis=0)
    of_mean = sums.sum(axis=0) ** 2 / count
    between = (sums**2 / np.maximum(sizes, 1)).sum(axis=0) - of_mean
    return between / ((values[known] ** 2).sum(axis=0) - of_mean), count, (sizes > 0).sum(axis=0) - 1


def _rank_fit(ranks: np.ndarray, present: np.ndarray, column: Column) -> Fit:
    known = np.isfinite(column.values).astype(float)
    other = _centred(pd.Series(column.values).rank().to_numpy())[:, 0]
    count, other_sum, other_squares = np.stack([known, other, other**2]) @ present
    own_sum = known @ ranks
    covariance = other @ ranks - own_sum * other_sum / count
    variances = (known @ ranks**2 - own_sum**2 / count) * (other_squares - other_sum**2 / count)
    return covariance**2 / variances, count, np.ones_like(count)


def _judge(fitted: np.ndarray, count: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Adjusted R², so that many small groups earn nothing by chance, and the F test's p-value."""
    spare = count - coefficients - 1
    # With more groups than half the samples, the column is an identifier.
    usable = (count >= _FEWEST_SAMPLES) & (coefficients >= 1) & (coefficients < count / 2)
    unexplained = np.where(usable, 1 - np.clip(fitted, 0, 1), np.nan)
    adjusted = np.maximum(1 - unexplained * (count - 1) / spare, 0)
    return adjusted, special.betainc(spare / 2, coefficients / 2, unexplained)
