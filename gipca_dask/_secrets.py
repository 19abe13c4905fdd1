"""Keeping credentials out of messages."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

StorageOptions = Mapping[str, Any] | None

# The second form is of a URL with a space in it, or of a bare path.
_QUERY = re.compile(r"(://[^?\s]*)\?[^\s'\"]*|\?[\w.%-]+=[^\s'\"]*")
# Beyond `urlsplit`, since people paste passwords with a bare /, ?, # or [ in them.
LOGIN = re.compile(
    r"""(?P<scheme>[A-Za-z][\w+.-]*)://
    (?P<login>
        (?: [^/?:@\s\[]* : (?! \d+(?:[/?\s'",:)]|$) | \s) [^@\n]* @ )?  # a password, and no port
        (?: [^/?\s]* @ )?
    )""",
    re.VERBOSE,
)
_WITH_CONTAINERS = {"abfs", "abfss", "adl", "az", "oci", "ocilake", "wasb", "wasbs"}


def names_a_container(scheme: str, login: str) -> bool:
    """As in abfs://container@account and github://owner:repository@commit, where nothing is secret."""
    return scheme.lower() == "github" or (scheme.lower() in _WITH_CONTAINERS and ":" not in login)


def without_secrets(message: str, storage_options: StorageOptions = None) -> str:
    """A message, less the credentials that it may quote."""
    for secret in _strings_in(storage_options):
        if len(secret) > 5:
            message = message.replace(secret, "…")
    return _QUERY.sub(r"\1", LOGIN.sub(_without_login, message))


def _without_login(found: re.Match[str]) -> str:
    return found[0] if names_a_container(found["scheme"], found["login"]) else f"{found['scheme']}://"


def _strings_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings_in(item)
