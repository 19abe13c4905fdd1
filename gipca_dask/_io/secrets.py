"""Keeping credentials out of messages."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

StorageOptions = Mapping[str, Any] | None

_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/:@\s]+:(?!\d+/)[^@\s]*@")
_QUERY = re.compile(r"(://[^?\s]*)\?[^\s'\"]*")


def without_secrets(message: str, storage_options: StorageOptions = None) -> str:
    """Another library's message, less the credentials that it may quote."""
    for secret in _strings_in(storage_options):
        if len(secret) > 5:
            message = message.replace(secret, "…")
    return _QUERY.sub(r"\1", _USER_AND_PASSWORD.sub("", message))


def _strings_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings_in(item)
