"""A Dask array as a matrix: each task computes only the blocks under its own tile."""

import copy
import logging
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.core import flatten, get_dependencies
from dask.optimization import cull
from dask.task_spec import DataNode
from distributed import Future, futures_of, get_worker, worker_client
from scipy import sparse

from gipca_dask._dask_internals import needs_the_scheduler
from gipca_dask._errors import InputError
from gipca_dask._io.clients import current_client, without_a_slot
from gipca_dask._io.matrices.arrays import matrix_shape, plain, plain_dtype, with_room_for_nan
from gipca_dask._io.matrices.matrix import Matrix, Values, dense
from gipca_dask._io.matrices.views import bounds
from gipca_dask._waiting import Wait

log = logging.getLogger("gipca_dask")

_REPEATED_TASKS_PER_BLOCK = 16


class OutsideTaskThread(Exception):
    """On a worker, only a task's own thread can fetch persisted blocks: it must give up its slot to wait."""


class DaskMatrix(Matrix):
    def __init__(self, array: da.Array) -> None:
        if np.isnan(array.shape).any():
            raise InputError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
        self.shape = matrix_shape(array.shape)
        masked = isinstance(meta_from_array(array), np.ma.MaskedArray)
        self.dtype = with_room_for_nan(array.dtype) if masked else plain_dtype(array.dtype)
        array = _in_separable_blocks(array[:, None] if array.ndim == 1 else array)
        self.chunks = (max(1, *array.chunks[0]), max(1, *array.chunks[1]))
        self.name = array.name
        # Where each block starts and ends. A window shifts these, so they may be negative.
        self.edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]
        graph = dict(array.__dask_graph__())  # dask.optimize would drop the futures
        self.futures = {key: task for key, task in graph.items() if isinstance(task, Future)}
        graph.update({key: DataNode(key, None) for key in self.futures})
        self.graph = graph
        # A task that waited for a block still being persisted could starve the tasks that make it.
        if pending := [future for future in self.futures.values() if not future.done()]:
            with without_a_slot():
                Wait("the blocks of a persisted Dask array").call(partial(_finish, pending))

    def _blocks(self, axis: int, span: slice) -> list[tuple[int, slice]]:
        """Each block that a span touches, and the part of that block."""
        start, stop = bounds(span, self.shape[axis])
        edges = self.edges[axis]
        touched = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > np.maximum(start, edges[:-1])))
        return [(int(i), slice(max(0, start - edges[i]), stop - edges[i])) for i in touched]

    def _keys(self, rows: slice, columns: slice) -> list[Any]:
        across = self._blocks(1, columns)
        return [(self.name, i, j) for i, _ in self._blocks(0, rows) for j, _ in across]

    def window(self, rows: slice, columns: slice) -> "DaskMatrix":
        part = copy.copy(self)
        (top, bottom), (left, right) = bounds(rows, self.shape[0]), bounds(columns, self.shape[1])
        part.shape = (bottom - top, right - left)
        part.edges = [self.edges[0] - top, self.edges[1] - left]
        part.graph, _ = cull(self.graph, self._keys(rows, columns))
        part.futures = {key: self.futures[key] for key in part.graph if key in self.futures}
        return part

    def read(self, rows: slice, columns: slice) -> Values:
        part = self.window(rows, columns)
        if 0 in part.shape:
            return np.empty(part.shape, self.dtype)
        keys = self._keys(rows, columns)
        persisted = {key: DataNode(key, block) for key, block in _gather(part.futures).items()}
        blocks = dict(zip(keys, dask.get({**part.graph, **persisted}, keys), strict=True))
        grid = [
            [_as_values(blocks[self.name, i, j])[down, across] for j, across in self._blocks(1, columns)]
            for i, down in self._blocks(0, rows)
        ]
        if len(keys) == 1:
            tile = grid[0][0]
        elif all(sparse.issparse(block) for row in grid for block in row):
            tile = sparse.block_array(grid, format="csr")
        else:
            tile = np.block([[dense(block) for block in row] for row in grid])
        # Dask may misstate its type: never cast a NaN or a fraction to an integer on its word.
        return tile.astype(self.dtype, copy=False) if np.can_cast(tile.dtype, self.dtype) else tile


def _finish(futures: list[Future]) -> None:
    for future in futures:
        future.exception()  # reading the block raises it


def _in_separable_blocks(array: da.Array) -> da.Array:
    """The array itself, or persisted on the cluster if its blocks cannot well be computed one by one."""
    graph, blocks = dict(array.__dask_graph__()), list(flatten(array.__dask_keys__()))
    client = next((future.client for future in futures_of(array)), None) or current_client(None)
    shuffled = needs_the_scheduler(graph.values())
    if client is None and shuffled:
        raise InputError(
            "the Dask array is rechunked or shuffled between workers, which needs a current Dask client. "
            "Call client.persist on it first"
        )
    if client is None or not (shuffled or _repeats_much(graph, blocks)):
        return array
    log.info("the blocks of a Dask array depend on each other, so it is persisted on the cluster")
    return client.persist(array)


def _repeats_much(graph: dict[Any, Any], blocks: list[Any]) -> bool:
    """Whether each block needs much of the others' work, as after a rechunk or in `x - x.mean(0)`."""
    allowance = len(graph) + _REPEATED_TASKS_PER_BLOCK * len(blocks)
    for block in blocks:
        seen, to_visit = {block}, [block]
        while to_visit:
            task: Any = graph.get(to_visit.pop())
            needed = set() if isinstance(task, Future) else get_dependencies(graph, task=task) - seen
            seen |= needed
            to_visit += needed
        allowance -= len(seen)
        if allowance < 0:
            return True
    return False


def _as_values(block: Any) -> Values:
    if isinstance(block, np.ndarray):
        return plain(block)
    return sparse.csr_array(block if sparse.issparse(block) else block.to_scipy_sparse())


def _gather(futures: dict[Any, Future]) -> dict[Any, Any]:
    if all(future.client is not None for future in futures.values()):
        return {key: future.result() for key, future in futures.items()}
    # These futures were pickled into a task, and have lost their client.
    try:
        held = get_worker().data
    except ValueError:
        raise OutsideTaskThread from None
    with suppress(KeyError):
        return {key: held[future.key] for key, future in futures.items()}
    with worker_client() as client:
        bound: list[Future] = [Future(future.key, client) for future in futures.values()]
        # Ahead of the pass's other tasks, or they would all start and wait here too.
        return dict(zip(futures, client.submit(list, bound, pure=False, priority=1).result(), strict=True))
