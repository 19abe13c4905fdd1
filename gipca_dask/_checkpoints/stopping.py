"""When long work should save its state and stop: on a signal, or at a time limit."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from gipca_dask._errors import InputError
from gipca_dask._waiting import end_present_waits, end_waits_soon

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class StopRequest:
    """Set by a signal, or by the clock once some work is saved, so that every run gets further."""

    def __init__(self, time_limit: float | None) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise InputError(f"The time limit must be a number of seconds, not {time_limit!r}.")
        self._deadline = None if time_limit is None else time.monotonic() + time_limit
        self.signal_name: str | None = None
        self.made_progress = False

    @property
    def reason(self) -> str | None:
        if self.signal_name:
            return f"Stopped by {self.signal_name}"
        if self.made_progress and self._deadline is not None and time.monotonic() >= self._deadline:
            return "Stopped at the time limit"
        return None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Note the stop signals instead of dying from them. Only the main thread can."""

        def note(number: int, _frame: object) -> None:
            self.signal_name = signal.Signals(number).name
            end_waits_soon(f"Stopped by {self.signal_name}")

        numbers = _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            if self.signal_name:
                end_present_waits(f"Stopped by {self.signal_name}")
