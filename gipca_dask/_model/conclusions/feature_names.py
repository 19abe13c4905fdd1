"""The names that gene sets, or readers, know a model's features by."""

import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.stored_batches import batch_nodes
from gipca_dask._sources.tables.labels import likely_mismatch, plain_name, warn_of_near_misses
from gipca_dask._sources.tables.name_tables import GAPS, NameTable, count_known, read_name_table

FeatureNames: TypeAlias = Mapping[Any, Any] | pd.Series | pd.DataFrame | str | PathLike[str] | NameTable
Names: TypeAlias = dict[str, list[str]]  # by the plain name of a feature's id
PARTLY_MEASURED = "† measured in only some batches"


def check_feature_names(given: FeatureNames | None, storage_options: StorageOptions) -> NameTable | None:
    """As much of the reading as needs no model."""
    with about("feature names"):
        table = None if given is None else read_name_table(given, storage_options)
        if table is not None and table.rows and max(map(len, table.rows)) < 2:
            raise InputError("the table needs two columns: the ids, and their names")
    return table if table is not None and table.rows else None


def read_feature_names(
    given: FeatureNames | None, model: Decomposition, storage_options: StorageOptions
) -> Names:
    """The ids come first, and the names in the next column that differs. An id may have several rows."""
    if (table := check_feature_names(given, storage_options)) is None:
        return {}
    features = [str(feature) for name in model.sources for feature in model[name].indexes["feature"]]
    known = set(map(plain_name, features))
    ids, *others = table.columns(known, 2) or [[]]
    keys = list(map(plain_name, ids))
    if not known.intersection(keys):
        turned = any(count_known(column, known) for column in others)
        reason = (
            "Put the ids in the first column" if turned else likely_mismatch(*map(pd.Index, (features, ids)))
        )
        warnings.warn(
            f"feature_names= names none of the features, and has no effect: it maps {examples(ids)}, and "
            f"the model has {examples(features)}. {reason}".rstrip(),
            GipcaWarning,
            stacklevel=3,
        )
    else:
        warn_of_near_misses(keys, known, "the features' ids and those in feature_names")
    differing = (
        cells for cells in others if list(map(plain_name, cells[1:])) != keys[1:] or len(others) == 1
    )
    names: Names = {}
    for key, cell in zip(keys, next(differing, []), strict=False):
        for name in map(str.strip, cell.split("///")):  # as in the annotation of microarrays
            if key in known and name not in GAPS and name not in names.get(key, ()):
                names.setdefault(key, []).append(name)
    return names


def names_of(features: Iterable[object], names: Names) -> list[list[str]]:
    """A feature without a name keeps its id."""
    return [names.get(plain_name(feature)) or [str(feature)] for feature in features]


def partly_measured(model: Decomposition, source: str) -> np.ndarray:
    """Which features some of the fit's batches lack, so that their weights rest on the others."""
    if (batches := batch_nodes(model._nodes).get(source)) is None:
        return np.zeros(model[source].sizes["feature"], bool)
    return np.asarray(~batches["measured"].values.all(axis=0))


def shown_features(model: Decomposition, source: str, places: np.ndarray, names: Names) -> list[str]:
    """For figures and the report. `PARTLY_MEASURED` explains the dagger."""
    labels = renamed(model[source].indexes["feature"][places].astype(str), names)
    marks = np.where(partly_measured(model, source)[places], " †", "")
    return [f"{label}{mark}" for label, mark in zip(labels, marks, strict=True)]


def renamed(features: Iterable[object], names: Names) -> list[str]:
    return ["/".join(own) for own in names_of(features, names)]
