"""Removing and copying files by their exact paths.

fsspec's `rm`, `copy` and `put` expand `*`, `?` and `[…]`, so `run[1]` would name the files of `run1`. Its
methods for one file do not, and those are the only ones that we use.
"""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore

_REQUESTS_AT_ONCE = 16


def remove(fs: AbstractFileSystem, path: str) -> None:
    """A file, or a folder with all that it holds. An absent one is no error."""
    if isinstance(fs, LocalFileSystem):  # which expands nothing
        with suppress(FileNotFoundError):
            fs.rm(path, recursive=True)
        return

    def remove_file(file: str) -> None:
        with suppress(FileNotFoundError):
            fs.rm_file(file)

    _for_each(remove_file, fs.find(path))
    # An object store's folders vanish with their files; those of other file systems stay behind.
    for folder in sorted(fs.find(path, withdirs=True), reverse=True):
        if "/" in folder.strip("/"):  # never a bucket
            with suppress(OSError):
                fs.rmdir(folder)


def copy(fs: AbstractFileSystem, pairs: Iterable[tuple[str, str]]) -> None:
    _for_each(lambda pair: fs.cp_file(*pair), pairs)


def _for_each(action: Callable, items: Iterable) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(action, items))


class LiteralStore(FsspecStore):
    """Zarr deletes a chunk that holds only the fill value, and whatever a new array replaces."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        with suppress(FileNotFoundError, *self.allowed_exceptions):
            await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        files = await self.fs._find(f"{self.path}/{prefix}".rstrip("/"))
        await asyncio.gather(*(self.fs._rm_file(file) for file in files))

    async def clear(self) -> None:
        await self.delete_dir("")
