"""Where large inputs that cannot be read by tile are kept, converted, for the workers."""

import atexit
import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from gipca_dask._errors import InputError
from gipca_dask._io import literal_paths
from gipca_dask._io.locations import Location, Place, StorageOptions, reading
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.read_options import RULES
from gipca_dask._io.stores.copying import write_source
from gipca_dask._io.stores.source_store import VERSION, marker_of, read_source_store
from gipca_dask._version import __version__


class Scratch:
    """A folder that the user named keeps its copies for the next run. Otherwise they go with the process."""

    def __init__(self, folder: Location | None, storage_options: StorageOptions = None) -> None:
        folder = folder or os.environ.get("GIPCA_SCRATCH")
        self.named = Place.of(folder, storage_options) if folder else None

    @property
    def local_folder(self) -> str | None:
        """For temporary files. None is the system's folder."""
        if self.named is None or not self.named.is_local:
            return None
        try:
            os.makedirs(self.named.url, exist_ok=True)
        except OSError as error:
            raise InputError(f"the scratch folder {self.named} cannot be made: {error}") from error
        return self.named.url

    def find(self, key: str) -> Labelled | None:
        if self.named is None and not _process_folder.cache_info().currsize:
            return None
        folder = self.named or _process_folder()
        with reading(folder):
            for name in folder.names() if folder.exists() else []:
                is_copy = name.startswith(key) and name.endswith(".zarr")  # and no draft of one
                if is_copy and (marker_of(folder / name) or {}).get("complete"):
                    return read_source_store(folder / name)
        return None

    def new_place(self, key: str | None) -> Place:
        """No two runs write to one store, even if they convert the same file at the same time."""
        place = (self.named or _process_folder()) / f"{key or 'copy'}-{uuid.uuid4().hex[:8]}.zarr"
        if key is None and self.named is not None:
            atexit.register(_remove, place)  # nothing could find it again
        return place

    def keep(self, source: Labelled, place: Place) -> Labelled:
        write_source(source, place)
        return read_source_store(place)


@cache
def _process_folder() -> Place:
    folder = tempfile.mkdtemp(prefix="gipca-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Place.of(folder)


def _remove(place: Place) -> None:
    literal_paths.remove(*place.resolve())


def fingerprint(files: list[Place], options: dict[str, Any]) -> str | None:
    """A name that changes when a file, an option or the reader does; None if a change would not show."""
    stamps = []
    for file in files:
        info = {key.lower().replace("-", "").replace("_", ""): value for key, value in file.info().items()}
        changing = [str(info[key]) for key in _STAMPS if info.get(key) is not None]
        if not changing:
            return None
        # The whole URL, since a query may be all that tells two files apart. Only the hash is kept.
        stamps.append([file.url, str(info.get("size")), *changing])
    described = json.dumps([__version__, VERSION, RULES, stamps, options], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:20]


_STAMPS = ("mtime", "created", "updated", "lastmodified", "etag", "contentmd5", "digest")


@contextmanager
def local_copies(files: list[Place], folder: str | None) -> Iterator[list[str]]:
    """Paths for libraries that read local files only."""
    if all(file.is_local for file in files):
        yield [file.url for file in files]
        return
    with tempfile.TemporaryDirectory(prefix="gipca-", dir=folder) as copies:
        paths = [os.path.join(copies, file.name) for file in files]
        for file, path in zip(files, paths, strict=True):
            with file.open() as remote, open(path, "wb") as local:
                shutil.copyfileobj(remote, local, 2**22)
        yield paths
