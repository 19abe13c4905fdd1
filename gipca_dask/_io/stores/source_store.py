"""Our labelled Zarr source, as docs/source-store.md describes it."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import zarr
from numcodecs import blosc
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from gipca_dask._errors import InputError
from gipca_dask._io import limits
from gipca_dask._io.locations import Location, Place, StorageOptions, reading
from gipca_dask._io.matrices.arrays import matrix_shape
from gipca_dask._io.matrices.labelled import VARIANT_COLUMNS, Labelled, as_labels, variant_table
from gipca_dask._io.matrices.matrix import Matrix, Values, dense
from gipca_dask._io.matrices.views import bounds, spans
from gipca_dask._io.stores.model_store import consolidating, write_all_but_root
from gipca_dask._io.stores.outputs import SOURCE_MARKER, StoreDraft
from gipca_dask._io.stores.sparse_chunks import PARTS, SparseLayout, StoredSparse, encoded

MARKER = SOURCE_MARKER
VERSION = 3


def choose_chunks(shape: tuple[int, int], entries: int | None = None) -> tuple[int, int]:
    """Nearly square chunks of even size, so that passes by row and by column cost the same."""
    entries = entries or limits.CHUNK_ENTRIES
    side = math.isqrt(entries)
    short, long = sorted(shape)
    across_short = _even_step(short, side)
    across_long = _even_step(long, entries // across_short)
    return (across_short, across_long) if shape[0] <= shape[1] else (across_long, across_short)


def _even_step(length: int, at_most: int) -> int:
    return max(1, math.ceil(length / max(1, math.ceil(length / at_most))))


class SourceWriter:
    """Begin a draft, write its tiles from any process, then `finish` it. It pickles without its labels.

    `trials` is the number of trials of every entry; `trials_dtype` makes room for a matrix of them instead.
    With `non_zeros`, the number of entries in each chunk, the values are stored sparse, one chunk at a time.
    """

    def __init__(
        self,
        location: Location,
        shape: tuple[int, int],
        dtype: npt.DTypeLike,
        *,
        samples: Any = None,
        features: Any = None,
        family: str | None = None,
        left_out: tuple[str, ...] = (),
        variants: pd.DataFrame | None = None,
        trials: float | None = None,
        trials_dtype: npt.DTypeLike | None = None,
        chunks: tuple[int, int] | None = None,
        non_zeros: np.ndarray | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        height, width = chunks or choose_chunks(self.shape)
        self.chunks = (int(height), int(width))
        marker: dict[str, Any] = {"version": VERSION, "complete": True, "family": family, "trials": trials}
        self._sparse = (
            None if non_zeros is None else SparseLayout(self.shape, self.chunks, int(non_zeros.sum()))
        )
        if self._sparse:
            marker["sparse"] = asdict(self._sparse)
        files: dict[str, Any] = {}
        group = zarr.create_group(
            MemoryStore(files), zarr_format=3, attributes={MARKER: {**marker, "left_out": list(left_out)}}
        )
        if self._sparse and non_zeros is not None:
            parts = self._sparse.arrays(int(non_zeros.max()), np.dtype(dtype))
            for name, (length, kind, axis) in zip(PARTS, parts, strict=True):
                _create_matrix(group, name, kind, (self._sparse.count, length), (1, length), ("chunk", axis))
        else:
            _create_matrix(group, "values", dtype, self.shape, self.chunks)
        if trials_dtype is not None:
            _create_matrix(group, "trials", trials_dtype, self.shape, self.chunks)
        for axis, labels in (("sample", samples), ("feature", features)):
            if labels is not None:
                _write_labels(group, axis, axis, as_labels(labels))
        if variants is not None:
            for name in VARIANT_COLUMNS:
                _write_labels(group, name, "feature", pd.Index(variants[name]))
        with consolidating():
            zarr.consolidate_metadata(group.store)
        self.draft = StoreDraft(location, overwrite=overwrite, storage_options=storage_options)
        self._root = write_all_but_root(files, self.draft.folder)
        self._values = [self.draft.array(name) for name in (PARTS if self._sparse else ["values"])]
        self._trials = None if trials_dtype is None else self.draft.array("trials")

    def write(self, rows: slice, columns: slice, values: Values, trials: Values | None = None) -> None:
        """Write a tile of whole chunks. Two writers to one chunk would lose data silently."""
        if (trials is None) != (self._trials is None):
            raise ValueError("a tile has trials if and only if the store was made with trials_dtype")
        for span, length, step in zip((rows, columns), self.shape, self.chunks, strict=True):
            start, stop = bounds(span, length)
            if start % step or (stop % step and stop != length):
                raise ValueError(f"the tile {start}:{stop} does not consist of whole chunks of {step}")
        if self._sparse:
            parts = encoded(values, [array.shape[1] for array in self._values])
            for array, part in zip(self._values, parts, strict=True):
                array[self._sparse.number(rows.start, columns.start)] = _exactly(part, array.dtype)
        else:
            self._values[0][rows, columns] = _exactly(dense(values), self._values[0].dtype)
        if self._trials is not None and trials is not None:
            self._trials[rows, columns] = _exactly(dense(trials), self._trials.dtype)

    def finish(self) -> None:
        """Publish the store, once every chunk is there."""
        for array in (*self._values, self._trials):
            if array is not None:
                _check_chunks(self.draft.folder.place, array)
        self.draft.publish(self._root)


def _create_matrix(
    group: zarr.Group,
    name: str,
    dtype: npt.DTypeLike,
    shape: tuple[int, int],
    chunks: tuple[int, int],
    axes: tuple[str, str] = ("sample", "feature"),
) -> None:
    stored = np.dtype(dtype)
    group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=stored,
        fill_value=np.nan if stored.kind == "f" else 0,
        compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
        dimension_names=axes,
    )


def _exactly(tile: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        stored = tile.astype(dtype, copy=False)
    if dtype.kind != "f" and stored is not tile and not np.array_equal(stored, tile):
        raise ValueError(f"the tile holds values that {dtype} cannot")
    return stored


def _write_labels(group: zarr.Group, name: str, axis: str, labels: pd.Index) -> None:
    numeric = labels.dtype.kind in "if"
    values = labels.to_numpy() if numeric else labels.astype(str).to_numpy(dtype=object)
    array = group.create_array(
        name,
        shape=values.shape,
        chunks=(max(1, min(len(values), 2**20)),),
        dtype=values.dtype if numeric else str,
        dimension_names=(axis,),
        config={"write_empty_chunks": True},
    )
    array[:] = values


def marker_of(place: Place) -> Mapping[str, Any] | None:
    """What a source store says of itself, or None if there is no such store."""
    if not (place / "zarr.json").exists():
        return None
    marker = zarr.open(store=place.store(), mode="r").attrs.get(MARKER)
    return marker if isinstance(marker, Mapping) else None


def check_marker(place: object, marker: Mapping[str, Any]) -> None:
    if marker.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{place} is a source store of version {marker.get('version')}, and this release reads "
            f"versions up to {VERSION}. Upgrade gipca-dask"
        )
    if marker.get("complete") is not True:
        raise InputError(
            f"{place} is incomplete: whatever was writing it has not finished, or was killed. Write it again"
        )


def _check_chunks(place: Place, array: zarr.Array) -> None:
    if not place.can_be_listed:
        return  # reading an absent chunk names it
    files, path = (place / array.basename / "c").resolve()
    found = len(files.find(path))
    if found < array.nchunks:
        raise InputError(
            f"{place} is incomplete: {array.basename!r} has {found:,} of its {array.nchunks:,} chunks"
        )


def read_source_store(place: Place) -> Labelled:
    group = zarr.open_group(place.store(), mode="r")
    marker: Any = group.attrs[MARKER]
    check_marker(place, marker)
    arrays = dict(group.arrays())
    for array in arrays.values():
        _check_chunks(place, array)
    samples, features = (
        as_labels(arrays[axis][:]) if axis in arrays else None for axis in ("sample", "feature")
    )
    trials = StoredMatrix(place, arrays["trials"]) if "trials" in arrays else marker.get("trials")
    has_variants = all(name in arrays for name in VARIANT_COLUMNS)
    return Labelled(
        _sparse_values(place, marker["sparse"], arrays)
        if "sparse" in marker
        else StoredMatrix(place, arrays["values"]),
        samples,
        features,
        trials,
        marker.get("family"),
        tuple(marker.get("left_out", ())),
        variant_table(*(arrays[name][:] for name in VARIANT_COLUMNS)) if has_variants else None,
    )


def _sparse_values(place: Place, said: Mapping[str, Any], arrays: Mapping[str, zarr.Array]) -> Matrix:
    if absent := [name for name in PARTS if name not in arrays]:
        raise InputError(f"{place} is incomplete: it has no {absent[0]!r}")
    layout = SparseLayout(matrix_shape(said["shape"]), matrix_shape(said["chunks"]), int(said["entries"]))
    return StoredSparse(place, layout, [StoredMatrix(place, arrays[name]) for name in PARTS])


class StoredMatrix(Matrix):
    """Decodes chunks itself, in the task's own thread, since Zarr would read an absent chunk as zeros."""

    def __init__(self, store: Place, array: zarr.Array) -> None:
        codecs = [type(codec).__name__ for codec in getattr(array.metadata, "codecs", ())]
        if codecs != ["BytesCodec", "BloscCodec"]:
            raise InputError(
                f"{store} was rewritten with other codecs. Give the path of its array: {store / 'values'}"
            )
        self.place = store / array.basename
        self.shape = (array.shape[0], array.shape[1])
        self.chunks = (array.chunks[0], array.chunks[1])
        self.dtype = np.dtype(array.dtype)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        (top, bottom), (left, right) = bounds(rows, self.shape[0]), bounds(columns, self.shape[1])
        height, width = self.chunks
        tile = np.empty((bottom - top, right - left), self.dtype)
        for down in spans(bottom, height)[top // height :]:
            for across in spans(right, width)[left // width :]:
                chunk = self._chunk(down.start // height, across.start // width)
                row, column = max(top, down.start), max(left, across.start)
                part = chunk[
                    row - down.start : down.stop - down.start,
                    column - across.start : across.stop - across.start,
                ]
                if part.shape == tile.shape and part.flags.c_contiguous:
                    return part
                tile[row - top : down.stop - top, column - left : across.stop - left] = part
        return tile

    def _chunk(self, down: int, across: int) -> np.ndarray:
        place = self.place / f"c/{down}/{across}"
        files, path = place.resolve()
        try:
            packed = files.cat_file(path)
        except FileNotFoundError:
            raise InputError(
                f"{place} is absent. The store is incomplete, or this worker cannot see it; "
                "if it is a scratch copy, set scratch= or GIPCA_SCRATCH to a folder that all workers share"
            ) from None
        chunk = np.empty(self.chunks, self.dtype)
        # Blosc trusts the two sizes in its header, so compare them with the truth first.
        sizes = int.from_bytes(packed[4:8], "little"), int.from_bytes(packed[12:16], "little")
        if sizes != (chunk.nbytes, len(packed)):
            raise InputError(f"{place} is truncated or damaged")
        with reading(place, "a chunk"):
            blosc.decompress(packed, chunk)
        return chunk
