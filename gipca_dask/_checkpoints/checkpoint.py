"""A journal kept in a folder or under a prefix of an object store.

Every record names the options and data that it came from, so a folder without records binds no one.
"""

import errno
import json
import logging
import os
import re
import socket
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from io import BytesIO
from typing import Any

from gipca_dask._checkpoints.encoding import DamagedRecord, decode, encode
from gipca_dask._checkpoints.journal import Journal, Record
from gipca_dask._checkpoints.stopping import StopRequest
from gipca_dask._errors import GipcaWarning, InputError, Stopped, TransportError
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.stores.target import DRAFT, Target
from gipca_dask._version import __version__

logger = logging.getLogger("gipca_dask")

FORMAT_VERSION = 3
_OWNER = "gipca-checkpoint.json"
_RECORD_NAME = re.compile(r"(?P<slot>[\w-]+)\.(?P<number>\d{8,})\.[0-9a-f]{8}\.npz")
_SECONDS_BETWEEN_OWNER_CHECKS = 5
_ATTEMPTS = 3


@contextmanager
def open_checkpoint(
    location: Location | None,
    identity: dict[str, Any],
    *,
    time_limit: float | None = None,
    storage_options: StorageOptions = None,
) -> Iterator[Journal]:
    """The journal of the work that `identity` describes. With no location it remembers nothing."""
    if location is None:
        if time_limit is not None:
            raise InputError("A time limit needs a checkpoint, or the work done so far would be lost.")
        yield Journal()
        return
    stop = StopRequest(time_limit)
    with stop.listening(), ThreadPoolExecutor(1, thread_name_prefix="gipca-checkpoint") as writer:
        checkpoint = _Checkpoint(checkpoint_folder(location, storage_options), identity, stop, writer)
        try:
            yield checkpoint
        except Exception as error:
            # A signal to the whole job kills the workers too, and their errors may arrive first.
            if stop.signal_name and not isinstance(error, Stopped | InputError):
                checkpoint.stop_if_asked()
            raise
        checkpoint.flush()
        if stop.signal_name:
            checkpoint.stop_if_asked()


def checkpoint_folder(location: Location, storage_options: StorageOptions = None) -> Target:
    """The folder, once it is known to be writable and either unused or a checkpoint of our version."""
    folder = Target.at(location, storage_options)
    folder.check_writable()
    entries = folder.entries()
    ours = any(name.startswith(_OWNER) or _RECORD_NAME.fullmatch(name) for name in entries)
    if folder.is_file() or (entries and not ours):
        raise InputError(f"{folder.name} exists and is not a checkpoint. Give a new or an empty folder.")
    _check_version(folder, (folder / _OWNER).read_json().get("format_version", FORMAT_VERSION))
    return folder


def _check_version(folder: Target, version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The checkpoint {folder.name} has format version {version}, and gipca-dask {__version__} "
            f"reads versions up to {FORMAT_VERSION}. Upgrade gipca-dask, or give a new folder."
        )


