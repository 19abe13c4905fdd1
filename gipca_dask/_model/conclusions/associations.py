"""Rank tests of components against the columns of sample metadata."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from gipca_dask._model.conclusions.survival import Survival, cox_test
from gipca_dask._model.group_order import group_ranks
from gipca_dask._model.metadata import Column, as_column, warn_of_untested

_FEWEST_SAMPLES = 5
_FIELDS = ("samples", "effect", "explained", "highest", "p_value")


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, over the tests that could be made."""
    rates, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    if tested.any():
        rates[tested] = stats.false_discovery_control(p_values[tested])
    return rates


def associate(
    scores: np.ndarray, names: Sequence[str], metadata: pd.DataFrame, survival: Survival | None = None
) -> pd.DataFrame:
    """A row for each column of `scores` (sample, component) and of `metadata`, component by component.

    The rows of `survival` follow.
    """
    columns = [as_column(metadata.iloc[:, place]) for place in range(metadata.shape[1])]
    shape = (len(names), len(columns))
    found = {field: np.full(shape, np.nan, object if field == "highest" else float) for field in _FIELDS}
    blocks: dict[bytes, list[int]] = {}  # the components that the same samples have
    for place, values in enumerate(scores.T):
        blocks.setdefault(np.packbits(np.isfinite(values)).tobytes(), []).append(place)
    for block in blocks.values():
        values, ranked = scores[:, block], None
        for place, column in enumerate(columns):
            rows = np.isfinite(values[:, 0]) & np.isfinite(column.values)
            found["samples"][block, place] = rows.sum()
            if rows.sum() < _FEWEST_SAMPLES:
                continue
            if ranked is None or not np.array_equal(rows, ranked):
                ranks, ranked = _unit_ranks(values[rows]), rows
            for field, result in _test(ranks, column, rows, metadata.iloc[:, place]).items():
                found[field][block, place] = result
    if len(names):
        warn_of_untested(list(compress(columns, np.isnan(found["p_value"]).all(axis=0))))
    table = pd.DataFrame(
        {
            "component": np.repeat(np.array(names, dtype=object), len(columns)),
            "column": [column.name for column in columns] * len(names),
            "kind": [*map(_kind, columns)] * len(names),
        }
        | {field: values.ravel() for field, values in found.items()}
    )
    if survival is not None:
        labels = {"column": survival.name, "kind": "survival"}
        tests = [
            {"component": n} | labels | cox_test(v, survival) for n, v in zip(names, scores.T, strict=True)
        ]
        table = pd.DataFrame([*table.to_dict("records"), *tests], columns=[*table, "hazard_ratio"])
    return table.astype({"samples": int}).assign(fdr=false_discovery_rates(table["p_value"].to_numpy(float)))


def _kind(column: Column) -> str:
    if column.levels is None:
        return "numeric"
    return "two groups" if len(pd.unique(column.values[np.isfinite(column.values)])) == 2 else "groups"


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks, centred and of length 1; NaN for a constant."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(ranks, axis=0)
    return ranks / np.where(lengths > 0, lengths, np.nan)


def _test(ranks: np.ndarray, column: Column, rows: np.ndarray, series: pd.Series) -> dict[str, np.ndarray]:
    """The F test of the R² of `ranks` (sample, component) on a column's ranks, or on its groups."""
    values, count, result = column.values[rows], len(ranks), {}
    if column.levels is None:
        effect, freedom = _unit_ranks(values) @ ranks, 1
    else:
        levels, codes, sizes = np.unique(values.astype(int), return_inverse=True, return_counts=True)
        if not 1 <= (freedom := len(levels) - 1) < count / 2:  # a constant, or an identifier
            return {}
        means = sparse.csr_array((1 / sizes[codes], (codes, np.arange(count)))) @ ranks
        effect, labels = np.sqrt(sizes @ means**2), np.array(column.levels, dtype=object)[levels]
        result["highest"] = np.where(np.isnan(effect), np.nan, labels[means.argmax(axis=0)])
        if freedom == 1 and _kind(column) == "two groups":
            effect *= np.sign(means[np.argmax(group_ranks(list(labels), series))])
    unexplained, spare = 1 - np.minimum(effect**2, 1), count - freedom - 1
    return result | {
        "effect": effect,
        "explained": np.maximum(1 - unexplained * (count - 1) / spare, 0),  # so small groups earn nothing
        "p_value": special.betainc(spare / 2, freedom / 2, unexplained),
    }
