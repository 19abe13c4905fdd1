"""Zarr arrays of formats 2 and 3, alone or inside the groups that xarray writes."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from gipca_dask._errors import GipcaWarning, InputError, RefusedError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import ChunkedMatrix, Coding, check_chunk_size
from gipca_dask._io.matrices.labelled import Labelled, as_labels
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.xarrays import Parts, parts_with, pick, with_dims, with_shared_dim
from gipca_dask._io.stores.outputs import is_unfinished
from gipca_dask._io.stores.source_store import MARKER, check_marker, read_source_store
from gipca_dask._io.stores.target import Target
from gipca_dask._io.web_stores import ZARR_METADATA


def is_zarr(place: Place) -> bool:
    return any((place / name).exists() for name in ZARR_METADATA)


def refuse_unfinished(place: Place) -> None:
    if is_unfinished(Target.at(place.url, place.storage_options)):
        raise InputError(f"{place} is incomplete: whatever was writing it has not finished, or was killed")


def open_zarr(place: Place) -> zarr.Array | zarr.Group:
    return zarr.open(store=place.store(), mode="r")


def _dims(array: zarr.Array) -> tuple[str, ...]:
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and None not in names else ()


def _coordinate(group: zarr.Group | None, dim: str, length: int) -> pd.Index | None:
    for name in (dim, f"{dim.removesuffix('s')}_id"):
        array = None if group is None else group.get(name)
        if isinstance(array, zarr.Array) and array.shape == (length,):
            check_chunk_size(array, f"the coordinate {name!r}")
            values = np.asarray(array[:])
            if " since " in str(array.attrs.get("units")):
                times = xr.Dataset({"times": ("label", values, dict(array.attrs))})
                values = xr.decode_cf(times)["times"].values
            return as_labels(values)
    return None


def _labelled(array: zarr.Array, groups: list[zarr.Group], where: object, options: ReadOptions) -> Labelled:
    """`groups` lie around the array, the nearest first. A DataTree inherits coordinates from them all."""
    for group in groups[:1]:
        if isinstance(marker := group.attrs.get(MARKER), Mapping):
            check_marker(where, marker)
    coding, dims, fill = Coding.of(array.attrs, options.rules), _dims(array), array.fill_value
    # xarray keeps _FillValue there. In packed data it can mean nothing else, and it applies before the scale.
    may_mark = bool(dims) and array.metadata.zarr_format == 2 and fill is not None and fill == fill
    if may_mark and coding.packed and options.recognises_layouts:
        coding = replace(coding, markers=(*coding.markers, float(fill)))
    elif may_mark and fill and options.missing is None:
        warnings.warn(
            f"{where} has the fill value {fill}, which is read as a value. "
            f"If it means missing, set missing={fill}",
            GipcaWarning,
            stacklevel=2,
        )
    labels = [
        next((found for group in groups if (found := _coordinate(group, dim, length)) is not None), None)
        for dim, length in zip(dims, array.shape, strict=False)
    ]
    return with_dims(coding.applied_to(ChunkedMatrix(array, where)), dims, labels, options)


def _groups_around(place: Place) -> list[zarr.Group]:
    groups: list[zarr.Group] = []
    while place.parent != place and place.parent.name:
        place = place.parent
        try:
            node = open_zarr(place) if is_zarr(place) else None
        except (PermissionError, RefusedError):  # a user may be granted one array and nothing above it
            break
        if not isinstance(node, zarr.Group):
            break
        groups.append(node)
    return groups


def read_zarr_object(array: zarr.Array, options: ReadOptions) -> Labelled:
    groups, path = [], array.path
    while path:
        path = path.rpartition("/")[0]
        try:
            groups.append(zarr.open_group(array.store, path=path, mode="r"))
        except zarr.errors.GroupNotFoundError:
            break
    return _labelled(array, groups, f"the Zarr array {array.name!r}", options)


def _matrices(group: zarr.Group, prefix: str = "") -> Iterator[tuple[str, zarr.Array | zarr.Group]]:
    """Every matrix and source store under a group, by its path."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Object at")  # other files may lie beside the arrays
        members = sorted(group.members(), key=lambda member: member[0])
    for name, node in members:
        if isinstance(node, zarr.Group) and MARKER not in node.attrs:
            yield from _matrices(node, f"{prefix}{name}/")
        elif isinstance(node, zarr.Group) or (node.ndim == 2 and node.dtype.kind in "biuf"):
            yield prefix + name, node


def read_zarr(place: Place, options: ReadOptions) -> Labelled:
    node = open_zarr(place)
    if isinstance(node, zarr.Array):
        if options.variable is not None:
            raise InputError(f"{place} is one array, so variable= does not apply")
        groups = _groups_around(place)
        if not groups:
            refuse_unfinished(place.parent)
        return _labelled(node, groups, place, options)
    matrices = dict(_matrices(node))
    path = pick(matrices, options.variable, place)
    chosen = matrices[path]
    if isinstance(chosen, zarr.Group):
        return read_source_store(place / path)
    all_dims = [_dims(other) for other in matrices.values() if isinstance(other, zarr.Array)]
    return _labelled(chosen, _groups_around(place / path), place / path, with_shared_dim(options, all_dims))


def zarr_parts(place: Place) -> Parts:
    node = open_zarr(place)
    if isinstance(node, zarr.Array):
        return {}
    return parts_with({path: found.attrs.get(MARKER, found.attrs) for path, found in _matrices(node)})
