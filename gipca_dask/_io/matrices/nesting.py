"""Samples or features that are named as groups of others: a genus above its species, a sum over runs."""

import re
from collections.abc import Sequence

import numpy as np

# Of a line's length as a vector: room for the rounding of what a file shows.
ROUNDING = 0.005
_PUNCTUATION = re.compile(r"[\W_]")


def hierarchies(labels: Sequence[str]) -> list[np.ndarray]:
    """Each label's group, or −1: the longest other label that it begins with; then, that it ends with.

    There are none unless some group has several members.
    """
    lengths, found = set(map(len, labels)), []
    for names in (labels, [label[::-1] for label in labels]) if len(lengths) > 1 else ():
        places, groups = {name: at for at, name in enumerate(names)}, np.full(len(names), -1)
        for at, name in enumerate(names):
            for mark in _PUNCTUATION.finditer(name, 1):
                if mark.start() in lengths and (group := places.get(name[: mark.start()])) is not None:
                    groups[at] = group
        found.append(groups)
    return found if any(np.bincount(groups + 1)[1:].max(initial=0) > 1 for groups in found) else []


def group_sums(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each line, the sum of its members' `values`, which are (line, …)."""
    sums = np.zeros(values.shape)
    np.add.at(sums, groups[groups >= 0], values[groups >= 0])
    return sums


def summed_groups(found: list[np.ndarray], sketches: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The groups, of those `hierarchies`, that are the sums of their members.

    Most of a hierarchy's must be, as TP53 is not TP53-AS1's; and one at least must have several members.
    `sketches` (line, k) are the lines' products with k random vectors of unit variance, so the root mean
    square of a difference of sketches estimates the distance between the lines. `norms` are their lengths.
    """
    proven, filled, of_several = np.zeros(len(norms), bool), norms > 0, False
    for groups in found:
        is_group = group_sums(groups, np.ones(len(groups))) > 0
        distances = np.sqrt(np.mean((sketches - group_sums(groups, sketches)) ** 2, axis=1))
        summed = is_group & (distances <= ROUNDING * norms)
        if 2 * (summed & filled).sum() > (is_group & filled).sum():
            proven |= summed
            of_several |= (summed & filled & (group_sums(groups, filled) > 1)).any()
    return np.flatnonzero(proven & of_several)
