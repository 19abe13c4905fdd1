"""A table of words or codes as a matrix: an indicator for each level of each column."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.matrices.matrix import Matrix, dense
from gipca_dask._sources.tables.column_types import (
    MOST_LEVELS_PER_SAMPLE,
    MOST_NUMBERED_GROUPS,
    as_text,
    look_alike_levels,
    typed,
)
from gipca_dask._sources.tables.labels import spelled

_MOST_LEVELS, _MOST_FEATURES = 200, 2000  # in a column, and in the table
_LEAST_SAMPLES_PER_LEVEL = 3  # in a column with many levels

Level = str | int | float | bool


@dataclass(frozen=True)
class Column:
    name: str
    levels: list[Level]  # those that some sample has
    order: list[Level] | None = None  # all the levels of an ordered categorical


@dataclass(frozen=True)
class Categories:
    columns: list[Column]
    codes: np.ndarray  # row, column: the place of its level, or −1 in a gap

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Categories":
        if not table.columns.is_unique:
            repeated = table.columns[table.columns.duplicated()].unique()
            raise InputError(f"several columns are named {examples(repeated)}: give each its own name")
        columns, codes = [], np.empty(table.shape, np.int32)
        for place, (name, values) in enumerate(table.items()):
            column, codes[:, place] = _coded(str(name), values)
            columns.append(column)
        return cls(columns, codes)

    @property
    def features(self) -> pd.Index:
        names = [f"{column.name}={level}" for column in self.columns for level in column.levels]
        return pd.Index(names, dtype=object)

    @property
    def owners(self) -> np.ndarray:
        """Each feature's column."""
        return np.repeat(np.arange(len(self.columns)), [len(column.levels) for column in self.columns])

    def indicators(self) -> Matrix:
        owners = self.owners
        return _Indicators(self.codes, owners, np.arange(len(owners)) - np.searchsorted(owners, owners))

    def indicators_of(self, rows: np.ndarray | slice) -> np.ndarray:
        return dense(
            replace(self, codes=self.codes[rows]).indicators().read(slice(None), slice(None))
        ).astype(float)

    def recoded(self, columns: list[Column]) -> tuple["Categories", list[str]]:
        """With a model's columns and levels; and warnings that go on from "Source 'clinical'"."""
        own = {column.name: place for place, column in enumerate(self.columns)}
        if len(absent := [column.name for column in columns if column.name not in own]) == len(columns):
            raise InputError(
                f"it has none of the model's columns, {examples(absent)}. It has {examples(own)}"
            )
        cautions = [f"lacks the model's columns {examples(absent)}. They are taken as missing."] * bool(
            absent
        )
        codes = np.full((len(self.codes), len(columns)), -1, np.int32)
        for place, column in enumerate(columns):
            if column.name not in own:
                continue
            known = {spelled(level): code for code, level in enumerate(column.levels)}
            given = [spelled(level) for level in self.columns[own[column.name]].levels]
            codes[:, place] = np.array([*(known.get(level, -1) for level in given), -1])[
                self.codes[:, own[column.name]]
            ]
            if new := [level for level in given if level not in known]:
                cautions.append(
                    f"has levels in column {column.name!r} that the model has not seen: {examples(new)}. "
                    f"They are taken as missing. The model has {examples(known)}."
                )
        return Categories(columns, codes), cautions

    def table(self) -> pd.DataFrame:
        """Of the levels, in their own types."""
        found: dict[str, Any] = {}
        for column, codes in zip(self.columns, self.codes.T, strict=True):
            values = pd.Series(np.array([*column.levels, np.nan], object)[codes]).infer_objects()
            found[column.name] = pd.Categorical(values, column.order, True) if column.order else values
        return pd.DataFrame(found)

    def without_empty_columns(self) -> "Categories":
        kept = [place for place, column in enumerate(self.columns) if column.levels]
        return replace(self, columns=[self.columns[place] for place in kept], codes=self.codes[:, kept])


