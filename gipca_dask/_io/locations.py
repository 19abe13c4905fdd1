"""Paths and fsspec URLs. Storage options travel to the workers inside file systems, and are never shown."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import LocalStore

from gipca_dask._errors import InputError, MissingExtraError
from gipca_dask._io.literal_paths import LiteralStore
from gipca_dask._io.pickle_guard import WithoutPickles

Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

_URL = re.compile(r"^[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s]*@|(?<=://)[^/:@\s]+:(?!\d+/)[^@\s]*@")
_QUERY = re.compile(r"(://[^?\s]*)\?[^\s'\"]*")


def is_url(location: Location) -> bool:
    text = os.fspath(location)
    return bool(_URL.match(text)) and not text.startswith("file://")


def absolute(location: Location) -> str:
    """The location as a worker in another folder would find it. It may hold credentials."""
    text = os.fspath(location)
    if is_url(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def shown(location: Location) -> str:
    """The absolute location without user, password or signed query: safe to print and to save."""
    text = absolute(location)
    return without_secrets(text) if is_url(text) else text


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


def filesystem(
    location: Location, storage_options: StorageOptions = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    if not is_url(location):
        return LocalFileSystem(auto_mkdir=True), absolute(location)
    # Other processes write to the same store, so a remembered listing would be stale.
    options = {"use_listings_cache": False, **(storage_options or {})}
    try:
        return fsspec.core.url_to_fs(absolute(location), **options)
    except ImportError as error:
        raise MissingExtraError(
            f"{shown(location)} needs a file system that is not installed: {error}. "
            "For s3://, in the clone of gipca-dask, run: pip install '.[s3]'"
        ) from error
    except (ValueError, TypeError) as error:
        reason = without_secrets(str(error), storage_options)
        raise InputError(f"{shown(location)} cannot be opened: {reason}") from None


def zarr_store(location: Location, storage_options: StorageOptions = None, *, read_only: bool) -> Store:
    if not is_url(location):
        return LocalStore(absolute(location), read_only=read_only)
    filesystem(location, storage_options)  # its errors name the remedy, and Zarr's do not
    options = {"use_listings_cache": False, **(storage_options or {})}
    return LiteralStore.from_url(absolute(location), storage_options=options, read_only=read_only)


@dataclass(frozen=True, repr=False)
class Place:
    """An absolute location with its storage options. It prints without its credentials."""

    url: str
    storage_options: StorageOptions = field(default=None, compare=False)

    @classmethod
    def of(cls, location: Location, storage_options: StorageOptions = None) -> "Place":
        return cls(absolute(location), storage_options)

    def __repr__(self) -> str:
        return shown(self.url)

    def __truediv__(self, child: str) -> "Place":
        return Place(f"{self.url}/{child}", self.storage_options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def name(self) -> str:
        return os.path.basename(shown(self.url))

    @property
    def parent(self) -> "Place":
        return Place(os.path.dirname(self.url), self.storage_options)

    def resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        return filesystem(self.url, self.storage_options)

    def store(self, *, read_only: bool = True) -> Store:
        store = zarr_store(self.url, self.storage_options, read_only=read_only)
        return WithoutPickles(store) if read_only else store

    def open(self) -> IO[bytes]:
        if self.is_local:
            return open(self.url, "rb")
        files, path = self.resolve()
        return files.open(path, "rb")

    def exists(self) -> bool:
        files, path = self.resolve()
        return bool(files.exists(path))

    def is_file(self) -> bool:
        files, path = self.resolve()
        return bool(files.isfile(path))

    def info(self) -> dict[str, Any]:
        files, path = self.resolve()
        return dict(files.info(path))

    def names(self) -> list[str]:
        """What a folder holds, sorted."""
        files, path = self.resolve()
        return sorted(os.path.basename(entry.rstrip("/")) for entry in files.ls(path, detail=False))


@contextmanager
def reading(place: Place, what: str = "") -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into an error that names the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = without_secrets(str(error) or type(error).__name__, place.storage_options)
        if isinstance(error, PermissionError) or not what:
            message = f"{place} cannot be read: {reason}"
        else:
            message = f"{place} cannot be read as {what}; it may be truncated or damaged ({reason})"
        # A remote error's own text may quote a signed URL.
        raise InputError(message) from (error if place.is_local else None)
