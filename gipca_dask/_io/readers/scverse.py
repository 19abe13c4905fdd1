"""AnnData and MuData: in memory, in HDF5 and in Zarr. Matrices stay in their files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pandas as pd

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import ChunkedMatrix, open_hdf5, portable
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose, examples
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.sparse_files import stored_sparse
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.memory import as_matrix, read_frame
from gipca_dask._io.readers.xarrays import Parts
from gipca_dask._io.readers.zarr_stores import open_zarr


def is_mudata(data: object) -> bool:
    return any(kind.__name__ == "MuData" for kind in type(data).__mro__)


def _part(options: ReadOptions, layers: Any, obsm: Any, has_raw: bool, has_x: bool, holder: object) -> str:
    """The path of the matrix that the options name."""
    layers = [name for name in layers if name is not None]
    if options.obsm is not None:
        if options.layer is not None:
            raise InputError("give layer or obsm, not both")
        return "obsm/" + choose(options.obsm, obsm, "obsm entry", holder)
    if options.layer is None and not has_x:
        raise InputError(f"{holder} has no X. Name a layer ({examples(layers, 10)}) or an obsm entry")
    others = {**({"X": "X"} if has_x else {}), **({"raw": "raw/X"} if has_raw else {})}
    paths = {**others, **{name: f"layers/{name}" for name in layers}}
    return paths[choose(options.layer or "X", paths, "layer", holder)]


def _in_memory(entry: Any) -> Any:
    """A table that anndata's read_lazy left in its file, as a DataFrame. Matrices stay where they are."""
    return entry.to_memory() if type(entry).__name__ == "Dataset2D" else entry


def read_object(data: Any, options: ReadOptions) -> Labelled:
    data = _modality(data, options)
    has_x = data.isbacked or data.X is not None
    path = _part(options, data.layers, data.obsm, data.raw is not None, has_x, "the AnnData")
    group, _, name = path.partition("/")
    samples = as_labels(data.obs_names)
    if group == "obsm":
        entry = _in_memory(data.obsm[name])
        return read_frame(entry) if isinstance(entry, pd.DataFrame) else Labelled(as_matrix(entry), samples)
    holder = data.raw if group == "raw" else data
    if data.isbacked and data.is_view and group != "layers":
        raise InputError("a view of a backed AnnData cannot be read by tile: write it to a file, or load it")
    values = data.layers[name] if group == "layers" else holder.X
    if hasattr(values, "group"):  # a backed sparse matrix
        node = values.group
        place = Place.of(node.file.filename if hasattr(node, "file") else str(node.store_path))
        return Labelled(_stored_matrix(node, place), samples, as_labels(holder.var_names))
    return Labelled(as_matrix(values), samples, as_labels(holder.var_names))


def object_parts(data: Any) -> Parts:
    if not is_mudata(data):
        return {}
    return {name: {"modality": name, "family": part.uns.get("family")} for name, part in data.mod.items()}


@contextmanager
def _open(data: Any) -> Iterator[Any]:
    """The root of a file. An object stands for itself."""
    if not isinstance(data, Place):
        yield data
        return
    import_extra("anndata", "anndata", f"Reading {data}")
    with open_hdf5(data) if data.is_file() else nullcontext(open_zarr(data)) as root:
        yield root


def _element(node: Any) -> Any:
    import anndata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", anndata.OldFormatWarning)
        return anndata.io.read_elem(node)


def _index(table: Any) -> pd.Index:
    if getattr(getattr(table, "dtype", None), "names", None):  # before anndata 0.7, a table of records
        return as_labels(table[:][table.dtype.names[0]])
    return as_labels(_element(table[table.attrs["_index"]]))


def _stored_matrix(node: Any, place: Place) -> Matrix:
    if hasattr(node, "dtype"):
        return ChunkedMatrix(portable(node, place), place)
    layout = str(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
    if layout[:3] not in ("csr", "csc"):
        raise InputError(f"{place}: {node.name} is not a matrix, but {layout!r}")
    rows, columns = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    return stored_sparse(node, (int(rows), int(columns)), place, by_row=layout.startswith("csr"))


def _modalities(root: Any) -> list[str]:
    order = [str(name) for name in root["mod"].attrs.get("mod-order", [])]
    return order if set(order) == set(root["mod"]) else sorted(root["mod"])


def _modality(root: Any, options: ReadOptions, place: object = None) -> Any:
    """The AnnData that the options name, in an object or in the open file at `place`."""
    in_file = isinstance(place, Place)
    if in_file and "mod" in root:
        return root["mod"][choose(options.modality, _modalities(root), "modality", place)]
    if is_mudata(root):
        return root.mod[choose(options.modality, root.mod, "modality", "the MuData")]
    if options.modality is not None:
        raise InputError(
            f"{place if in_file else 'the AnnData'} is not a MuData, so modality= does not apply"
        )
    return root


def read_file(place: Place, options: ReadOptions) -> Labelled:
    with _open(place) as root:
        data = _modality(root, options, place)
        for table in ("obs", "var"):
            if table not in data:
                raise InputError(f"{place} is incomplete: it has no {table}")
        layers, obsm = (list(data[name]) if name in data else [] for name in ("layers", "obsm"))
        path = _part(options, layers, obsm, "raw/X" in data, "X" in data, place)
        node, samples = data[path], _index(data["obs"])
        if node.attrs.get("encoding-type") == "dataframe":
            return read_frame(_element(node))
        features = None if options.obsm else _index(data["raw/var" if path == "raw/X" else "var"])
        return Labelled(_stored_matrix(node, place), samples, features)


def file_parts(place: Place) -> Parts:
    with _open(place) as root:
        parts: Parts = {}
        for name in _modalities(root) if "mod" in root else []:
            family = root["mod"][name].get("uns/family")
            parts[name] = {"modality": name, "family": None if family is None else str(_element(family))}
        return parts


def read_obs(data: Any, options: ReadOptions) -> pd.DataFrame:
    """The `obs` table of an object or a file: a MuData's own, unless a modality is named."""
    with _open(data) as root:
        return _table(root if options.modality is None else _modality(root, options, data), "obs")


def read_var(data: Any, options: ReadOptions) -> pd.DataFrame:
    with _open(data) as root:
        return _table(_modality(root, options, data), "var")


def _table(holder: Any, name: str) -> pd.DataFrame:
    if hasattr(holder, "obs_names"):
        return _in_memory(getattr(holder, name))
    table = _element(holder[name])
    if isinstance(table, pd.DataFrame):
        return table
    return pd.DataFrame(table).iloc[:, 1:].set_axis(_index(holder[name]))


def other_layers(data: Any, options: ReadOptions) -> tuple[str, ...]:
    """Those beside the one that is read."""
    with _open(data) as root:
        one = _modality(root, options, data)
        if isinstance(data, Place):
            layers, has_raw = list(one.get("layers", ())), "raw/X" in one
        else:
            layers, has_raw = list(one.layers), one.raw is not None
    return tuple(name for name in [*layers, *["raw"] * has_raw] if name not in (None, options.layer))
