"""Write results so that a partial one never looks whole, and the one replaced outlives the writing."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr

from gipca_dask._errors import InputError
from gipca_dask._io import literal_paths
from gipca_dask._io.locations import Location, StorageOptions, reading
from gipca_dask._io.stores.target import DRAFT, Target

MARKER = "gipca_dask"  # the root attribute of a model or a written result
SOURCE_MARKER = "gipca_source"  # that of a source store
ROOT = "zarr.json"  # written last: no reader opens a store without it
_CLAIM = ".gipca-unfinished"  # written first: says that the folder may be cleared
_REPLACED = ".gipca-replaced"


def check_output(
    location: Location,
    *,
    overwrite: bool = False,
    single_file: bool = False,
    inputs: Iterable[Location] = (),
    storage_options: StorageOptions = None,
) -> None:
    """Raise `InputError` unless a store (or a single file) may be written here. Call it before the work."""
    target = Target.at(location, storage_options)
    draft = target.with_ending(DRAFT)  # which refuses a root
    for given in inputs:
        source = Target.at(given, storage_options)
        if target.holds(source) or source.holds(target) or draft.holds(source):
            raise InputError(
                f"Writing {target.name} would damage the input {source.name}. Choose another path."
            )
    target.check_writable(single_file=single_file)
    taken = _file_is_taken(target) if single_file else _store_is_taken(target)
    if taken and not overwrite:
        raise InputError(
            f"{target.name} exists. Choose another path, or replace it with --overwrite (overwrite=True)."
        )


def _file_is_taken(target: Target) -> bool:
    if target.is_file():
        return True
    if target.exists():
        raise InputError(f"{target.name} is a folder or a device. Give the path of a file.")
    return False


def _store_is_taken(target: Target) -> bool:
    draft = target.with_ending(DRAFT)
    for folder in (target, draft):
        if _is_foreign(folder):
            raise InputError(
                f"{folder.name} exists and is not a store that gipca-dask wrote, so it is never replaced. "
                "Choose another path, or remove it yourself."
            )
    return _is_whole(target)


def check_source_output(location: Location, storage_options: StorageOptions = None) -> None:
    """A source replaces only a source, so that a slip of the path cannot cost a model."""
    target = Target.at(location, storage_options)
    with reading(target.place):
        if _is_foreign(target) or (_is_whole(target) and SOURCE_MARKER not in _attributes(target)):
            raise InputError(f"{target.name} exists and is not a source store, so it will not be replaced")


def _attributes(target: Target) -> dict[str, Any]:
    attributes = (target / ROOT).read_json().get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def _marker(target: Target) -> Any:
    attributes = _attributes(target)
    return attributes.get(MARKER, attributes.get(SOURCE_MARKER))


def _is_whole(target: Target) -> bool:
    marker = _marker(target)
    return isinstance(marker, dict) and marker.get("complete", True)


def _is_foreign(target: Target) -> bool:
    if target.is_file() or (
        target.is_local and os.path.exists(target.path) and not os.path.isdir(target.path)
    ):
        return True
    entries = target.entries()
    return bool(entries) and _marker(target) is None and not any(name.startswith(_CLAIM) for name in entries)


def is_unfinished(target: Target) -> bool:
    """Whether a store was begun here and not completed."""
    folders = [target] if target.is_root else [target, target.with_ending(DRAFT)]
    begun = any((folder / _CLAIM).is_file() for folder in folders)
    return begun and not _is_whole(target)


class StoreDraft:
    """A Zarr store in the making: fill `folder`, then `publish` the root's metadata.

    A draft that an earlier run left under the same `resume_key` is kept, and `resumed` says so.
    """

    def __init__(
        self,
        location: Location,
        *,
        overwrite: bool = False,
        resume_key: str | None = None,
        storage_options: StorageOptions = None,
    ) -> None:
        check_output(location, overwrite=overwrite, storage_options=storage_options)
        self._target = target = Target.at(location, storage_options)
        self.name = target.name
        beside = target.with_ending(DRAFT)
        # Whatever has a root can be opened, and may be the very input, so it stays until the swap. That
        # goes for the draft of a run that was killed while it swapped, too.
        # Object stores cannot rename, and a folder made for us may be a mount point.
        in_place = not (target / ROOT).is_file() and (
            not target.is_local or os.path.isdir(target.path) or (beside / ROOT).is_file()
        )
        self.folder = target if in_place else beside

        earlier = (self.folder / _CLAIM).read_json().get("resume_key")
        self.resumed = resume_key is not None and earlier == resume_key
        self._claim = {"run": uuid.uuid4().hex, "resume_key": resume_key}
        if self.resumed:
            (self.folder / _CLAIM).write(json.dumps(self._claim).encode())
        else:
            self.clear()

    def clear(self) -> None:
        """Drop whatever the draft holds."""
        _empty(self.folder)
        (self.folder / _CLAIM).write(json.dumps(self._claim).encode())
        self.resumed = False

    def array(self, name: str) -> zarr.Array:
        """An array to fill. Even a chunk of fill values is written, so an absent one is known as such."""
        found = zarr.open_array(self.folder.place.store(read_only=False), path=name, mode="r+")
        metadata: Any = found.metadata
        return zarr.Array(zarr.AsyncArray(metadata, found.store_path, config={"write_empty_chunks": True}))

    def abandon(self) -> None:
        """Give back the room of a draft that nothing will resume. One in place stays, marked unfinished."""
        if self.folder.path != self._target.path and self._is_ours():
            _discard(self.folder)

    def _is_ours(self) -> bool:
        return (self.folder / _CLAIM).read_json() == self._claim

    def publish(self, root_metadata: bytes) -> None:
        draft, target = self.folder, self._target
        if not self._is_ours():
            raise InputError(f"Another run is writing {target.name}, so this one has stopped.")
        (draft / ROOT).write(root_metadata)
        (draft / _CLAIM).remove()
        if draft.path == target.path:
            _discard(target.with_ending(DRAFT))
            if target.is_local:
                target.with_ending(_REPLACED).remove()
        elif target.is_local and not os.path.ismount(target.path):
            _swap(draft, target)
        else:
            _copy_over(draft, target)


def _empty(folder: Target) -> None:
    """Leave only a claim, in an order that a kill cannot turn into a whole or a foreign store."""
    (folder / _CLAIM).write(b"{}")
    (folder / ROOT).remove()
    for name in folder.entries():
        if name != _CLAIM:
            (folder / name).remove()


def _discard(folder: Target) -> None:
    if folder.entries():
        _empty(folder)
        folder.remove()


def _swap(draft: Target, target: Target) -> None:
    replaced = target.with_ending(_REPLACED)
    if os.path.exists(target.path):
        replaced.remove()
        os.rename(target.path, replaced.path)
    os.rename(draft.path, target.path)
    replaced.remove()


def _copy_over(draft: Target, target: Target) -> None:
    _empty(target)
    keys = [key for key in draft.files() if key != ROOT]
    if target.is_local:
        shutil.copytree(
            draft.path,
            target.path,
            dirs_exist_ok=True,
            ignore=lambda folder, _: [ROOT] if Path(folder) == Path(draft.path) else [],
        )
    else:
        literal_paths.copy(target.fs, [((draft / key).path, (target / key).path) for key in keys])
    (target / ROOT).write((draft / ROOT).read())
    (target / _CLAIM).remove()
    _discard(draft)


@contextmanager
def writing_file(
    location: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> Iterator[Path]:
    """Give a local path to fill. It appears at `location` once the block has ended well."""
    check_output(location, overwrite=overwrite, single_file=True, storage_options=storage_options)
    target = Target.at(location, storage_options)
    if target.is_local:
        target.remove_drafts()
        with target.local_draft() as draft:
            yield draft
        return
    with tempfile.TemporaryDirectory(prefix="gipca-") as folder:
        draft = Path(folder) / "draft"
        yield draft
        target.fs.put_file(str(draft), target.path)
