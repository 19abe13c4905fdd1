"""What a fit will read and hold, from the shapes alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from gipca_dask._model.request import Request
from gipca_dask._passes.executor import WORKER_OVERHEAD, Resources
from gipca_dask._passes.grid import plan_grids
from gipca_dask._passes.output_tiles import output_task_bytes
from gipca_dask._passes.reading import bytes_per_entry, tiles_ahead
from gipca_dask._sources.samples.alignment import overlap
from gipca_dask._sources.study import Study


def describe_plan(
    study: Study, request: Request, workers: int | None, memory_limit: int | None
) -> dict[str, Any]:
    resources = Resources.local()
    if workers:
        resources = Resources(workers, workers, resources.memory // workers, remote=True)
    resources = replace(resources, memory=memory_limit or resources.memory)
    coefficients, stored = request.coefficients(study), study.stored()
    plan = plan_grids([list(source.matrices.values()) for source in stored], resources, coefficients)

    sources, task_bytes = {}, 0
    for source, grid in zip(stored, plan.grids, strict=True):
        tiles = [grid.tiles(rows, columns) for rows in grid.row_bands for columns in grid.column_bands]
        tile = [max(band.stop - band.start for pair in tiles for band in pair[axis]) for axis in (0, 1)]
        sides = sum(max(pair[axis][-1].stop for pair in tiles) for axis in (0, 1))
        tile_bytes = 1 + int(tile[0] * tile[1] * bytes_per_entry(source.matrices.values()))
        reading = (1 + tiles_ahead(tile_bytes, remote=source.remote)) * tile_bytes
        task_bytes = max(task_bytes, reading + 12 * sides * coefficients * (coefficients + 3))
        sources[source.name] = {
            "family": source.family.name,
            "shape": list(source.data.shape),
            "type": str(source.data.dtype),
            "chunks": None if source.data.in_memory else list(source.data.chunks),
            "tile": tile,
            "tiles": sum(len(rows) * len(columns) for rows, columns in tiles),
            "tasks_per_pass": len(tiles),
        }
    lengths = sum(sum(source.data.shape) for source in stored)
    held = int(plan.stored_bytes * (1 if plan.cached else plan.packed_share)) // resources.workers
    # Every sample gets a row of an output, and the fit's tiles are released by then.
    largest = len(study.samples) * max(source.data.shape[1] for source in stored)
    threads = resources.threads // resources.workers
    needs = {
        "fit": held + threads * task_bytes,
        "imputation": threads * output_task_bytes(resources, largest, intervals=False),
        "intervals": threads * output_task_bytes(resources, largest, intervals=True),
    }
    stages = {stage: (WORKER_OVERHEAD + size) // 10**6 for stage, size in needs.items()}
    return {
        "samples": len(study.samples),
        "covariate_columns": study.covariates.names,
        "sources": sources,
        "overlap": _overlap(study),
        "workers": resources.workers if resources.remote else None,
        "tiles_kept_in_memory": plan.cached,
        "tiles_kept_if_compressed_to": round(plan.packed_share, 2) or None,
        "expected_worker_mb": max(stages.values()),
        "worker_mb_by_stage": stages,
        "expected_driver_mb": (WORKER_OVERHEAD + lengths * (500 + 40 * coefficients)) // 10**6,
    }


def _overlap(study: Study) -> dict[str, int]:
    """The commonest sets of sources, by their rows' labels."""
    present = np.zeros((len(study.samples), len(study.sources)), bool)
    for k, positions in enumerate(study.positions):
        present[positions, k] = True
    return overlap(present, study.names)
