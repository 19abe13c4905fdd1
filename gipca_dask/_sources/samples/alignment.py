"""Matching the samples of several sources by label."""

from itertools import compress

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import comparable, examples, text_labels
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.tables.labels import likely_mismatch

_SETS_SHOWN = 12


def align_samples(
    opened: list[OpenedSource], *, need_overlap: bool = True
) -> tuple[pd.Index, list[np.ndarray]]:
    """All samples in order of first appearance, and for each source the place there of each of its rows."""
    labelled = [source for source in opened if source.samples is not None]
    indexes = comparable([source.samples for source in labelled])
    if len(labelled) < len(opened):
        samples = _by_position(opened, labelled, indexes)
        return samples, [np.arange(len(samples)) for _ in opened]
    samples = pd.Index(
        np.concatenate([index.to_numpy() for index in indexes]), dtype=_dtype(indexes)
    ).unique()
    positions = [samples.get_indexer(index) for index in indexes]
    if need_overlap and len(opened) > 1:
        _check_overlap(opened, positions, len(samples))
    return samples, positions


def overlap(present: np.ndarray, names: list[str]) -> dict[str, int]:
    """The number of samples with each of the commonest sets of sources. `present` is samples × sources."""
    sets = pd.DataFrame(present).value_counts()
    counts = {
        " + ".join(compress(names, members)) or "no source": int(count)
        for members, count in zip(sets.index[:_SETS_SHOWN], sets, strict=False)
    }
    if len(sets) > _SETS_SHOWN:
        counts["other sets"] = int(sets.iloc[_SETS_SHOWN:].sum())
    return counts


def _dtype(indexes: list[pd.Index]) -> np.dtype:
    return np.result_type(*(index.dtype for index in indexes))


def _by_position(
    opened: list[OpenedSource], labelled: list[OpenedSource], indexes: list[pd.Index]
) -> pd.Index:
    bare = next(source for source in opened if source.samples is None)
    if len({source.data.shape[0] for source in opened}) > 1:
        shapes = ", ".join(f"{s.name!r} is {s.data.shape[0]:,} × {s.data.shape[1]:,}" for s in opened)
        advice = "Label the samples, or give an absent sample a row of NaN"
        if set.intersection(*(set(source.data.shape) for source in opened)):
            advice = "One may be transposed: samples go in rows, or pass features_in_rows=True"
        raise InputError(
            f"source {bare.name!r} has no sample labels, so rows are matched by position, "
            f"but their numbers differ: {shapes}. {advice}"
        )
    for source, index in zip(labelled, indexes, strict=True):
        if not index.equals(indexes[0]):
            raise InputError(
                f"source {bare.name!r} has no sample labels, and its rows could follow those of "
                f"{labelled[0].name!r} or those of {source.name!r}, which differ. Label its samples"
            )
    return indexes[0] if indexes else pd.RangeIndex(bare.data.shape[0])


def _check_overlap(opened: list[OpenedSource], positions: list[np.ndarray], count: int) -> None:
    sources_of_sample = np.bincount(np.concatenate(positions), minlength=count)
    shared = [int((sources_of_sample[rows] > 1).sum()) for rows in positions]
    alone = [source for source, number in zip(opened, shared, strict=True) if number == 0]
    if not alone:
        return
    source = alone[-1]
    others = [other for other in opened if other is not source]
    reasons = [(other, _reason_between(source, other)) for other in others]
    other, reason = next((pair for pair in reasons if pair[1]), reasons[0])
    raise InputError(
        f"source {source.name!r} has no sample in common with the other sources. Its ids are "
        f"{examples(_ids(source))}; those of {other.name!r} are {examples(_ids(other))}. {reason}".rstrip()
    )


def _ids(source: OpenedSource) -> pd.Index:
    assert source.samples is not None
    return source.samples


def _reason_between(source: OpenedSource, other: OpenedSource) -> str:
    if reason := likely_mismatch(_ids(source), _ids(other)):
        return f"{reason}. Make them match with id_length=, id_pattern=, id_replace= or id_map="
    for one, another in ((source, other), (other, source)):
        if _share_most(one.features, another.samples):
            return (
                f"The features of {one.name!r} are the samples of {another.name!r}, so {one.name!r} is "
                "probably transposed: give it features_in_rows=True"
            )
    if _share_most(source.features, other.features):
        return (
            "They share their column names, so both are probably transposed: pass features_in_rows=True. "
            "Or they are two cohorts with the same features: stack them into one source"
        )
    for one in (source, other):
        if _ids(one).equals(pd.RangeIndex(len(_ids(one)))):
            return f"The ids of {one.name!r} are row numbers: make its sample ids the index"
    return ""


def _share_most(one: pd.Index | None, other: pd.Index | None) -> bool:
    if one is None or other is None or (one.dtype != object and other.dtype != object):
        return False
    return 2 * text_labels(one).isin(text_labels(other)).sum() >= min(len(one), len(other))
