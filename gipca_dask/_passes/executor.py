"""Runs a pass's task graph on local threads or on a Dask cluster."""

import logging
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef
from distributed import Client, KilledWorker
from distributed.system import MEMORY_LIMIT

from gipca_dask import _dask_internals
from gipca_dask._errors import InputError
from gipca_dask._io.clients import current_client, without_a_slot
from gipca_dask._io.locations import SHARING_ADVICE, Place
from gipca_dask._passes.cluster_memory import PauseWatch
from gipca_dask._passes.process import guard_stack_sampling, one_blas_thread, run_task
from gipca_dask._passes.visibility import absent
from gipca_dask._waiting import Wait

log = logging.getLogger("gipca_dask")
T = TypeVar("T")

# What a worker needs before it holds any data: the interpreter, Dask, pandas and the compiler.
WORKER_OVERHEAD = 350_000_000
_FEW_TASKS = 12  # Dask's ordering of so few saves little memory, and slows a small fit
_KILLED_WORKER_RETRIES = 5
_SECONDS_BETWEEN_CLEARINGS = 2.0
_SCHEDULER = "the Dask scheduler"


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

    @classmethod
    def of_cluster(cls, client: Client) -> "Resources":
        threads = client.nthreads()
        limits = [worker.get("memory_limit") for worker in _workers(client).values()]
        memory = min(filter(None, limits), default=MEMORY_LIMIT // max(1, len(threads)))
        return cls(max(1, len(threads)), max(1, sum(threads.values())), memory, remote=True)

    @classmethod
    def current(cls) -> "Resources":
        """Of whatever would run a lazy result that was computed now."""
        client = current_client(None)
        if client is None or client.asynchronous:
            return cls.local()
        return Wait(_SCHEDULER).call(partial(cls.of_cluster, client))


def _workers(client: Client) -> dict[str, Any]:
    """Some releases of Dask answer from a record that a timer may have just emptied, so ask again."""
    ask = partial(client.scheduler_info, n_workers=-1)
    return ask().get("workers") or ask().get("workers", {})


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

    @abstractmethod
    def compute(self, *collections: Any) -> tuple[Any, ...]:
        """As `dask.compute`."""

    @abstractmethod
    def check_visible(self, places: Iterable[Place]) -> None:
        """Refuse files that a worker cannot see: Zarr would read them as zeros."""


class _Threads(Executor):
    def __init__(self, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self.resources = Resources.local()

    def keep(self, function: Callable[[Any], Any], values: list[Any], sizes: list[int]) -> list[Any]:
        graph = Graph()
        return self.run(graph, [graph.add("load", function, value) for value in values], tiny=len(values) < 4)

    def run(self, graph: Graph, outputs: list[TaskRef], *, tiny: bool) -> list[Any]:
        keys = [output.key for output in outputs]
        if tiny or (self.resources.threads == 1 and len(graph.tasks) <= _FEW_TASKS):
            done: dict[Any, Any] = {}
            for key, task in graph.tasks.items():  # a task is added after those that it needs
                self._poll()
                done[key] = task(done)
            return [done[key] for key in keys]
        after_each_task = (None, None, None, lambda *_: self._poll(), None)
        workers = self.resources.threads
        return list(dask.threaded.get(graph.tasks, keys, num_workers=workers, callbacks=[after_each_task]))

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return dask.compute(*collections, scheduler="threads")

    def check_visible(self, places: Iterable[Place]) -> None:
        """Threads see what their process does."""


class _Cluster(Executor):
    def __init__(self, client: Client, poll: Callable[[], None]) -> None:
        super().__init__(poll)
        self._client = client
        guard_stack_sampling()  # the scheduler may be in this process
        self._cleared = time.monotonic()
        if not self._ask(client.nthreads):
            log.info("waiting for a worker to join")
            # An adaptive cluster starts a worker only for a task, and keeps it while it holds the result.
            self._demand = client.submit(int, key=f"join-{uuid.uuid4().hex}")
            Wait("a worker to join", poll).call(self._demand.exception)
        self.resources = self._ask(Resources.of_cluster, client)

    def _ask(self, question: Callable[..., T], *arguments: Any) -> T:
        return Wait(_SCHEDULER, self._poll).call(partial(question, *arguments))

    def _await(self, subject: Callable[[], str], results: Callable[[], T]) -> T:
        """Wait for work on the cluster, and watch for workers that are gone or paused meanwhile."""
        deserted = False

        def workers() -> dict[str, Any]:
            nonlocal deserted
            found = self._ask(_workers, self._client)
            if not found and not deserted:
                log.info("waiting for a worker to join")
            deserted = not found
            return found

        def watch() -> None:
            self._poll()
            pauses.check()

        pauses = PauseWatch(workers)
        self._poll()
        return Wait(lambda: "a worker to join" if deserted else subject(), watch).call(results)

    def check_visible(self, places: Iterable[Place]) -> None:
        if private := [place for place in places if not place.is_shared]:
            # A worker that does not answer is about to be dropped, and one that joins later finds out itself.
            look = partial(self._client.run, absent, private, on_error="ignore")
            for worker, unseen in self._await(lambda: "the workers to look for the files", look).items():
                if unseen:
                    raise InputError(f"the worker {worker} cannot see {unseen[0]}. {SHARING_ADVICE}")

    def keep(self, function: Callable[[Any], Any], values: list[Any], sizes: list[int]) -> list[Any]:
        # Tasks rather than scattered data, which would die with its worker.
        placing = bool(values) and self._ask(_dask_internals.unpin, self._client, [])
        threads = self._ask(self._client.nthreads) if placing else {}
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
        if threads:
            self._unpin(futures)
        return futures

    def _unpin(self, futures: list[Any]) -> None:
        """Once placed, tasks lose their homes: Dask never hands a new worker one whose home has died."""
        keys, wait = [future.key for future in futures], Wait(_SCHEDULER, self._poll)
        while wait.call(partial(_dask_internals.unpin, self._client, keys)) is False:
            if any(future.cancelled() for future in futures):
                raise CancelledError("the connection to the scheduler was lost")
            wait.sleep(0.02)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        return self._await(lambda: "the workers", partial(dask.compute, *collections, scheduler=self._client))

    def run(self, graph: Graph, outputs: list[TaskRef], *, tiny: bool) -> list[Any]:
        with _large_graphs_allowed():
            futures = self._client.get(graph.tasks, [output.key for output in outputs], sync=False)
        try:
            _dask_internals.forget_sent_messages(self._client)
            if time.monotonic() - self._cleared > _SECONDS_BETWEEN_CLEARINGS:
                self._ask(_dask_internals.forget_messages_of_scheduler, self._client)
                self._cleared = time.monotonic()
            return self._results(futures)
        finally:
            for future in futures:
                future.release()

    def _results(self, futures: list[Any]) -> list[Any]:
        def subject() -> str:
            return f"the workers, with {sum(f.done() for f in futures)} of {len(futures)} results done"

        deaths = 0
        while True:
            try:
                return self._await(subject, lambda: self._client.gather(futures))
            except KilledWorker as error:
                # Dask blames a task for the workers that died under it, but pre-emption kills them too.
                deaths += 1
                if deaths > _KILLED_WORKER_RETRIES:
                    raise RuntimeError(
                        "workers keep dying on the same task; give them more memory, or use smaller chunks"
                    ) from error
                log.info("workers died in mid-pass; running their tasks again")
                self._ask(self._client.retry, [future for future in futures if future.status == "error"])


@contextmanager
def open_executor(
    client: Client | None, poll: Callable[[], None] = lambda: None, *, locally: bool = False
) -> Iterator[Executor]:
    """Uses `client`, else the current Dask client, else local threads."""
    client = None if locally else current_client(client)
    with one_blas_thread:
        if client is None:
            yield _Threads(poll)
        else:
            with without_a_slot():
                yield _Cluster(client, poll)


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """A pass carries its factors, and in-memory sources have to travel once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield
