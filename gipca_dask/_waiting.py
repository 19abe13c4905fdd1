"""Waiting for storage or for a cluster. Every wait says what it is for, and gives way to a stop signal."""

import asyncio
import contextvars
import logging
import math
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

from gipca_dask._errors import Stopped

log = logging.getLogger("gipca_dask")
T = TypeVar("T")

_SECONDS_BETWEEN_CHECKS = 0.2
_SECONDS_BEFORE_NOTICE = 10.0  # doubled after each notice
_LONGEST_SILENCE = 300.0
_GRACE_SECONDS = 10.0  # for the record in hand to be saved; Kubernetes kills after 30


class _End(NamedTuple):
    reason: str
    at: float
    begun_before: float


_end = _End("", math.inf, -math.inf)  # a signal is for the whole process, so this is too


def end_waits_soon(reason: str) -> None:
    """After a stop signal: in a few seconds every wait, in any thread, raises `Stopped`."""
    global _end
    if _end.begun_before != math.inf:
        _end = _End(reason, time.monotonic() + _GRACE_SECONDS, math.inf)


def end_present_waits(reason: str) -> None:
    """Once the work has unwound: no thread of it may keep the process alive, and new work may wait again."""
    global _end
    _end = _End(reason, time.monotonic(), time.monotonic())


class Wait:
    """`subject` completes "waiting for". `poll` is called several times a second, and may raise."""

    def __init__(self, subject: str | Callable[[], str], poll: Callable[[], None] = lambda: None) -> None:
        self._subject, self._poll = subject, poll
        self._begun = time.monotonic()
        self._notice_after = _SECONDS_BEFORE_NOTICE

    @property
    def subject(self) -> str:
        return self._subject if isinstance(self._subject, str) else self._subject()

    def check(self) -> None:
        self._poll()
        now, end = time.monotonic(), _end
        if now >= end.at and self._begun < end.begun_before:
            raise Stopped(f"{end.reason} while waiting for {self.subject}. Run the same again to resume.")
        if now - self._begun > self._notice_after:
            self._notice_after += min(self._notice_after, _LONGEST_SILENCE)
            log.info("waiting for %s (%.0f s so far)", self.subject, now - self._begun)

    def sleep(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            time.sleep(min(left, _SECONDS_BETWEEN_CHECKS))
            self.check()

    def call(self, function: Callable[[], T]) -> T:
        """A call that may block for ever. It runs in a thread that can be left behind."""
        outcome: futures.Future[T] = futures.Future()

        def run() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
        while futures.wait([outcome], _SECONDS_BETWEEN_CHECKS).not_done:
            self.check()
        return outcome.result()

    async def finish(self, coroutine: Coroutine[Any, Any, T]) -> T:
        task = asyncio.ensure_future(coroutine)
        try:
            while not (await asyncio.wait([task], timeout=_SECONDS_BETWEEN_CHECKS))[0]:
                self.check()
            return task.result()
        finally:
            task.cancel()
