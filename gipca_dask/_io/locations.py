"""Paths and fsspec URLs. Storage options travel to the workers inside file systems, and are never shown."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import LocalStore

from gipca_dask._errors import InputError, MissingExtraError, Stopped, TransportError
from gipca_dask._io.literal_paths import LiteralStore
from gipca_dask._io.pickle_guard import WithoutPickles
from gipca_dask._io.remote_files import RemoteFiles
from gipca_dask._io.secrets import StorageOptions, without_secrets
from gipca_dask._io.transport import is_transport_failure
from gipca_dask._io.truncation import is_truncated
from gipca_dask._io.web_stores import WebFiles, WebStore

Location = str | os.PathLike[str]

SHARING_ADVICE = (
    "Put it in a folder or an object store that all the workers share. "
    "If it is a converted copy, set scratch= or GIPCA_SCRATCH to such a place"
)
_URL = re.compile(r"^[A-Za-z][A-Za-z0-9+.-]+(://|::)")


def is_url(location: Location) -> bool:
    text = os.fspath(location)
    return bool(_URL.match(text)) and not text.startswith("file://")


def _is_web(location: Location) -> bool:
    return os.fspath(location).startswith(("http://", "https://"))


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


def filesystem(
    location: Location, storage_options: StorageOptions = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    if not is_url(location):
        return LocalFileSystem(auto_mkdir=True), absolute(location)
    # Other processes write to the same store, so a remembered listing would be stale.
    options = {"use_listings_cache": False, **(storage_options or {})}
    try:
        files, path = fsspec.core.url_to_fs(absolute(location), **options)
    except ImportError as error:
        raise MissingExtraError(
            f"{shown(location)} needs a file system that is not installed: {error}. "
            "For s3://, in the clone of gipca-dask, run: pip install '.[s3]'"
        ) from error
    except (ValueError, TypeError) as error:
        reason = without_secrets(str(error), storage_options)
        raise InputError(f"{shown(location)} cannot be opened: {reason}") from None
    return (WebFiles if _is_web(location) else RemoteFiles)(files, storage_options), path


class _DiskStore(LocalStore):
    """Zarr reads an absent chunk as zeros, and on a worker of another host every chunk may be absent."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and not self.root.exists():
            raise InputError(f"{self.root} is gone, or a worker cannot see it. {SHARING_ADVICE}")
        return found


def zarr_store(location: Location, storage_options: StorageOptions = None, *, read_only: bool) -> Store:
    if not is_url(location):
        return (_DiskStore if read_only else LocalStore)(absolute(location), read_only=read_only)
    filesystem(location, storage_options)  # its errors name the remedy, and Zarr's do not
    options = {"use_listings_cache": False, **(storage_options or {})}
    kind = WebStore if _is_web(location) else LiteralStore
    store = kind.from_url(absolute(location), storage_options=options, read_only=read_only)
    store.fs = RemoteFiles(store.fs, storage_options)
    return store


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
    def is_shared(self) -> bool:
        """Whether it names the same thing in every process, on any host."""
        return is_url(self.url) and not self.url.startswith("memory://")

    @property
    def can_be_listed(self) -> bool:
        return not _is_web(self.url)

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
    except (InputError, TransportError, Stopped, MemoryError, Warning):
        raise
    except Exception as error:
        # A library may have wrapped what the storage raised.
        inner: BaseException | None = error
        while inner := inner and (inner.__cause__ or inner.__context__):
            if isinstance(inner, TransportError | Stopped):
                raise inner from None
        reason = without_secrets(str(error) or type(error).__name__, place.storage_options)
        # A remote error's own text may quote a signed URL.
        cause = error if place.is_local else None
        if is_transport_failure(error):
            raise ConnectionError(f"reading {place} failed on the way: {reason}") from cause
        if isinstance(error, PermissionError) or not what:
            raise InputError(f"{place} cannot be read: {reason}") from cause
        if is_truncated(error, place.open):
            raise InputError(f"{place} cannot be read as {what}: it is truncated ({reason})") from cause
        raise InputError(f"{place} cannot be read as {what}: {reason}") from cause
