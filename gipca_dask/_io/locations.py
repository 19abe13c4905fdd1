"""Paths and fsspec URLs. Storage options travel to the workers inside file systems, and are never shown."""

import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import LocalStore

from gipca_dask._errors import InputError, MissingExtraError, Stopped, TransportError
from gipca_dask._io.literal_paths import LiteralStore
from gipca_dask._io.pickle_guard import WithoutPickles
from gipca_dask._io.remote_files import RemoteFiles
from gipca_dask._io.transport import is_transport_failure
from gipca_dask._io.truncation import is_truncated
from gipca_dask._io.urls import Url
from gipca_dask._io.web_stores import WebFiles, WebStore
from gipca_dask._secrets import StorageOptions, without_secrets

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
    return is_url(location) and Url.of(os.fspath(location)).is_web


def local_path(text: str) -> str:
    """The path itself, or the one that a file:// URL names."""
    if not text.startswith("file://"):
        return text
    path = re.sub("^file://(localhost(?=/))?", "", text)
    if path.startswith("/") and os.path.splitdrive(path[1:])[0]:  # /C:/ on Windows
        path = path[1:]
    # fsspec leaves %20 as it is, and `Path.as_uri` writes it for a space.
    return path if os.path.exists(path) else unquote(path)


def absolute(location: Location) -> str:
    """The location as a worker in another folder would find it. It may hold credentials."""
    text = os.fspath(location)
    if is_url(text):
        url = Url.of(text)
        return url.with_path(url.path.rstrip("/"))
    return os.path.abspath(os.path.expanduser(local_path(text)))


def shown(location: Location) -> str:
    """The absolute location without user, password or signed query: safe to print and to save."""
    text = absolute(location)
    return Url.of(text).public if is_url(text) else text


def filesystem(
    location: Location, storage_options: StorageOptions = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    if not is_url(location):
        return LocalFileSystem(auto_mkdir=True), absolute(location)
    # Other processes write to the same store, so a remembered listing would be stale.
    options = {"use_listings_cache": False, **(storage_options or {})}
    try:
        if _is_web(location):
            return WebFiles.at(Url.of(absolute(location)), storage_options), shown(location)
        files, path = fsspec.core.url_to_fs(absolute(location), **options)
    except ImportError as error:
        raise MissingExtraError(
            f"{shown(location)} needs a file system that is not installed: {error}. "
            "For s3://, in the clone of gipca-dask, run: pip install '.[s3]'"
        ) from error
    except (ValueError, TypeError) as error:
        reason = without_secrets(str(error), storage_options)
        raise InputError(f"{shown(location)} cannot be opened: {reason}") from None
    return RemoteFiles(files, storage_options), path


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
    if _is_web(location):
        files = WebFiles.at(Url.of(absolute(location)), storage_options, asynchronous=True)
        return WebStore(files, read_only=read_only, path=shown(location))
    options = {"use_listings_cache": False, **(storage_options or {})}
    store = LiteralStore.from_url(absolute(location), storage_options=options, read_only=read_only)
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

    def __reduce__(self) -> Any:
        return Place, (self.url, self.storage_options)  # a download stays with its process

    def __truediv__(self, child: str) -> "Place":
        return self.with_path(lambda path: f"{path}/{child}")

    def with_path(self, change: Callable[[str], str]) -> "Place":
        if self.is_local:
            return Place(change(self.url), self.storage_options)
        url = Url.of(self.url)
        return Place(url.with_path(change(url.path)), self.storage_options)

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
        """A root, a bucket or a host is its own parent."""
        return self.with_path(os.path.dirname if self.is_local else lambda path: path.rpartition("/")[0])

    def resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        return filesystem(self.url, self.storage_options)

    def store(self, *, read_only: bool = True) -> Store:
        store = zarr_store(self.url, self.storage_options, read_only=read_only)
        return WithoutPickles(store) if read_only else store

    def open(self, **remote_options: Any) -> IO[bytes]:
        """A file that can seek."""
        if path := self.url if self.is_local else self._download:
            return open(path, "rb")
        files, path = self.resolve()
        return files.open(path, "rb", **remote_options)

    @cached_property
    def _download(self) -> str | None:
        """A copy of a file whose server gives no ranges or no length. It lasts as long as this object."""
        files, path = self.resolve()
        if not _is_web(self.url) or files.can_seek(path):
            return None
        folder = tempfile.mkdtemp(prefix="gipca-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        files.download(path, copy := os.path.join(folder, "download"))
        return copy

    def exists(self) -> bool:
        files, path = self.resolve()
        return bool(files.exists(path))

    def is_file(self) -> bool:
        files, path = self.resolve()
        return bool(files.isfile(path))

    def info(self) -> dict[str, Any]:
        files, path = self.resolve()
        found = dict(files.info(path))
        if found.get("size") is None and self._download:
            found["size"] = os.path.getsize(self._download)
        return found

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
