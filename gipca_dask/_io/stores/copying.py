"""Copying any matrix, in bounded memory, to a source store or into another order."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
from scipy import sparse

from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix, Values, canonical, dense
from gipca_dask._io.matrices.narrowing import ValueRange
from gipca_dask._io.matrices.spool import RowSpool, spool_under
from gipca_dask._io.matrices.views import density_of, spans, tiles, with_columns
from gipca_dask._io.stores.source_store import SourceWriter, choose_chunks
from gipca_dask._progress import Progress

T = TypeVar("T")
_log = logging.getLogger("gipca_dask")
_THINNEST_CHUNK = 128
_DENSEST_SPARSE = 0.5
_MOST_SPARSE_GROWTH = 8  # of a chunk's entries


class OccasionalLog:
    """A log line now and then, and none for short work."""

    def __init__(self, task: str) -> None:
        self.task = task
        self._last = time.monotonic()

    def report(self, done: str) -> None:
        if time.monotonic() - self._last > 10:
            self._last = time.monotonic()
            _log.info("%s: %s", self.task, done)


def tracked(items: Sequence[T], task: str) -> Iterator[T]:
    """The items, with a bar for whoever watches and a line now and then for the log."""
    log = OccasionalLog(task)
    with Progress(task, len(items)) as bar:
        for done, item in enumerate(items):
            log.report(f"{done / len(items):.0%}")
            yield item
            bar.advance()


def write_source(source: Labelled, place: Place, *, overwrite: bool = False) -> None:
    values = source.values
    trials = source.trials if isinstance(source.trials, Matrix) else None
    density = density_of(values) or 1.0
    stays_sparse = density < _DENSEST_SPARSE and trials is None
    growth = min(max(1, 0.25 / density), _MOST_SPARSE_GROWTH) if stays_sparse else 1
    chunks, (height, width) = _plan(values, int(growth * limits.CHUNK_ENTRIES))
    corners = [(r, c) for r in spans(values.shape[0], height) for c in spans(values.shape[1], width)]
    dtype, non_zeros = _scan_sparse(values, corners, chunks) if stays_sparse else (_exact_dtype(values), None)
    trials_dtype = None if trials is None else _exact_dtype(trials)
    writer = SourceWriter(
        place.url,
        values.shape,
        dtype,
        samples=source.samples,
        features=source.features,
        family=source.family,
        left_out=source.left_out,
        variants=source.variants,
        trials=None if isinstance(source.trials, Matrix) else source.trials,
        trials_dtype=trials_dtype,
        chunks=chunks,
        non_zeros=non_zeros,
        overwrite=overwrite,
        storage_options=place.storage_options,
    )
    try:
        for rows, columns in tracked(corners, f"Writing {place}"):
            tile = canonical(values.read(rows, columns)).astype(dtype, copy=False)
            trials_tile = None if trials is None else trials.read(rows, columns)
            _write_by_chunk(writer, rows.start, columns.start, tile, trials_tile)
    except BaseException:
        with suppress(OSError):
            writer.draft.abandon()
        raise
    writer.finish()


def _write_by_chunk(writer: SourceWriter, top: int, left: int, tile: Values, trials: Values | None) -> None:
    """A sparse tile is at most dense one chunk at a time."""
    for down in spans(tile.shape[0], writer.chunks[0]):
        band = tile[down] if tile.shape[0] > writer.chunks[0] else tile
        for across in spans(tile.shape[1], writer.chunks[1]):
            writer.write(
                slice(top + down.start, top + down.stop),
                slice(left + across.start, left + across.stop),
                band[:, across],
                None if trials is None else trials[down, across],
            )


def _tile_budget(matrix: Matrix) -> int:
    """The entries of a tile that fits in memory, which are more where it stays sparse."""
    return int(limits.TILE_ENTRIES / min(1.0, 2 * (density_of(matrix) or 1.0)))


def _plan(matrix: Matrix, entries: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The store's chunks, and a tile of them that covers the input's own chunks where memory allows."""
    budget = _tile_budget(matrix)
    chunks = list(choose_chunks(matrix.shape, entries))
    long = int(np.argmax(matrix.chunks))
    thin = max(_THINNEST_CHUNK, budget // matrix.chunks[long])
    if thin < chunks[1 - long]:
        chunks[1 - long], chunks[long] = thin, min(matrix.shape[long], entries // thin)
    multiples = [math.ceil(stored / ours) for stored, ours in zip(matrix.chunks, chunks, strict=True)]
    allowed = max(1, 2 * budget // (chunks[0] * chunks[1]))
    multiples[1 - long] = min(multiples[1 - long], allowed)
    multiples[long] = min(multiples[long], allowed // multiples[1 - long])
    return (chunks[0], chunks[1]), (chunks[0] * multiples[0], chunks[1] * multiples[1])


def _scan_sparse(
    matrix: Matrix, corners: list[tuple[slice, slice]], chunks: tuple[int, int]
) -> tuple[np.dtype, np.ndarray]:
    """The smallest exact type, and the number of entries in each chunk."""
    found, counts = ValueRange(), []
    for rows, columns in corners:
        tile = sparse.csr_array(canonical(matrix.read(rows, columns)))
        found |= ValueRange.of(tile)
        for down in spans(tile.shape[0], chunks[0]):
            indices = tile.indices[tile.indptr[down.start] : tile.indptr[down.stop]]
            counts.append(np.bincount(indices // chunks[1], minlength=1))
    return found.dtype, np.concatenate(counts)


def _exact_dtype(matrix: Matrix) -> np.dtype:
    if matrix.dtype.itemsize == 1 or spool_under(matrix) is not None:
        return matrix.dtype
    found = ValueRange()
    for rows, columns in tiles(matrix):
        found |= ValueRange.of(matrix.read(rows, columns))
        if found.dtype == matrix.dtype and not found.whole:
            break
    return found.dtype


def is_small(matrix: Matrix) -> bool:
    return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize <= limits.IN_MEMORY_BYTES


def in_memory(matrix: Matrix) -> ArrayMatrix:
    values = np.empty(matrix.shape, matrix.dtype)
    for rows, columns in tiles(matrix):
        values[rows, columns] = dense(matrix.read(rows, columns))
    return ArrayMatrix(values)


def spooled(matrix: Matrix, folder: str | None, order: np.ndarray | None = None) -> Matrix:
    """A copy that no longer needs the matrix's file, with its rows in the given order."""
    spool = RowSpool(matrix.shape[1], folder)
    height = max(1, limits.TILE_ENTRIES // matrix.shape[1])
    for rows in spans(matrix.shape[0], height - height % matrix.chunks[0] or height):
        spool.append(dense(matrix.read(rows, slice(0, matrix.shape[1]))))
    return spool.finish(order)


def rearranged(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, folder: str | None) -> Matrix:
    """The given rows and columns. Scattered rows would read a file anew for each tile, so they are copied."""
    same_rows = np.array_equal(rows, np.arange(matrix.shape[0]))
    chosen = with_columns(matrix, columns)
    if isinstance(chosen, ArrayMatrix):
        return chosen if same_rows else ArrayMatrix(chosen.values[rows])
    return matrix if same_rows and chosen is matrix else spooled(chosen, folder, rows)
