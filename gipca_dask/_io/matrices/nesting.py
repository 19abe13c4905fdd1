"""Samples or features that are named as groups of others: a genus above its species, a sum over runs."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

# Of a line's length as a vector: room for the rounding of what a file shows.
ROUNDING = 0.005
_PUNCTUATION = re.compile(r"[\W_]")


def hierarchies(labels: Sequence[str]) -> Iterator[np.ndarray]:
    """Each label's group, or −1: the longest other label that it begins with; then, that it ends with."""
    lengths = set(map(len, labels))
    if len(lengths) < 2:
        return
    for names in (labels, [label[::-1] for label in labels]):
        places, groups = {name: at for at, name in enumerate(names)}, np.full(len(names), -1)
        for at, name in enumerate(names):
            for mark in _PUNCTUATION.finditer(name, 1):
                if mark.start() in lengths and (group := places.get(name[: mark.start()])) is not None:
                    groups[at] = group
        if np.bincount(groups + 1)[1:].max(initial=0) > 1:
            yield groups


def group_sums(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each line, the sum of its members' `values`, which are (line, …)."""
    sums = np.zeros(values.shape)
    np.add.at(sums, groups[groups >= 0], values[groups >= 0])
    return sums


def summed_groups(groups: np.ndarray, sketches: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The groups that are the sums of their members; none unless most are, as TP53 is not TP53-AS1's.

    `sketches` (line, k) are the lines' products with k random vectors of unit variance, so the root mean
    square of a difference of sketches estimates the distance between the lines. `norms` are their lengths.
    """
    is_group, filled = group_sums(groups, np.ones(len(groups))) > 0, norms > 0
    distances = np.sqrt(np.mean((sketches - group_sums(groups, sketches)) ** 2, axis=1))
    summed = is_group & (distances <= ROUNDING * norms)
    of_several = summed & filled & (group_sums(groups, filled) > 1)
    return np.flatnonzero(
        summed & of_several.any() & (2 * (summed & filled).sum() > (is_group & filled).sum())
    )
