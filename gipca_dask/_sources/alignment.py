"""Matching the samples of several sources by label."""

import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import comparable, examples, text_labels
from gipca_dask._sources.opened import OpenedSource

_LABELS_COMPARED = 200_000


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
        return reason
    for one, another in ((source, other), (other, source)):
        if _share_most(one.features, another.samples):
            return (
                f"The features of {one.name!r} are the samples of {another.name!r}, so {one.name!r} is "
                "probably transposed: give it features_in_rows=True"
            )
    if _share_most(source.features, other.features):
        return "They share their column names, so both are probably transposed: pass features_in_rows=True"
    for one in (source, other):
        if _ids(one).equals(pd.RangeIndex(len(_ids(one)))):
            return f"The ids of {one.name!r} are row numbers: make its sample ids the index"
    return ""


def _share_most(one: pd.Index | None, other: pd.Index | None) -> bool:
    if one is None or other is None or (one.dtype != object and other.dtype != object):
        return False
    return 2 * text_labels(one).isin(text_labels(other)).sum() >= min(len(one), len(other))


def likely_mismatch(one: pd.Index, other: pd.Index) -> str:
    """A sentence on why two sets of ids that seem to mean the same do not match, or nothing."""
    left, right = (text_labels(index[:_LABELS_COMPARED]).tolist() for index in (one, other))
    for reason, change in _CHANGES:
        for first, second in ((change(left), right), (left, change(right)), (change(left), change(right))):
            originals = dict(zip(second, right, strict=True))
            pairs = {
                key: (text, originals[key]) for key, text in zip(first, left, strict=True) if key in originals
            }
            different = [pair for key, pair in pairs.items() if key and pair[0] != pair[1]]
            if different and 4 * len(different) >= min(len(left), len(right)):
                return f"They seem to differ in {reason}: {different[0][0]!r} and {different[0][1]!r}"
    return ""


def _each(pattern: str, replacement: str = "") -> Callable[[list[str]], list[str]]:
    compiled = re.compile(pattern)
    return lambda labels: [compiled.sub(replacement, label) for label in labels]


def _without_common_prefix(labels: list[str]) -> list[str]:
    prefix = os.path.commonprefix(labels).rstrip("0123456789")
    return [label[len(prefix) :] for label in labels]


def _without_common_suffix(labels: list[str]) -> list[str]:
    suffix = os.path.commonprefix([label[::-1] for label in labels])[::-1]
    return [label.removesuffix(suffix) for label in labels]


_CHANGES: list[tuple[str, Callable[[list[str]], list[str]]]] = [
    ("spaces around them", _each(r"^\s+|\s+$")),
    ("letter case", lambda labels: [label.casefold() for label in labels]),
    ("punctuation", _each(r"[\W_]", ".")),
    ("leading zeros", _each(r"(?<!\d)0+(?=\d)")),
    ("a suffix", _without_common_suffix),
    ("a suffix", _each(r"[\W_][^\W_]*$")),
    ("a prefix", _each(r"^[^\W_]*[\W_]")),
    ("a prefix", _without_common_prefix),
    ("a folder and a file ending", _each(r"^.*[/\\]|\..*$")),
]
