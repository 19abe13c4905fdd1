"""An option that gives one value for each sample, such as its subject, its batch or its time.

It is a Series, a dict from id to value, a table or a file of one column, or the name of a column of the
sources' `obs`. A string is such a name if a source has that column, and else a path.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import Place, StorageOptions
from gipca_dask._io.matrices.labelled import as_labels, examples, suggestion
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.column_types import as_text, likely_codes, look_alike_levels, typed
from gipca_dask._sources.tables.labels import match_labels
from gipca_dask._sources.tables.sample_table import rows_for_samples

_MOST_AXES = 3

Sources = Mapping[str, Source]


@dataclass(frozen=True)
class SampleGroups:
    levels: list[str]  # those that the samples have, sorted as text
    codes: np.ndarray  # (sample,) places in `levels`; −1 is a gap
    cautions: tuple[str, ...]


@dataclass(frozen=True)
class SampleAxes:
    names: list[str]
    kinds: list[str]  # "number", "date" or "duration"
    values: np.ndarray  # (sample, axis); dates, from 1970, and durations are in days; NaN is a gap
    cautions: tuple[str, ...]


def read_groups(
    option: str, given: Any, samples: pd.Index, sources: Sources, storage_options: StorageOptions = None
) -> SampleGroups:
    """Labels, of which 1, 1.0 and "1" are one. The `sources` serve for their `obs`.

    A gap is a sample that is not listed, or whose value is missing or blank.
    """
    with about(option):
        frame, cautions = _read(option, given, samples, sources, storage_options, 1)
        text = as_text(frame.iloc[:, 0])
        _check_gaps(samples, text.isna().to_numpy())
    codes, levels = pd.factorize(text, sort=True)
    cautions += [f"{option}= {doubt}" for doubt in look_alike_levels(text)]
    return SampleGroups(list(levels), codes, tuple(cautions))


def read_axes(
    option: str, given: Any, samples: pd.Index, sources: Sources, storage_options: StorageOptions = None
) -> SampleAxes:
    """Up to three columns of numbers, dates or durations. A list of names picks several columns of `obs`."""
    with about(option):
        frame, cautions = _read(option, given, samples, sources, storage_options, _MOST_AXES)
        columns = [typed(column, quantity=True) for _, column in frame.items()]
        for name, column in zip(frame.columns, columns, strict=True):
            if column.problem:
                raise InputError(f"{name!r} {column.problem}")
            cautions += [f"{option}= {doubt}" for doubt in likely_codes(column, as_slope=True)]
            if column.kind in ("groups", "flag") and (cells := as_text(column.values).dropna()).size:
                raise InputError(f"{name!r} must hold numbers or dates, and has {examples(cells.unique())}")
        values = np.column_stack([column.numbers() for column in columns])
        if (infinite := samples[np.isinf(values).any(axis=1)]).size:
            raise InputError(f"it is infinite for {examples(infinite)}")
        _check_gaps(samples, np.isnan(values).any(axis=1))
    return SampleAxes(list(frame.columns), [column.kind for column in columns], values, tuple(cautions))


def _check_gaps(samples: pd.Index, gaps: np.ndarray) -> None:
    if gaps.all():
        raise InputError(f"it is missing for all the {len(samples):,} samples: {examples(samples)}")


def _read(
    option: str,
    given: Any,
    samples: pd.Index,
    sources: Sources,
    storage_options: StorageOptions,
    most_columns: int,
) -> tuple[pd.DataFrame, list[str]]:
    cautions: list[str] = []
    frame = _named_columns(given, samples, sources, storage_options)
    if frame is None:
        if isinstance(given, Mapping) and all(map(pd.api.types.is_scalar, given.values())):
            given = pd.Series(dict(given), name=option)
        frame, cautions = rows_for_samples(given, samples, storage_options, complete=False)
    if not 1 <= frame.shape[1] <= most_columns:
        raise InputError(
            f"it takes {'one column' if most_columns == 1 else f'up to {most_columns} columns'} beside the "
            f"ids, and the table has {frame.shape[1]}: {examples(frame.columns, 10) or 'none'}. "
            "Choose with SampleTable(table, columns=)"
        )
    return frame, [f"The values of {option}= {caution}" for caution in cautions]


def _named_columns(
    given: Any, samples: pd.Index, sources: Sources, storage_options: StorageOptions
) -> pd.DataFrame | None:
    """The columns of `obs` that are named; None if `given` is a path or holds the values itself."""
    names = given if isinstance(given, list | tuple) and len(given) != len(samples) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        return None
    tables = list(_obs_tables(sources))
    known = dict.fromkeys(str(name) for _, table in tables for name in table.columns)
    if not (unknown := [name for name in names if name not in known]):
        return pd.DataFrame({name: _from_obs(name, tables, samples) for name in names})
    # What is plainly a path is left to the reader, whose errors say more.
    if isinstance(given, str) and ("/" in given or Place.of(given, storage_options).exists()):
        return None
    advice = suggestion(unknown[0], known) if known else "No source has any such columns."
    raise InputError(f"{unknown[0]!r} is neither a column of the sources' obs nor a file. {advice}")


def _obs_tables(sources: Sources) -> Iterator[tuple[str, pd.DataFrame]]:
    """Under the ids that the fit uses. A modality is also described by the `obs` of its MuData."""
    named = {
        f"{name!r}{f', part {key!r}' * bool(key)}": part
        for name, whole in sources.items()
        for key, part in (whole.parts() or {"": whole}).items()
    }
    for name, source in named.items():
        given = source._input()
        if "obsm" not in given.format.options:
            continue
        modality = source.options.modality or next(iter(given.parts()), None)
        tables = {f"source {name}": given.sample_table(ReadOptions(modality=modality))}
        stored = ids = as_labels(tables[f"source {name}"].index)
        if modality is not None:
            tables[f"the MuData of {name}"] = given.sample_table(ReadOptions())
        if source.renaming.given():
            kept, ids = source.renaming.apply(stored, source.storage_options, source.options.rules)
            stored = stored[kept]
        for holder, table in tables.items():
            rows = match_labels(as_labels(table.index), stored)
            yield holder, table.iloc[rows[rows >= 0]].set_axis(ids[rows >= 0])


def _from_obs(name: str, tables: list[tuple[str, pd.DataFrame]], samples: pd.Index) -> pd.Series:
    values, holders = (np.full(len(samples), np.nan, object) for _ in range(2))
    for holder, table in tables:
        if name not in table:
            continue
        rows = match_labels(table.index, samples)
        own = np.where(rows >= 0, table[name].astype(object).to_numpy()[rows], np.nan)
        before, now = (as_text(pd.Series(cells, dtype=object)) for cells in (values, own))
        if (clashes := np.flatnonzero(before.notna() & now.notna() & (before != now))).size:
            first = clashes[0]
            raise InputError(
                f"the sources disagree about {name!r} for {len(clashes):,} samples: {str(samples[first])!r} "
                f"has {before[first]!r} in {holders[first]} and {now[first]!r} in {holder}"
            )
        new = (before.isna() & now.notna()).to_numpy()
        values[new], holders[new] = own[new], holder
    return pd.Series(values, samples)
