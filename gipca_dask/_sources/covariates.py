"""Sample covariates as centred numeric columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._sources.labels import likely_mismatch, match_labels
from gipca_dask._sources.sample_table import read_sample_table

_MOST_COLUMNS = 500


@dataclass(frozen=True)
class Covariates:
    """`coding` has one entry per covariate: its name, its levels if it has any, and its columns' centres."""

    coding: list[dict[str, Any]]
    values: np.ndarray

    @property
    def fixed(self) -> np.ndarray:
        return np.hstack([np.ones((len(self.values), 1)), self.values])

    @property
    def names(self) -> list[str]:
        return [
            name
            for entry in self.coding
            for name in (
                [f"{entry['name']}={level}" for level in entry["levels"][1:]]
                if "levels" in entry
                else [entry["name"]]
            )
        ]


def code_covariates(
    table: Any,
    samples: pd.Index,
    storage_options: StorageOptions = None,
    coding: list[dict[str, Any]] | None = None,
) -> Covariates:
    """With a model's `coding`, new samples are coded as its own were."""
    if table is None:
        if coding:
            raise InputError(
                "the model has covariates, so new samples need them too: "
                f"{examples(e['name'] for e in coding)}"
            )
        return Covariates([], np.zeros((len(samples), 0)))
    if coding == []:
        raise InputError("the model was fitted without covariates, so it cannot use any")
    with about("covariates"):
        frame = _for_samples(read_sample_table(table, storage_options=storage_options), samples)
        if not frame.columns.is_unique:
            raise InputError(
                f"column names are repeated: {examples(frame.columns[frame.columns.duplicated()])}"
            )
        entries = coding or [_new_entry(name, frame[name]) for name in frame]
        columns = [_columns(entry, frame) for entry in entries]
        entries = [
            {"centres": part.mean(axis=0).tolist(), **entry}
            for entry, part in zip(entries, columns, strict=True)
        ]
        centred = [part - entry["centres"] for entry, part in zip(entries, columns, strict=True)]
        return Covariates(entries, np.hstack([np.zeros((len(samples), 0)), *centred]))


def _for_samples(frame: pd.DataFrame, samples: pd.Index) -> pd.DataFrame:
    rows = match_labels(frame.index, samples)
    numbered = [index.equals(pd.RangeIndex(len(samples))) for index in (frame.index, samples)]
    if (rows < 0).all() and len(frame) == len(samples) and any(numbered):
        rows = np.arange(len(samples))
    if (absent := samples[rows < 0]).size:
        reason = likely_mismatch(samples, frame.index) or f"The table has {examples(frame.index)}"
        raise InputError(
            f"{len(absent):,} of the {len(samples):,} samples are absent: {examples(absent)}. {reason}"
        )
    return frame.iloc[rows].set_axis(samples)


def _new_entry(name: str, column: pd.Series) -> dict[str, Any]:
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "Mm":
        return {"name": name}
    levels = sorted(set(_as_text(column.dropna())))
    if len(levels) > min(_MOST_COLUMNS, max(2, 0.75 * len(column))):
        words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
        cause = (
            f"It is not numeric because of {examples(np.array(levels)[words])}"
            if words.mean() < 0.5
            else "Is it an id?"
        )
        raise InputError(
            f"{name!r} has {len(levels):,} levels for {len(column):,} samples, which is too many. {cause}"
        )
    return {"name": name, "levels": levels}


def _as_text(column: pd.Series) -> np.ndarray:
    return np.array([str(value) for value in column], dtype=object)


def _columns(entry: dict[str, Any], frame: pd.DataFrame) -> np.ndarray:
    name = entry["name"]
    if name not in frame:
        raise InputError(
            f"the model needs the column {name!r}, and the table has {examples(frame.columns, 10)}"
        )
    column = frame[name]
    if (absent := column.index[column.isna()]).size:
        raise InputError(
            f"{name!r} is missing for {len(absent):,} samples: {examples(absent)}. Fill it in, or drop them"
        )
    if "levels" in entry:
        codes = pd.Index(entry["levels"], dtype=object).get_indexer(_as_text(column))
        if (codes < 0).any():
            new = _as_text(column)[codes < 0]
            raise InputError(
                f"{name!r} has levels that the model has not seen: {examples(dict.fromkeys(new))}"
            )
        return (codes[:, None] == np.arange(1, len(entry["levels"]))).astype(float)
    if column.dtype.kind in "Mm":
        origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        column = (column - origin) / pd.Timedelta(days=1)
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if (wrong := column.index[~np.isfinite(values)]).size:
        raise InputError(f"{name!r} is not a finite number for {examples(wrong)}")
    return values[:, None]
