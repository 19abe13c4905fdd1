"""What a model remembers of how its sources were read, so that it reads their like in the same way."""

from typing import Any

import numpy as np
import xarray as xr

from gipca_dask._io.matrices.labelled import VARIANT_COLUMNS, text_labels
from gipca_dask._io.read_options import RULES
from gipca_dask._sources.opening.opened import OpenedSource

# They say what the values mean, wherever the values come from. The other options pick a part of a file.
_INHERITED = ("layouts", "zero_samples", "censored")


def reading_of(
    node: xr.Dataset, source: OpenedSource, positions: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Variables for a source's node, and an account. New samples leave the fit's options and variants."""
    fitted = "feature" in node.coords  # only a finished model's node has its labels
    account = {
        "options": fitted_options(node) if fitted else source.reading.options,
        "rules": RULES,
        "left_out": list(source.reading.left_out),
        "by_position": source.samples is None and source.data.shape[0] > 0,
    }
    variables = {}
    if source.variants is not None and not fitted:
        for name in VARIANT_COLUMNS:
            kind = np.int64 if name == "position" else object
            variables[name] = ("feature", source.variants[name].to_numpy(kind))
    ids = source.reading.given_ids
    for name, texts in (("given_id", None if ids is None else text_labels(ids)), ("part", source.parts)):
        if texts is not None:
            variables[name] = ("sample", np.full(node.sizes["sample"], "", object))
            variables[name][1][positions] = texts
    return variables, account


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
