"""A fitted model as one Zarr store."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Location, StorageOptions, reading
from gipca_dask._io.stores.outputs import MARKER, ROOT, StoreDraft, is_unfinished
from gipca_dask._io.stores.target import Target
from gipca_dask._version import __version__

FORMAT_VERSION = 3
_TIME_ZONE = "gipca_time_zone"


def write_model(
    tree: xr.DataTree,
    location: Location,
    *,
    version: int = FORMAT_VERSION,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    nodes = {node.path: storable(node.to_dataset(inherit=False)) for node in tree.subtree}
    nodes["/"].attrs[MARKER] = {"kind": "model", "format_version": version, "complete": True}
    files: dict[str, Any] = {}
    with consolidating():
        xr.DataTree.from_dict(nodes).to_zarr(
            MemoryStore(files), mode="w", zarr_format=3, consolidated=True, write_empty_chunks=True
        )
    draft = StoreDraft(location, overwrite=overwrite, storage_options=storage_options)
    draft.publish(write_all_but_root(files, draft.folder))


def read_model(location: Location, *, storage_options: StorageOptions = None) -> xr.DataTree:
    target = Target.at(location, storage_options)
    with reading(target.place, "a model, so it may be damaged"):
        _check_marker(target)
        store = target.place.store()
        _check_chunks(zarr.open_group(store, mode="r"))
        with xr.open_datatree(store, engine="zarr", chunks=None, decode_timedelta=False) as stored:  # type: ignore[arg-type]
            nodes = {node.path: _restored(node.to_dataset(inherit=False).load()) for node in stored.subtree}
    del nodes["/"].attrs[MARKER]
    return xr.DataTree.from_dict(nodes)


def _check_marker(target: Target) -> None:
    marker = (target / ROOT).read_json().get("attributes", {}).get(MARKER)
    if not isinstance(marker, dict) or marker.get("kind") != "model":
        if is_unfinished(target):
            raise InputError(
                f"{target.name} is incomplete: its writing was cut short. Run that command again."
            )
        if not target.exists():
            raise InputError(f"There is no model at {target.name}: it does not exist.")
        raise InputError(f"{target.name} is not a model saved by gipca-dask, or its {ROOT} is damaged.")
    if marker.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The model {target.name} has format version {marker.get('format_version')}, and gipca-dask "
            f"{__version__} reads versions up to {FORMAT_VERSION}. Upgrade gipca-dask."
        )
    if not marker.get("complete"):
        raise InputError(f"{target.name} is incomplete: its writing was cut short. Run that command again.")


def _check_chunks(group: zarr.Group) -> None:
    # An absent chunk would read as the fill value.
    for name, member in group.members(max_depth=None):
        if isinstance(member, zarr.Array) and member.size and member.nchunks_initialized < member.nchunks:
            raise ValueError(f"a chunk of {name} is missing")


@contextmanager
def consolidating() -> Iterator[None]:
    """Silence Zarr's note on consolidated metadata, without which xarray warns on every read."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        yield


def write_all_but_root(files: dict[str, Any], target: Target) -> bytes:
    """Copy a memory store's files to `target`, and return the root's metadata."""
    root = files.pop(ROOT).to_bytes()
    if target.is_local:
        for key, buffer in files.items():
            (target / key).write(buffer.to_bytes())
    else:  # all at once, or each small file would wait for a round trip
        target.fs.pipe({(target / key).path: buffer.to_bytes() for key, buffer in files.items()})
    return root


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The same dataset in types that every Zarr reader knows, each chunk with a checksum."""
    variables = {name: _storable_variable(variable) for name, variable in dataset.variables.items()}
    coordinates = xr.Coordinates({name: variables[name] for name in dataset.coords}, indexes={})
    return xr.Dataset({name: variables[name] for name in dataset.data_vars}, coordinates, dict(dataset.attrs))


def _storable_variable(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.data, dict(variable.attrs)
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        attrs[_TIME_ZONE] = str(variable.dtype.tz)
        values = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
    elif not isinstance(variable.dtype, np.dtype) or variable.dtype.kind in "OSUT":
        values = _plain_labels(np.asarray(variable.values))
    return xr.Variable(variable.dims, values, attrs, encoding={"compressors": (ZstdCodec(checksum=True),)})


def _plain_labels(labels: np.ndarray) -> np.ndarray:
    inferred = pd.Series(labels.ravel().tolist(), dtype=object).infer_objects()
    if isinstance(inferred.dtype, np.dtype) and inferred.dtype.kind in "biufM":
        return inferred.to_numpy().reshape(labels.shape)
    text = [label.decode() if isinstance(label, bytes) else str(label) for label in labels.ravel().tolist()]
    return np.array(text, dtype=np.dtypes.StringDType()).reshape(labels.shape)


def _restored(dataset: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, variable in dataset.variables.items():
        values: Any = variable.values
        attrs = dict(variable.attrs)
        if values.dtype.kind == "T":
            values = values.astype(object)
        elif _TIME_ZONE in attrs:
            values = pd.DatetimeIndex(values, tz="UTC").tz_convert(attrs.pop(_TIME_ZONE))
        variables[name] = xr.Variable(variable.dims, values, attrs)
    return xr.Dataset(
        {name: variables[name] for name in dataset.data_vars},
        {name: variables[name] for name in dataset.coords},
        dict(dataset.attrs),
    )
