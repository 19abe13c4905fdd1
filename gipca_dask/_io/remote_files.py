"""A remote file system whose every request is tried again, so that no reader or writer has to."""

import inspect
import io
from collections.abc import Callable
from functools import partial
from typing import IO, Any

from fsspec import AbstractFileSystem

from gipca_dask._errors import RefusedError
from gipca_dask._io.transport import Attempts
from gipca_dask._io.urls import Url
from gipca_dask._secrets import StorageOptions


class RemoteFiles:
    """Stands in for fsspec's file system, blocking or asynchronous."""

    def __init__(self, files: AbstractFileSystem, storage_options: StorageOptions) -> None:
        self._files, self._storage_options = files, storage_options

    def __reduce__(self) -> Any:
        return type(self), (self._files, self._storage_options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteFiles) and self._files == other._files

    def __hash__(self) -> int:
        return hash(self._files)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._files, name)
        if not callable(member) or name.startswith("__"):
            return member
        return partial(self._finish if inspect.iscoroutinefunction(member) else self._call, member)

    def _subject(self, path: object = None, *_: object) -> str:
        return Url.of(self._files.unstrip_protocol(path)).public if isinstance(path, str) else "the storage"

    def _answer(self, error: Exception, subject: str) -> Exception:
        """What to raise for an error that trying again would not mend."""
        return error

    def _call(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        subject = self._subject(*arguments)
        attempts = Attempts(subject, self._storage_options)
        try:
            return attempts.call(lambda: attempts.wait.call(partial(method, *arguments, **options)))
        except Exception as error:
            answer = self._answer(error, subject)
        raise answer  # outside the handler, so that an error that was replaced is not kept as its context

    async def _finish(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        subject = self._subject(*arguments)
        try:
            return await Attempts(subject, self._storage_options).finish(
                partial(method, *arguments, **options)
            )
        except Exception as error:
            answer = self._answer(error, subject)
        raise answer

    # fsspec's own tests of existence answer "no" when the request fails.

    def _type(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, path: str) -> bool:
        return self._type(path) is not None

    def isfile(self, path: str) -> bool:
        try:
            return self._type(path) == "file"
        except (PermissionError, RefusedError):  # S3 says so of any absent object to those who may not list
            return False

    async def _exists(self, path: str) -> bool:
        try:
            await self._info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        file = self._call(self._files.open, path, mode, **options)
        return _RemoteFile(file, partial(self._call, _read_at(file), path)) if mode == "rb" else file  # type: ignore[return-value]


def _read_at(file: IO[bytes]) -> Callable[[str, int, int], bytes]:
    def read(_path: str, position: int, size: int) -> bytes:
        if file.tell() != position:
            file.seek(position)
        return file.read(size)

    return read


class _RemoteFile(io.BufferedIOBase):
    def __init__(self, file: IO[bytes], read_at: Callable[[int, int], bytes]) -> None:
        self._file, self._read_at = file, read_at

    def read(self, size: int | None = -1) -> bytes:
        return self._read_at(self.tell(), -1 if size is None else size)

    read1 = read

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(offset, whence)
        return self.tell()

    def tell(self) -> int:
        return self._file.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def close(self) -> None:
        self._file.close()
        super().close()
