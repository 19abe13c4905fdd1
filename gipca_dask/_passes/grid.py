"""Cuts each source into blocks, one per task, and each block into tiles, one per read."""

import math
from dataclasses import dataclass

from gipca_dask._io.matrix import Matrix
from gipca_dask._passes.executor import Resources

# Below this many entries in all, threads cost more than they save.
TINY = 400_000
_LARGEST_TILE = 4_000_000
_LARGEST_BLOCK = 250_000_000
_SMALLEST_REMOTE_BLOCK = 10_000_000


@dataclass(frozen=True)
class Grid:
    row_bands: list[slice]
    column_bands: list[slice]
    chunks: tuple[int, int]
    tile_entries: int

    def tiles(self, rows: slice, columns: slice) -> tuple[list[slice], list[slice]]:
        """A block's tiles, counted from its corner."""
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return _cut(shape, self.chunks, math.ceil(shape[0] * shape[1] / self.tile_entries), max(shape))


@dataclass(frozen=True)
class Plan:
    grids: list[Grid]
    stored_bytes: int  # of the sources that are not in memory already, sparse ones counted as dense
    cached: bool


def plan_grids(sources: list[list[Matrix]], resources: Resources, coefficients: int) -> Plan:
    """Each source is its data, then any matrices of trials and offsets. `coefficients` is per GLM."""
    entries = [math.prod(matrices[0].shape) for matrices in sources]
    entry_bytes = [sum(m.dtype.itemsize for m in matrices if not m.in_memory) for matrices in sources]
    stored_bytes = sum(count * size for count, size in zip(entries, entry_bytes, strict=True))
    cached = stored_bytes <= resources.cache_bytes
    memory = resources.memory * resources.workers // resources.threads
    # A task holds Hessians along one side of its block and outer products along the other.
    longest_side = max(1024, min(memory // 40, 64_000_000) // (4 * coefficients * (coefficients + 3)))

    per_thread = sum(entries) / resources.threads
    smallest = _SMALLEST_REMOTE_BLOCK if resources.remote else TINY
    rounds = min(4, max(1, per_thread // smallest))
    block_entries = max(TINY, min(per_thread / rounds, _LARGEST_BLOCK))
    grids = []
    for matrices, count, size in zip(sources, entries, entry_bytes, strict=True):
        if not count:
            grids.append(Grid([], [], (1, 1), 1))
            continue
        largest = min(block_entries, memory / 16 / size) if cached and size else block_entries
        blocks = math.ceil(count / largest - 0.05)
        if blocks > 1 and resources.threads <= blocks:
            blocks += -blocks % resources.threads
        shape, chunks = matrices[0].shape, _common_chunks(matrices)
        tile_entries = min(_LARGEST_TILE, memory // 32 // max(size, 1))
        grids.append(Grid(*_cut(shape, chunks, blocks, longest_side), chunks, tile_entries))
    return Plan(grids, stored_bytes, cached)


def _common_chunks(matrices: list[Matrix]) -> tuple[int, int]:
    """The data's chunks, unless the data are in memory and the trials or offsets are not."""
    return next((matrix.chunks for matrix in matrices if not matrix.in_memory), matrices[0].chunks)


def _cut(
    shape: tuple[int, int], chunks: tuple[int, int], pieces: int, longest_side: int
) -> tuple[list[slice], list[slice]]:
    """About `pieces` rectangles of whole chunks, nearly square because that moves the fewest factors."""
    most = [math.ceil(length / chunk) for length, chunk in zip(shape, chunks, strict=True)]
    least = [min(top, math.ceil(length / longest_side)) for length, top in zip(shape, most, strict=True)]

    def arrangement(across: int) -> tuple[float, int, int]:
        down = min(most[0], max(least[0], math.ceil(pieces / across)))
        height, width = math.ceil(most[0] / down) * chunks[0], math.ceil(most[1] / across) * chunks[1]
        unevenness = height * width * max(pieces, down * across) / (shape[0] * shape[1])
        miscount = max(down * across / max(1, pieces), pieces / (down * across))
        return (down * shape[1] + across * shape[0]) * (unevenness * miscount) ** 2, down, across

    _, down, across = min(map(arrangement, range(least[1], max(least[1], min(most[1], pieces)) + 1)))
    return even_slices(shape[0], down, chunks[0]), even_slices(shape[1], across, chunks[1])


def even_slices(length: int, count: int, unit: int = 1) -> list[slice]:
    units = math.ceil(length / unit)
    edges = [min(length, unit * (units * index // count)) for index in range(count + 1)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False) if stop > start]
