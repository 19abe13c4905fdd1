"""The settings that a process needs to run passes at full speed."""

import ctypes
import gc
import os
import pickle
import platform
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_DASK_TRIM_THRESHOLD = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LONG_TASK_SECONDS = 0.05


def run_task(function: Callable[..., Any], *arguments: Any) -> Any:
    guard_stack_sampling()
    allocator, started = _allocator_under_a_nanny(), time.perf_counter()
    try:
        with one_blas_thread:
            return function(*arguments)
    except Exception as error:
        _drop_unsendable_causes(error)
        raise
    finally:
        # Freed memory counts against a worker's limit, and a worker that it has paused never resumes.
        if allocator is not None and time.perf_counter() - started > _LONG_TASK_SECONDS:
            allocator.malloc_trim(0)


def _drop_unsendable_causes(error: Exception) -> None:
    """Dask sends an error with its causes, and as a bare `Exception` if one of them does not pickle."""
    cause: BaseException | None = error
    try:
        while cause := cause and (cause.__cause__ or cause.__context__):
            pickle.loads(pickle.dumps(cause))
    except Exception:
        error.__cause__ = error.__context__ = None


@cache
def guard_stack_sampling() -> None:
    """Python 3.11 can deadlock if garbage is collected within `sys._current_frames` (CPython's gh-106883).

    Dask's profiler calls that a hundred times a second, and a worker would then hang without a word.
    """
    if sys.version_info[:2] != (3, 11):
        return
    sample, turn = sys._current_frames, threading.RLock()

    def without_collection() -> dict[int, Any]:
        with turn:
            if not gc.isenabled():
                return sample()
            gc.disable()
            try:
                return sample()
            finally:
                gc.enable()

    sys._current_frames = without_collection


@cache
def _allocator_under_a_nanny() -> ctypes.CDLL | None:
    """Dask's nanny makes glibc hand back every freed buffer. Fetching them again can halve our speed.

    Restore the limits that glibc reaches by itself, unless the user has chosen other ones.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") != _DASK_TRIM_THRESHOLD or platform.libc_ver()[0] != "glibc":
        return None
    allocator = ctypes.CDLL(None)
    allocator.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
    allocator.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
    allocator.mallopt(_M_ARENA_MAX, 2)  # or every thread that has read a tile keeps its buffers
    return allocator


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread:
    """The limit holds for the whole process, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
