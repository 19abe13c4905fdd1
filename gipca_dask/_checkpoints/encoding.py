"""One record of a checkpoint as bytes: an uncompressed `.npz`, whose members carry checksums."""

import io
import json
import zipfile
from typing import IO, Any

import numpy as np

from gipca_dask._checkpoints.journal import Record

_HEADER = "header.json"


class DamagedRecord(Exception):
    """The file is cut short or fails its checksums."""


def encode(header: dict[str, Any], record: Record) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(_HEADER, json.dumps({**header, "arrays": list(record)}))
        for key, values in record.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
    return content.getvalue()


def decode(file: IO[bytes], *, header_only: bool = False) -> tuple[dict[str, Any], Record]:
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_HEADER))
            keys = [] if header_only else header["arrays"]
            # Read whole, so that the checksum is tested before NumPy believes the stored shape.
            record = {
                key: np.load(io.BytesIO(archive.read(f"{key}.npy")), allow_pickle=False) for key in keys
            }
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, RuntimeError) as error:
        raise DamagedRecord(str(error)) from error
    return header, record
