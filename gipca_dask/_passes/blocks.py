"""What a task does with its block's tiles: hand the kernels one cell at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gipca_dask._io.matrices.matrix import Values
from gipca_dask._io.matrices.views import as_index
from gipca_dask._kernels.cells import CELL_ENTRIES, BatchOffsets, Cell, NonZeros, densify, hide
from gipca_dask._passes.grid import even_slices
from gipca_dask._passes.reading import Block, Tile, as_sparse, tile_places, within

_CELL_WIDTH = 512
_VIEW_WIDTH = 4096  # long rows stream from memory faster, and square cells suit the Hessians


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
    batches: BatchOffsets | None = None
    sparse: bool = False  # see `SourceView`

    def of_columns(self, columns: slice, batch_effects: np.ndarray | None) -> "Selection":
        """The `batch_effects` are those of these columns, cut once for all the blocks that share them."""
        mask = self.mask and replace(self.mask, column_keys=self.mask.column_keys[columns])
        batches = self.batches and BatchOffsets(self.batches.codes, np.asarray(batch_effects))
        return replace(self, mask=mask, batches=batches)


class BlockCells:
    def __init__(self, block: Block, selection: Selection, dtype: np.dtype) -> None:
        self._block, self._selection, self.dtype = block, selection, dtype
        self.plain, self.batches = selection.plain, selection.batches
        self.shape = (len(selection.rows), block.column_tiles[-1].stop)
        self._scratch = np.empty((5, min(CELL_ENTRIES, self.shape[0] * self.shape[1])), dtype)
        self._views: dict[tuple[int, int], list[np.ndarray]] = {}
        self.row_offsets, self._trials = selection.offset, selection.trials
        self.sparse = selection.sparse and not selection.mask and dtype == np.float32
        self.sparse_trials = 1.0 if self._trials is None else np.nan
        if self._trials is not None and len(self._trials) and np.all(self._trials == self._trials[0]):
            self.sparse_trials = float(self._trials[0])
            self._scratch[1], self._trials = self._trials[0], None  # once for all the cells

    def __iter__(self) -> Iterator[Cell]:
        return self._cells(copy=True)

    def uncopied(self) -> Iterator[Cell]:
        return self._cells(copy=False)

    @property
    def tile_edges(self) -> tuple[np.ndarray, np.ndarray]:
        down, across = (
            [0, *(s.stop for s in spans)] for spans in (self._block.row_tiles, self._block.column_tiles)
        )
        return np.searchsorted(self._selection.rows, down), np.array(across)

    def non_zeros(self) -> Iterator[NonZeros]:
        return (self._non_zeros(*found) for found in self._tiles())

    def as_held(self) -> Iterator[Cell | NonZeros]:
        for tile, rows, columns, stored_rows in self._tiles():
            if len(tile) > 1 or self._selection.mask or isinstance(tile["x"], np.ndarray):
                yield from self._cells_of(tile, rows, columns, stored_rows, True)
            else:
                yield self._non_zeros(tile, rows, columns, stored_rows)

    def _tiles(self) -> Iterator[tuple[Tile, slice, slice, np.ndarray]]:
        """Each with its rows and columns in the block, and those rows' places in the tile."""
        block, rows = self._block, self._selection.rows
        in_use = [within(rows, band) for band in block.row_tiles]
        places = tile_places(in_use, len(block.column_tiles))
        for (down, across), tile in zip(places, block.tiles(places), strict=True):
            used = in_use[down]
            yield tile, used, block.column_tiles[across], rows[used] - block.row_tiles[down].start

    def _non_zeros(self, tile: Tile, used: slice, columns: slice, stored_rows: np.ndarray) -> NonZeros:
        x = as_sparse(tile["x"] if len(stored_rows) == tile["x"].shape[0] else tile["x"][stored_rows])
        cells = partial(self._cells_of, tile, used, columns, stored_rows, True)
        return NonZeros(used, columns, x.indptr, x.indices, x.data, cells)

    def _cells(self, copy: bool) -> Iterator[Cell]:
        for found in self._tiles():
            yield from self._cells_of(*found, copy)

    def _cells_of(
        self, tile: Tile, used: slice, columns: slice, stored_rows: np.ndarray, copy: bool
    ) -> Iterator[Cell]:
        count, width = used.stop - used.start, columns.stop - columns.start
        widest = max(_CELL_WIDTH if copy else _VIEW_WIDTH, CELL_ENTRIES // count)
        spans = even_slices(width, -(-width // widest), 16)
        height = CELL_ENTRIES // max(span.stop - span.start for span in spans)
        for strip in even_slices(count, -(-count // height)):
            rows = slice(used.start + strip.start, used.start + strip.stop)
            readers = {role: _Strip(values, stored_rows[strip]) for role, values in tile.items()}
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
        elif self._trials is not None:
            trials[:] = self._trials[rows, None].astype(self.dtype)
        offset = None
        if "offset" in readers:
            readers["offset"].fill(offset := offsets, span)
        elif selection.offset is not None:
            offset = selection.offset[rows, None].astype(self.dtype)
        hidden = None
        if mask := selection.mask:
            weight[:] = 0
            hide(weight, mask.row_keys[rows], mask.column_keys[columns], mask.low, mask.high)
            x += weight
            hidden = np.isnan(weight)
        return Cell(rows, columns, x, trials, offset, theta, weight, hidden)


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
