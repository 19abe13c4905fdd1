"""The doubts that the report shows beside a component's name."""

from os import PathLike
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError, about
from gipca_dask._model.components import Component, components_of
from gipca_dask._model.model import Model
from gipca_dask._sources.tables.sample_table import read_sample_table

Stability: TypeAlias = xr.DataArray | pd.Series | str | PathLike[str]

_LEAST_STABLE = 0.7  # below this, a refit recovers less than half of a component's variance
MEANINGS = {
    "marginal": "The sources share it beyond chance only narrowly, or it was asked for by a given rank. "
    "Another cohort may not have it.",
    "unstable": "Fits to half of the samples do not find it again: their closest component correlates with "
    f"it by less than {_LEAST_STABLE}.",
}


def component_marks(model: Model, stability: pd.Series | None) -> dict[Component, list[str]]:
    """Each mark is a key of `MEANINGS`."""
    marks: dict[Component, list[str]] = {one: [] for one in components_of(model)}
    for one, own in marks.items():
        if one.owner is None and model.firm is not None and not model.firm.sel(component=one.key):
            own.append("marginal")
        if stability is not None and stability[one.key] < _LEAST_STABLE:
            own.append("unstable")
    return marks


def read_stability(stability: Stability, model: Model, storage_options: Any) -> pd.Series:
    with about("stability"):
        given = stability.to_series() if isinstance(stability, xr.DataArray) else stability
        names = pd.Index([one.key for one in components_of(model)], dtype=object)
        table = read_sample_table(given, samples=names, storage_options=storage_options).reindex(names)
        values = pd.to_numeric(table.iloc[:, 0], errors="coerce") if table.shape[1] == 1 else None
        if values is None or not values.between(0, 1 + 1e-6).all():
            raise InputError(
                "give what this model's stability() returns: a value from 0 to 1 for each component."
            )
    return values
