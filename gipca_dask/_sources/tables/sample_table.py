"""Tables with one row for each sample and columns of any kind: covariates and a report's metadata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.locations import StorageOptions, shown
from gipca_dask._io.matrices.labelled import as_labels, check_sample_ids, choose, examples, text_labels
from gipca_dask._io.read_options import RULES, ReadOptions
from gipca_dask._io.readers.formats import Input, is_location
from gipca_dask._sources.tables.column_types import as_text, typed
from gipca_dask._sources.tables.labels import likely_mismatch, match_labels, near_misses
from gipca_dask._sources.tables.name_tables import as_pandas
from gipca_dask._sources.tables.renaming import RENAMING_OPTIONS, Renaming

RENAMING_ADVICE = "Make them match with the id_replace=, id_pattern=, id_length= or id_map= of a SampleTable"


class SampleTable:
    """A table with a row for each sample, such as covariates or metadata, and how to read it.

    Use it where a bare path or DataFrame needs options.

    Parameters
    ----------
    data
        A path or URL, a DataFrame, a dict of columns, or an AnnData for its `obs`.
    columns
        The columns to use. By default all are.
    categorical
        The columns whose values are groups, even if they are written as numbers or dates.
    storage_options
        Options for fsspec, such as keys, if `data` is a URL.
    **options
        The options of `Source` that say how to read a table, such as `delimiter`, `missing`, `id_column` and
        `drop_columns`, and those that change ids, such as `id_length`.

    Examples
    --------
    >>> patients.assign(ward=[1, 2, 3, 4] * 25).to_csv("patients.csv")
    >>> wards = gd.SampleTable("patients.csv", columns="ward", categorical="ward")
    >>> gd.fit(sources, 2, 2, covariates=wards).covariates["covariate"].values.tolist()
    ['ward=2', 'ward=3', 'ward=4']
    """

    def __init__(
        self,
        data: Any,
        *,
        columns: Sequence[str] | str | None = None,
        categorical: Sequence[str] | str | None = None,
        storage_options: StorageOptions = None,
        **options: Any,
    ) -> None:
        self.data = data
        self.columns, self.categorical = _names(columns), _names(categorical)
        self.storage_options = storage_options
        self.renaming = Renaming.take_from(options)
        self.options = ReadOptions.parse(options, ("columns", "categorical", *RENAMING_OPTIONS))


def _names(value: Sequence[str] | str | None) -> list[str]:
    names = value.split("|") if isinstance(value, str) else [] if value is None else map(str, value)
    return list(dict.fromkeys(names))


def read_sample_table(
    table: Any,
    *,
    samples: pd.Index | None = None,
    storage_options: StorageOptions = None,
    rules: int = RULES,
) -> pd.DataFrame:
    """The table, indexed by unique sample ids; by a RangeIndex if its rows have no labels.

    The ids are in whichever column names the `samples`. `rules` is the version of the rules of reading.
    """
    given = table if isinstance(table, SampleTable) else SampleTable(table)
    storage_options = given.storage_options or storage_options
    reading = given.options
    if rules < reading.rules:
        reading = replace(reading, layouts=False if rules == 1 else rules)
    frame = _read(given.data, reading, storage_options)
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the table's index has several levels: give each sample one id")
    frame = frame.set_axis(pd.Index([str(name) for name in frame.columns], dtype=object), axis=1)
    if (
        samples is not None
        and reading.rules > 2
        and is_location(given.data)
        and list(frame.index[:1]) == [""]
    ):
        frame = frame.iloc[1:]  # a row of units
    if given.renaming.given():
        rows, ids = given.renaming.apply(as_labels(frame.index), storage_options, reading.rules)
        frame = frame.iloc[rows].set_axis(ids)
    elif samples is not None and reading.id_column is None and reading.recognises_layouts:
        frame = _indexed_by(frame, samples)
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.set_axis(as_labels(frame.index))
        check_sample_ids(frame.index, ". A table of samples has them in its index, or the column id_column=")
    if samples is not None and is_location(given.data) and reading.rules > 2:
        frame = _typed_by_samples(frame, samples)
    holder = shown(given.data) if is_location(given.data) else "the table"
    for name in given.categorical:
        frame[name] = as_text(frame[choose(name, frame.columns, "column", holder)]).astype("category")
    return (
        frame[[choose(n, frame.columns, "column", holder) for n in given.columns]] if given.columns else frame
    )


def rows_for_samples(
    table: Any, samples: pd.Index, storage_options: StorageOptions, *, complete: bool, rules: int = RULES
) -> tuple[pd.DataFrame, list[str]]:
    """The table with a row for each sample, and warnings that go on from "The covariates".

    Unless it must be `complete`, the rows of samples that it does not list are empty.
    """
    frame = read_sample_table(table, samples=samples, storage_options=storage_options, rules=rules)
    rows, cautions = match_labels(frame.index, samples), []
    numbered = [index.equals(pd.RangeIndex(len(samples))) for index in (frame.index, samples)]
    if (rows < 0).all() and len(frame) == len(samples) and any(numbered):
        rows = np.arange(len(samples))
        if table_files(table):
            cautions.append("are paired with the samples by position, for want of ids.")
    if (absent := samples[rows < 0]).size and (complete or len(absent) == len(samples)):
        raise InputError(
            f"{len(absent):,} of the {len(samples):,} samples are absent: {examples(absent)}. "
            + why_absent(frame, samples, rows)
        )
    if len(absent) and (misses := near_misses(frame.index, samples, rows)):
        cautions.append(f"lack {len(absent):,} samples, of whose ids {misses}. {RENAMING_ADVICE}.")
    return frame.reset_index(drop=True).reindex(rows).set_axis(samples), cautions


def why_absent(frame: pd.DataFrame, samples: pd.Index, rows: np.ndarray) -> str:
    if 2 * text_labels(samples).isin(frame.columns).sum() > len(samples):
        return "They name the table's columns: use SampleTable(table, features_in_rows=True)"
    if misses := near_misses(frame.index, samples, rows):
        return f"Of the ids, {misses}. {RENAMING_ADVICE}"
    if reason := likely_mismatch(samples, frame.index):
        return f"{reason}. {RENAMING_ADVICE}"
    headless = (rows < 0).sum() == 1 and rows[0] < 0
    return f"The table has {examples(frame.index)}" + ". If it has no header, set header=false" * int(
        headless
    )


def check_readable(table: SampleTable) -> None:
    _read(table.data, table.options, table.storage_options)


def _read(data: Any, options: ReadOptions, storage_options: StorageOptions) -> pd.DataFrame:
    upright = replace(options, features_in_rows=None)
    if is_location(data) or hasattr(data, "obs_names"):
        frame = Input.of(data, options.format, storage_options).sample_table(upright)
    else:
        for name in upright.given().keys() - {"layouts"}:
            raise InputError(f"{name}= is for reading a file, and this table is in memory")
        frame = _as_frame(data)
    return frame.T.apply(_as_numbers) if options.features_in_rows else frame


def _as_numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.notna().equals(column.notna()) else column


def _indexed_by(frame: pd.DataFrame, samples: pd.Index) -> pd.DataFrame:
    """Clinical tables begin with the patient, and name the sample in a later column."""
    samples = as_labels(samples)
    wanted = text_labels(samples)
    if wanted.isin(text_labels(as_labels(frame.index))).any() or samples.equals(pd.RangeIndex(len(samples))):
        return frame
    for name, column in frame.items():
        known = column.dropna()
        if frame.columns.is_unique and known.is_unique and 2 * len(known) > len(column):
            ids = as_labels(known.to_numpy())
            # Small numbers meet by chance, as ages meet samples 1 to 100.
            least = 0.5 * min(len(ids), len(wanted)) if ids.dtype == object else len(wanted)
            if wanted.isin(text_labels(ids)).sum() >= least:
                return frame[column.notna().to_numpy()].drop(columns=name).set_axis(ids)
    return frame


def _typed_by_samples(frame: pd.DataFrame, samples: pd.Index) -> pd.DataFrame:
    """Words in rows that are no samples, such as a row of units, do not make a file's numbers text."""
    own = match_labels(as_labels(samples), as_labels(frame.index)) >= 0
    for place, (_, column) in enumerate(frame.items()):
        if pd.api.types.is_string_dtype(column.dtype) and column[own].notna().any():
            found = typed(column.where(own), quantity=True)
            if found.kind == "number" and not found.problem:
                frame.isetitem(place, found.values.to_numpy())
    return frame


def table_files(table: Any) -> list[Any]:
    """The paths that reading it opens, its own first."""
    given = (table.data, table.renaming.id_map) if isinstance(table, SampleTable) else (table,)
    return [path for path in given if is_location(path)]


def _as_frame(table: Any) -> pd.DataFrame:
    table = as_pandas(table)
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame()
    if isinstance(table, xr.Dataset | xr.DataArray):
        return _from_xarray(table)
    if not isinstance(table, Mapping | np.ndarray | list | tuple | pd.Categorical | pd.Index):
        raise InputError(
            f"a {type(table).__name__} is not a table of samples: give a pandas DataFrame, a dict or a path"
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
