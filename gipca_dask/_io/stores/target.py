"""The few file operations that results and checkpoints need, alike on disks and object stores."""

import glob
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from fsspec import AbstractFileSystem

from gipca_dask._errors import InputError, Stopped, TransportError
from gipca_dask._io import literal_paths
from gipca_dask._io.locations import Location, Place, StorageOptions, without_secrets

DRAFT = ".partial"
_PROBE = ".gipca-probe"


@dataclass(frozen=True, repr=False)
class Target:
    """A file or folder that is written to. Symbolic links are followed, not replaced."""

    place: Place
    fs: AbstractFileSystem
    path: str

    @classmethod
    def at(cls, location: Location, storage_options: StorageOptions = None) -> "Target":
        if not os.fspath(location):
            raise InputError("The path is empty.")
        place = Place.of(location, storage_options)
        if place.is_local:
            place = Place(os.path.realpath(place.url))
            # fsspec lists paths with forward slashes, on Windows too.
            return cls(place, place.resolve()[0], PurePath(place.url).as_posix())
        return cls(place, *place.resolve())

    @property
    def name(self) -> str:
        return str(self.place)

    @property
    def is_local(self) -> bool:
        return self.place.is_local

    @property
    def is_root(self) -> bool:
        """Whether it is a whole bucket or host."""
        return not self.is_local and "/" not in self.path.split("://", 1)[-1].rstrip("/")

    def __truediv__(self, key: str) -> "Target":
        return Target(self.place / key, self.fs, f"{self.path}/{key}")

    def with_ending(self, ending: str) -> "Target":
        """What lies beside it. A root's name with an ending would be somebody else's bucket or host."""
        if self.is_root:
            raise InputError(f"{self.name} is a whole bucket or host. Give a path within it.")
        return Target(self.place.with_path(lambda path: path + ending), self.fs, self.path + ending)

    def holds(self, other: "Target") -> bool:
        """Whether `other` is this place or lies within it."""
        if self.is_local and other.is_local:
            return _holds_on_disk(self.path, other.path)
        return self.fs.protocol == other.fs.protocol and f"{other.path}/".startswith(f"{self.path}/")

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.path))

    def entries(self) -> list[str]:
        """The names directly within a folder; none if it is absent."""
        try:
            found = [entry.rstrip("/") for entry in self.fs.ls(self.path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        names = [entry.rpartition("/")[2] for entry in found if entry != self.path]
        # An empty volume holds lost+found.
        return sorted(name for name in names if name not in ("lost+found", _PROBE))

    def files(self) -> list[str]:
        """Every file below a folder, relative to it."""
        return [found[len(self.path) + 1 :] for found in self.fs.find(self.path)]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

    def read_json(self) -> dict[str, Any]:
        """The object that a file holds; empty if the file is absent or holds something else."""
        try:
            content = json.loads(self.read())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}

    def write(self, content: bytes) -> None:
        """Replace a file in one step."""
        if self.is_local:
            with self.local_draft() as draft:
                draft.write_bytes(content)
        else:
            self.fs.pipe_file(self.path, content)

    @contextmanager
    def local_draft(self) -> Iterator[Path]:
        """A path beside this file, which replaces it once the block has ended well."""
        draft = Path(f"{self.path}.{uuid.uuid4().hex[:8]}{DRAFT}")
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def remove_drafts(self) -> None:
        """Remove what killed writers of this local file left beside it."""
        path = Path(self.path)
        for draft in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}{DRAFT}"):
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        literal_paths.remove(self.fs, self.path)

    def check_writable(self, *, single_file: bool = False) -> None:
        """Raise unless this place can be created or filled. Leaves nothing behind."""
        try:
            if self.is_local:
                path = Path(self.path)
                nearest = next(found for found in (path, *path.parents) if found.exists())
                tempfile.TemporaryFile(
                    dir=path.parent if nearest == path and not path.is_dir() else nearest
                ).close()
            else:
                probe = self.with_ending(_PROBE) if single_file or self.is_file() else self / _PROBE
                probe.write(b"")
                probe.remove()
        except (TransportError, Stopped):
            raise
        except Exception as error:  # each object store's client has errors of its own
            raise InputError(f"Cannot write to {self.name}: {self.reason(error)}.") from None

    def reason(self, error: Exception) -> str:
        """An error's words, without credentials."""
        return without_secrets(getattr(error, "strerror", None) or str(error), self.place.storage_options)


def _holds_on_disk(outer: str, inner: str) -> bool:
    """By name as the platform compares names, or by identity: a disk may ignore case, or be mounted twice."""
    around = [PurePath(inner), *PurePath(inner).parents]
    return PurePath(outer) in around or (
        os.path.exists(outer)
        and any(os.path.exists(path) and os.path.samefile(outer, path) for path in around)
    )
