"""Whether a file that a library has refused ends before its format says that it should."""

import io
import re
from collections.abc import Callable
from typing import IO

from gipca_dask._io.transport import causes

# What HDF5, NumPy, the codecs of Zarr and the readers of VCF and Matrix Market say of an early end.
_EARLY_END = re.compile(
    r"truncated file|file is truncated|premature|unexpected end|ended before the end"
    r"|mmap length is greater than file size|failed to read all data|EOF: reading",
    re.IGNORECASE,
)
_HDF5_HEADER_BYTES = 48
_ZIP_END_BYTES = 22 + 2**16  # the closing record, and the longest comment


def is_truncated(error: BaseException, open_file: Callable[[], IO[bytes]]) -> bool:
    if any(isinstance(cause, EOFError) or _EARLY_END.search(str(cause)) for cause in causes(error)):
        return True
    try:
        with open_file() as file:
            start, size = file.read(4), file.seek(0, io.SEEK_END)
            file.seek(max(0, size - _ZIP_END_BYTES))
            end = file.read()
    except (OSError, ValueError):  # a folder, or a stream
        return False
    if start.startswith(b"CDF"):  # SciPy finds fewer values than the header promises
        return bool(re.search("cannot reshape|multiple of|must be a divisor|out of bounds", str(error)))
    return (
        (start == b"PAR1" and not end.endswith((b"PAR1", b"PARE")))
        or (start == b"PK\x03\x04" and b"PK\x05\x06" not in end)
        or (start == b"\x89HDF" and size < _HDF5_HEADER_BYTES)
        or _ends_within_a_line(end)
    )


def _ends_within_a_line(end: bytes) -> bool:
    """Text whose last line has no end, and fewer fields than the one before."""
    if b"\0" in end or b"\n" not in end:
        return False
    before, last = end.split(b"\n")[-2:]
    return 0 < len(last.split()) < len(before.split())
