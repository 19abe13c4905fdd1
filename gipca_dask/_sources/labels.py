"""Finding one set of ids among another, and saying why they fail to match."""

import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import comparable, text_labels

_LABELS_COMPARED = 200_000


def match_labels(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted label is among our own, or −1. Repeats of a label pair up in their order."""
    own, wanted = comparable([own, wanted])
    if own.equals(wanted):
        return np.arange(len(own))
    if own.is_unique and wanted.is_unique:
        return own.get_indexer(wanted)
    numbered = [
        pd.MultiIndex.from_arrays([labels, labels.to_series().groupby(level=0).cumcount().to_numpy()])
        for labels in (own, wanted)
    ]
    return numbered[0].get_indexer(numbered[1])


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
