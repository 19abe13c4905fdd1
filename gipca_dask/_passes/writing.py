"""Compute a lazy result on the workers, straight into Zarr, skipping the chunks that a killed run wrote."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.optimization import cull
from dask.task_spec import TaskRef
from distributed import Client

from gipca_dask._checkpoints.stopping import StopRequest
from gipca_dask._errors import Stopped
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.stores.outputs import StoreDraft
from gipca_dask._io.stores.result_store import (
    Position,
    ResultStore,
    chunk_equals,
    in_even_chunks,
    write_chunk,
)
from gipca_dask._passes.executor import Executor, Graph, open_executor
from gipca_dask._progress import Progress

logger = logging.getLogger("gipca_dask")

_BATCHES = 50  # between two of them progress is logged and the time limit may stop the work
_CHUNKS_PER_THREAD = 4  # in a batch, at least, so that few threads wait at its end

Chunk = tuple[Position, str]


def write_zarr(
    dataset: xr.Dataset,
    location: Location,
    *,
    overwrite: bool,
    client: Client | None,
    time_limit: float | None,
    storage_options: StorageOptions,
) -> None:
    stop = StopRequest(time_limit)
    dataset = in_even_chunks(dataset)
    digest = _digest(dataset)
    draft = StoreDraft(location, overwrite=overwrite, resume_key=digest, storage_options=storage_options)

    def poll() -> None:
        if reason := stop.reason:
            raise Stopped(f"{reason}. {draft.folder.name} is partly written: run the same again to resume.")

    with open_executor(client, poll) as executor:
        store = ResultStore(draft, dataset, digest)
        chunks = _Chunks(dataset, store, executor)
        done = chunks.written()
        # Dask's names do not follow the contents of the files that an array reads.
        if done and not all(chunks.apply(chunk_equals, sorted({done[0], done[len(done) // 2], done[-1]}))):
            draft.clear()
            store = ResultStore(draft, dataset, digest)
            chunks, done = _Chunks(dataset, store, executor), []
        if done:
            logger.info("Resuming %s: %d of %d chunks are there", draft.name, len(done), len(chunks.all))
        to_do = sorted(set(chunks.all) - set(done))
        size = max(math.ceil(len(to_do) / _BATCHES), _CHUNKS_PER_THREAD * executor.resources.threads)
        with Progress("chunks", len(to_do)) as progress:
            for start in range(0, len(to_do), size):
                chunks.apply(write_chunk, to_do[start : start + size])
                stop.made_progress = True
                count = len(done) + min(start + size, len(to_do))
                logger.info("Writing %s: %d of %d chunks", draft.name, count, len(chunks.all))
                progress.advance(steps=len(to_do[start : start + size]))
    store.publish()


def _digest(dataset: xr.Dataset) -> str:
    """The same in every process for the same computation, which Dask's names identify."""
    parts = [
        (name, v.dims, repr(v.attrs), (v.data.name, v.chunks) if v.chunks else repr(v.values.tolist()))
        for name, v in dataset.variables.items()
    ]
    return tokenize(repr(parts), repr(dataset.attrs))


class _Chunks:
    def __init__(self, dataset: xr.Dataset, store: ResultStore, executor: Executor) -> None:
        self._store = store
        self._executor = executor
        self._lazy = {name: dataset[name].data for name in store.arrays}
        self._tasks = dict(dataset.__dask_graph__() or {})
        self.all = [(at, name) for name, lazy in self._lazy.items() for at in np.ndindex(lazy.numblocks)]

    def written(self) -> list[Chunk]:
        return sorted((at, name) for name in self._lazy for at in self._store.written(name))

    def apply(self, function: Callable[..., Any], chunks: list[Chunk]) -> list[Any]:
        """Call `function(array, position, values)` for each chunk, where its values are computed."""
        keys = [(self._lazy[name].name, *at) for at, name in chunks]
        graph = Graph()
        graph.tasks.update(cull(self._tasks, keys)[0])
        outputs = [
            graph.add("write", function, self._store.arrays[name], at, TaskRef(key))
            for (at, name), key in zip(chunks, keys, strict=True)
        ]
        return self._executor.run(graph, outputs, tiny=False)
