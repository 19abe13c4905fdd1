"""What the executor holds of the sources between passes: their tiles, compressed tiles, or nothing."""

from collections.abc import Callable
from typing import Any

from gipca_dask._passes.executor import Executor, Graph
from gipca_dask._passes.grid import Plan
from gipca_dask._passes.reading import Block, in_single_precision, load, load_packed

_Blocks = dict[tuple[int, int], Any]
_Place = tuple[_Blocks, tuple[int, int]]


def keep_tiles(executor: Executor, plan: Plan, sources: list[_Blocks]) -> int:
    """Replaces the blocks that are kept by the executor's references to them.

    Returns the bytes left for subsamples; negative if they need none, since all the tiles are at hand.
    """
    whole, mixed, stored = (list[_Place]() for _ in range(3))
    for blocks in sources:
        for place, block in blocks.items():
            in_memory = [matrix.in_memory for matrix in block.matrices.values()]
            kind = whole if plan.cached or all(in_memory) else mixed if any(in_memory) else stored
            kind.append((blocks, place))
    _keep(executor, whole, load, None)
    _keep(executor, mixed, _unread)
    spare = -1 if plan.cached else executor.resources.cache_bytes
    if plan.packed_share and stored:
        graph, packed = Graph(), _keep(executor, stored, load_packed, plan.packed_share)
        sizes = [graph.add("size", Block.__sizeof__, block) for block in packed]
        spare -= sum(executor.run(graph, sizes, tiny=False))
    return spare


def single_precision_copies(
    executor: Executor, sources: list[_Blocks], wanted: list[int]
) -> dict[int, _Blocks]:
    """Of those `wanted` sources that local threads hold in double precision, as far as the cache has room.

    Converting the tiles anew takes about a fifth of every pass.
    """
    if executor.resources.remote:
        return {}
    sizes = [sum(block.__sizeof__() for block in blocks.values()) for blocks in sources]
    room, copies = executor.resources.cache_bytes - sum(sizes), {}
    for k in wanted:
        blocks = list(sources[k].values())
        if sizes[k] // 2 <= room and any(block.holds_doubles for block in blocks):
            kept = executor.keep(in_single_precision, blocks, [1] * len(blocks))
            copies[k], room = dict(zip(sources[k], kept, strict=True)), room - sizes[k] // 2
    return copies


def _keep(
    executor: Executor,
    places: list[_Place],
    function: Callable[[Any], Block],
    *options: Any,
) -> list[Any]:
    chosen = [blocks[place] for blocks, place in places]
    sizes = [block.row_tiles[-1].stop * block.column_tiles[-1].stop for block in chosen]
    kept = executor.keep(function, [(block, *options) for block in chosen], sizes) if chosen else []
    for (blocks, place), reference in zip(places, kept, strict=True):
        blocks[place] = reference
    return kept


def _unread(request: tuple[Block]) -> Block:
    """For a block whose part in memory should travel once, and whose other part is read in every pass."""
    return request[0]
