"""Finding one set of ids among another, and saying why they fail to match."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning
from gipca_dask._io.matrices.labelled import comparable, text_labels

ENSEMBL = re.compile(r"(ENS[A-Z]*\d{6,})(?:\.\d+)?(_PAR_Y)?")
_WHOLE = re.compile(r"-?\d+\.0")
_LABELS_COMPARED = 200_000

Change = Callable[[list[str]], list[str]]


def spelled(value: object) -> str:
    """One spelling for a label however it was typed or saved: 1, 1.0 and "1"; any space or accent."""
    text = unicodedata.normalize("NFC", " ".join(str(value).split()))
    if text.lower() in ("true", "false"):
        return text.capitalize()
    return text[:-2] if _WHOLE.fullmatch(text) else text.removesuffix(" 00:00:00")


def plain_name(label: object) -> str:
    """What a name is matched by. An Ensembl id's version changes between releases of the same gene."""
    text = spelled(label)
    return match[1] + (match[2] or "") if (match := ENSEMBL.fullmatch(text)) else text


def match_labels(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted label is among our own, or −1. Repeats of a label pair up in their order.

    Labels that find no equal pair up by their plain names, where only one on each side has that name.
    """
    own, wanted = comparable([own, wanted])
    places = _match_exactly(own, wanted)
    if own.dtype == object and (unmatched := np.flatnonzero(places < 0)).size:
        spare = np.setdiff1d(np.arange(len(own)), places)
        if spare.size:
            found, sought = _by_plain_name(own, spare), _by_plain_name(wanted, unmatched)
            places[sought.to_numpy()] = found.reindex(sought.index, fill_value=-1).to_numpy()
    return places


def _by_plain_name(labels: pd.Index, places: np.ndarray) -> pd.Series:
    names = pd.Index([plain_name(label) for label in labels[places]], dtype=object)
    return pd.Series(places, names)[~names.duplicated(keep=False)]


def _match_exactly(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    if own.equals(wanted):
        return np.arange(len(own))
    if own.is_unique and wanted.is_unique:
        return own.get_indexer(wanted)
    numbered = [
        pd.MultiIndex.from_arrays([labels, labels.to_series().groupby(level=0).cumcount().to_numpy()])
        for labels in (own, wanted)
    ]
    return numbered[0].get_indexer(numbered[1])


def near_misses(own: pd.Index, wanted: pd.Index, places: np.ndarray) -> str:
    """A clause on the labels that `match_labels` left apart, at these `places`, though they are alike."""
    spare = np.setdiff1d(np.arange(len(own)), places)
    reason, pairs = near_matches(text_labels(wanted[places < 0]), text_labels(own[spare]))
    if not pairs:
        return ""
    return f"{len(pairs):,} differ only in {reason}, such as {pairs[0][0]!r} and {pairs[0][1]!r}"


def warn_of_near_misses(own: Iterable[str], wanted: Iterable[str], subject: str) -> None:
    """For a table of names that is meant to name only some. `subject` says what was compared."""
    listed, sought = (pd.Index(sorted(set(names)), dtype=object) for names in (own, wanted))
    if misses := near_misses(listed, sought, listed.get_indexer(sought)):
        warnings.warn(f"Of {subject}, {misses}. They are not matched.", GipcaWarning, stacklevel=3)


def likely_mismatch(one: pd.Index, other: pd.Index) -> str:
    """A sentence on why two sets of ids that seem to mean the same do not match, or nothing."""
    left, right = (text_labels(index[:_LABELS_COMPARED]).tolist() for index in (one, other))
    for reason, pairs in _pairings(left, right, [*_SPELLINGS, *_AFFIXES, _cut_to(left, right)], both=True):
        if 4 * len(pairs) >= min(len(left), len(right)):
            return f"They seem to differ in {reason}: {pairs[0][0]!r} and {pairs[0][1]!r}"
    return ""


def near_matches(one: pd.Index, other: pd.Index) -> tuple[str, list[tuple[str, str]]]:
    """Among ids that found no partner: in what some pairs differ, and those pairs.

    One pair that differs in spelling counts. A prefix or a suffix may have a meaning, as in the barcodes of
    two runs, so it counts only if one side lacks it and it pairs most of the ids.
    """
    left, right = (index[:_LABELS_COMPARED].tolist() for index in (one, other))
    if not (left and right):
        return "", []
    spelled = max(
        _pairings(left, right, _SPELLINGS, both=True), key=lambda found: len(found[1]), default=None
    )
    if spelled:
        return spelled
    least = max(2, min(len(left), len(right)) / 2)
    affixed = _pairings(left, right, _AFFIXES, both=False)
    return next((found for found in affixed if len(found[1]) >= least), ("", []))


def _pairings(
    left: list[str], right: list[str], changes: list[tuple[str, Change]], *, both: bool
) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """For each change, the different ids that it makes equal: made to one side, or to `both`."""
    for reason, change in changes:
        new_left, new_right = change(left), change(right)
        if new_left == left and new_right == right:
            continue
        for first, second in ((new_left, right), (left, new_right), (new_left, new_right))[: 2 + both]:
            originals = dict(zip(second, right, strict=True))
            pairs = {
                key: (text, originals[key]) for key, text in zip(first, left, strict=True) if key in originals
            }
            if different := [pair for key, pair in pairs.items() if key and pair[0] != pair[1]]:
                yield reason, different


def _cut_to(left: list[str], right: list[str]) -> tuple[str, Change]:
    length = min(map(len, [*left, *right]), default=0)
    return f"what follows the first {length} characters", lambda labels: [label[:length] for label in labels]


def _each(pattern: str, replacement: str = "") -> Change:
    compiled = re.compile(pattern)
    return lambda labels: [compiled.sub(replacement, label) for label in labels]


def _without_common_prefix(labels: list[str]) -> list[str]:
    prefix = os.path.commonprefix(labels).rstrip("0123456789")
    return [label[len(prefix) :] for label in labels]


def _without_common_suffix(labels: list[str]) -> list[str]:
    suffix = os.path.commonprefix([label[::-1] for label in labels])[::-1]
    return [label.removesuffix(suffix) for label in labels]


def _bare(labels: list[str]) -> list[str]:
    """Punctuation between two digits stays, or 1-11 would be 11-1."""
    marked = _each(r"[\W_]+", ".")([label.strip().casefold() for label in labels])
    return _each(r"^x(?=\d)|(?<!\d)\.|\.(?!\d)")(marked)


_SPELLINGS: list[tuple[str, Change]] = [
    ("spaces around them", _each(r"^\s+|\s+$")),
    ("letter case", lambda labels: [label.casefold() for label in labels]),
    ("punctuation", _each(r"[\W_]", ".")),
    ("leading zeros", _each(r"(?<!\d)0+(?=\d)")),
    ("the X that R puts before a digit", _each(r"^X(?=\d)")),
    ("punctuation or letter case", _bare),
]
_AFFIXES: list[tuple[str, Change]] = [
    ("a suffix", _without_common_suffix),
    ("a suffix", _each(r"[\W_][^\W_]*$")),
    ("a prefix", _each(r"^[^\W_]*[\W_]")),
    ("a prefix", _without_common_prefix),
    ("a folder and a file ending", _each(r"^.*[/\\]|\..*$")),
]
