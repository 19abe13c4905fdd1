"""A task's block of one source, and how it is read: tile by tile, ahead of the work."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeGuard

import numpy as np
from scipy import sparse

from gipca_dask._errors import InputError, Stopped, TransportError
from gipca_dask._io.matrices.dask_arrays import OutsideTaskThread
from gipca_dask._io.matrices.matrix import Matrix, Values, canonical
from gipca_dask._io.matrices.narrowing import smallest_dtype
from gipca_dask._io.matrices.views import density_of
from gipca_dask._io.transport import Attempts, is_transport_failure
from gipca_dask._passes.packing import Packed
from gipca_dask._secrets import without_secrets

# The most tiles and bytes that are read ahead. A remote read is mostly waiting, so more of them overlap.
_READ_AHEAD = {False: (4, 8_000_000), True: (8, 24_000_000)}

# Counts with a smaller share of non-zeros are quicker to work on as sparse, and take less room.
SPARSE_SHARE = 1 / 7

Tile = dict[str, Values]  # "x", and "trials" or "offset" where they are matrices


def bytes_per_entry(matrices: Iterable[Matrix]) -> float:
    """Of their tiles as they are read. A sparse one costs its non-zeros, and an index for each."""
    found = [(matrix.dtype.itemsize, density_of(matrix)) for matrix in matrices]
    return sum(size if density is None else density * (size + 4) for size, density in found)


def tiles_ahead(tile_bytes: int, *, remote: bool) -> int:
    tiles, room = _READ_AHEAD[remote]
    return min(tiles, max(1, room // tile_bytes))


def read_tile(matrix: Matrix, rows: slice, columns: slice, source: str) -> Values:
    """Our own stores retry each request. This is for the rest: a caller's array, or a network's disk."""
    try:
        return Attempts(source, passing=is_transport_failure).call(lambda: matrix.read(rows, columns))
    except (InputError, TransportError, Stopped, MemoryError, OutsideTaskThread):
        raise
    except Exception as error:  # stores and codecs share no error type
        raise InputError(f"{source} cannot be read: {without_secrets(str(error))}") from error


@dataclass(frozen=True)
class Block:
    """A rectangle of one source. It holds either handles to read from, or its tiles."""

    source: str
    row_tiles: list[slice]
    column_tiles: list[slice]
    matrices: dict[str, Matrix]
    loaded: Mapping[tuple[int, int], Mapping[str, Values | Packed]] = field(default_factory=dict)
    remote: bool = False
    counts: bool = False  # so that the sparse kernels may serve it
    entry_bytes: float = 8.0

    def tile(self, down: int, across: int) -> Tile:
        if self.loaded:
            held = self.loaded[down, across].items()
            return {
                role: values.unpacked() if isinstance(values, Packed) else values for role, values in held
            }
        rows, columns = self.row_tiles[down], self.column_tiles[across]
        return {role: self._read(matrix, rows, columns) for role, matrix in self.matrices.items()}

    def tiles(self, places: list[tuple[int, int]]) -> Iterator[Tile]:
        """In that order. The next ones are read while the caller works on this one."""
        done = 0
        if len(places) > 1 and not all(matrix.in_memory for matrix in self.matrices.values()):
            with suppress(OutsideTaskThread):
                for tile in self._read_ahead(places):
                    yield tile
                    done += 1
        yield from (self.tile(*place) for place in places[done:])

    def _read_ahead(self, places: list[tuple[int, int]]) -> Iterator[Tile]:
        entries = self.row_tiles[0].stop * self.column_tiles[0].stop
        tile_bytes = entries * self.entry_bytes
        depth = tiles_ahead(math.ceil(tile_bytes), remote=self.remote)
        readers = ThreadPoolExecutor(depth, thread_name_prefix="gipca-read")
        try:
            ahead: deque[Future[Tile]] = deque()
            for place in places:
                ahead.append(readers.submit(self.tile, *place))
                if len(ahead) > depth:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            readers.shutdown(wait=False, cancel_futures=True)  # an error need not wait for other reads

    def _read(self, matrix: Matrix, rows: slice, columns: slice) -> Values:
        if matrix.in_memory:
            return canonical(matrix.read(rows, columns))
        return canonical(read_tile(matrix, rows, columns, f"source {self.source!r}"))

    @property
    def holds_doubles(self) -> bool:
        return any(_is_double(values) for tile in self.loaded.values() for values in tile.values())

    def __sizeof__(self) -> int:
        """Dask places tasks, and spills, by this size."""
        return 1000 + sum(_bytes(values) for tile in self.loaded.values() for values in tile.values())


def _bytes(values: Values | Packed) -> int:
    if isinstance(values, np.ndarray | Packed):
        return values.nbytes
    return values.data.nbytes + values.indices.nbytes + values.indptr.nbytes


def _is_double(values: Values | Packed) -> TypeGuard[np.ndarray]:
    return isinstance(values, np.ndarray) and values.dtype == np.float64


def in_single_precision(block: Block) -> Block:
    def narrow(values: Values | Packed) -> Values | Packed:
        return values.astype(np.float32, order="C") if _is_double(values) else values

    tiles = {place: {role: narrow(v) for role, v in tile.items()} for place, tile in block.loaded.items()}
    return replace(block, loaded=tiles)


def load(request: tuple[Block, np.ndarray | None]) -> Block:
    """The block with its tiles in memory, in their stored type: all its rows, or only those asked for."""
    block, rows = request
    bands = block.row_tiles if rows is None else [within(rows, band) for band in block.row_tiles]
    tiles, places = {}, tile_places(bands, len(block.column_tiles))
    for (down, across), tile in zip(places, block.tiles(places), strict=True):
        if rows is not None:
            kept = rows[bands[down]] - block.row_tiles[down].start
            tile = {role: values[kept] for role, values in tile.items()}
        tiles[down, across] = {role: _compact(values, block.counts) for role, values in tile.items()}
    return replace(block, row_tiles=bands, matrices={}, loaded=tiles)


def load_packed(request: tuple[Block, float]) -> Block:
    """The block with its tiles compressed, if they then take at most that share of their stored size.

    Otherwise the block as it was, which the first tile usually shows. Sparse tiles are compact as they are.
    """
    block, share = request
    tiles, places, room = {}, tile_places(block.row_tiles, len(block.column_tiles)), 0.0
    for place, tile in zip(places, block.tiles(places), strict=True):
        tiles[place] = {
            role: Packed.of(_narrowed(values)) if isinstance(values, np.ndarray) else _narrowed(values)
            for role, values in tile.items()
        }
        room += share * block.entry_bytes * math.prod(tile["x"].shape) - sum(
            map(_bytes, tiles[place].values())
        )
        if room < 0:
            return block
    return replace(block, matrices={}, loaded=tiles)


def as_sparse(values: Values) -> sparse.csr_array:
    """Several times as quick as SciPy's conversion, which goes by way of coordinates."""
    if not isinstance(values, np.ndarray):
        return values
    (height, width), flat = values.shape, values.ravel()
    places = np.flatnonzero(flat != 0)
    starts = np.arange(height + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * width
    pointers = np.searchsorted(places, starts).astype(starts.dtype)
    indices = places.astype(starts.dtype) - np.repeat(starts[:-1], np.diff(pointers))
    return sparse.csr_array((flat.take(places), indices, pointers), values.shape)


def _compact(values: Values, counts: bool) -> Values:
    values = _narrowed(values)
    few = counts and isinstance(values, np.ndarray) and np.count_nonzero(values) < SPARSE_SHARE * values.size
    return as_sparse(values) if few else values


def _narrowed(values: Values) -> Values:
    """Whole numbers in their smallest type, row by row, as every pass would otherwise pay to convert them.

    A DataFrame holds them as 8 bytes, column by column, so the copy is small beside it.
    """
    if not isinstance(values, np.ndarray):
        places = (part.astype(np.int32, copy=False) for part in (values.indices, values.indptr))
        data = _narrowed(values.data[None])[0]
        return sparse.csr_array((data, *places), values.shape) if 0 < values.nnz < 2**31 else values
    if values.dtype.itemsize < 4:
        return values
    corner = values[:8, :8]
    if (
        np.array_equal(corner, np.rint(corner))
        and (dtype := smallest_dtype(values)).itemsize < values.itemsize
    ):
        return values.astype(dtype, order="C")
    return values


def tile_places(bands: list[slice], width: int) -> list[tuple[int, int]]:
    """The tiles of the bands that have rows."""
    return [(i, j) for i, band in enumerate(bands) if band.stop > band.start for j in range(width)]


def within(rows: np.ndarray, band: slice) -> slice:
    start, stop = np.searchsorted(rows, [band.start, band.stop])
    return slice(int(start), int(stop))
