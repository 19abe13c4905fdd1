"""Numba's cache of compiled code, made to heal: whatever is wrong with it costs a compilation and no more.

Numba renames its files without syncing them, so a crashed node leaves empty ones. Two processes may also
give one file's name to different signatures. So each entry carries a checksum and its key.
"""

import pickle
import zlib
from contextlib import suppress
from typing import Any


def with_cache(dispatcher: Any) -> Any:
    """Where nothing is writable, or Numba's private classes have changed, each process compiles anew."""
    with suppress(RuntimeError, AttributeError, ImportError, TypeError):
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        cache = FunctionCache(dispatcher.py_func)
        name, stamp = f"{cache._impl.filename_base}.checked", cache._impl.locator.get_source_stamp()
        cache._cache_file = _CheckedFiles(IndexDataCacheFile(cache.cache_path, name, stamp))
        dispatcher._cache = cache
    return dispatcher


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
