"""Files and Zarr stores on a web server, where a folder is either absent or a page of HTML."""

import asyncio
import math
import posixpath
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from http.client import responses
from itertools import islice, product
from typing import Any
from urllib.parse import unquote

import zarr.api.asynchronous

from gipca_dask._errors import InputError, RefusedError
from gipca_dask._io.literal_paths import LiteralStore
from gipca_dask._io.remote_files import RemoteFiles
from gipca_dask._io.transport import causes, http_status
from gipca_dask._io.urls import Url
from gipca_dask._secrets import StorageOptions, without_secrets

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
# What readers look for in a store, in case it is there. The last marks an unfinished VCF-Zarr.
_OPTIONAL_KEYS = (*ZARR_METADATA, ".zattrs", ".zmetadata", "wip")
# AnnData keeps such a mask beside labels, and Zarr leaves its chunks out unless a label is missing.
_ANNOTATION_MASK = re.compile(r"(^|/)(obs|var)/[^/]+/(categories/)?mask/")
_REQUESTS_AT_ONCE = 32


class ForbiddenError(RefusedError):
    """403, which a host that may not be listed also says of every absent file."""


class WebFiles(RemoteFiles):
    """Tells a refusal from an absence, and knows a store by its metadata."""

    @classmethod
    def at(cls, url: Url, storage_options: StorageOptions, *, asynchronous: bool = False) -> "WebFiles":
        from gipca_dask._io.http_files import HttpFiles

        options = {**(storage_options or {}), "asynchronous": asynchronous}
        return cls(HttpFiles(url.login, url.query, **options), storage_options)

    def _answer(self, error: Exception, subject: str) -> Exception:
        """fsspec calls every failure FileNotFoundError, and aiohttp's errors quote the signature."""
        *_, first = causes(error)
        status = next(filter(None, map(http_status, causes(error))), None)
        if status in (404, 410) or isinstance(first, FileNotFoundError):
            return FileNotFoundError(subject)
        if status is not None:
            message = f"the server refused {subject} ({status} {responses.get(status, 'Error')})"
            if status in (400, 401, 403):
                message += ". A signature or password may be missing, wrong or expired"
            if status == 403:
                return ForbiddenError(f"{message}. Some hosts also answer so for a file that is absent")
            return RefusedError(message)
        if isinstance(error, FileNotFoundError):  # such as a certificate that is not trusted
            reason = without_secrets(str(first) or type(first).__name__, self._storage_options)
            return InputError(f"{subject} cannot be read: {reason}")
        return error

    def _type(self, path: str) -> str | None:
        found, refusal = None, None
        try:
            found = self.info(path)
        except FileNotFoundError:
            pass
        except ForbiddenError as error:
            refusal = error
        if found and (found.get("mimetype") != "text/html" or path.endswith(ZARR_METADATA)):
            return "file"
        if not path.endswith(ZARR_METADATA):
            listed = found and Url.of(found.get("url", "")).path.endswith("/")
            if listed or self._is_store(path):
                return "directory"
        folder, name = posixpath.split(path)
        if refusal and not (name in _OPTIONAL_KEYS and self._is_store(folder)):
            raise refusal
        return "file" if found else None

    def _is_store(self, folder: str) -> bool:
        for name in ZARR_METADATA if Url.of(folder).host else ():
            with suppress(FileNotFoundError, ForbiddenError):
                return bool(self.info(f"{folder}/{name}"))
        return False


class WebStore(LiteralStore):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Zarr asks for the metadata of both its formats, so 403 means absent while the store is open to us.

        Not so for a chunk of data, which would then be read as zeros.
        """
        try:
            return await super().get(key, prototype, byte_range)
        except ForbiddenError:
            optional = posixpath.basename(key) in _OPTIONAL_KEYS or _ANNOTATION_MASK.search(key)
            if optional and await self._is_readable():
                return None
            raise

    async def _is_readable(self) -> bool:
        for name in ZARR_METADATA:
            with suppress(FileNotFoundError, ForbiddenError):
                return bool(await self.fs._info(f"{self.path}/{name}"))
        return False

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Zarr asks only where the metadata are not consolidated."""
        folder = f"{self.path}/{prefix}".rstrip("/")
        try:
            links = await self.fs._ls(folder, detail=False)
        except (FileNotFoundError, ForbiddenError):
            links = []
        if not links:
            raise InputError(
                f"the server does not list {folder}, and the store has no consolidated "
                "metadata. Give the URL of the array itself, or run zarr.consolidate_metadata on the store"
            )
        for name in {unquote(link.rstrip("/").rpartition("/")[2]) for link in links}:
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """The chunks of the array at `prefix`, found by asking for each. Zarr counts them in this way."""
        array = await zarr.api.asynchronous.open_array(store=self, path=prefix, mode="r")
        sides = zip(array.shape, array.shards or array.chunks, strict=True)
        places = product(*(range(math.ceil(length / side)) for length, side in sides))
        keys = (f"{prefix}/{array.metadata.encode_chunk_key(place)}".lstrip("/") for place in places)
        while some := list(islice(keys, _REQUESTS_AT_ONCE)):
            for key, there in zip(some, await asyncio.gather(*map(self.exists, some)), strict=True):
                if there:
                    yield key
