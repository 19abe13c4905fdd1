"""Runs a pass's task graph on local threads or on a Dask cluster."""

import logging
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from distributed import Client, KilledWorker, get_client, wait
from distributed.system import MEMORY_LIMIT

from gipca_dask._passes.cluster_memory import PauseWatch, SentMessages
from gipca_dask._passes.process import one_blas_thread, run_task

log = logging.getLogger("gipca_dask")

# What a worker needs before it holds any data: the interpreter, Dask, pandas and the compiler.
WORKER_OVERHEAD = 350_000_000
_KILLED_WORKER_RETRIES = 5


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # over all the workers
    memory: int  # bytes per worker
    remote: bool

    @property
    def cache_bytes(self) -> int:
        """Room for tiles. Dask starts to spill at 60% of a worker; local threads share the user's process."""
        if self.remote:
            return self.workers * max(0, self.memory // 2 - WORKER_OVERHEAD)
        return self.memory // 8

    @classmethod
    def local(cls) -> "Resources":
        return cls(1, int(dask.config.get("num_workers", None) or CPU_COUNT), MEMORY_LIMIT, remote=False)


class Graph:
    """The tasks of one pass. Its keys are unique, so that no scheduler takes two passes for one."""

    def __init__(self) -> None:
        self.tasks: dict[tuple[str, int], Task] = {}
        self._token = uuid.uuid4().hex

    def add(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"{name}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, run_task, function, *arguments)
        return TaskRef(key)


class Executor(ABC):
    resources: Resources

    def __init__(self, poll: Callable[[], None]) -> None:
        self._poll = poll

    @abstractmethod
    def keep(self, function: Callable[[Any], Any], values: list[Any], sizes: list[int]) -> list[Any]:
        """Hold `function(value)` for later tasks, spread evenly by size. What is lost is computed again."""

    @abstractmethod
    def run(self, graph: Graph, outputs: list[TaskRef], *, tiny: bool) -> list[Any]: ...


class _Threads(Executor):
    def __init__(self, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self.resources = Resources.local()

    def keep(self, function: Callable[[Any], Any], values: list[Any], sizes: list[int]) -> list[Any]:
        graph = Graph()
        return self.run(graph, [graph.add("load", function, value) for value in values], tiny=len(values) < 4)

    def run(self, graph: Graph, outputs: list[TaskRef], *, tiny: bool) -> list[Any]:
        keys = [output.key for output in outputs]
        if tiny:
            self._poll()
            done: dict[Any, Any] = {}
            for key, task in graph.tasks.items():  # a task is added after those that it needs
                done[key] = task(done)
            return [done[key] for key in keys]
        polling = Callback(posttask=lambda *_: self._poll())
        workers = self.resources.threads
        return list(dask.threaded.get(graph.tasks, keys, num_workers=workers, callbacks=[polling._callback]))


class _Cluster(Executor):
    def __init__(self, client: Client, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self._client = client
        self._sent_messages = SentMessages(client)
        self._wait_for_a_worker()
        threads = client.nthreads()
        limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
        memory = min((limit for limit in limits if limit), default=MEMORY_LIMIT // max(1, len(threads)))
        self.resources = Resources(max(1, len(threads)), max(1, sum(threads.values())), memory, remote=True)

    def _wait_for_a_worker(self) -> None:
        announced = False
        while not self._client.nthreads():
            if not announced:
                log.info("waiting for a worker to join")
                announced = True
            self._poll()
            time.sleep(0.2)

    def keep(self, function: Callable[[Any], Any], values: list[Any], sizes: list[int]) -> list[Any]:
        # Tasks rather than scattered data, which would die with its worker.
        threads = self._client.nthreads()
        loads = dict.fromkeys(threads, 0.0)
        futures: list[Any] = [None] * len(values)
        for index in sorted(range(len(values)), key=lambda index: -sizes[index]):
            home = min(loads, key=loads.__getitem__, default=None)
            if home is not None:
                loads[home] += sizes[index] / threads[home]
            with _large_graphs_allowed():
                futures[index] = self._client.submit(
                    run_task,
                    function,
                    values[index],
                    key=f"load-{uuid.uuid4().hex}",
                    workers=home,
                    allow_other_workers=home is not None,
                )
        self._unpin(futures)
        return futures

    def _unpin(self, futures: list[Any]) -> None:
        """Once placed, tasks lose their homes: Dask never hands a new worker one whose home has died."""
        scheduler: Any = self._client.scheduler
        keys = [future.key for future in futures]
        while None in self._client.sync(scheduler.get_task_status, keys=keys).values():
            if any(future.cancelled() for future in futures):
                raise CancelledError("the connection to the scheduler was lost")
            self._poll()
            time.sleep(0.005)
        self._client.sync(scheduler.set_restrictions, worker=dict.fromkeys(keys, ()))

    def run(self, graph: Graph, outputs: list[TaskRef], *, tiny: bool) -> list[Any]:
        with _large_graphs_allowed():
            futures = self._client.get(graph.tasks, [output.key for output in outputs], sync=False)
        try:
            self._sent_messages.forget()
            return self._results(futures)
        finally:
            for future in futures:
                future.release()

    def _results(self, futures: list[Any]) -> list[Any]:
        deaths, pauses = 0, PauseWatch(self._client)
        while True:
            self._poll()
            try:
                with self._client.as_current():  # `wait` takes no client
                    wait(futures, timeout=1)
            except TimeoutError as timeout:
                timeout.__traceback__ = None  # a reference cycle, which would keep the graph alive
                if not any(future.status == "error" for future in futures):
                    self._wait_for_a_worker()
                    pauses.check()
                    continue
            try:
                return self._client.gather([f for f in futures if f.status == "error"] or futures)
            except KilledWorker as error:
                # Dask blames a task for the workers that died under it, but pre-emption kills them too.
                deaths += 1
                if deaths > _KILLED_WORKER_RETRIES:
                    raise RuntimeError(
                        "workers keep dying on the same task; give them more memory, or use smaller chunks"
                    ) from error
                log.info("workers died in mid-pass; running their tasks again")
                self._client.retry([future for future in futures if future.status == "error"])


def current_client(client: Client | None) -> Client | None:
    if client is not None:
        return client
    try:
        return get_client()
    except ValueError:
        return None


@contextmanager
def open_executor(client: Client | None, poll: Callable[[], None] = lambda: None) -> Iterator[Executor]:
    """Uses `client`, else the current Dask client, else local threads."""
    client = current_client(client)
    with one_blas_thread:
        yield _Threads(poll) if client is None else _Cluster(client, poll)


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """A pass carries its factors, and in-memory sources have to travel once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
