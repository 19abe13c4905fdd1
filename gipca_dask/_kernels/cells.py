"""A cell is a piece of a tile that fits the processor's cache, in the working precision."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.products import low_rank

CELL_ENTRIES = 1 << 17


@dataclass(slots=True)
class NonZeros:
    """A tile's rows in compressed sparse row form, with the values in their stored type."""

    rows: slice
    columns: slice
    pointers: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    cells: Callable[[], Iterator["Cell"]]  # the same entries, zeros and all

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start


@dataclass(slots=True)
class Cell:
    """The arrays are reused for the next cell. `theta` and `weight` are scratch space."""

    rows: slice
    columns: slice
    x: np.ndarray
    trials: np.ndarray  # scratch space too, where the family has none
    offset: np.ndarray | None  # broadcasts against x
    theta: np.ndarray
    weight: np.ndarray
    hidden: np.ndarray | None = None  # where a NaN in `x` is none of the data's gaps


@dataclass(frozen=True)
class BatchOffsets:
    """An offset that is looked up: row i has effects[codes[i]]."""

    codes: np.ndarray  # row
    effects: np.ndarray  # batch, column


class Cells(Protocol):
    """The cells of one block. Their slices count from the block's first row and column."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def plain(self) -> bool:
        """Whether every entry is observed, and there is no offset."""

    @property
    def row_offsets(self) -> np.ndarray | None:
        """Where the offset is one number for each row."""

    @property
    def batches(self) -> BatchOffsets | None: ...

    def __iter__(self) -> Iterator[Cell]: ...

    def uncopied(self) -> Iterator[Cell]:
        """For plain cells. `x` may be a strided view of the tile, which must not be written to."""

    @property
    def sparse(self) -> bool:
        """Whether they are complete counts, mostly 0, in single precision, with no offset but by row."""

    @property
    def sparse_trials(self) -> float:
        """The trials that all the entries have, or 1 for a family with none. NaN if they differ."""

    @property
    def tile_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Along the rows and along the columns."""

    def non_zeros(self) -> Iterator[NonZeros]: ...

    def as_held(self) -> Iterator[Cell | NonZeros]:
        """The non-zeros of the tiles that are sparse already, and the cells of the others."""


def linked(cells: Cells, design: np.ndarray, coefficients: np.ndarray) -> Iterator[Cell]:
    """The cells, with `theta` = design @ coefficients.T + offset + the batch's effects."""
    if (by_row := cells.row_offsets) is not None:  # one more column is cheaper than a pass over each cell
        design = np.hstack([design, by_row[:, None]], dtype=design.dtype)
        coefficients = np.hstack([coefficients, np.ones((len(coefficients), 1))], dtype=coefficients.dtype)
    for cell in cells:
        low_rank(design[cell.rows], coefficients[cell.columns], cell.theta)
        if by_row is None and cell.offset is not None:
            cell.theta += cell.offset
        if (batches := cells.batches) is not None:
            _add_looked_up(cell.theta, batches.codes[cell.rows], batches.effects, cell.columns.start)
        yield cell


@compiled
def _add_looked_up(theta: np.ndarray, codes: np.ndarray, effects: np.ndarray, first: int) -> None:
    for i in range(theta.shape[0]):
        row, effect = theta[i], effects[codes[i], first : first + theta.shape[1]]
        for j in range(len(row)):
            row[j] += effect[j]


@compiled
def densify(
    indices: np.ndarray,
    values: np.ndarray,
    cursors: np.ndarray,
    ends: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """Fill a cell from sorted CSR rows. `cursors` advance, ready for the cell to the right."""
    flat = out.ravel()
    for index in range(len(flat)):
        flat[index] = 0
    stop = first + out.shape[1]
    for i in range(out.shape[0]):
        at, end, row = np.uint64(cursors[i]), np.uint64(ends[i]), out[i]  # unsigned: no test for wrapping
        while at < end and indices[at] < stop:
            row[np.uint64(indices[at] - first)] = values[at]
            at += np.uint64(1)
        cursors[i] = at


@compiled
def hide(x: np.ndarray, row_keys: np.ndarray, column_keys: np.ndarray, low: float, high: float) -> None:
    """Blank the entries whose two uniform keys sum, modulo 1, to between `low` and `high`."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            draw = row_keys[i] + column_keys[j]
            draw = draw - 1 if draw >= 1 else draw
            x[i, j] = np.nan if (low <= draw) & (draw < high) else x[i, j]
