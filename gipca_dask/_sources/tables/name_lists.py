"""Small files of names: lists of features, and maps of ids."""

from typing import Any

import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Location, Place, StorageOptions, reading
from gipca_dask._io.text.cells import is_blank, is_comment, split
from gipca_dask._io.text.lines import open_lines


def as_pandas(table: Any) -> Any:
    """A frame or a column of Dask, Polars, Arrow and the like as pandas has it; anything else as it is."""
    if isinstance(table, pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset):
        return table
    if not hasattr(table, "to_pandas"):  # it may be lazy
        table = next((getattr(table, m)() for m in ("compute", "collect") if hasattr(table, m)), table)
    return table.to_pandas() if hasattr(table, "to_pandas") else table


def read_rows(location: Location, storage_options: StorageOptions) -> list[list[str]]:
    """The cells of each line. A header is not told apart: it is a name that nothing has."""
    place = Place.of(location, storage_options)
    if not place.is_file():
        raise InputError(f"there is no file {place}")
    with reading(place, "a list of names"), open_lines(place) as lines:
        texts = [line.text for line in lines if not is_blank(line.text) and not is_comment(line.text)]
    if not texts:
        raise InputError(f"{place} is empty")
    delimiter = next((mark for mark in "\t,; " if all(mark in text for text in texts[-20:])), "\t")
    return [[cell.strip() for cell in split(text, delimiter) if cell or delimiter != " "] for text in texts]
