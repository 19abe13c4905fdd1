"""What an AnnData holds beside the matrix that is read: its other layers, and its table of features."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place, reading
from gipca_dask._io.matrices.arrays import open_hdf5
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input
from gipca_dask._io.readers.scverse import is_mudata
from gipca_dask._io.readers.zarr_stores import open_zarr


def other_layers(given: Input, options: ReadOptions) -> tuple[str, ...]:
    if not _reads_a_layer(given, options):
        return ()
    with _anndata(given, options) as data:
        if isinstance(given.data, Place):
            layers, has_raw = list(data["layers"]) if "layers" in data else [], "raw/X" in data
        else:
            layers, has_raw = list(data.layers), data.raw is not None
    return tuple(name for name in [*layers, *["raw"] * has_raw] if name not in (None, options.layer))


def feature_table(given: Input, options: ReadOptions) -> pd.DataFrame:
    if not _reads_a_layer(given, options):
        raise InputError(f"it names a column of an AnnData's var, and does not apply to {given.format.title}")
    with _anndata(given, options) as data:
        if not isinstance(given.data, Place):
            return data.var
        from anndata.io import read_elem

        return pd.DataFrame(read_elem(data["var"]))


def _reads_a_layer(given: Input, options: ReadOptions) -> bool:
    return "obsm" in given.format.options and options.obsm is None


@contextmanager
def _anndata(given: Input, options: ReadOptions) -> Iterator[Any]:
    """The object, or its group in a file. The matrix has been read, so the modality is known to exist."""
    data = given.data
    if not isinstance(data, Place):
        yield data.mod[options.modality or next(iter(data.mod))] if is_mudata(data) else data
        return
    with reading(data), open_hdf5(data) if data.is_file() else nullcontext(open_zarr(data)) as file:
        root: Any = file
        yield root["mod"][options.modality or next(iter(root["mod"]))] if "mod" in root else root
