"""How one covariate becomes numeric columns.

An entry has the covariate's `name`, and either its `levels` or the `kind` of its one column.
"""

from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._sources.tables.column_types import (
    MOST_LEVELS_PER_SAMPLE,
    MOST_NUMBERED_GROUPS,
    is_numeral,
    likely_codes,
    look_alike_levels,
    typed,
)
from gipca_dask._sources.tables.labels import spelled

Entry = dict[str, Any]

_MOST_COLUMNS = 500
_AS_GROUPS = "if its values are groups, name it in categorical= or give it a categorical type"


def new_entry(name: str, column: pd.Series) -> Entry:
    found = typed(column)
    if found.problem:
        raise InputError(f"{name!r} {found.problem}; or {_AS_GROUPS}")
    if found.kind != "groups":
        return {"name": name, "kind": found.kind}
    return _with_levels(
        name, column.astype(object).map(lambda x: " ".join(str(x).split()), na_action="ignore")
    )


def earlier_entry(name: str, column: pd.Series, rules: int) -> Entry:
    """Format 1 went by the column's type alone. Format 2 also knew flags and ISO dates in text."""
    column = column.infer_objects() if rules == 2 else column
    is_typed = pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "Mm"
    if rules == 1:
        return {"name": name} if is_typed else _with_levels(name, column)
    kind = typed(column).kind
    is_iso = kind == "date" and column.astype(str).str.match(r"\s*\d{4}").all()
    return (
        {"name": name, "kind": kind} if is_typed or is_iso or kind == "flag" else _with_levels(name, column)
    )


def _with_levels(name: str, column: pd.Series) -> Entry:
    levels = sorted(set(_as_text(column.dropna())))
    if len(levels) > min(_MOST_COLUMNS, max(2, MOST_LEVELS_PER_SAMPLE * len(column))):
        raise InputError(
            f"{name!r} has {len(levels):,} levels for {len(column):,} samples, which is too many. "
            "Is it an id? Then leave it out"
        )
    return {"name": name, "levels": levels}


def doubts(entry: Entry, column: pd.Series) -> list[str]:
    """Warnings about groups and values that are probably not meant."""
    if "levels" not in entry:
        return [f"Covariate {entry['name']!r} {text}" for text in likely_codes(typed(column), as_slope=True)]
    name, levels = entry["name"], entry["levels"]
    cells = pd.Series(np.array(levels, dtype=object)[_level_codes(levels, column)], column.index)
    messages = [f"Covariate {name!r} {text}" for text in look_alike_levels(cells)]
    words = [level for level in levels if not is_numeral(level)]
    numbers, stated = len(levels) - len(words), isinstance(column.dtype, pd.CategoricalDtype)
    if numbers > max(MOST_NUMBERED_GROUPS, len(words)) and (words or not stated):
        others = f" (the others are {examples(words)})" if words else ""
        messages.append(
            f"Covariate {name!r} is taken as {len(levels):,} groups, though {numbers:,} of them are "
            f"numbers{others}. If it is a quantity, make it numeric."
        )
    return messages


def described(entry: Entry) -> str:
    if "levels" in entry:
        first, *others = entry["levels"]
        return f"groups, with an indicator for {examples(others, 5) or 'none'} against {first!r}"
    kinds = {"date": "a date, in days", "duration": "a duration, in days", "flag": "true or false, as 1 or 0"}
    return kinds.get(entry.get("kind", ""), "a number")


def _as_text(column: pd.Series) -> np.ndarray:
    return np.array([str(value) for value in column], dtype=object)


def coded_columns(entry: Entry, frame: pd.DataFrame) -> np.ndarray:
    name = entry["name"]
    if name not in frame:
        raise InputError(
            f"the model needs the column {name!r}, and the table has {examples(frame.columns, 10)}"
        )
    column = frame[name]
    if (absent := column.index[column.isna()]).size:
        raise InputError(
            f"{name!r} is missing for {len(absent):,} samples: {examples(absent)}. Fill it in, or drop them"
        )
    if "levels" in entry:
        return _indicators(name, entry["levels"], column)
    found, kind = typed(column, quantity=True), entry.get("kind")
    if found.ambiguity:
        raise InputError(f"{name!r} {found.ambiguity}")
    mistaken = (kind == "date") != (found.kind == "date") and kind is not None
    values = np.full(len(column), np.nan) if mistaken else found.numbers()
    if found.kind == "groups" and kind != "date":  # such as 01
        values = pd.to_numeric(found.values, errors="coerce").to_numpy(dtype=float)
    if (wrong := column[~np.isfinite(values)]).size:
        what = "a date" if kind == "date" else "a finite number"
        raise InputError(f"{name!r} is not {what} for {examples(wrong.index)}: it is {examples(wrong)}")
    return values[:, None]


def _level_codes(levels: list[str], column: pd.Series) -> np.ndarray:
    """The exact text comes first, since a stored model may hold two spellings as two levels."""
    places = {spelled(level): at for at, level in enumerate(levels)} | {x: at for at, x in enumerate(levels)}
    cells, distinct = pd.factorize(_as_text(column))
    return np.array([places.get(cell, places.get(spelled(cell), -1)) for cell in distinct], int)[cells]


def _indicators(name: str, levels: list[str], column: pd.Series) -> np.ndarray:
    codes = _level_codes(levels, column)
    if (codes < 0).any():
        raise InputError(
            f"{name!r} has levels that the model has not seen: {examples(column[codes < 0].unique())}"
        )
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)
