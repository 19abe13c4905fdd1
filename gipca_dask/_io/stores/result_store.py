"""A lazy result's Zarr store: labels first, then chunks from any process, and the root last."""

import re
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from gipca_dask._errors import InputError
from gipca_dask._io.stores import source_store
from gipca_dask._io.stores.model_store import consolidating, storable, write_all_but_root
from gipca_dask._io.stores.outputs import MARKER, StoreDraft
from gipca_dask._io.stores.target import DRAFT

Position = tuple[int, ...]


def in_even_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset ready to store. Each block of a lazy array becomes one chunk, so no two writers meet."""
    for name in dataset.variables:
        if not isinstance(name, str) or not re.fullmatch(r"(?!__|\.|zarr\.json$)[^/\\]+", name):
            raise InputError(f"{name!r} cannot name an array in a Zarr store. Rename it.")
    dataset = storable(dataset.assign_coords(dataset.coords.to_dataset().compute().coords))
    for name, variable in dataset.data_vars.items():
        if variable.size and variable.ndim and variable.dtype.kind in "biuf":
            lazy = variable.data if variable.chunks else da.from_array(variable.data)
            even = variable.copy(data=lazy.rechunk(lazy.chunksize))
            even.encoding = {"compressors": (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),)}
            dataset[name] = even
        else:
            dataset[name] = variable.compute()
    return dataset


class ResultStore:
    def __init__(self, draft: StoreDraft, dataset: xr.Dataset, digest: str) -> None:
        self._draft = draft
        markers: dict[str, Any] = {MARKER: {"kind": "result", "complete": True, "digest": digest}}
        if _is_source(dataset):
            markers[source_store.MARKER] = {"version": source_store.VERSION, "complete": True}
        files: dict[str, Any] = {}
        with consolidating():
            dataset.assign_attrs(markers).to_zarr(
                MemoryStore(files), mode="w", zarr_format=3, compute=False, write_empty_chunks=True
            )
        self._root = write_all_but_root(files, draft.folder)
        lazy = [str(name) for name, variable in dataset.data_vars.items() if variable.chunks]
        self.arrays = {name: draft.array(name) for name in lazy}

    def written(self, name: str) -> set[Position]:
        keys = (self._draft.folder / name / "c").files()
        return {tuple(map(int, key.split("/"))) for key in keys if not key.endswith(DRAFT)}

    def publish(self) -> None:
        for name, array in self.arrays.items():
            if len(self.written(name)) != array.nchunks:
                raise InputError(
                    f"Chunks that the workers wrote to {self._draft.folder.name} are not there. "
                    "Choose a folder or an object store that this process and all the workers share."
                )
            chunks = self._draft.folder / name / "c"
            for key in chunks.files():
                if key.endswith(DRAFT):  # a killed writer's
                    (chunks / key).remove()
        self._draft.publish(self._root)


def _is_source(dataset: xr.Dataset) -> bool:
    return (
        list(dataset.data_vars) == ["values"]
        and dataset["values"].dims == ("sample", "feature")
        and dataset["values"].size > 0
        and all(labels.ndim == 1 and labels.dtype.kind in "ifOT" for labels in dataset.coords.values())
    )


def write_chunk(array: zarr.Array, position: Position, values: np.ndarray) -> None:
    array.blocks[position] = values


def chunk_equals(array: zarr.Array, position: Position, values: np.ndarray) -> bool:
    """Whether a stored chunk holds these values, but for another processor's rounding."""
    return bool(np.allclose(np.asarray(array.blocks[position]), values, rtol=1e-6, equal_nan=True))
