"""Two habits of Dask that a long fit must guard against: keeping old messages, and pausing workers."""

import logging
import time
from typing import Any

from dask.utils import format_bytes
from distributed import Client

log = logging.getLogger("gipca_dask")

_SECONDS_BETWEEN_CLEARINGS = 2.0
_SECONDS_BETWEEN_LOOKS = 5.0
_PATIENCE_SECONDS = 60.0


class SentMessages:
    """Dask keeps each connection's last 1,000 messages for debugging, and with them every pass's factors."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._cleared = time.monotonic()

    def forget(self) -> None:
        _clear_log(self._client.scheduler_comm)
        if time.monotonic() - self._cleared > _SECONDS_BETWEEN_CLEARINGS:
            self._client.run_on_scheduler(_clear_message_logs)
            self._cleared = time.monotonic()


def _clear_message_logs(dask_scheduler: Any) -> None:
    for stream in getattr(dask_scheduler, "stream_comms", {}).values():
        _clear_log(stream)


def _clear_log(stream: Any) -> None:
    getattr(stream, "recent_message_log", []).clear()


class PauseWatch:
    """Dask pauses a worker that nears its memory limit. If nothing then frees memory, it waits for ever."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._looked = self._moving = time.monotonic()
        self._announced = False

    def check(self) -> None:
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS:
            return
        scheduler: Any = self._client.scheduler
        workers = self._client.sync(scheduler.identity)["workers"]
        self._looked = time.monotonic()
        paused = [(address, worker) for address, worker in workers.items() if worker["status"] == "paused"]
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
