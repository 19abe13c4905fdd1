"""Dask pauses a worker that nears its memory limit. If nothing then frees memory, it waits for ever."""

import logging
import time
from collections.abc import Callable
from typing import Any

from dask.utils import format_bytes

log = logging.getLogger("gipca_dask")

_SECONDS_BETWEEN_LOOKS = 5.0
_PATIENCE_SECONDS = 60.0


class PauseWatch:
    def __init__(self, workers: Callable[[], dict[str, Any]]) -> None:
        self._workers = workers
        self._looked = self._moving = time.monotonic()
        self._announced = False

    def check(self) -> None:
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS:
            return
        workers = self._workers()
        self._looked = time.monotonic()
        paused = [
            (address, worker) for address, worker in workers.items() if worker.get("status") == "paused"
        ]
        busy = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers.values())
        if busy or not paused:
            self._moving = self._looked
            return
        address, worker = paused[0]
        use, limit = format_bytes(worker["metrics"]["memory"]), format_bytes(worker["memory_limit"] or 0)
        trouble = f"Dask has paused the worker {address}, which uses {use} of its {limit}"
        if self._looked - self._moving > _PATIENCE_SECONDS:
            raise MemoryError(
                f"{trouble}, and no task has run for {_PATIENCE_SECONDS:.0f} s. "
                "Give the workers more memory, or use smaller chunks."
            )
        if not self._announced:
            log.warning("%s; waiting for it to resume", trouble)
            self._announced = True
