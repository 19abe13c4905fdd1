"""Tables with one row for each sample and columns of any kind: covariates and a report's metadata."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.locations import StorageOptions, shown
from gipca_dask._io.matrices.labelled import as_labels, check_sample_ids, choose
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input, is_location


def read_sample_table(
    table: Any,
    *,
    columns: Sequence[str] | None = None,
    storage_options: StorageOptions = None,
    **options: Any,
) -> pd.DataFrame:
    """The table, indexed by unique sample ids; by a RangeIndex if its rows have no labels.

    `options` are those of `Source` that say how to read a file.
    """
    if is_location(table) or hasattr(table, "obs_names"):
        parsed = ReadOptions.parse(options)
        frame = Input.of(table, parsed.format, storage_options).sample_table(parsed)
    else:
        frame = _as_frame(table)
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the table's index has several levels: give each sample one id")
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.set_axis(as_labels(frame.index))
        check_sample_ids(frame.index, ". A table of samples has them in its index, or its first column")
    frame = frame.set_axis(pd.Index([str(name) for name in frame.columns], dtype=object), axis=1)
    holder = shown(table) if is_location(table) else "the table"
    return frame[[choose(name, frame.columns, "column", holder) for name in columns]] if columns else frame


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame()
    if isinstance(table, xr.Dataset | xr.DataArray):
        return _from_xarray(table)
    if not isinstance(table, Mapping | np.ndarray | list | tuple):
        raise InputError(
            f"a {type(table).__name__} is not a table of samples: give a DataFrame, a dict or a path"
        )
    if isinstance(table, Mapping):
        table = {name: c.to_series() if isinstance(c, xr.DataArray) else c for name, c in table.items()}
    try:
        return pd.DataFrame(table).infer_objects()
    except ValueError as error:
        raise InputError(f"the table's columns must each have one value for each sample: {error}") from error


def _from_xarray(table: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        return pd.DataFrame(table.transpose("sample", ..., missing_dims="ignore").to_pandas())
    if len(table.sizes) != 1:
        raise InputError(f"a table of samples has one dimension, and this has {tuple(table.sizes)}")
    if isinstance(table, xr.DataArray):
        return table.to_series().to_frame()
    return pd.DataFrame({name: column.to_series() for name, column in table.data_vars.items() if column.ndim})
