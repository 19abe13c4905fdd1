"""Named sets of features, from a GMT file or a dict, matched with a source's features."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import Place, StorageOptions, reading
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.text.cells import is_blank, is_comment
from gipca_dask._io.text.lines import open_lines
from gipca_dask._sources.tables.name_lists import read_rows

GeneSets: TypeAlias = Mapping[str, Iterable[object]] | str | PathLike[str]
FeatureNames: TypeAlias = Mapping[Any, Any] | pd.Series | str | PathLike[str]

_ENSEMBL = re.compile(r"(ENS[A-Z]*\d{6,})(\.\d+)?")


def read_gene_sets(given: GeneSets, storage_options: StorageOptions) -> dict[str, set[str]]:
    with about("gene sets"):
        if isinstance(given, str | PathLike):
            return _read_gmt(Place.of(given, storage_options))
        if not isinstance(given, Mapping) or not given:
            raise InputError("give a GMT file, or a dict from each set's name to its members")
        for name, members in given.items():
            if isinstance(members, str) or not isinstance(members, Iterable):
                raise InputError(f"the members of {name!r} must be a list, not {members!r}")
        return {str(name): set(map(_plain, members)) for name, members in given.items()}


def _read_gmt(place: Place) -> dict[str, set[str]]:
    if not place.is_file():
        raise InputError(f"there is no file {place}")
    sets: dict[str, set[str]] = {}
    with reading(place, "a GMT file"), open_lines(place) as lines:
        for line in lines:
            if is_blank(line.text) or is_comment(line.text):
                continue
            name, *rest = (cell.strip().strip('"') for cell in line.text.split("\t"))
            if not rest:
                raise InputError(
                    f"line {line.number} of {place} has no tab. A line of a GMT file is a set's name, a "
                    "description and the members, with tabs between them"
                )
            members = {_plain(cell) for cell in rest[1:] if cell}
            if (name or members) and sets.setdefault(name, members) != members:
                raise InputError(f"line {line.number} of {place} is a second set called {name!r}")
    if not any(sets.values()):
        raise InputError(f"{place} has no set with members: they start in the third column")
    return sets


def read_feature_names(given: FeatureNames | None, storage_options: StorageOptions) -> dict[str, str]:
    """From each feature's id to the name that sets, or readers, know it by."""
    with about("feature names"):
        if isinstance(given, str | PathLike):
            pairs = [(row[0], row[1]) for row in read_rows(given, storage_options) if len(row) > 1]
            if not pairs:
                raise InputError("the file needs two columns: the ids, and their names")
        elif isinstance(given, Mapping | pd.Series):
            pairs = list(given.items())
        elif given is not None:
            raise InputError(f"give a dict, a Series or a file of two columns, not a {type(given).__name__}")
        else:
            pairs = []
    return {_plain(key): str(name).strip() for key, name in pairs if pd.notna(name) and str(name).strip()}


def renamed(features: Iterable[object], names: dict[str, str]) -> list[str]:
    """A feature without a name keeps its id."""
    return [names.get(_plain(feature), str(feature)) for feature in features]


def _plain(label: object) -> str:
    """Without the version of an Ensembl id, which changes between releases of the same gene."""
    text = str(label).strip()
    return match[1] if (match := _ENSEMBL.fullmatch(text)) else text


def membership(sets: dict[str, set[str]], labels: list[str]) -> sparse.csr_array:
    """(set, feature). Features with the same label all belong."""
    places: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(_plain(label), []).append(place)
    found = [sorted(place for one in members for place in places.get(one, ())) for members in sets.values()]
    columns = np.array([place for row in found for place in row], int)
    starts = np.cumsum([0, *map(len, found)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(sets), len(labels)))


def why_unmatched(sets: dict[str, set[str]], labels: dict[str, list[str]]) -> str:
    """`labels` are the features of each source."""
    members = sorted(set().union(*sets.values()))
    every = [label for own in labels.values() for label in own]
    seen = "; ".join(f"{name!r} has {examples(own)}" for name, own in labels.items())
    in_sets, in_sources = (any(map(_ENSEMBL.fullmatch, texts)) for texts in (members, every))
    if len({one.upper() for one in members} & set(map(str.upper, every))) > len(set(members) & set(every)):
        cause = "They differ in case, as the genes of mice and humans do."
    elif in_sets != in_sources:
        cause = f"The {'sets' if in_sets else 'features'} have Ensembl ids, and the others do not."
    elif members and all(member.isdecimal() for member in members):
        cause = "The sets seem to have Entrez ids."
    else:
        cause = "They seem to be named differently."
    advice = "Map the features' ids to the sets' names with feature_names=."
    return f"The sets have {examples(members)}, and {seen}. {cause} {advice}"
