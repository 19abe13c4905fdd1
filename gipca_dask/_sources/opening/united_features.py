"""The features of a source's parts as one list, and the signs that they should have matched better."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import as_labels, comparable, examples, text_labels
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.opening.variants import match_variants, with_known_alleles
from gipca_dask._sources.tables.labels import ENSEMBL, likely_mismatch, match_labels, near_misses

_FEW = 0.1  # of the features of the smaller of two parts
_REGION = re.compile(r"[\w.]+[:_-]\d+[-_]\d+")


@dataclass
class UnitedFeatures:
    labels: pd.Index | None
    variants: pd.DataFrame | None
    targets: dict[str, np.ndarray]  # by part: the place among the labels of each of its features
    flips: dict[str, np.ndarray] = field(default_factory=dict)  # where it counts the other allele
    cautions: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        return max(int(places.max()) for places in self.targets.values()) + 1


def unite_features(parts: dict[str, OpenedSource]) -> UnitedFeatures:
    """The widest part gives their order, spelling and counted alleles, whatever its name and place."""
    if any(part.features is None for part in parts.values()):
        return _by_position(parts)
    names = sorted(parts, key=lambda name: (-parts[name].data.shape[1], _least_id(parts[name])))
    labels = dict(zip(names, comparable([parts[name].features for name in names]), strict=True))
    unnamed = [name for name in names if parts[name].variants is None]
    first = names[0]
    united = UnitedFeatures(
        labels[first], None if unnamed else parts[first].variants, {first: np.arange(len(labels[first]))}
    )
    doubts = {name: _add(united, name, labels[name], parts[name].variants) for name in names[1:]}
    if 0 < len(unnamed) < len(names):
        united.cautions.append(
            f"has genotypes, and the parts {examples(unnamed)} do not name their alleles. So features are "
            "united by name, and swapped alleles cannot be found. Make sure that all count the same ones."
        )
    united.cautions += _apart(parts, united) or list(filter(None, doubts.values()))[:3]
    return united


def _least_id(part: OpenedSource) -> str:
    assert part.samples is not None
    return min(text_labels(part.samples))


def _by_position(parts: dict[str, OpenedSource]) -> UnitedFeatures:
    bare = next(name for name, part in parts.items() if part.features is None)
    width = parts[bare].data.shape[1]
    for name, part in parts.items():
        if part.features is not None or part.data.shape[1] != width:
            other = "has names" if part.features is not None else f"has {part.data.shape[1]:,}"
            raise InputError(
                f"features are united by name, and part {bare!r} has none for its {width:,}, while {name!r} "
                f"{other}. Name the features of every part"
            )
    return UnitedFeatures(None, None, dict.fromkeys(parts, np.arange(width)))


def _add(united: UnitedFeatures, name: str, labels: pd.Index, variants: pd.DataFrame | None) -> str:
    """Adds a part's features. Returns a caution about those that nearly match, or nothing."""
    known = united.labels
    assert known is not None
    if united.variants is None or variants is None:
        found = match_labels(known, labels)
        misses = near_misses(known, labels, found)
        doubt = misses and (
            f"has features in part {name!r} that are named nearly as in the other parts: {misses}. They "
            "count as different features."
        )
    else:
        found, united.flips[name], differing = match_variants(united.variants, known, variants, labels)
        united.variants = with_known_alleles(united.variants, variants, found, united.flips[name])
        doubt = bool(differing.any()) * (
            f"has {differing.sum():,} variants in part {name!r} whose alleles or positions are not those of "
            f"the other parts: {examples(labels[differing])}. They count as different variants."
        )
    # A new feature goes behind the one that it follows in its part, so that each part is read in its order.
    new = found < 0
    before = np.maximum.accumulate(np.where(new, -1, np.arange(len(found))))[new]
    behind = np.where(before >= 0, found[before], -1 if len(before) < len(found) else len(known))
    order = np.argsort(np.concatenate([np.arange(len(known)), behind]), kind="stable")
    found[new] = len(known) + np.arange(new.sum())
    moved = np.argsort(order)
    united.targets = {part: moved[places] for part, places in (united.targets | {name: found}).items()}
    united.labels = as_labels(known.append(labels[new]))[order]
    if united.variants is not None and variants is not None:
        united.variants = pd.concat([united.variants, variants[new]]).iloc[order].reset_index(drop=True)
    return doubt


def _apart(parts: dict[str, OpenedSource], united: UnitedFeatures) -> list[str]:
    """A caution for the groups of parts that no chain of well-shared features ties to the widest part."""
    names, places = list(united.targets), list(united.targets.values())
    sizes = np.array([len(one) for one in places])
    has = sparse.csr_array((np.ones(sizes.sum(), np.int32), np.concatenate(places), np.cumsum([0, *sizes])))
    shared = (has @ has.T).toarray()
    count, groups = connected_components(shared >= _FEW * np.minimum.outer(sizes, sizes))
    cautions = []
    for group in [group for group in range(count) if group != groups[0]][:3]:
        k = int(np.argmax(groups == group))
        other = int(np.argmax(np.where(groups == groups[0], shared[k], -1)))
        many = f"only {shared[k, other]:,} of its {sizes[k]:,} features" if shared[k, other] else "no feature"
        cautions.append(
            f"has a part, {names[k]!r}, that shares {many} with {names[other]!r}, so this source can hardly "
            f"compare their samples. {_likely_cause(parts[names[k]], parts[names[other]])}."
        )
    return cautions


def _likely_cause(one: OpenedSource, other: OpenedSource) -> str:
    assert one.features is not None and other.features is not None
    ours, theirs = text_labels(one.features), text_labels(other.features)
    seen = f"They have {examples(ours)} and {examples(theirs)}"
    if one.variants is not None and other.variants is not None:
        return f"{seen}. They may be of different genome builds"
    for features, part in ((ours, other), (theirs, one)):
        if part.samples is not None and 2 * features.isin(text_labels(part.samples)).sum() > len(features):
            return "The features of one are the samples of the other: give that one features_in_rows=True"

    def mostly(pattern: re.Pattern[str]) -> list[bool]:
        return [2 * sum(map(bool, map(pattern.fullmatch, x[:1000]))) > len(x[:1000]) for x in (ours, theirs)]

    dashed = [names.str.replace(r"[:_]", "-", regex=True) for names in (ours, theirs)]
    if all(mostly(_REGION)) and dashed[0].isin(dashed[1]).mean() < _FEW:
        return f"{seen}. Peaks that were called separately never match: count all parts on one set of peaks"
    if sum(mostly(ENSEMBL)) == 1:
        return f"{seen}: Ensembl ids in one, and not in the other. For 10x files, feature_ids= chooses"
    if reason := likely_mismatch(ours, theirs):
        return f"{reason}. Give them the same names"
    return f"{seen}. If they are different kinds of measurement, make each a source"
