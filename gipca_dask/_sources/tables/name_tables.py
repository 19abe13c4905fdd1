"""Tables of names: lists of features, maps of ids, and sets of genes."""

import re
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.locations import Place, StorageOptions, reading
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.readers.formats import is_location
from gipca_dask._io.readers.side_tables import Rows, as_columns, is_numbering, read_rows
from gipca_dask._sources.tables.labels import plain_name

# Letter case counts, since flies have genes called na and nan.
GAPS = frozenset({"", "NA", "N/A", "#N/A", "<NA>", "NaN", "---"})
_GENE_AS_DATE = re.compile(r"\d\d?[-. ](Mar|Sept?|Dec|Oct)|(Mar|Sep|Dec|Oct)-\d\d|20\d\d-(03|09)-\d\d")


@dataclass(frozen=True)
class NameTable:
    """Cells as text. A header is not told apart: it is a name that nothing has."""

    rows: Rows
    file_name: str = ""

    def columns(self, known: Container[str], least: int) -> Rows:
        """Without leading row numbers, unless those are the `known` ids or among the `least` columns."""
        columns = as_columns(self.rows)
        while len(columns) > least and is_numbering(columns[0]):
            if count_known(columns[0], known) > count_known(columns[1], known):
                break
            del columns[0]
        return columns


def count_known(cells: list[str], known: Container[str]) -> int:
    """`known` holds plain names."""
    return sum(plain_name(cell) in known for cell in cells)


def as_pandas(table: Any) -> Any:
    """A frame or a column of Dask, Polars, Arrow and the like as pandas has it; anything else as it is."""
    if isinstance(table, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset):
        return table
    if not hasattr(table, "to_pandas"):  # it may be lazy
        table = next((getattr(table, m)() for m in ("compute", "collect") if hasattr(table, m)), table)
    return table.to_pandas() if hasattr(table, "to_pandas") else table


def read_name_table(given: Any, storage_options: StorageOptions) -> NameTable:
    """From a file, a DataFrame, a Series, or a dict whose values are names or lists of them."""
    if isinstance(given, NameTable):
        return given
    if is_location(given):
        return _read_file(Place.of(given, storage_options))
    given = as_pandas(given)
    if isinstance(given, pd.DataFrame):
        frame = (
            given
            if pd.api.types.is_integer_dtype(given.index) and given.shape[1] > 1
            else given.reset_index()
        )
        rows = [list(frame.columns), *frame.astype(object).to_numpy().tolist()]
    elif isinstance(given, Mapping | pd.Series):
        listed = (
            (key, value if pd.api.types.is_list_like(value) else [value]) for key, value in given.items()
        )
        rows = [[key, name] for key, names in listed for name in names]
    else:
        raise InputError(f"give a dict, a Series, a DataFrame or a file, not a {type(given).__name__}")
    return NameTable([[_as_name(cell) for cell in row] for row in rows])


def _as_name(cell: Any) -> str:
    """pandas holds whole numbers as floats once one is missing."""
    if pd.api.types.is_float(cell) and float(cell).is_integer():
        return str(int(cell))
    return "" if pd.isna(cell) is True else str(cell).strip()


def _read_file(place: Place) -> NameTable:
    if not place.is_file():
        raise InputError(f"there is no file {place}")
    with reading(place, "a table of names"):
        rows = read_rows(place)
    if not rows:
        raise InputError(f"{place} is empty")
    dates = [cell for row in rows for cell in row if "-" in cell and _GENE_AS_DATE.fullmatch(cell)]
    if 0 < 4 * len(dates) < max(len(rows), *map(len, rows)):  # a whole column of dates is meant
        warnings.warn(
            f"{place} has {examples(dict.fromkeys(dates))} among its names. A spreadsheet may have made "
            "dates of genes such as MARCH1 and SEPT2.",
            GipcaWarning,
            stacklevel=2,
        )
    return NameTable(rows, place.name)


def listed_names(table: NameTable, known: Container[str]) -> list[str]:
    """The column that has the most `known` names, less a header."""
    # A list of one column may have commas or spaces within its names.
    whole = [[mark.join(row) for row in table.rows] for mark in (" ", ",", ", ", ";")]
    columns = [*table.columns(known, 1), *whole]
    names = [name for name in max(columns, key=lambda cells: count_known(cells, known)) if name]
    return names[1:] if len(names) > 1 and plain_name(names[0]) not in known else names
