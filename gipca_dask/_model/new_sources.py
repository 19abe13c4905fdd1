"""Opening the sources of new samples as a model's own were opened."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError, about
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._io.readers.formats import Input
from gipca_dask._model.categories import read_columns
from gipca_dask._model.detection_limits import read_limits
from gipca_dask._model.prediction.filler import as_source
from gipca_dask._model.prediction.variants import match_features
from gipca_dask._model.reading import fitted_options
from gipca_dask._sources.opening.categorical import open_categorical
from gipca_dask._sources.opening.collections import is_collection
from gipca_dask._sources.opening.open_source import open_source
from gipca_dask._sources.opening.opened import OpenedSource, take_features
from gipca_dask._sources.source import CATEGORICAL, Source
from gipca_dask._sources.tables.labels import match_labels, near_misses

if TYPE_CHECKING:
    from distributed import Client

_PICKING = ("modality", "feature_type", "variable")
_WANTED = "give a dict or a MuData with at least one of the sources "


def by_name(sources: Any, fitted: Mapping[str, xr.Dataset]) -> Mapping[str, Any]:
    if is_collection(sources):
        return parts_for(fitted, sources)
    if not isinstance(sources, Mapping) or not sources:
        raise InputError(_WANTED + examples(fitted, 10))
    return sources


def parts_for(fitted: Mapping[str, xr.Dataset], data: Any, **options: Any) -> dict[str, Source]:
    """The parts of a MuData or another collection that the model has, each from the layer that was fitted."""
    parts = Input.of(data, options.get("format"), options.get("storage_options")).parts()
    sources = {}
    for name, node in fitted.items():
        known = fitted_options(node)
        picks = {key: known[key] for key in _PICKING if key in known}
        same = [part for part in parts.values() if picks and picks.items() <= part.items()]
        if (part := same[0] if same else parts.get(name)) is not None:
            own = {key: value for key, value in part.items() if key not in ("family", "offset")}
            # An AnnData's options serve a MuData too, but those of another kind of data do not.
            alike = same or ("modality" in own and not picks)
            sources[name] = Source(data, **(known if alike else {}) | own | options)
    if not sources:
        raise InputError(f"{_WANTED}{examples(fitted, 10)}. These data hold {examples(parts, 10) or 'one'}")
    return sources


def open_new(
    name: str, data: Any, fitted: xr.Dataset, client: "Client | None"
) -> tuple[OpenedSource, np.ndarray]:
    """The source with the model's features only, in its own order; and their places in the model."""
    source = as_source(data, fitted).replace(
        top_features=None, select_by=None, keep_features=None, keep_var=None
    )
    features = as_labels(fitted.indexes["feature"])
    if source.family == CATEGORICAL:
        with about(f"source {name!r}"):
            return open_categorical(name, source, read_columns(fitted)), np.arange(len(features))
    if isinstance(source.data, pd.Series) and _name_features(as_labels(source.data.index), None, features):
        source = source.replace(data=source.data.to_frame().T, features_in_rows=None)  # a row of a DataFrame
    opened = open_source(name, source, client)
    with about(f"source {name!r}"):
        if _name_features(opened.samples, opened.features, features):
            raise InputError(
                f"it is transposed: its rows are the model's features. Give it as Source(data, "
                f"features_in_rows={not source.options.features_in_rows})"
            )
        if (opened.offset is not None or opened.library_size) != ("offset" in fitted.attrs):
            needed = "with" if "offset" in fitted.attrs else "without"
            raise InputError(f"the model was fitted {needed} an offset, and new samples must be given alike")
        opened, stored = match_features(opened, fitted)
    reading = opened.reading
    if (absent := features[stored < 0]).size:
        more = " Library sizes then count the others only." if opened.library_size else ""
        misses = "" if opened.features is None else near_misses(opened.features, features, stored)
        more += f" Of their names, {misses}." if misses else ""
        reading = reading.noting(
            caution=f"lacks {len(absent):,} of the model's features: {examples(absent)}. They are taken as "
            f"missing.{more}"
        )
    if others := opened.data.shape[1] - len(features) + len(absent):
        reading = reading.noting(left_out=f"{others:,} features that the model does not have")
    columns = np.argsort(stored)[len(absent) :]
    taken = take_features(opened, stored[columns])
    if limits := read_limits(fitted):
        taken = replace(taken, censored=limits.of_columns(columns))
    return replace(taken, features=features[columns], variants=None, reading=reading), columns


def _name_features(rows: pd.Index | None, columns: pd.Index | None, features: pd.Index) -> bool:
    """Whether the rows, and not the columns, are named like the model's features. Numbers meet by chance."""
    if rows is None or features.dtype != object or len(features) < 2:
        return False
    if columns is not None and (match_labels(columns, features) >= 0).any():
        return False
    return bool(2 * (match_labels(rows, features) >= 0).sum() > min(len(rows), len(features)))
