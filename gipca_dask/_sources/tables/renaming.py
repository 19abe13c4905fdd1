"""Cutting and mapping sample ids, so that those of different sources match."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples, text_labels
from gipca_dask._io.read_options import count, parsed
from gipca_dask._io.readers.formats import is_location
from gipca_dask._sources.tables.name_lists import read_rows


@dataclass(frozen=True)
class Renaming:
    """The steps, in the order in which they apply."""

    id_replace: tuple[str, ...] | None = None
    id_pattern: str | None = None
    id_length: int | None = None
    id_map: Any = None  # a dict of texts, or a path

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> "Renaming":
        """Removes its own options from `options`."""
        given = {name: options.pop(name, None) for name in RENAMING_OPTIONS}
        return cls(**{k: parsed(k, value, _PARSERS[k]) for k, value in given.items() if value is not None})

    def given(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if value is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def apply(self, ids: pd.Index | None, storage_options: StorageOptions) -> tuple[np.ndarray, pd.Index]:
        """The rows that stay, which are those that match the pattern, and their new ids."""
        if ids is None:
            raise InputError(f"{next(iter(self.given()))}= changes sample ids, and these rows have none")
        old = text_labels(ids)
        names, rows = old.tolist(), np.arange(len(old))
        if self.id_replace is not None:
            names = [name.replace(self.id_replace[0], self.id_replace[1]) for name in names]
        if self.id_pattern is not None:
            matches = list(map(re.compile(self.id_pattern).search, names))
            parts = [match and match[1 if match.re.groups else 0] for match in matches]
            rows, names = np.flatnonzero(list(map(bool, parts))), [part for part in parts if part]
            if not names:
                raise InputError(f"id_pattern matches none of the ids, which are {examples(old)}")
        names = [name[: self.id_length] for name in names]
        if self.id_map is not None:
            with about("id_map"):
                names = _mapped(names, self.id_map, storage_options)
        new = pd.Index(names, dtype=object)
        if old.is_unique and (merged := new[new.duplicated()]).size:
            raise InputError(
                f"{examples(old[rows][new == merged[0]])} all become {merged[0]!r}, and ids must be unique. "
                "Keep one of each with an id_pattern that the others do not match"
            )
        return rows, new


RENAMING_OPTIONS = tuple(option.name for option in fields(Renaming))


def _mapped(names: list[str], id_map: Any, storage_options: StorageOptions) -> list[str]:
    if is_location(id_map):
        rows, id_map = read_rows(id_map, storage_options), {}
        for row in rows:
            if len(row) != 2:
                raise InputError(f"each line needs an old id and a new one, and one has {examples(row)}")
            if row[1] and id_map.setdefault(row[0], row[1]) != row[1]:
                raise InputError(f"it maps {row[0]!r} to both {id_map[row[0]]!r} and {row[1]!r}")
    if not any(name in id_map for name in names):
        turned = ". Put the old ids first" if set(names) & set(id_map.values()) else ""
        raise InputError(f"it maps {examples(id_map)}, and none of the ids {examples(names)}{turned}")
    return [id_map.get(name, name) for name in names]


def _replacement(value: Any) -> tuple[str, ...]:
    pair = value.split("|") if isinstance(value, str) else value
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not pair[0]:
        raise ValueError("the old text and the new, as in .|-")
    return tuple(map(str, pair))


def _pattern(value: Any) -> str:
    try:
        return re.compile(value).pattern
    except (re.error, TypeError) as error:
        raise ValueError(f"a regular expression ({error})") from None


def _length(value: Any) -> int:
    if not count(value):
        raise ValueError("1 or more")
    return count(value)


def _map(value: Any) -> Any:
    if isinstance(value, Mapping | pd.Series):
        return {str(old): str(new) for old, new in value.items() if not pd.isna(new)}
    if not is_location(value):
        raise ValueError("a dict from old ids to new ones, or a file of two columns")
    return value


_PARSERS = {"id_replace": _replacement, "id_pattern": _pattern, "id_length": _length, "id_map": _map}
