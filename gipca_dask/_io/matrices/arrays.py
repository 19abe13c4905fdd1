"""Dense arrays in memory, in Zarr and in HDF5, as matrices of plain numbers."""

import base64
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gipca_dask._errors import InputError, Stopped, TransportError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place, without_secrets
from gipca_dask._io.matrices.matrix import Matrix, Values, dense
from gipca_dask._io.matrices.views import View, bounds, strip_chunks
from gipca_dask._io.transport import http_status, is_transport_failure


def plain_dtype(dtype: Any) -> np.dtype:
    """The nearest type that compiled code takes: native byte order, no bool, no half or extended floats."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise InputError(f"the values must be real numbers, not {dtype}")
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def with_room_for_nan(dtype: np.dtype) -> np.dtype:
    return np.result_type(plain_dtype(dtype), np.float32)


def plain(values: np.ndarray) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(with_room_for_nan(values.dtype)), np.nan))
    return np.asarray(values).astype(plain_dtype(values.dtype), copy=False)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """A vector counts as one column."""
    if len(shape) not in (1, 2):
        raise InputError(f"the values must be samples × features, and their shape is {tuple(shape)}")
    if max(shape) > limits.MAX_AXIS_LENGTH:
        raise InputError(
            f"the shape {tuple(shape)} is past the limit of {limits.MAX_AXIS_LENGTH:,} on an axis"
        )
    return int(shape[0]), int(shape[1]) if len(shape) == 2 else 1


@contextmanager
def open_hdf5(place: Place) -> Iterator[Any]:
    h5py = import_extra("h5py", "anndata", f"Reading {place}")
    if place.is_local:
        with h5py.File(place.url, "r") as file:
            yield file
    else:
        with place.open(block_size=2**21, cache_type="blockcache") as raw, h5py.File(raw) as file:
            yield file


class Hdf5Array:
    """A dataset that pickles, because it opens its file for each read."""

    def __init__(self, place: Place, dataset: Any) -> None:
        self.place = place
        self.path = dataset.name
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def __getitem__(self, key: Any) -> np.ndarray:
        with open_hdf5(self.place) as file:
            return file[self.path][key]


def portable(array: Any, place: Place) -> Any:
    """A Zarr array or an HDF5 dataset in a form that workers can receive."""
    return Hdf5Array(place, array) if type(array).__module__.startswith("h5py") else array


def fetch(array: Any, key: Any, where: object) -> np.ndarray:
    """Part of a stored array. A failure on the way is told from damage, so that the read is tried again."""
    try:
        return np.asarray(array[key])
    except (InputError, TransportError, Stopped, MemoryError):
        raise
    except Exception as error:
        reason = without_secrets(str(error), getattr(where, "storage_options", None))
        if is_transport_failure(error):
            raise ConnectionError(f"reading {where} failed on the way: {reason}") from None
        if isinstance(error, OSError) or http_status(error):
            raise InputError(f"{where} cannot be read: {reason}") from None
        raise InputError(f"{where} cannot be read; it may be truncated or damaged ({reason})") from None


def check_chunk_size(array: Any, where: object) -> None:
    chunks = getattr(array, "chunks", None)
    if chunks and np.prod(chunks, dtype=float) * array.dtype.itemsize > limits.MAX_CHUNK_BYTES:
        raise InputError(
            f"{where} has chunks of {tuple(chunks)}, past the limit of {limits.MAX_CHUNK_BYTES >> 30} GiB"
        )


class ChunkedMatrix(Matrix):
    """Any picklable array that reads only what is sliced from it."""

    def __init__(self, array: Any, where: object, chunks: tuple[int, ...] | None = None) -> None:
        self.array = array
        self.where = where
        self.shape = matrix_shape(array.shape)
        self.dtype = plain_dtype(array.dtype)
        check_chunk_size(array, where)
        if stored := chunks or getattr(array, "chunks", None):
            height, width = matrix_shape(stored)
            self.chunks = (max(1, min(height, self.shape[0])), max(1, min(width, self.shape[1])))
        else:
            self.chunks = strip_chunks(self.shape)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        rows, columns = slice(*bounds(rows, self.shape[0])), slice(*bounds(columns, self.shape[1]))
        if len(self.array.shape) == 1:
            return plain(fetch(self.array, rows, self.where))[:, None][:, columns]
        return plain(fetch(self.array, (rows, columns), self.where))


@dataclass(frozen=True)
class Coding:
    """Markers of missing values, and the packing that NetCDF and xarray declare in attributes."""

    markers: tuple[float, ...] = ()
    scale: float = 1.0
    shift: float = 0.0
    kind: str = ""  # "u" or "i", where the stored type misstates the integers' sign: NetCDF 3 has only "i"

    @classmethod
    def of(cls, attributes: Mapping[str, Any], rules: int) -> "Coding":
        """`rules` is the version of the rules of reading."""
        unsigned = str(attributes.get("_Unsigned")).lower() if rules > 2 else ""
        stated = [attributes.get(name) for name in ("missing_value", "_FillValue")]
        markers = [_number(one) for value in stated if value is not None for one in np.ravel(value)]
        return cls(
            tuple(marker for marker in markers if not np.isnan(marker)),
            float(np.ravel(attributes.get("scale_factor", 1.0))[0]),
            float(np.ravel(attributes.get("add_offset", 0.0))[0]),
            {"true": "u", "false": "i"}.get(unsigned, ""),
        )

    @property
    def packed(self) -> bool:
        return (self.scale, self.shift) != (1.0, 0.0)

    def applied_to(self, matrix: Matrix) -> Matrix:
        return matrix if self == Coding() else _Decoded(matrix, self)


def _number(marker: Any) -> float:
    # xarray writes a float's _FillValue to Zarr 3 as the Base64 of its eight bytes.
    if isinstance(marker, str) and marker.endswith("="):
        return struct.unpack("<d", base64.b64decode(marker))[0]
    return float(marker)


class _Decoded(View):
    densifies = True

    def __init__(self, whole: Matrix, coding: Coding) -> None:
        self.whole = whole
        self.coding = coding
        self.shape, self.chunks, self.in_memory = whole.shape, whole.chunks, whole.in_memory
        self.dtype = np.dtype(np.float64) if coding.packed else with_room_for_nan(whole.dtype)

    def read(self, rows: slice, columns: slice) -> Values:
        stored = dense(self.whole.read(rows, columns))
        recast = self.coding.kind and stored.dtype.kind in "iu"
        meant = stored.view(f"{self.coding.kind}{stored.itemsize}") if recast else stored
        values = meant.astype(self.dtype)
        for marker in self.coding.markers:
            values[(stored == marker) | (meant == marker) if recast else stored == marker] = np.nan
        return values * self.coding.scale + self.coding.shift if self.coding.packed else values

    def window(self, rows: slice, columns: slice) -> Matrix:
        return _Decoded(self.whole.window(rows, columns), self.coding)
