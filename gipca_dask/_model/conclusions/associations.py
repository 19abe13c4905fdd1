"""Rank tests of components against the columns of sample metadata."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse, stats

from gipca_dask._errors import GipcaWarning
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model import layout
from gipca_dask._model.conclusions.confounding import warn_of_confounding
from gipca_dask._model.conclusions.rank_tests import indicators, pattern_test, plain_test, subject_test
from gipca_dask._model.conclusions.survival import Survival, cox_test
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.group_order import group_ranks
from gipca_dask._model.metadata import Column, as_column, warn_of_untested
from gipca_dask._solver.own_scores import distinct_sets

_FEWEST_SAMPLES = 5
_UNRELATED = 0.01  # the p-value above which a column is taken to be unrelated to the patterns of sources
_FIELDS = ("samples", "effect", "explained", "highest", "p_value")


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, over the tests that could be made."""
    rates, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    if tested.any():
        rates[tested] = stats.false_discovery_control(p_values[tested])
    return rates


def associate(
    model: Decomposition,
    scores: np.ndarray,
    names: Sequence[str],
    metadata: pd.DataFrame,
    survival: Survival | None = None,
    samples: np.ndarray | slice = slice(None),
) -> pd.DataFrame:
    """A row for each column of `scores` (sample, component) and of `metadata`, component by component.

    The rows of `survival` follow. `samples` are the places in the model of the rows of both tables.
    """
    columns = [as_column(metadata.iloc[:, place]) for place in range(metadata.shape[1])]
    subjects, patterns = layout.read_subjects(model._nodes), distinct_sets(layout.presence(model._nodes))[1]
    subjects, patterns = None if subjects is None else subjects[samples], patterns[samples]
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
                ranked = rows
                sample = _Sample(values[rows], patterns[rows], None if subjects is None else subjects[rows])
            for field, result in _test(sample, column.values[rows], column, metadata.iloc[:, place]).items():
                found[field][block, place] = result
    if len(names):
        no_effect, no_test = (np.isnan(found[field]).all(axis=0) for field in ("effect", "p_value"))
        warn_of_untested(list(compress(columns, no_effect)))
        _warn_of_few_subjects([column.name for column in compress(columns, no_test & ~no_effect)])
        outcome = [] if survival is None else [Column(survival.name, survival.times, None)]
        warn_of_confounding(model._nodes, [*compress(columns, ~no_effect), *outcome], samples)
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
            {"component": n} | labels | cox_test(v, survival, subjects)
            for n, v in zip(names, scores.T, strict=True)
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


def _levelled(values: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Ranks within each pattern, given its scores' own mean and variance; centred and of length 1.

    Samples that lack a source have shrunk scores. That moves a skewed score's ranks, but not its mean.
    """
    levelled = np.empty(values.shape)
    for rows in pd.Series(patterns).groupby(patterns).indices.values():
        part = values[rows].astype(float)
        spread = np.nan_to_num(_unit_ranks(part)) * part.std(axis=0) * np.sqrt(len(rows))
        levelled[rows] = part.mean(axis=0) + spread
    levelled -= levelled.mean(axis=0)
    return levelled / np.where(np.ptp(values, axis=0) > 0, np.linalg.norm(levelled, axis=0), np.nan)


class _Sample:
    """Some components' scores for the samples that have them and a column's values."""

    def __init__(self, scores: np.ndarray, patterns: np.ndarray, subjects: np.ndarray | None) -> None:
        self.scores, self.ranks, self.patterns = scores, _unit_ranks(scores), pd.factorize(patterns)[0]
        self.subjects = (
            None if subjects is None or pd.Index(subjects).is_unique else pd.factorize(subjects)[0]
        )

    @cached_property
    def levelled(self) -> np.ndarray:
        return _levelled(self.scores, self.patterns)

    def goes_with_patterns(self, x: sparse.csr_array) -> bool:
        """Whether any of the columns of x differs between the patterns, by Bonferroni's rule."""
        count, sizes, sums = len(self.patterns), np.bincount(self.patterns), x.sum(axis=0)
        if not 1 < len(sizes) < count:
            return False
        between = (indicators(self.patterns).T @ x).power(2).T @ (1 / sizes) - sums**2 / count
        shares = between / (x.power(2).sum(axis=0) - sums**2 / count)
        return plain_test(shares, len(sizes) - 1, count).p_value.min() * len(sums) < _UNRELATED

    def needs_subjects(self, codes: np.ndarray | None) -> bool:
        """Groups that each lie within one of several subjects, as the subjects do, compare samples."""
        if self.subjects is None or codes is None:
            return self.subjects is not None
        return not self.subjects.any() or bool((pd.Series(self.subjects).groupby(codes).nunique() > 1).any())


def _test(sample: _Sample, values: np.ndarray, column: Column, series: pd.Series) -> dict[str, np.ndarray]:
    """The share of each component's ranks that a column's ranks, or its groups, explain; and its F test."""
    count, result, codes = len(values), {}, None
    if not np.ptp(values):
        return {}
    if column.levels is None:
        x = sparse.csr_array((own := _unit_ranks(values))[:, None])
    else:
        levels, codes, sizes = np.unique(values.astype(int), return_inverse=True, return_counts=True)
        if len(levels) - 1 >= count / 2:  # an identifier
            return {}
        x = (groups := indicators(codes))[:, 1:]
    by_pattern = sample.goes_with_patterns(x if codes is None else groups)
    y = sample.levelled if by_pattern else sample.ranks
    if codes is None:
        effect = own @ y
    else:
        means = groups.T @ y / sizes[:, None]
        effect, labels = np.sqrt(sizes @ means**2), np.array(column.levels, dtype=object)[levels]
        result["highest"] = np.where(np.isnan(effect), np.nan, labels[means.argmax(axis=0)])
        if _kind(column) == "two groups":
            effect *= np.sign(means[np.argmax(group_ranks(list(labels), series))])
    share = np.minimum(effect**2, 1)
    if sample.subjects is not None and sample.needs_subjects(codes):
        test = subject_test(y, x, sample.subjects)
    elif by_pattern and codes is None:
        test = pattern_test(y, np.outer(own, effect), own**2, sample.patterns)
    elif by_pattern:
        test = pattern_test(y, means[codes], 1 / sizes[codes] - 1 / count, sample.patterns)
    else:
        test = plain_test(share, x.shape[1], count)
    # This is the adjusted R², so that small groups and few subjects earn nothing by chance.
    explained = share * (1 - 1 / np.maximum(test.ratio, 1))
    return result | {"effect": effect, "explained": explained, "p_value": test.p_value}


def _warn_of_few_subjects(names: list[str]) -> None:
    if names:
        warnings.warn(
            f"Some columns of the metadata have an effect but no p-value, as too few subjects have them: "
            f"{examples(names, 30)}.",
            GipcaWarning,
            stacklevel=4,
        )
