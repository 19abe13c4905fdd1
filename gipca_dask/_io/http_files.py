"""fsspec's file system for the web, made to suit plain servers. Its import is slow, so it is put off."""

import re
import string
from typing import Any
from urllib.parse import quote

import aiohttp
import yarl
from fsspec.asyn import sync_wrapper
from fsspec.implementations.http import HTTPFileSystem

from gipca_dask._io.urls import Url

# aiohttp allows a whole request five minutes, which a large download outlasts.
_UNTIL_SILENT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300)
_UNESCAPED = "".join(set(string.punctuation) - set('"<>\\^`{|}#'))


class HttpFiles(HTTPFileSystem):
    """Its paths are public URLs. The login and the query join each request only as it is sent."""

    protocol = ("http", "https")  # which older releases of fsspec leave unset
    cachable = False

    def __init__(self, login: str, query: str, **options: Any) -> None:
        super().__init__(**options)
        self._login, self._query = login, query
        self._connections = HTTPFileSystem(**options)  # fsspec shares this among all signatures

    async def set_session(self) -> aiohttp.ClientSession:
        return await self._connections.set_session()

    def encode_url(self, url: str) -> yarl.URL:
        """What is escaped stays so, or a signature would no longer match."""
        parts = Url.of(url)
        origin = yarl.URL(f"{parts.start}{_escaped(self._login, '%:@')}{parts.host}")
        return yarl.URL(f"{origin}{_escaped(parts.path + self._query, _UNESCAPED)}", encoded=True)

    def _get_part(self, session: aiohttp.ClientSession, url: str, span: str) -> Any:
        headers = {**self.kwargs.get("headers", {}), "Range": f"bytes={span}", "Accept-Encoding": "identity"}
        return session.get(self.encode_url(url), **{**self.kwargs, "headers": headers})

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **more: Any) -> Any:
        """A server may answer a range with the whole file, which fsspec would take for the range."""
        if (start is None and end is None) or start == end:
            return await super()._cat_file(url, start, end, **more)
        span = (await self._process_limits(url, start, end)).removeprefix("bytes=")
        async with self._get_part(await self.set_session(), url, span) as response:
            self._raise_not_found_for_status(response, url)
            content = await response.read()
        return content if response.status == 206 else content[start:end]

    async def _can_seek(self, url: str) -> bool:
        if not (await self._info(url))["size"]:
            return False
        async with self._get_part(await self.set_session(), url, "0-0") as response:
            self._raise_not_found_for_status(response, url)
            return bool(response.status == 206)

    can_seek = sync_wrapper(_can_seek)

    async def _download(self, url: str, path: str) -> None:
        await self._get_file(url, path, timeout=self.kwargs.get("timeout", _UNTIL_SILENT))

    download = sync_wrapper(_download)

    async def _ls(self, url: str, detail: bool = False, **more: Any) -> list[Any]:
        """An index page also links to itself, in other orders, and its links may be signed."""
        folder = url.rstrip("/")
        links = {
            re.split("[?#]", link)[0] for link in await self._ls_real(f"{folder}/", detail=False, **more)
        }
        links = {link for link in links if link.rstrip("/.") != folder}
        kinds = {link: "directory" if link.endswith("/") else "file" for link in sorted(links)}
        return [{"name": link, "size": None, "type": kinds[link]} if detail else link for link in kinds]

    ls = sync_wrapper(_ls)


def _escaped(text: str, safe: str) -> str:
    return quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", text), safe)
