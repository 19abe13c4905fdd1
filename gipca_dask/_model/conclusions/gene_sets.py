"""Named sets of features, from a dict or a table, matched with a source's features."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from gipca_dask._errors import GipcaWarning, InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.text.known_layouts import matcher
from gipca_dask._model.conclusions.set_rows import names_and_members
from gipca_dask._sources.tables.labels import ENSEMBL, plain_name
from gipca_dask._sources.tables.name_tables import GAPS, NameTable, count_known, read_name_table

GeneSets: TypeAlias = Mapping[str, Iterable[object]] | pd.DataFrame | str | PathLike[str] | NameTable
Sets: TypeAlias = dict[str, set[str]]

# The headers of decoupler's, msigdbr's and clusterProfiler's long tables, and their like.
_SET_COLUMN = matcher("source|gs name|term|pathway|(gene ?)?set( name)?|signature|cell type|tf")
_MEMBER_COLUMN = matcher("target|.*gene.*|.*symbol|features?|members?")
_SIGN_COLUMN = matcher("weight|mor")


def read_gene_sets(given: GeneSets, storage_options: StorageOptions) -> Sets | NameTable:
    """As much of the reading as needs no model. `sets_of` does the rest."""
    with about("gene sets"):
        if not isinstance(given, Mapping | pd.Series):
            table = read_name_table(given, storage_options)
            width, name = max(map(len, table.rows), default=0), table.file_name.lower()
            if not width or ".gmt" in name or (name and width <= 2 and ".gmx" not in name):
                _sets_in(table, set())  # its layout is plain, so its errors need not wait
            return table
        for name, members in given.items():
            if isinstance(members, str) or not isinstance(members, Iterable):
                raise InputError(f"the members of {name!r} must be a list, not {members!r}")
        if not len(given):
            raise InputError("give a GMT file, or a dict from each set's name to its members")
        return {str(name): _members(members) for name, members in given.items()}


def _members(cells: Iterable[object]) -> set[str]:
    return {plain_name(cell) for cell in cells if not pd.isna(cell)} - GAPS


def sets_of(given: Sets | NameTable, known: set[str]) -> Sets:
    """A table has a set in each row, as GMT; or in each column, as GMX; or a row for each member.

    Where the features, whose plain names are `known`, lie in the table tells which.
    """
    with about("gene sets"):
        return _sets_in(given, known) if isinstance(given, NameTable) else given


def _sets_in(table: NameTable, known: set[str]) -> Sets:
    rows, name = table.rows, table.file_name.lower()
    if ".gmx" in name:
        return _from_rows(table.columns(known, 1), known)
    if rows and (sets := _from_long(table, known)):
        return sets
    if rows and ".gmt" not in name and not count_known(rows[0], known):
        columns = table.columns(known, 1)
        if columns and all(cells[0] for cells in columns) and count_known(columns[0], known):
            return _from_rows(columns, known)
    return _from_rows(rows, known)


def _from_rows(rows: list[list[str]], known: set[str]) -> Sets:
    sets: Sets = {}
    for name, cells in names_and_members(rows, known):
        if (members := _members(cells)) and sets.setdefault(name, members) != members:
            raise InputError(f"there is a second set called {name!r}")
    if not sets:
        raise InputError(
            "there is no set with members. A line of a GMT file is a set's name, a description and the "
            "members, with tabs between them. A table of two columns needs the header source,target"
        )
    return sets


def _from_long(table: NameTable, known: set[str]) -> Sets:
    """Nothing, unless a header names the column of sets, or the table is narrow and the sets repeat."""
    header = table.rows[0]
    named = any(map(_SET_COLUMN, header)) and any(map(_MEMBER_COLUMN, header))
    if not named and max(map(len, table.rows)) > 3:
        return {}
    columns = table.columns(known, 2)
    if len(columns) < 2:
        return {}
    names = next((cells for cells in columns if named and _SET_COLUMN(cells[0])), columns[0])
    repeated = all(names[1:]) and 2 * len(set(names[1:])) < len(names)
    if not (named or (repeated and len(names) > 2)):
        return {}
    members = max(
        (cells for cells in columns if cells is not names),
        key=lambda cells: (count_known(cells, known), bool(_MEMBER_COLUMN(cells[0]))),
    )
    if any(_SIGN_COLUMN(cells[0]) and any(cell.startswith("-") for cell in cells) for cells in columns):
        warnings.warn(
            "The gene sets have negative weights, which the test ignores, so members that go up and members "
            "that go down may cancel. Split such sets by sign.",
            GipcaWarning,
            stacklevel=5,
        )
    has_header = named or (names.count(names[0]) == 1 and plain_name(members[0]) not in known)
    listed: dict[str, list[str]] = {}
    for name, member in list(zip(names, members, strict=True))[int(has_header) :]:
        listed.setdefault(name, []).append(member)
    return {name: _members(cells) for name, cells in listed.items() if name not in GAPS}


def membership(sets: Sets, labels: list[list[str]]) -> sparse.csr_array:
    """(set, feature). A feature belongs by any of its `labels`, and so do all that share one."""
    places: dict[str, list[int]] = {}
    for place, own in enumerate(labels):
        for label in own:
            places.setdefault(plain_name(label), []).append(place)
    found = [sorted({place for one in members for place in places.get(one, ())}) for members in sets.values()]
    columns = np.array([place for row in found for place in row], int)
    starts = np.cumsum([0, *map(len, found)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(sets), len(labels)))


def why_unmatched(sets: Sets, labels: dict[str, list[str]]) -> str:
    """`labels` are the features of each source."""
    members = sorted(set().union(*sets.values()))
    every = [label for own in labels.values() for label in own]
    seen = "; ".join(f"{name!r} has {examples(own)}" for name, own in labels.items())
    in_sets, in_sources = (any(map(ENSEMBL.fullmatch, texts)) for texts in (members, every))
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
