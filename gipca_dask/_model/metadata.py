"""Sample metadata lined up with a model's samples, as numbers or as groups."""

from dataclasses import dataclass
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._sources.tables.sample_table import SampleTable, read_sample_table

Metadata: TypeAlias = pd.DataFrame | SampleTable | str | PathLike[str]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE: tuple[str, ...] = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#000000",
)
# Tissues have more cell types than that. These are from Paul Tol's muted and light schemes.
PALETTE += ("#882255", "#999933", "#332288", "#44BB99", "#FFAABB", "#117733", "#AA4499", "#DDCC77")
_MOST_NUMERIC_GROUPS = 6


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray  # numbers, or positions in `levels`; NaN is unknown
    levels: list[str] | None  # the groups, in the order of their colours; None for a numeric column


def align_metadata(metadata: Metadata, samples: pd.Index) -> pd.DataFrame:
    """One row per sample of the model. Labels match as text, so the year 1918 finds "1918"."""
    table = read_sample_table(metadata, samples=samples)
    table = table.set_axis(table.index.astype(str))
    labels = samples.astype(str)
    if not labels.isin(table.index).any():
        raise InputError(
            f"The metadata name none of the model's samples. Their rows start {list(table.index[:3])}, "
            f"and the model's samples start {list(labels[:3])}."
        )
    # The whole table fixes the groups, so that they keep their colours in a model of only some samples.
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O" and column.dtype != "category" and column.nunique() <= len(PALETTE):
            table.isetitem(place, column.astype(str).where(column.notna()).astype("category"))
    return table.reindex(labels)


def as_column(series: pd.Series, *, prefer_scale: bool = False) -> Column:
    """Text, categories and a handful of whole numbers are groups. Other numbers, and dates, are a scale."""
    name = str(series.name)
    if pd.api.types.is_datetime64_any_dtype(series):
        years = series.dt.year + (series.dt.dayofyear - 1 + series.dt.hour / 24) / 366
        return Column(name, years.to_numpy(dtype=float, na_value=np.nan), None)
    if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_bool_dtype(series):
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        distinct = pd.unique(numbers[~np.isnan(numbers)])
        if prefer_scale or len(distinct) > _MOST_NUMERIC_GROUPS or (distinct % 1).any():
            return Column(name, numbers, None)
        series = pd.Series(numbers).map({number: f"{number:.0f}" for number in distinct})
    if series.dtype == "category" and len(series.cat.categories) <= len(PALETTE):
        known = series.cat.codes.to_numpy(float)
        return Column(name, np.where(known < 0, np.nan, known), list(map(str, series.cat.categories)))
    codes, levels = pd.factorize(series.astype(str).where(series.notna()), sort=True)
    order = np.argsort(-np.bincount(codes[codes >= 0], minlength=len(levels)), kind="stable")
    if len(levels) <= len(PALETTE):  # by name; else the commonest get the colours
        order = np.sort(order)
    places = np.append(np.argsort(order).astype(float), np.nan)  # the code of an unknown value is -1
    return Column(name, places[codes], list(levels[order]))