def _coded(name: str, values: pd.Series) -> tuple[Column, np.ndarray]:
    text = as_text(values)
    first = ~text.duplicated().to_numpy() & text.notna().to_numpy()
    levels = dict(zip(text[first], map(_plain, values[first]), strict=True))
    names, order = sorted(levels, key=_natural), None
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        ranked = {spelled(level): _plain(level) for level in values.cat.categories}
        names = [level for level in ranked if level in levels]
        order = [levels.get(level, value) for level, value in ranked.items()]
    return Column(name, [levels[level] for level in names], order), pd.Index(names).get_indexer(text)


def _plain(value: Any) -> Level:
    """As JSON holds it."""
    value = value.item() if isinstance(value, np.bool_ | np.number) else value
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else " ".join(str(value).split())


def _natural(text: str) -> list[Any]:
    """Puts T2 before T10."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", text.casefold())
    return [[float(part) if place % 2 else part for place, part in enumerate(parts)], text]


def check_categories(table: pd.DataFrame) -> list[str]:
    """Refuses the columns that are no categories. Returns warnings that go on from "Source 'clinical'"."""
    refusals, cautions, features = {}, [], 0
    for name, values in table.items():
        text = as_text(values)
        levels, kind = text.dropna().unique(), (found := typed(values)).kind
        many, features = len(levels) > MOST_NUMBERED_GROUPS, features + len(levels)
        if kind == "number" and many and any("." in level for level in levels):
            refusals[name] = "measurements, which belong in a gaussian source"
        elif kind in ("date", "duration") and many:
            refusals[name] = f"{kind}s"
        elif _are_ids(text.value_counts().to_numpy()):
            what = "ids or measurements" if kind == "number" else "ids or free text"
            refusals[name] = f"{what}, with {len(levels):,} different values in {text.count():,} samples"
        elif kind == "number" and many:
            cautions.append(
                f"takes each of the {len(levels)} numbers in column {name!r} as a category. If they are "
                "quantities, group them or fit them as gaussian."
            )
        elif not found.strays.empty:
            cautions.append(
                f"has {examples(found.strays.unique())} among the {kind}s in column {name!r}, and takes "
                "each as a category. If they stand for gaps, blank them, or name them in a file's missing=."
            )
        else:
            cautions += [f"column {name!r} {caution}" for caution in look_alike_levels(text)]
    if refusals:
        reasons = "; ".join(f"column {name!r} holds {what}" for name, what in list(refusals.items())[:20])
        raise InputError(f"{reasons}. These are no categories: name the columns to fit in columns=")
    if features > _MOST_FEATURES:
        raise InputError(
            f"its columns have {features:,} levels in all, and {_MOST_FEATURES:,} is the most. Name fewer in "
            "columns=. Fit mutations as bernoulli, and genotypes as binomial"
        )
    return cautions


def _are_ids(counts: np.ndarray) -> bool:
    """From the number of samples with each level. Free text may repeat one phrase, such as "none"."""
    if len(counts) <= MOST_NUMBERED_GROUPS:
        return bool(len(counts) > max(4, MOST_LEVELS_PER_SAMPLE * counts.sum()))
    sparse = counts.mean() < _LEAST_SAMPLES_PER_LEVEL or np.mean(counts == 1) > MOST_LEVELS_PER_SAMPLE
    return bool(sparse or len(counts) > _MOST_LEVELS)


class _Indicators(Matrix):
    """1 where a row has the feature's level, 0 where it has another, and NaN in a gap."""

    in_memory = True

    def __init__(self, codes: np.ndarray, owners: np.ndarray, places: np.ndarray) -> None:
        self.codes, self.owners, self.places = codes, owners, places
        self.shape, self.chunks, self.dtype = (len(codes), len(owners)), (1, 1), np.dtype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        codes = self.codes[rows][:, self.owners[columns]]
        return np.where(codes < 0, np.float32(np.nan), codes == self.places[columns])

    def window(self, rows: slice, columns: slice) -> Matrix:
        return _Indicators(self.codes[rows], self.owners[columns], self.places[columns])
