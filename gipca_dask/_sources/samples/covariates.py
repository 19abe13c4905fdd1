"""Sample covariates as centred numeric columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.read_options import RULES
from gipca_dask._sources.samples.covariate_coding import coded_columns, doubts, earlier_entry, new_entry
from gipca_dask._sources.tables.sample_table import rows_for_samples


@dataclass(frozen=True)
class Covariates:
    """`coding` has one entry per covariate: its name, its levels if it has any, and its columns' centres."""

    coding: list[dict[str, Any]]
    values: np.ndarray
    cautions: tuple[str, ...] = ()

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
    *,
    rules: int = RULES,
) -> Covariates:
    """With a model's `coding`, new samples are coded as its own were. `rules` are as in `Study`."""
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
        frame, unpaired = rows_for_samples(table, samples, storage_options, complete=True, rules=rules)
        if not frame.columns.is_unique:
            raise InputError(
                f"column names are repeated: {examples(frame.columns[frame.columns.duplicated()])}"
            )
        entries = coding or [
            new_entry(name, frame[name]) if rules > 2 else earlier_entry(name, frame[name], rules)
            for name in frame
        ]
        columns = [coded_columns(entry, frame) for entry in entries]
        cautions = (
            [] if coding else [text for entry in entries for text in doubts(entry, frame[entry["name"]])]
        )
        cautions += [f"The covariates {text}" for text in unpaired]
        entries = [
            {"centres": part.mean(axis=0).tolist(), **entry}
            for entry, part in zip(entries, columns, strict=True)
        ]
        centred = [part - entry["centres"] for entry, part in zip(entries, columns, strict=True)]
        return Covariates(entries, np.hstack([np.zeros((len(samples), 0)), *centred]), tuple(cautions))
