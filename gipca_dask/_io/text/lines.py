"""Decompressing and decoding a text file into numbered lines, within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

from gipca_dask._errors import GipcaWarning, InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import examples

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_RATIO_CHECKED_FROM = 2**28


class Line(NamedTuple):
    number: int
    text: str
    ended: bool = True  # by a line break, as all are but the last of a file that was cut


@contextmanager
def decompressed(place: Place) -> Iterator[io.BufferedReader]:
    """The file's content, whatever its name says of its compression. A cut stream raises when read."""
    with ExitStack() as stack:
        raw = stack.enter_context(place.open())
        start = raw.read(10)
        raw.seek(0)
        stream: Any = raw
        if start.startswith(b"\x1f\x8b"):
            _check_bgzf_end(raw, place)
            stream = gzip.GzipFile(fileobj=raw)
        elif re.match(rb"BZh[1-9]1AY&SY", start):
            stream = bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ\x00"):
            stream = lzma.LZMAFile(raw)  # noqa: SIM115
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
            stream = import_extra(module, "tables", f"Reading {place}").ZstdFile(raw)
        elif start.startswith(b"PK\x03\x04"):
            stream = _only_member(stack.enter_context(zipfile.ZipFile(raw)), place)
        stack.enter_context(stream)
        yield stack.enter_context(io.BufferedReader(_Bounded(stream, place), 2**20))


def ends_within_a_line(place: Place) -> bool:
    last = b"\n"
    with decompressed(place) as stream:
        while block := stream.read(2**22):
            last = block
    return not last.endswith(b"\n")


def _check_bgzf_end(raw: IO[bytes], place: Place) -> None:
    """bgzip writes many small gzip streams, so a cut between two shows only in the absent end marker."""
    start = raw.read(16)
    if start[:4] == b"\x1f\x8b\x08\x04" and start[12:14] == b"BC":
        raw.seek(max(0, raw.seek(0, io.SEEK_END) - 28))
        end = raw.read()
        if end[:4] != start[:4] or end[-8:] != bytes(8):
            raise InputError(f"{place} is truncated: it lacks the end marker that bgzip writes")
    raw.seek(0)


def _only_member(archive: zipfile.ZipFile, place: Place) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise InputError(f"{place} is an archive of {len(names)} files ({examples(names)}): unpack it first")
    return archive.open(names[0])


class _Bounded(io.RawIOBase):
    def __init__(self, stream: IO[bytes], place: Place) -> None:
        self._stream = stream
        self._place = place
        self._given = 0
        size = place.info().get("size") or limits.MAX_DECOMPRESSED_BYTES
        by_ratio = max(_RATIO_CHECKED_FROM, size * limits.MAX_COMPRESSION_RATIO)
        self._limit = min(limits.MAX_DECOMPRESSED_BYTES, by_ratio)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._given += len(data)
        if self._given > self._limit:
            raise InputError(f"{self._place} expands past {self._limit:,} bytes, the limit for its size")
        buffer[: len(data)] = data
        return len(data)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # ASCII in UTF-16 has a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def open_lines(place: Place, encoding: str | None = None) -> Iterator[Iterator[Line]]:
    with decompressed(place) as stream:
        known = _marked_encoding(stream.peek(4096)[:4096]) or encoding
        text = io.TextIOWrapper(stream, known or "utf-8", errors="strict" if known else "surrogateescape")
        yield _numbered(text, place, known)


def _numbered(text: IO[str], place: Place, encoding: str | None) -> Iterator[Line]:
    number, warned = 0, False
    while True:
        try:
            line = text.readline(limits.MAX_LINE_CHARACTERS + 1)
        except UnicodeError as error:
            if re.search("truncated data|unexpected end|incomplete multibyte", str(error)):
                raise InputError(f"{place} is truncated: it ends within a character of {encoding}") from None
            raise InputError(f"{place} is not valid {encoding} ({error}). Set encoding=") from None
        if not line:
            return
        number += 1
        if len(line) > limits.MAX_LINE_CHARACTERS:
            raise InputError(
                f"{place}, line {number}: longer than the limit of {limits.MAX_LINE_CHARACTERS:,}"
            )
        if "\0" in line:
            raise InputError(
                f"{place}, line {number}: a zero byte. The file is damaged, or it is not a text table; "
                "format= names another kind"
            )
        if not line.isascii() and (undecoded := _UNDECODED.search(line)):
            line = line.translate(_AS_WINDOWS_1252)
            if not warned:
                warned = True
                nearby = line[max(0, undecoded.start() - 15) : undecoded.start() + 15].strip()
                warnings.warn(
                    f"{place} is not UTF-8, and was read as Windows-1252: line {number} has {nearby!r}. "
                    "If that is wrong, set encoding=",
                    GipcaWarning,
                    stacklevel=2,
                )
        yield Line(number, line.rstrip("\n\x1a").lstrip("\ufeff"), line.endswith("\n"))
