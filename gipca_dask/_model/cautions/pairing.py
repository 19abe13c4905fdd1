"""Signs that the samples of several sources, though they match, are paired wrongly."""

import re
from itertools import combinations

import pandas as pd

from gipca_dask._io.matrices.labelled import examples, text_labels
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.tables.labels import near_matches

# What R, pandas and others call the columns that nobody named.
_DEFAULT_NAME = re.compile(r"(v|x|f|var|col|column|feature|pc|dim)?[\W_]*[\d.]+", re.IGNORECASE)


def pairing_cautions(sources: list[OpenedSource]) -> list[str]:
    labelled = [source for source in sources if source.samples is not None]
    messages = [
        f"Source {source.name!r} has no sample ids, so its rows are paired by position with those of "
        f"{labelled[0].name!r}. If its file has ids, name their column with id_column=."
        for source in sources
        if labelled and source.samples is None and source.reading.from_file and source.data.shape[0]
    ]
    for one, other in combinations(labelled, 2):
        messages += filter(None, (_nearly_matching(one, other), _both_turned(one, other)))
    return messages


def _nearly_matching(one: OpenedSource, other: OpenedSource) -> str:
    assert one.samples is not None and other.samples is not None
    if one.samples.equals(other.samples):
        return ""
    left, right = text_labels(one.samples), text_labels(other.samples)
    reason, pairs = near_matches(left[~left.isin(right)], right[~right.isin(left)])
    if not pairs:
        return ""
    return (
        f"Sources {one.name!r} and {other.name!r} have {len(pairs):,} ids that differ only in {reason}, such "
        f"as {pairs[0][0]!r} and {pairs[0][1]!r}. They count as different samples. If they are the same, "
        "make them match with id_replace=, id_pattern= or id_map=."
    )


def _both_turned(one: OpenedSource, other: OpenedSource) -> str:
    """Sources have their samples in common. Two tables that agree far better in their columns are suspect."""
    if not (one.reading.may_be_turned and other.reading.may_be_turned):
        return ""
    if one.features is None or one.features.dtype != object or _agreement(one.samples, other.samples) >= 0.5:
        return ""
    if _agreement(one.features, other.features) < 0.6 or all(map(_DEFAULT_NAME.fullmatch, one.features)):
        return ""
    return (
        f"Sources {one.name!r} and {other.name!r} share most of their column names "
        f"({examples(one.features)}) and under half of their row names. If the columns are the samples, "
        "give both features_in_rows=True; if not, features_in_rows=False."
    )


def _agreement(one: pd.Index | None, other: pd.Index | None) -> float:
    """The share of all their labels that both have."""
    if one is None or other is None:
        return 0.0
    left, right = text_labels(one).unique(), text_labels(other).unique()
    shared = int(left.isin(right).sum())
    return shared / (len(left) + len(right) - shared)
