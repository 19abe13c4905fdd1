"""How large a tile of an imputation or of intervals may be on the workers at hand."""

from gipca_dask._passes.executor import WORKER_OVERHEAD, Resources

_MOST_ENTRIES, _FEWEST_ENTRIES = 2_000_000, 125_000
_PAUSING_SHARE = 0.8  # of its memory, at which Dask pauses a worker
# A task's peak: the tile, its temporaries in float64, and the copies that Zarr makes of a chunk.
_BYTES_PER_ENTRY = {False: 64, True: 200}


def output_tile_entries(resources: Resources, *, intervals: bool) -> int:
    """In a few coarse steps, since a store that is partly written resumes only in the same chunks."""
    room = (_PAUSING_SHARE * resources.memory - WORKER_OVERHEAD) * resources.workers / resources.threads
    entries = _MOST_ENTRIES
    while entries > _FEWEST_ENTRIES and entries * _BYTES_PER_ENTRY[intervals] > room:
        entries //= 4
    return entries


def output_task_bytes(resources: Resources, entries_in_all: int, *, intervals: bool) -> int:
    return (
        min(entries_in_all, output_tile_entries(resources, intervals=intervals)) * _BYTES_PER_ENTRY[intervals]
    )