class _Checkpoint(Journal):
    def __init__(
        self, folder: Target, identity: dict[str, Any], stop: StopRequest, writer: ThreadPoolExecutor
    ) -> None:
        self._folder = folder
        self._stop = stop
        self._writer = writer
        self._writing: Future[None] | None = None
        self._slot_written: str | None = None
        self._header = {"format_version": FORMAT_VERSION, "options": _as_stored(identity), "data": {}}
        self._run = uuid.uuid4().hex[:8]
        self._owner_checked: float | None = None  # None until this run owns the folder
        self._fallbacks: dict[str, str] = {}  # by slot, the newest file known to be whole
        self._compare_with_stored()

    def confirm(self, identity: dict[str, Any]) -> None:
        self.flush()
        self._header["data"] = _as_stored(identity)
        self._take_over()

    def recall(self, slot: str) -> Record | None:
        if slot == self._slot_written:
            self.flush()
        for name in self._files(slot):
            try:
                content = (self._folder / name).read()
                header, record = decode(BytesIO(content))
            except (DamagedRecord, FileNotFoundError):
                message = f"{(self._folder / name).name} is damaged, so the work goes on from before it."
                warnings.warn(message, GipcaWarning, stacklevel=2)
                continue
            self._compare(header)
            if slot not in self._fallbacks:
                logger.info("Resuming from %s", (self._folder / name).name)
            self._fallbacks[slot] = name
            return record
        return None

    def record(self, slot: str, record: Record) -> None:
        if not re.fullmatch(r"[\w-]+", slot):
            raise ValueError(f"{slot!r} cannot name a slot")
        self.flush()
        if self._owner_checked is None:
            self._take_over()
        # In the background, while the next sweep runs.
        self._writing, self._slot_written = self._writer.submit(self._write, slot, dict(record)), slot
        self._stop.made_progress = True
        self.stop_if_asked()

    def forget(self, prefix: str) -> None:
        def remove(before: Future[None] | None) -> None:
            if before is not None:
                before.result()
            for name in self._files():
                if name.startswith(prefix):
                    (self._folder / name).remove()

        self._writing = self._writer.submit(remove, self._writing)

    def poll(self) -> None:
        if self._writing is not None and self._writing.done():
            self.flush()
        self.stop_if_asked()
        checked = self._owner_checked
        if checked is not None and time.monotonic() - checked > _SECONDS_BETWEEN_OWNER_CHECKS:
            self._check_owner()

    def flush(self) -> None:
        """Wait for the record that is being written, and raise what went wrong with it."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def stop_if_asked(self) -> None:
        if reason := self._stop.reason:
            self.flush()
            raise Stopped(f"{reason}. The state is in {self._folder.name}: run the same again to resume.")

    def _files(self, slot: str | None = None) -> list[str]:
        """The records of one slot or of all, newest first."""
        matches = [_RECORD_NAME.fullmatch(name) for name in self._folder.entries()]
        found = [(int(m["number"]), m[0]) for m in matches if m and slot in (None, m["slot"])]
        return [name for _, name in sorted(found, reverse=True)]

    def _write(self, slot: str, record: Record) -> None:
        self._check_owner()
        earlier = self._files(slot)
        number = int(earlier[0].split(".")[1]) + 1 if earlier else 1
        name = f"{slot}.{number:08d}.{self._run}.npz"
        self._save(name, encode(self._header, record))
        fallback = self._fallbacks.get(slot, earlier[0] if earlier else None)
        for old in earlier:
            if old != fallback:
                (self._folder / old).remove()
        self._fallbacks[slot] = name

    def _save(self, name: str, content: bytes) -> None:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return (self._folder / name).write(content)
            except OSError as error:
                if attempt == _ATTEMPTS or isinstance(error, TransportError):
                    raise OSError(
                        error.errno or errno.EIO,
                        f"Cannot write the checkpoint {self._folder.name}: {self._folder.reason(error)}. "
                        "What it held is intact: mend this and run the same again to resume.",
                    ) from error
                time.sleep(0.1 * attempt)

    def _take_over(self) -> None:
        """Fence off whoever ran before. Only a run with the same options and data gets this far."""
        self._compare_with_stored()
        owner = {
            "format_version": FORMAT_VERSION,
            "run": self._run,
            "host": socket.gethostname(),
            "process": os.getpid(),
        }
        self._save(_OWNER, json.dumps(owner, indent=2).encode())
        self._owner_checked = time.monotonic()
        for name in self._folder.entries():
            if name.endswith(DRAFT) and (name.startswith(_OWNER) or _RECORD_NAME.match(name)):
                (self._folder / name).remove()

    def _check_owner(self) -> None:
        owner = (self._folder / _OWNER).read_json()
        self._owner_checked = time.monotonic()
        if owner.get("run", self._run) != self._run:
            raise InputError(
                f"A newer run (process {owner.get('process')} on {owner.get('host')}) has taken over the "
                f"checkpoint {self._folder.name}, so this one has stopped. Give each job its own checkpoint."
            )

    def _compare_with_stored(self) -> None:
        for name in self._files():
            try:
                content = (self._folder / name).read()
                header, _ = decode(BytesIO(content), header_only=True)
            except (DamagedRecord, FileNotFoundError):
                continue  # `recall` warns of it
            self._compare(header)
            if header["data"] or not self._header["data"]:
                return

    def _compare(self, stored: dict[str, Any]) -> None:
        _check_version(self._folder, stored["format_version"])
        for part in ("options", "data"):
            then: Any = stored[part]
            now: Any = self._header[part]
            if part == "data" and not (then and now):
                continue
            differences = [
                f"{key} was {_spelled(then, key)} and is now {_spelled(now, key)}"
                for key in {**then, **now}
                if _spelled(then, key) != _spelled(now, key)
            ]
            if differences:
                raise InputError(
                    f"The checkpoint {self._folder.name} belongs to other data or options: "
                    f"{'; '.join(differences)}. Give a new folder, or remove this one to start afresh."
                )


def _as_stored(identity: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(identity, default=lambda value: value.tolist()))


def _spelled(identity: dict[str, Any], key: str) -> str:
    return json.dumps(identity[key], sort_keys=True, ensure_ascii=False) if key in identity else "absent"
