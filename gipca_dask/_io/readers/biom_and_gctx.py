"""BIOM and GCTX: one matrix with the ids of its two axes. In HDF5 they are read by tile."""

import json
from typing import Any

from scipy import sparse

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import ChunkedMatrix, open_hdf5, portable
from gipca_dask._io.matrices.labelled import Labelled, as_labels
from gipca_dask._io.matrices.matrix import ArrayMatrix
from gipca_dask._io.matrices.sparse_files import stored_sparse
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.lines import decompressed

_GCTX_MATRIX = "0/DATA/0/matrix"


def is_gctx(file: Any) -> bool:
    return _GCTX_MATRIX in file


def is_biom(file: Any) -> bool:
    return "observation/ids" in file and "sample/ids" in file


def _oriented(table: Labelled, options: ReadOptions) -> Labelled:
    """Both formats call the features their rows, whichever way they store them."""
    return table.transposed() if options.features_in_rows is False else table


def read_gctx(place: Place, options: ReadOptions) -> Labelled:
    with open_hdf5(place) as file:
        samples, features = (as_labels(file[f"0/META/{axis}/id"][:]) for axis in ("COL", "ROW"))
        if samples.dtype == object and features.dtype == object:  # cmapM pads them with spaces
            samples, features = samples.str.strip(), features.str.strip()
        values = ChunkedMatrix(portable(file[_GCTX_MATRIX], place), place)
    return _oriented(Labelled(values, samples, features), options)


def read_biom(place: Place, options: ReadOptions) -> Labelled:
    with decompressed(place) as stream:
        if stream.peek(64).lstrip().startswith(b"{"):
            return _oriented(_from_json(stream.read(limits.MAX_JSON_BYTES + 1), place), options)
    with open_hdf5(place) as file:
        samples, features = (as_labels(file[f"{axis}/ids"][:]) for axis in ("sample", "observation"))
        values = stored_sparse(file["sample/matrix"], (len(samples), len(features)), place, by_row=True)
    return _oriented(Labelled(values, samples, features), options)


def _from_json(content: bytes, place: Place) -> Labelled:
    if len(content) > limits.MAX_JSON_BYTES:
        raise InputError(
            f"{place} is BIOM 1.0, and past the limit of {limits.MAX_JSON_BYTES >> 20} MiB for JSON. "
            f"Run: biom convert -i {place.name} -o table.biom --to-hdf5"
        )
    table = import_extra("biom", "biom", f"Reading {place}").Table.from_json(json.loads(content))
    values = ArrayMatrix(sparse.csr_array(table.matrix_data.T))
    return Labelled(values, as_labels(table.ids("sample")), as_labels(table.ids("observation")))
