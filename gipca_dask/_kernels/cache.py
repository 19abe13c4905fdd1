"""Numba's cache of compiled code, made to heal: whatever is wrong with it costs a compilation and no more.

Numba renames its files without syncing them, so a crashed node leaves empty ones. Two processes may also
give one file's name to different signatures. So each entry carries a checksum and its key.

Numba notices a change only in a function's own file, though the code holds whatever it calls, and the
constants that it reads. So an entry is stamped with the text of its module and of the modules behind that.
"""

import ast
import hashlib
import inspect
import pickle
import sys
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from typing import Any


def with_cache(dispatcher: Any) -> Any:
    """Where nothing is writable, or Numba's private classes have changed, each process compiles anew."""
    with suppress(RuntimeError, AttributeError, ImportError, TypeError, OSError, KeyError):
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        kept = FunctionCache(dispatcher.py_func)
        sources = sorted(_sources(dispatcher.py_func.__module__))
        name, stamp = f"{kept._impl.filename_base}.checked", hashlib.sha256(repr(sources).encode()).digest()
        kept._cache_file = _CheckedFiles(IndexDataCacheFile(kept.cache_path, name, stamp))
        dispatcher._cache = kept
    return dispatcher


@cache
def _sources(name: str) -> frozenset[str]:
    """The text of a module, and of those that it imports from its own package, directly or not."""
    module = sys.modules[name]
    text, imported = inspect.getsource(module), set()
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.Import):
            imported |= {alias.name for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), module.__package__)
            imported |= {origin, *(f"{origin}.{alias.name}" for alias in statement.names)}
    package = f"{name.partition('.')[0]}."
    ours = [other for other in imported if other.startswith(package) and other in sys.modules]
    return frozenset([text]).union(*map(_sources, ours))


class _CheckedFiles:
    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, content = self._files.load(key)
            if zlib.crc32(content) == checksum:
                stored_key, code = pickle.loads(content)
                return code if stored_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        with suppress(Exception):  # such as a full disk
            from numba.core.serialize import dumps

            content = dumps((key, code))
            entry = (zlib.crc32(content), content)
            try:
                self._files.save(key, entry)
            except Exception:  # the index cannot be read
                self.flush()
                self._files.save(key, entry)

    def flush(self) -> None:
        self._files.flush()
