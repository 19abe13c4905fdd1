"""Zarr stores on a web server, where a folder is either absent or a page of HTML."""

import asyncio
import math
from collections.abc import AsyncIterator
from itertools import islice, product
from urllib.parse import unquote

import zarr.api.asynchronous

from gipca_dask._errors import InputError
from gipca_dask._io.literal_paths import LiteralStore
from gipca_dask._io.remote_files import RemoteFiles
from gipca_dask._io.secrets import without_secrets

_METADATA = ("zarr.json", ".zgroup", ".zarray")
_REQUESTS_AT_ONCE = 32


class WebFiles(RemoteFiles):
    """Knows a store by its metadata."""

    def _type(self, path: str) -> str | None:
        try:
            found = self.info(path)
        except FileNotFoundError:
            found = None
        if found and (found.get("mimetype") != "text/html" or path.endswith(_METADATA)):
            return "file"
        if "?" not in path and not path.endswith(_METADATA):
            listed = found and found.get("url", "").endswith("/")
            if listed or any(self.exists(f"{path}/{name}") for name in _METADATA):
                return "directory"
        return "file" if found else None


class WebStore(LiteralStore):
    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Zarr asks only where the metadata are not consolidated."""
        folder = f"{self.path}/{prefix}".rstrip("/")
        try:
            links = await self.fs._ls(f"{folder}/", detail=False)
        except FileNotFoundError:
            links = []
        if not links:
            raise InputError(
                f"the server does not list {without_secrets(folder)}, and the store has no consolidated "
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
