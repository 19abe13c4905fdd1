"""Which of a job's outputs are written, noted in its checkpoint, so that a rerun writes only the rest."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

from gipca_dask._checkpoints.checkpoint import checkpoint_folder
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.stores.outputs import ROOT
from gipca_dask._io.stores.target import Target

_STAMPED_BYTES = 2**22


def stamp(location: Location, storage_options: StorageOptions = None) -> str | None:
    """Tells a file or a whole store from another, wherever it is moved. None if there is neither."""
    target = Target.at(location, storage_options)
    for file in (target, target / ROOT):
        if file.is_file():
            size = file.fs.size(file.path)
            head = file.fs.cat_file(file.path, start=0, end=min(size, _STAMPED_BYTES)) if size else b""
            return f"{size}:{hashlib.sha256(head).hexdigest()}"
    return None


class OutputLedger:
    """An output's `recipe` says what it holds. With no checkpoint, nothing is ever written already."""

    def __init__(self, checkpoint: Location | None, storage_options: StorageOptions = None) -> None:
        self._storage_options = storage_options
        folder = None if checkpoint is None else checkpoint_folder(checkpoint, storage_options)
        self._file = None if folder is None else folder / "outputs.json"
        self._entries: dict[str, Any] = {} if self._file is None else self._file.read_json()

    def wrote(self, location: Location, recipe: str) -> str | None:
        """The fingerprint of the fit that this job wrote there, if that output still stands."""
        target = Target.at(location, self._storage_options)
        entry = self._entries.get(_key(target, recipe))
        if entry is None or (found := stamp(location, self._storage_options)) is None:
            return None
        if "after" in entry:
            ours = found == entry["after"]
        else:  # killed between writing the output and noting it
            ours = entry["path"] == target.name and found != entry["before"]
        return entry["fingerprint"] if ours else None

    def write_once(
        self, location: Location, recipe: str, fingerprint: str, write: Callable[[], object]
    ) -> bool:
        """Call `write` unless its output is there, and say whether it was called."""
        if self.wrote(location, recipe) == fingerprint:
            return False
        target, before = Target.at(location, self._storage_options), stamp(location, self._storage_options)
        entry = {"fingerprint": fingerprint, "path": target.name, "before": before}
        self._note(_key(target, recipe), entry)
        try:
            write()
        except Exception:
            self._note(_key(target, recipe), {**entry, "after": None})
            raise
        self._note(_key(target, recipe), {**entry, "after": stamp(location, self._storage_options)})
        return True

    def _note(self, key: str, entry: dict[str, Any]) -> None:
        self._entries[key] = entry
        if self._file is not None:
            self._file.write(json.dumps(self._entries, indent=2).encode())


def _key(target: Target, recipe: str) -> str:
    return f"{recipe} in {target.place.name}"
