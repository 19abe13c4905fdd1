"""What a model remembers of how its sources were read, so that it reads their like in the same way."""

from typing import Any

import numpy as np
import xarray as xr

from gipca_dask._io.matrices.labelled import VARIANT_COLUMNS, text_labels
from gipca_dask._io.read_options import RULES
from gipca_dask._sources.opening.opened import OpenedSource

# They say what the values mean, wherever the values come from. The other options pick a part of a file.
_INHERITED = ("layouts", "zero_samples", "censored")


def with_reading(node: xr.Dataset, source: OpenedSource, positions: np.ndarray) -> xr.Dataset:
    """A source's node, with an account of what was read. New samples leave the fit's options and variants."""
    fitted = "feature" in node.coords  # only a finished model's node has its labels
    account = {
        "options": fitted_options(node) if fitted else source.reading.options,
        "rules": RULES,
        "left_out": list(source.reading.left_out),
        "by_position": source.samples is None and source.data.shape[0] > 0,
    }
    if source.variants is not None and not fitted:
        columns = {name: source.variants[name] for name in VARIANT_COLUMNS}
        node = node.assign(
            {
                name: ("feature", column.to_numpy(np.int64 if name == "position" else object))
                for name, column in columns.items()
            }
        )
    if source.reading.given_ids is not None:
        ids = np.full(node.sizes["sample"], "", object)
        ids[positions] = text_labels(source.reading.given_ids)
        node = node.assign(given_id=("sample", ids))
    if source.parts is not None:
        parts = np.full(node.sizes["sample"], "", object)
        parts[positions] = source.parts
        node = node.assign(part=("sample", parts))
    return node.assign_attrs(reading=account)


def fitted_options(node: xr.Dataset) -> dict[str, Any]:
    """A model of format 1 has no account, and knew no layouts."""
    return _as_then(node, node.attrs["reading"]["options"]) if "reading" in node.attrs else {"layouts": False}


def saved_keywords(node: xr.Dataset, recipe: dict[str, Any]) -> dict[str, Any]:
    """Those of a `Source` that reads the model's files as they were read for it."""
    return _as_then(node, inherited_options(node) | recipe)


def _as_then(node: xr.Dataset, options: dict[str, Any]) -> dict[str, Any]:
    """Models of format 2 did not record its rules."""
    unrecorded = "rules" not in node.attrs.get("reading", {}) and options.get("layouts") is not False
    return options | ({"layouts": 2} if unrecorded else {})


def inherited_options(node: xr.Dataset) -> dict[str, Any]:
    return {name: value for name, value in fitted_options(node).items() if name in _INHERITED}
