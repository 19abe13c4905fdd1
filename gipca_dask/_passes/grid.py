"""Cuts each source into tiles, one per read, and groups the tiles into blocks, one per task.

Tiles depend on the data's shape and chunks alone. Other workers then change only the order of float64 sums.
"""

import math
from dataclasses import dataclass, field

from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import density_of, spans
from gipca_dask._passes.executor import Resources
from gipca_dask._passes.reading import bytes_per_entry

# Below this many entries in all, threads cost more than they save.
TINY = 400_000
_TILE_ENTRIES = (130_000, 4_000_000)
_TILE_BYTES = 4_000_000
_TILES_WANTED = 32
_TILE_SIDES = (1024, 8192)  # the width that the kernels like, and the most that a tile is grown to
_MOST_GROWTH = 4  # of a tile's height, to hold a chunk of one part of a source
_LARGEST_BLOCK = 250_000_000
_BLOCKS_WANTED = 64
_ROOM_FOR_PACKED = 0.75  # of the cache; the rest is for subsamples
_BEST_COMPRESSION = 0.02
_SMALLEST_REMOTE_BLOCK = 40_000_000
# An entry of a sparse matrix takes about a fifth of the time, so its tiles and blocks are larger.
_SPARSE_GROWTH = 5
_SPARSE_TILE_ENTRIES = 2_000_000  # the most non-zeros
# Across a tile and a block of long strips. In thinner ones, the sums along them would cost the most.
_SPARSE_SIDES = (512, 4096)


@dataclass(frozen=True)
class Grid:
    row_bands: list[slice]
    column_bands: list[slice]
    tile: tuple[int, int]
    heights: dict[int, int] = field(default_factory=dict)  # by a band's first row, where its tiles differ

    def tiles(self, rows: slice, columns: slice) -> tuple[list[slice], list[slice]]:
        """A block's tiles, counted from its corner."""
        height = self.heights.get(rows.start, self.tile[0])
        return spans(rows.stop - rows.start, height), spans(columns.stop - columns.start, self.tile[1])


@dataclass(frozen=True)
class Plan:
    grids: list[Grid]
    stored_bytes: int  # of the sources that are not in memory already
    cached: bool
    packed_share: float  # else tiles are kept compressed where they shrink to this share; 0 for no attempt


