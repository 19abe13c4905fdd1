"""Cutting and mapping sample ids, so that those of different sources match."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples, text_labels
from gipca_dask._io.read_options import RULES, count, parsed
from gipca_dask._io.readers.formats import is_location
from gipca_dask._sources.tables.labels import likely_mismatch, plain_name, warn_of_near_misses
from gipca_dask._sources.tables.name_tables import GAPS, as_pandas, count_known, read_name_table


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

    def apply(
        self, ids: pd.Index | None, storage_options: StorageOptions, rules: int = RULES
    ) -> tuple[np.ndarray, pd.Index]:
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
                names = _mapped(names, self.id_map, storage_options, rules)
        new = pd.Index(names, dtype=object)
        if old.is_unique and (merged := new[new.duplicated()]).size:
            raise InputError(
                f"{examples(old[rows][new == merged[0]])} all become {merged[0]!r}, and ids must be unique. "
                "Keep one of each with an id_pattern that the others do not match"
            )
        return rows, new


RENAMING_OPTIONS = tuple(option.name for option in fields(Renaming))


def _mapped(names: list[str], id_map: Any, storage_options: StorageOptions, rules: int) -> list[str]:
    known = set(map(plain_name, names))
    if is_location(id_map):
        id_map = _as_dict(id_map, known, storage_options, GAPS if rules > 2 else {""})
    by_plain_name = {plain_name(old): new for old, new in id_map.items()}
    if known.isdisjoint(by_plain_name):
        turned = count_known(list(id_map.values()), known)
        reason = "Put the old ids first" if turned else likely_mismatch(*map(pd.Index, (names, list(id_map))))
        raise InputError(
            f"it maps {examples(id_map)}, and none of the ids {examples(names)}. {reason}".rstrip()
        )
    warn_of_near_misses(by_plain_name, known, "the sample ids and those in id_map")
    # An id that is spelled like another keeps to its own line.
    exact = {plain_name(name) for name in names if name in id_map or rules <= 2}
    return [
        id_map.get(name, name) if (key := plain_name(name)) in exact else by_plain_name.get(key, name)
        for name in names
    ]


def _as_dict(
    table: Any, known: set[str], storage_options: StorageOptions, gaps: Container[str]
) -> dict[str, str]:
    columns = read_name_table(table, storage_options).columns(known, 2)
    if len(columns) != 2:
        heads = examples(column[0] for column in columns)
        raise InputError(f"it needs two columns, the old ids and the new, and has {len(columns)}: {heads}")
    id_map: dict[str, str] = {}
    for old, new in zip(*columns, strict=True):
        if old and new not in gaps and id_map.setdefault(old, new) != new:
            raise InputError(f"it maps {old!r} to both {id_map[old]!r} and {new!r}")
    return id_map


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
    if isinstance(value := as_pandas(value), Mapping | pd.Series | pd.DataFrame):
        return _as_dict(value, set(), None, {""}) if len(value) else {}
    if not is_location(value):
        raise ValueError("a dict from old ids to new ones, or a table of two columns")
    return value


_PARSERS = {"id_replace": _replacement, "id_pattern": _pattern, "id_length": _length, "id_map": _map}
