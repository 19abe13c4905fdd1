"""Which batch each sample was measured in, source by source."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.samples.sample_columns import SampleGroups, Sources, read_groups
from gipca_dask._sources.source import CATEGORICAL, Source
from gipca_dask._sources.tables.column_types import MOST_LEVELS_PER_SAMPLE
from gipca_dask._sources.tables.labels import spelled


def with_parts_as_batches(sources: Sources, opened: Iterable[OpenedSource]) -> dict[str, Source]:
    """Those that were `opened` in parts have these as batches, unless they say otherwise."""
    named = dict(sources)
    keys = {one.name: pd.Series(one.parts, one.samples) for one in opened if one.parts is not None}
    for name, source in named.items():
        if source.batch is False:
            named[name] = source.replace(batch=None)
        elif source.batch is None and name in keys and source.family != CATEGORICAL:
            named[name] = source.replace(batch=keys[name])
    return named


def read_batches(
    given: Any,
    samples: pd.Index,
    sources: Sources,
    positions: dict[str, np.ndarray],
    storage_options: StorageOptions,
) -> dict[str, SampleGroups]:
    """By name, for the sources that have batches: their own, or else those `given` for all.

    `positions` place each source's rows among the samples. A source with none gets those given for all.
    """
    shared = None if given is None else read_groups("batch", given, samples, sources, storage_options)
    found = {}
    for name, rows in positions.items():
        if (source := sources.get(name)) is not None and (own := source.batch) is not None:
            if isinstance(own, list | tuple | np.ndarray | pd.Categorical) and len(own) == len(rows):
                own = pd.Series(own, samples[rows])
            options = source.storage_options or storage_options
            with about(f"source {name!r}"):  # sources may have columns of one name, and differ in them
                found[name] = read_groups("batch", own, samples, {name: source}, options)
            if shared is not None and source.in_parts and _splits(shared, found[name], rows):
                caution = (
                    f"Source {name!r} is in parts, and has batches of its own, so it does not use the finer "
                    "ones of batch=. To use those, give the source batch=False."
                )
                found[name] = replace(found[name], cautions=(*found[name].cautions, caution))
        elif shared is not None:
            found[name] = shared
    return found


def _splits(finer: SampleGroups, groups: SampleGroups, rows: np.ndarray) -> bool:
    pairs = np.unique([groups.codes[rows], finer.codes[rows]], axis=1)
    split = pairs[0, pairs[1] >= 0]
    return len(split) > len(set(split))


def check_batches(
    name: str, batches: SampleGroups, samples: pd.Index, has: np.ndarray, *, fitting: bool
) -> None:
    """`has` are the places of the samples that have values in the source."""
    codes = batches.codes[has]
    if (unknown := samples[has[codes < 0]]).size:
        raise InputError(
            f"batch: it is missing for {len(unknown):,} of the {len(has):,} samples of source {name!r}: "
            f"{examples(unknown)}. Fill it in, or leave those samples out"
        )
    if fitting and (count := len(np.unique(codes))) > max(2, MOST_LEVELS_PER_SAMPLE * len(has)):
        raise InputError(
            f"batch: source {name!r} has {count:,} batches for {len(has):,} samples, which is too many to "
            "tell their effects from the samples' own differences. Is it an id, or a quantity?"
        )


def after_known(batches: SampleGroups, known: list[str]) -> SampleGroups:
    """With a model's `known` batches as the first levels, and the new ones after them."""
    places = {spelled(level): at for at, level in enumerate(known)} | {x: at for at, x in enumerate(known)}
    numbers = np.array([places.get(level, places.get(spelled(level), -1)) for level in batches.levels])
    new = [level for level, number in zip(batches.levels, numbers, strict=True) if number < 0]
    numbers[numbers < 0] = len(known) + np.arange(len(new))
    return replace(batches, levels=[*known, *new], codes=np.append(numbers, -1)[batches.codes])