def plan_grids(sources: list[list[Matrix]], resources: Resources, coefficients: int) -> Plan:
    """Each source is its data, then any matrices of trials and offsets. `coefficients` is per GLM."""
    entries = [math.prod(matrices[0].shape) for matrices in sources]
    entry_bytes = [bytes_per_entry(m for m in matrices if not m.in_memory) for matrices in sources]
    stored_bytes = int(sum(count * size for count, size in zip(entries, entry_bytes, strict=True)))
    cached = stored_bytes <= resources.cache_bytes
    memory = resources.memory * resources.workers // resources.threads
    # A task holds Hessians along one side of its block and outer products along the other.
    longest_side = min(memory // 64, 64_000_000) // (4 * coefficients * (coefficients + 3))

    per_thread = sum(entries) / resources.threads
    smallest = _SMALLEST_REMOTE_BLOCK if resources.remote else 10 * TINY
    rounds = min(4, max(1, per_thread // smallest))
    # Large data get enough tasks to spare for workers that join later.
    spare = max(_SMALLEST_REMOTE_BLOCK, sum(entries) / _BLOCKS_WANTED)
    block_entries = max(TINY, min(per_thread / rounds, spare, _LARGEST_BLOCK))
    tile_entries = min(max(sum(entries) // _TILES_WANTED, _TILE_ENTRIES[0]), _TILE_ENTRIES[1])
    grids = []
    for matrices, count, size in zip(sources, entries, entry_bytes, strict=True):
        if not count:
            grids.append(Grid([], [], (1, 1)))
            continue
        shape, chunks = matrices[0].shape, _common_chunks(matrices)
        in_tile = min(tile_entries, _TILE_BYTES // min(4, matrices[0].dtype.itemsize))
        largest, density = block_entries, density_of(matrices[0]) if len(matrices) == 1 else None
        if density is not None:
            wanted = max(_SPARSE_GROWTH * in_tile, _SPARSE_SIDES[0] * max(chunks))
            in_tile = int(max(in_tile, min(wanted, _SPARSE_TILE_ENTRIES / density, count / _TILES_WANTED)))
            larger = max(_SPARSE_GROWTH * block_entries, _SPARSE_SIDES[1] * max(chunks))
            largest = max(block_entries, min(larger, count / resources.threads))
        largest = min(largest, memory / 16 / size) if cached and size else largest
        blocks = max(1, math.ceil(count / largest - 0.05))
        if count > TINY and 2 * blocks >= resources.threads:
            blocks += -blocks % resources.threads  # sources differ in cost per entry, so share each evenly
        tile = _tile_shape(shape, chunks, in_tile)
        grid = Grid(*_cut(shape, tile, blocks, longest_side), tile)
        grids.append(_by_section(grid, matrices[0].sections()))
    share = 0.0 if cached else _ROOM_FOR_PACKED * resources.cache_bytes / stored_bytes
    return Plan(grids, stored_bytes, cached, share if share >= _BEST_COMPRESSION else 0.0)


def _common_chunks(matrices: list[Matrix]) -> tuple[int, int]:
    """The data's chunks, unless the data are in memory and the trials or offsets are not."""
    return next((matrix.chunks for matrix in matrices if not matrix.in_memory), matrices[0].chunks)


def _tile_shape(shape: tuple[int, int], chunks: tuple[int, int], entries: int) -> tuple[int, int]:
    def side(axis: int, wanted: float) -> int:
        """Whole chunks, about so long, and dividing the axis evenly."""
        count = math.ceil(shape[axis] / chunks[axis])
        pieces = math.ceil(count / max(1, min(wanted, _TILE_SIDES[1]) // chunks[axis]))
        return min(shape[axis], math.ceil(count / pieces) * chunks[axis])

    width = side(1, min(max(_TILE_SIDES[0], math.sqrt(entries), entries / shape[0]), entries / chunks[0]))
    return side(0, entries / width), width


def _cut(
    shape: tuple[int, int], tile: tuple[int, int], pieces: int, longest_side: int
) -> tuple[list[slice], list[slice]]:
    """About `pieces` rectangles of whole tiles, nearly square because that moves the fewest factors."""
    most = [math.ceil(length / side) for length, side in zip(shape, tile, strict=True)]
    least = [math.ceil(top / max(1, longest_side // side)) for side, top in zip(tile, most, strict=True)]

    def arrangement(across: int) -> tuple[float, int, int]:
        down = min(most[0], max(least[0], math.ceil(pieces / across)))
        height, width = math.ceil(most[0] / down) * tile[0], math.ceil(most[1] / across) * tile[1]
        unevenness = height * width * max(pieces, down * across) / (shape[0] * shape[1])
        miscount = max(down * across / pieces, pieces / (down * across))
        return (down * shape[1] + across * shape[0]) * (unevenness * miscount) ** 2, down, across

    _, down, across = min(map(arrangement, range(least[1], max(least[1], min(most[1], pieces)) + 1)))
    return even_slices(shape[0], down, tile[0]), even_slices(shape[1], across, tile[1])


def _by_section(grid: Grid, sections: list[tuple[int, int]]) -> Grid:
    """Each tall part of a source starts a band, and has tiles of its own chunks, so none is decoded twice."""
    height, end = grid.tile[0], grid.row_bands[-1].stop
    stops = [*(top for top, _ in sections[1:]), end]
    tall = {top: chunk for (top, chunk), stop in zip(sections, stops, strict=True) if stop - top > height}
    if len(sections) == 1 or max(tall.values(), default=1) == 1:
        return grid
    tops, longest = sorted({0, *tall}), max(band.stop - band.start for band in grid.row_bands)
    bands, heights = [], {}
    for top, stop in zip(tops, [*tops[1:], end], strict=True):
        chunk = tall.get(top, 1)
        own = chunk * max(1, height // chunk) if chunk <= _MOST_GROWTH * height else height
        for band in even_slices(stop - top, math.ceil((stop - top) / longest), own):
            bands.append(slice(top + band.start, top + band.stop))
            heights[top + band.start] = own
    return Grid(bands, grid.column_bands, grid.tile, heights)


def even_slices(length: int, count: int, unit: int = 1) -> list[slice]:
    units = math.ceil(length / unit)
    edges = [min(length, unit * (units * index // count)) for index in range(count + 1)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False) if stop > start]
