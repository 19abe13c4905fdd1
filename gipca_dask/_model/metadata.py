"""Sample metadata lined up with a model's samples, as numbers or as groups."""

import warnings
from dataclasses import dataclass
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._sources.tables.column_types import Typed, as_text, likely_codes, look_alike_levels, typed
from gipca_dask._sources.tables.labels import match_labels, near_misses, spelled
from gipca_dask._sources.tables.sample_table import (
    RENAMING_ADVICE,
    SampleTable,
    read_sample_table,
    why_absent,
)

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
    table, labels = read_sample_table(metadata, samples=samples), as_labels(samples)
    rows = match_labels(as_labels(table.index), labels)
    if (rows < 0).all():
        raise InputError(
            f"The metadata name none of the model's samples, which are {examples(labels)}. "
            + why_absent(table, labels, rows)
        )
    if misses := near_misses(table.index, labels, rows):
        _warn(f"The metadata lack {(rows < 0).sum():,} samples, of whose ids {misses}. {RENAMING_ADVICE}.")
    # The whole table fixes the groups, so that they keep their colours in a model of only some samples.
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O" and column.dtype != "category" and column.nunique() <= len(PALETTE):
            found = _typed(column, quantity=False)
            if found.kind == "groups" and not found.problem:
                table.isetitem(place, found.values.astype("category"))
    return table.reset_index(drop=True).reindex(rows).set_axis(samples.astype(str))


def _warn(message: str) -> None:
    warnings.warn(message, GipcaWarning, stacklevel=2)


def _typed(series: pd.Series, *, quantity: bool) -> Typed:
    """Flags are two groups. So are a few numbers beside words, such as the stages 1 to 4 and 4S."""
    found = typed(series, quantity=quantity)
    few = found.kind == "number" and found.values.nunique() <= _MOST_NUMERIC_GROUPS and not quantity
    if found.kind == "flag" or (few and found.strays.str.match(r"\w").any()):
        return Typed("groups", as_text(series))
    return found


def as_column(series: pd.Series, *, prefer_scale: bool = False) -> Column:
    """Text, categories and a handful of whole numbers are groups. Other numbers, and times, are a scale."""
    name, found = str(series.name), _typed(series, quantity=prefer_scale)
    doubts = look_alike_levels(found.values)[:1] if found.kind == "groups" else likely_codes(found)
    if found.ambiguity:
        doubts = [f"{found.ambiguity}. Until then they are taken as groups."]
    elif len(found.strays):
        doubts.append(
            f"holds {found.kind}s, and {len(found.strays):,} cells that are none: "
            f"{examples(found.strays.unique())}. Those are taken as missing."
        )
    for doubt in doubts:
        _warn(f"The metadata's column {name!r} {doubt}")
    if found.kind == "date":
        dates = found.values.dt
        years = (
            dates.year
            + (dates.dayofyear - 1 + (found.values - dates.normalize()) / pd.Timedelta(days=1)) / 366
        )
        return Column(name, years.to_numpy(dtype=float, na_value=np.nan), None)
    text = found.values
    if found.kind != "groups":
        numbers = found.numbers()
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        distinct = pd.unique(numbers[~np.isnan(numbers)])
        if (
            prefer_scale
            or found.kind == "duration"
            or len(distinct) > _MOST_NUMERIC_GROUPS
            or (distinct % 1).any()
        ):
            return Column(name, numbers, None)
        text = pd.Series(numbers).map({number: f"{number:.0f}" for number in distinct})
    if series.dtype == "category" and len(series.cat.categories) <= len(PALETTE):
        stated = pd.Index(dict.fromkeys(filter(None, map(spelled, series.cat.categories))), dtype=object)
        known = stated.get_indexer(text)
        return Column(name, np.where(known < 0, np.nan, known), list(stated))
    codes, levels = pd.factorize(text, sort=True)
    order = np.argsort(-np.bincount(codes[codes >= 0], minlength=len(levels)), kind="stable")
    if len(levels) <= len(PALETTE):  # by name; else the commonest get the colours
        order = np.sort(order)
    places = np.append(np.argsort(order).astype(float), np.nan)  # the code of an unknown value is -1
    return Column(name, places[codes], list(levels[order]))


def warn_of_untested(columns: list[Column]) -> None:
    """Says why no component could be tested against these columns."""
    reasons: dict[str, list[str]] = {}
    for column in columns:
        known = column.values[np.isfinite(column.values)]
        distinct = len(np.unique(known))
        reason = "too few values"
        if distinct == 1:
            reason = "one value throughout"
        elif column.levels is not None and 2 * distinct > len(known) > 4:
            reason = "text that differs for most samples, and is not plain numbers or dates"
        reasons.setdefault(reason, []).append(column.name)
    if reasons:
        listed = "; ".join(f"{examples(names, 30)} ({reason})" for reason, names in reasons.items())
        _warn(f"Some columns of the metadata are not tested: {listed}.")
