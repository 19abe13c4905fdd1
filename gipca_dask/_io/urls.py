"""URLs taken apart, so that a path can change, or be shown, without the login and the query around it."""

import re
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from gipca_dask._secrets import LOGIN, names_a_container

# fsspec chains file systems, as in zip://a.csv::s3://bucket/b.zip.
_LINK = re.compile(r"::(?=[A-Za-z][\w+.-]+(?:://|::))")


@dataclass(frozen=True, repr=False)
class Url:
    """Each part keeps its punctuation, so that together they are the text that was given."""

    start: str  # the scheme, after any links of a chain
    login: str
    host: str
    path: str
    query: str

    @classmethod
    def of(cls, text: str) -> "Url":
        last = max((link.end() for link in _LINK.finditer(text)), default=0)
        found = LOGIN.match(text, last)
        if found is None:  # a chain that ends in a local path
            return cls("", "", "", text, "")
        scheme, login, rest = found["scheme"], found["login"], text[found.end() :]
        start = text[: found.start("login")]
        is_web = scheme.lower() in ("http", "https")
        host = re.split("[/?]", rest, maxsplit=1)[0]
        parts = urlsplit(f"//host{rest.removeprefix(host)}", allow_fragments=is_web)
        # Off the web, ? may be a wildcard or part of a name.
        path, query = parts.path, f"?{parts.query}" if parts.query else ""
        if not is_web and "=" not in query:
            path, query = rest.removeprefix(host), ""
        if names_a_container(scheme, login):
            login, host = "", login + host
        return cls(start, login, host, path, query)

    @property
    def is_web(self) -> bool:
        return self.start.lower() in ("http://", "https://")

    @property
    def whole(self) -> str:
        return self.start + self.login + self.host + self.path + self.query

    @property
    def public(self) -> str:
        """Without logins and queries: safe to print and to save."""
        *outer, scheme = _LINK.split(self.start)
        return "::".join([*(Url.of(link).public for link in outer), scheme]) + self.host + self.path

    def with_path(self, path: str) -> str:
        return replace(self, path=path).whole
