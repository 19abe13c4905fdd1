"""Telling a failure of the way to the storage from an answer of the storage, and trying the first again."""

import asyncio
import errno
import logging
import os
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import tenacity

from gipca_dask._errors import InputError, Stopped, TransportError
from gipca_dask._secrets import StorageOptions, without_secrets
from gipca_dask._waiting import Wait

log = logging.getLogger("gipca_dask")
T = TypeVar("T")

_PATIENCE = "GIPCA_STORAGE_PATIENCE"
_DEFAULT_PATIENCE_SECONDS = 60.0
# Workers that failed together should not all come back together.
_BACKOFF = tenacity.wait_random_exponential(multiplier=0.2, max=5)

_FINAL = (Stopped, TransportError, MemoryError, Warning)
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)
_MISTAKES = (ValueError, TypeError, LookupError, AttributeError, NotImplementedError, ImportError)
_NETWORK_LIBRARIES = {"aiohttp", "aiobotocore", "botocore", "http", "requests", "socket", "ssl", "urllib3"}
# A network file system reports its troubles with these.
_PASSING_ERRNOS = {
    errno.EIO,
    errno.ESTALE,
    errno.EAGAIN,
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTUNREACH,
}


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then those that it was raised from. fsspec calls an HTTP 503 FileNotFoundError."""
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    """The HTTP status, wherever aiohttp, botocore or the clients of Google and Azure keep it."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        timed_out = response.get("Error", {}).get("Code") == "RequestTimeout"  # S3 sends it as 400
        return 408 if timed_out else response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (vars(error).get(name) for name in ("status", "status_code", "code"))
    return next((status for status in found if isinstance(status, int) and 300 <= status < 600), None)


def may_pass(error: BaseException) -> bool:
    """True of any error of a remote file system, unless it is an answer or a mistake of the caller."""
    if isinstance(error, _FINAL) or not isinstance(error, Exception):
        return False
    chain = list(causes(error))
    if status := next(filter(None, map(http_status, chain)), None):
        return status in (408, 429) or (status >= 500 and status != 501)
    if broken := next(filter(_is_of_the_network, chain), None):
        unusable = any(word in type(broken).__name__ for word in ("Credential", "ParamValidation"))
        return not unusable and not isinstance(broken, _MISTAKES)
    return not isinstance(error, _ANSWERS + _MISTAKES) and getattr(error, "errno", None) is None


def _is_of_the_network(error: BaseException) -> bool:
    return (
        isinstance(error, ConnectionError | TimeoutError)
        or (isinstance(error, OSError) and error.errno in _PASSING_ERRNOS)
        or any(kind.__module__.partition(".")[0] in _NETWORK_LIBRARIES for kind in type(error).__mro__)
    )


def is_transport_failure(error: BaseException) -> bool:
    """For an error that may as well come from a codec or a parser."""
    return may_pass(error) and any(map(_is_of_the_network, causes(error)))


def _patience() -> float:
    text = os.environ.get(_PATIENCE) or _DEFAULT_PATIENCE_SECONDS
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{_PATIENCE} must be a number of seconds, not {text!r}") from None


class Attempts:
    """One request. It is tried at least twice, and until the patience is spent."""

    def __init__(
        self,
        subject: str,
        storage_options: StorageOptions = None,
        passing: Callable[[BaseException], bool] = may_pass,
    ) -> None:
        self._subject, self._storage_options = subject, storage_options
        self.wait = Wait(subject)
        self._policy: dict[str, Any] = {
            "retry": tenacity.retry_if_exception(passing),
            "stop": tenacity.stop_after_attempt(2) & tenacity.stop_after_delay(_patience()),
            "wait": _BACKOFF,
            "before_sleep": self._announce,
            "retry_error_callback": self._give_up,
        }

    def call(self, request: Callable[[], T]) -> T:
        return tenacity.Retrying(sleep=self.wait.sleep, **self._policy)(request)

    async def finish(self, request: Callable[[], Coroutine[Any, Any, T]]) -> T:
        async def attempt() -> T:
            return await self.wait.finish(request())

        async def sleep(seconds: float) -> None:
            await self.wait.finish(asyncio.sleep(seconds))
            self.wait.check()

        return await tenacity.AsyncRetrying(sleep=sleep, **self._policy)(attempt)

    def _reason(self, state: tenacity.RetryCallState) -> str:
        assert state.outcome is not None
        chain = causes(state.outcome.exception())
        error = next(cause for cause in chain if not isinstance(cause, _ANSWERS) or not cause.__cause__)
        return without_secrets(str(error) or type(error).__name__, self._storage_options)

    def _announce(self, state: tenacity.RetryCallState) -> None:
        if state.attempt_number == 1:
            log.info("a request for %s failed, and is tried again: %s", self._subject, self._reason(state))

    def _give_up(self, state: tenacity.RetryCallState) -> None:
        # Not raised from the error itself, whose text may quote a signed URL.
        raise TransportError(
            f"{self._subject} could not be reached in {state.attempt_number} attempts over "
            f"{state.seconds_since_start:.0f} s: {self._reason(state)}"
        ) from None
