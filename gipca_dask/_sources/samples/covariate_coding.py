"""How one covariate becomes numeric columns, whether it comes as a file's text or with a type.

An entry has the covariate's `name`, and either its `levels` or the `kind` of its one column.
"""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import examples

Entry = dict[str, Any]

_MOST_COLUMNS = 500
_MOST_NUMBERED_GROUPS = 12
_FLAGS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(?!0\d)(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)  # 01 is a code
_ISO_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?([ T]\d\d:\d\d.*)?")
_LOCAL_DATE = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d){1,2}( \d\d?:\d\d.*)?")
_AS_GROUPS = "if its values are groups, name it in categorical= or give it a categorical type"


def new_entry(name: str, column: pd.Series) -> Entry:
    stated = isinstance(column.dtype, pd.CategoricalDtype)
    column = column if stated else column.dropna().infer_objects()
    if column.dtype.kind in "Mm" or pd.api.types.is_numeric_dtype(column):
        return {
            "name": name,
            "kind": {"M": "date", "m": "duration", "b": "flag"}.get(column.dtype.kind, "number"),
        }
    cells = pd.Series([str(cell).strip() for cell in column.dropna()], column.dropna().index, dtype=object)
    if stated or cells.empty:
        return _with_levels(name, column)
    if cells.str.lower().isin(_FLAGS).all():
        return {"name": name, "kind": "flag"}
    if _mostly(name, cells, _ISO_DATE, "dates"):
        return {"name": name, "kind": "date"}
    if _mostly(name, cells, _LOCAL_DATE, "dates"):
        raise InputError(
            f"{name!r} holds dates such as {cells.iloc[0]!r}, whose day and month could be either way round. "
            f"Write them as 2020-12-31; or {_AS_GROUPS}"
        )
    _mostly(name, cells, _NUMBER, "numbers")
    return _with_levels(name, column)


def earlier_entry(name: str, column: pd.Series) -> Entry:
    """The first release went by the column's type alone."""
    numeric = pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "Mm"
    return {"name": name} if numeric else _with_levels(name, column)


def _mostly(name: str, cells: pd.Series, pattern: re.Pattern[str], plural: str) -> bool:
    """Whether all cells have the pattern. If only most have, the others are mistakes or codes for a gap."""
    matching = np.array([bool(pattern.fullmatch(cell)) for cell in cells])
    others = cells[~matching]
    codes = others.str.fullmatch(r"0\d+").any()
    most = matching.mean() > 0.5 or cells[matching].nunique() > max(
        _MOST_NUMBERED_GROUPS, 2 * others.nunique()
    )
    if most and len(others) and not codes:
        raise InputError(
            f"{name!r} holds {plural}, but is not numeric because of {examples(others.unique())}: sample "
            f"{str(others.index[0])!r} has {others.iloc[0]!r}. Correct or fill in such cells; or {_AS_GROUPS}"
        )
    return bool(matching.all())


def _with_levels(name: str, column: pd.Series) -> Entry:
    levels = sorted(set(_as_text(column.dropna())))
    if len(levels) > min(_MOST_COLUMNS, max(2, 0.75 * len(column))):
        raise InputError(
            f"{name!r} has {len(levels):,} levels for {len(column):,} samples, which is too many. "
            "Is it an id? Then leave it out"
        )
    return {"name": name, "levels": levels}


def doubts(entry: Entry, column: pd.Series) -> list[str]:
    """Warnings about groups that are probably not meant."""
    name, levels, messages = entry["name"], entry.get("levels", []), []
    sizes = Counter(_as_text(column)) if levels else Counter()
    spellings: dict[str, list[str]] = {}
    for level, _ in sizes.most_common():
        # Signs have a meaning, as in ER+ and ER-, unless they only join two words.
        spellings.setdefault(re.sub(r"\s|(?<=[^\W\d])[-_.](?=\w)", "", level.casefold()), []).append(level)
    for usual, *rare in spellings.values():
        if rare:
            sample = str(column.index[_as_text(column) == rare[0]][0])
            messages.append(
                f"Covariate {name!r} has the level {rare[0]!r} (sample {sample!r}) beside {usual!r}. They "
                "differ only in letter case or spacing, and count as different groups."
            )
    words = [level for level in levels if not _NUMBER.fullmatch(level)]
    numbers, stated = len(levels) - len(words), isinstance(column.dtype, pd.CategoricalDtype)
    if numbers > max(_MOST_NUMBERED_GROUPS, len(words)) and (words or not stated):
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
    values = _numbers(column, entry.get("kind"))
    if (wrong := column[~np.isfinite(values)]).size:
        what = "a date" if entry.get("kind") == "date" else "a finite number"
        raise InputError(f"{name!r} is not {what} for {examples(wrong.index)}: it is {examples(wrong)}")
    return values[:, None]


def _indicators(name: str, levels: list[str], column: pd.Series) -> np.ndarray:
    known, cells = pd.Index(levels, dtype=object), _as_text(column)
    codes = known.get_indexer(cells)
    if column.dtype.kind == "f":  # a file's group 1 is read as 1.0
        codes = np.where(codes < 0, known.get_indexer([cell.removesuffix(".0") for cell in cells]), codes)
    if (codes < 0).any():
        raise InputError(
            f"{name!r} has levels that the model has not seen: {examples(dict.fromkeys(cells[codes < 0]))}"
        )
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)


def _numbers(column: pd.Series, kind: str | None) -> np.ndarray:
    """Dates and durations are in days. NaN where a cell is not of the kind."""
    column = column.infer_objects()
    if kind == "date" and column.dtype.kind != "M":
        cells = [cell.strip() if _ISO_DATE.fullmatch(cell.strip()) else None for cell in _as_text(column)]
        column = pd.to_datetime(pd.Series(cells), errors="coerce", format="ISO8601", utc=True)
    if column.dtype.kind in "Mm":
        origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        column = (column - origin) / pd.Timedelta(days=1)
    elif not pd.api.types.is_numeric_dtype(column):
        column = pd.Series(
            [_FLAGS.get(cell.strip().lower(), cell) for cell in _as_text(column)], dtype=object
        )
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
