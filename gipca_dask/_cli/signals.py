"""Unwind on a scheduler's signal, as on Ctrl-C. An open checkpoint takes the signals over meanwhile."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gipca_dask._errors import Stopped
from gipca_dask._waiting import end_present_waits, end_waits_soon


class Interrupted(BaseException):
    """Not an `Exception`, so that no library's retry swallows it."""


@contextmanager
def interruptible() -> Iterator[None]:
    received: list[str] = []

    def interrupt(number: int, _frame: object) -> None:
        received.append(signal.Signals(number).name)
        if len(received) == 1:  # a second signal must not cut the clean-up short
            end_waits_soon(f"Stopped by {received[0]}")
            raise Interrupted(received[0])

    names = ("SIGTERM", "SIGUSR1") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    except KeyboardInterrupt:
        received.append("SIGINT")
        raise
    except Exception as error:
        # An extension module that is interrupted while it loads raises an error of its own.
        if received and not isinstance(error, Stopped):
            raise Interrupted(received[0]) from error
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if received:
            end_present_waits(f"Stopped by {received[0]}")
