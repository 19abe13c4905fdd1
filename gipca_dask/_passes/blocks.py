"""What a task does with its block: read it tile by tile, and hand the kernels one cell at a time."""

import logging
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.matrix import Matrix, Values
from gipca_dask._io.matrices.narrowing import smallest_dtype
from gipca_dask._io.matrices.views import as_index
from gipca_dask._kernels.cells import CELL_ENTRIES, Cell, densify, hide
from gipca_dask._passes.grid import even_slices

log = logging.getLogger("gipca_dask")

_RETRY_DELAYS = (0.1, 0.5, 2.0, 5.0)
_READ_AHEAD_BYTES = 8_000_000
_CELL_WIDTH = 512
_VIEW_WIDTH = 4096  # long rows stream from memory faster, and square cells suit the Hessians

Tile = dict[str, Values]  # "x", and "trials" or "offset" where they are matrices


@dataclass(frozen=True)
class Block:
    """A rectangle of one source. It holds either handles to read from, or its tiles."""

    source: str
    row_tiles: list[slice]
    column_tiles: list[slice]
    matrices: dict[str, Matrix]
    loaded: dict[tuple[int, int], Tile] = field(default_factory=dict)

    def tile(self, down: int, across: int) -> Tile:
        if self.loaded:
            return self.loaded[down, across]
        rows, columns = self.row_tiles[down], self.column_tiles[across]
        return {role: self._read(matrix, rows, columns) for role, matrix in self.matrices.items()}

    def tiles(self, places: list[tuple[int, int]]) -> Iterator[Tile]:
        """In that order. The next ones are read while the caller works on this one."""
        if len(places) < 2 or all(matrix.in_memory for matrix in self.matrices.values()):
            yield from (self.tile(*place) for place in places)
            return
        entries = self.row_tiles[0].stop * self.column_tiles[0].stop
        tile_bytes = entries * sum(matrix.dtype.itemsize for matrix in self.matrices.values())
        depth = min(4, max(1, _READ_AHEAD_BYTES // tile_bytes))
        with ThreadPoolExecutor(depth, thread_name_prefix="gipca-read") as readers:
            ahead: deque[Future[Tile]] = deque()
            for place in places:
                ahead.append(readers.submit(self.tile, *place))
                if len(ahead) > depth:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def _read(self, matrix: Matrix, rows: slice, columns: slice) -> Values:
        delays = list(_RETRY_DELAYS)
        while True:
            try:
                return _canonical(matrix.read(rows, columns))
            except (InputError, MemoryError):
                raise
            except Exception as error:  # stores and codecs share no error type
                if not delays:
                    raise InputError(f"source {self.source!r} cannot be read: {error}") from error
                log.info("reading source %r failed, trying again: %s", self.source, error)
                time.sleep(delays.pop(0))

    def __sizeof__(self) -> int:
        """Dask places tasks, and spills, by this size."""
        return 1000 + sum(_bytes(values) for tile in self.loaded.values() for values in tile.values())


def _canonical(values: Values) -> Values:
    if sparse.issparse(values) and not values.has_canonical_format:  # type: ignore[union-attr]
        values = values.copy()
        values.sum_duplicates()  # type: ignore[union-attr]
    return values


def _bytes(values: Values) -> int:
    return values.nbytes if isinstance(values, np.ndarray) else values.data.nbytes + values.indices.nbytes


def load(request: tuple[Block, np.ndarray | None]) -> Block:
    """The block with its tiles in memory, in their stored type: all its rows, or only those asked for."""
    block, rows = request
    bands = block.row_tiles if rows is None else [_within(rows, band) for band in block.row_tiles]
    tiles, places = {}, _places(bands, len(block.column_tiles))
    for (down, across), tile in zip(places, block.tiles(places), strict=True):
        if rows is not None:
            kept = rows[bands[down]] - block.row_tiles[down].start
            tile = {role: values[kept] for role, values in tile.items()}
        tiles[down, across] = {role: _narrowed(values) for role, values in tile.items()}
    return replace(block, row_tiles=bands, matrices={}, loaded=tiles)


def _narrowed(values: Values) -> Values:
    """NumPy's default integers are slow to turn into floats, and every pass would do it."""
    wide = isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.dtype.itemsize == 8
    return values.astype(smallest_dtype(values)) if wide else values


def _places(bands: list[slice], width: int) -> list[tuple[int, int]]:
    """The tiles of the bands that have rows."""
    return [(i, j) for i, band in enumerate(bands) if band.stop > band.start for j in range(width)]


def _within(rows: np.ndarray, band: slice) -> slice:
    start, stop = np.searchsorted(rows, [band.start, band.stop])
    return slice(int(start), int(stop))


@dataclass(frozen=True)
class Mask:
    """Hides the entries whose keys sum, modulo 1, to between `low` and `high`."""

    row_keys: np.ndarray
    column_keys: np.ndarray
    low: float
    high: float


@dataclass(frozen=True)
class Selection:
    """The rows of a block that a pass uses, in stored order, with any trials and offsets by row."""

    rows: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    mask: Mask | None
    plain: bool = False  # no entry is missing or hidden, and there is no offset

    def of_columns(self, columns: slice) -> "Selection":
        return replace(
            self, mask=self.mask and replace(self.mask, column_keys=self.mask.column_keys[columns])
        )


class BlockCells:
    def __init__(self, block: Block, selection: Selection, dtype: np.dtype) -> None:
        self._block, self._selection, self.dtype = block, selection, dtype
        self.plain = selection.plain
        self.shape = (len(selection.rows), block.column_tiles[-1].stop)
        self._scratch = np.empty((5, min(CELL_ENTRIES, self.shape[0] * self.shape[1])), dtype)
        self._views: dict[tuple[int, int], list[np.ndarray]] = {}
        self._trials_held: object = None

    def __iter__(self) -> Iterator[Cell]:
        return self._cells(copy=True)

    def uncopied(self) -> Iterator[Cell]:
        return self._cells(copy=False)

    def _cells(self, copy: bool) -> Iterator[Cell]:
        block = self._block
        in_use = [_within(self._selection.rows, band) for band in block.row_tiles]
        places = _places(in_use, len(block.column_tiles))
        for (down, across), tile in zip(places, block.tiles(places), strict=True):
            used, columns = in_use[down], block.column_tiles[across]
            count, width = used.stop - used.start, columns.stop - columns.start
            widest = max(_CELL_WIDTH if copy else _VIEW_WIDTH, CELL_ENTRIES // count)
            spans = even_slices(width, -(-width // widest), 16)
            height = CELL_ENTRIES // max(span.stop - span.start for span in spans)
            for strip in even_slices(count, -(-count // height)):
                rows = slice(used.start + strip.start, used.start + strip.stop)
                stored_rows = self._selection.rows[rows] - block.row_tiles[down].start
                readers = {role: _Strip(values, stored_rows) for role, values in tile.items()}
                for span in spans:
                    yield self._cell(readers, rows, span, columns.start, copy)

    def _cell(
        self, readers: dict[str, "_Strip"], rows: slice, span: slice, first_column: int, copy: bool
    ) -> Cell:
        selection = self._selection
        shape = (rows.stop - rows.start, span.stop - span.start)
        columns = slice(first_column + span.start, first_column + span.stop)
        if shape not in self._views:
            self._views[shape] = [row[: shape[0] * shape[1]].reshape(shape) for row in self._scratch]
        x, trials, offsets, theta, weight = self._views[shape]
        if copy or (view := readers["x"].view(span, self.dtype)) is None:
            readers["x"].fill(x, span)
        else:
            x = view
        if "trials" in readers:
            readers["trials"].fill(trials, span)
        elif selection.trials is not None:
            wanted = (shape, selection.trials[rows].tobytes())
            if wanted != self._trials_held:
                trials[:], self._trials_held = selection.trials[rows, None].astype(self.dtype), wanted
        offset = None
        if "offset" in readers:
            readers["offset"].fill(offset := offsets, span)
        elif selection.offset is not None:
            offset = selection.offset[rows, None].astype(self.dtype)
        if mask := selection.mask:
            hide(x, mask.row_keys[rows], mask.column_keys[columns], mask.low, mask.high)
        return Cell(rows, columns, x, trials, offset, theta, weight)


class _Strip:
    """Some rows of a tile, to be copied out from left to right."""

    def __init__(self, values: Values, rows: np.ndarray) -> None:
        self._values = values
        self._rows = as_index(rows)
        if not isinstance(values, np.ndarray):
            self._cursors, self._ends = values.indptr[rows], values.indptr[rows + 1]

    def view(self, span: slice, dtype: np.dtype) -> np.ndarray | None:
        """None unless the values can be used as they are."""
        values = self._values
        usable = isinstance(values, np.ndarray) and values.dtype == dtype and isinstance(self._rows, slice)
        return values[self._rows, span] if usable else None

    def fill(self, out: np.ndarray, span: slice) -> None:
        values = self._values
        if isinstance(values, np.ndarray):
            np.copyto(out, values[self._rows, span], casting="unsafe")
        else:
            densify(values.indices, values.data, self._cursors, self._ends, span.start, out)
