"""xarray objects and NetCDF files, with any names and order of dimensions."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from gipca_dask._errors import GipcaWarning, InputError, import_extra
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import ChunkedMatrix, Coding, matrix_shape, open_hdf5, portable
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.memory import as_matrix
from gipca_dask._io.stores.copying import spooled

_SAMPLE_WORDS = {"sample", "obs", "cell", "barcode", "individual", "subject", "patient", "donor", "person"}
_FEATURE_WORDS = {"feature", "var", "variable", "gene", "variant", "snp", "protein", "peak", "probe", "site"}
# What the NetCDF library stores for a masked or unwritten entry without _FillValue. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

Parts = dict[str, dict[str, Any]]


def _is_named(dim: Hashable, words: set[str]) -> bool:
    name = str(dim).lower().removesuffix("_id")
    return name in words or name.removesuffix("s") in words


def shared_dim(all_dims: Iterable[Sequence[Hashable]]) -> str | None:
    """The one dimension that several matrices have in common, which can only be their samples."""
    named = [set(dims) for dims in all_dims]
    shared = set.intersection(*named) if len(named) > 1 else set()
    if len(shared) != 1 or _is_named(dim := shared.pop(), _FEATURE_WORDS):
        return None
    return str(dim)


def with_dims(
    matrix: Matrix, dims: Sequence[Hashable], labels: list[pd.Index | None], options: ReadOptions
) -> Labelled:
    """A stored matrix, turned so that its samples are in rows."""
    first, second = (*labels, None, None)[:2]
    stored = Labelled(matrix, first, second)
    return stored.transposed() if samples_come_second(dims, options) else stored


def samples_come_second(dims: Sequence[Hashable], options: ReadOptions) -> bool:
    """By the dimensions' names. It is false under features_in_rows, which is applied later."""
    names = [str(dim) for dim in dims]
    if options.sample_dim is not None:
        if options.features_in_rows is not None:
            raise InputError("give sample_dim or features_in_rows, not both")
        return names.index(choose(options.sample_dim, names, "dimension", "the array")) == 1
    if len(names) < 2 or options.features_in_rows is not None:
        return False
    hints = [_is_named(name, _SAMPLE_WORDS) - _is_named(name, _FEATURE_WORDS) for name in names]
    return hints[1] > hints[0]


def _labels(array: xr.DataArray) -> list[pd.Index | None]:
    labels: list[pd.Index | None] = []
    for dim in array.dims:
        if dim in array.indexes:
            labels.append(as_labels(array.indexes[dim]))
        else:
            names = [name for name in (dim, f"{str(dim).removesuffix('s')}_id") if name in array.coords]
            labels.append(as_labels(array[names[0]].values) if names else None)
    return labels


class _Lazy:
    """A variable that xarray has opened without Dask, and loads slice by slice."""

    def __init__(self, array: xr.DataArray) -> None:
        self.variable = array.variable
        self.shape, self.dtype = array.shape, array.dtype
        preferred = array.encoding.get("preferred_chunks", {})
        self.chunks = [preferred[dim] for dim in array.dims] if set(array.dims) <= set(preferred) else None

    def __getitem__(self, key: Any) -> Any:
        return self.variable[key].values


def read_data_array(array: xr.DataArray, options: ReadOptions) -> Labelled:
    if array.ndim > 2:
        raise InputError(f"the array has the dimensions {array.dims}: stack all but the samples into one")
    if array.encoding.get("_FillValue") == 0:
        warnings.warn(
            f"xarray has turned the zeros of {array.name!r} into missing values, since 0 is its fill value. "
            "If they are counts, give the store's path, or open it with mask_and_scale=False",
            GipcaWarning,
            stacklevel=2,
        )
    lazy = array.chunks is None and not getattr(array.variable, "_in_memory", True)
    matrix = ChunkedMatrix(_Lazy(array), f"the variable {array.name!r}") if lazy else as_matrix(array.data)
    # Left undecoded, a Zarr 2 array shows its fill value here, and that marks nothing as missing.
    stated = {key: value for key, value in array.attrs.items() if key != "_FillValue" or value != 0}
    return with_dims(Coding.of(stated, options.rules).applied_to(matrix), array.dims, _labels(array), options)


def short_names(paths: Iterable[str]) -> dict[str, str]:
    """The path of each matrix by its name. The only matrix of a group goes by the group's name."""
    groups = {path: path.rpartition("/")[0] for path in paths}
    listed = list(groups.values())
    return {group if group and listed.count(group) == 1 else path: path for path, group in groups.items()}


def matrices_of(data: xr.Dataset | xr.DataTree) -> dict[str, xr.DataArray]:
    nodes: Iterable[tuple[str, Any]] = (
        data.subtree_with_keys if isinstance(data, xr.DataTree) else [(".", data)]
    )
    return {
        f"{path}/{name}".removeprefix("./"): array
        for path, node in nodes
        for name, array in node.data_vars.items()
        if array.ndim == 2 and array.dtype.kind in "biuf"
    }


def pick(paths: Iterable[str], variable: str | None, holder: object) -> str:
    paths = list(paths)
    names = short_names(paths)
    return variable if variable in paths else names[choose(variable, names, "variable", holder)]


def with_shared_dim(options: ReadOptions, all_dims: Iterable[Sequence[Hashable]]) -> ReadOptions:
    if options.sample_dim is not None or options.features_in_rows is not None:
        return options
    return replace(options, sample_dim=shared_dim(all_dims))


def read_collection(data: xr.Dataset | xr.DataTree, options: ReadOptions) -> Labelled:
    arrays = matrices_of(data)
    array = arrays[pick(arrays, options.variable, f"the {type(data).__name__}")]
    return read_data_array(array, with_shared_dim(options, (other.dims for other in arrays.values())))


def parts_with(attributes: dict[str, Any]) -> Parts:
    """The options of each source in a collection, given each matrix's attributes by its path."""
    return {
        name: {"variable": path, "family": attributes[path].get("family")}
        for name, path in short_names(attributes).items()
    }


def collection_parts(data: xr.Dataset | xr.DataTree) -> Parts:
    return parts_with({path: array.attrs for path, array in matrices_of(data).items()})


@contextmanager
def _open_netcdf(place: Place) -> Iterator[tuple[xr.Dataset | xr.DataTree, bool]]:
    with place.open() as file:
        classic = file.read(3) == b"CDF"
        file.seek(0)
        if not classic:
            import_extra("h5netcdf", "netcdf", f"Reading {place}")
        open_with, engine = (xr.open_dataset, "scipy") if classic else (xr.open_datatree, "h5netcdf")
        target = place.url if place.is_local else file
        with open_with(target, engine=engine, mask_and_scale=False, decode_timedelta=False) as tree:
            yield tree, classic


def read_netcdf(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    with _open_netcdf(place) as (tree, classic):
        arrays = matrices_of(tree)
        path = pick(arrays, options.variable, place)
        array = arrays[path]
        matrix_shape(array.shape)
        if classic:
            matrix = spooled(ChunkedMatrix(_Lazy(array), place), folder)
        else:
            with open_hdf5(place) as file:
                matrix = ChunkedMatrix(portable(file[path], place), place)
        options = with_shared_dim(options, (other.dims for other in arrays.values()))
        fill = _DEFAULT_FILLS.get(array.dtype.str[1:]) if options.recognises_layouts else None
        if Coding.of(array.attrs, options.rules).kind:
            fill = None  # with the other sign, it lies in the middle of the range
        return with_dims(
            Coding.of({"_FillValue": fill, **array.attrs}, options.rules).applied_to(matrix),
            array.dims,
            _labels(array),
            options,
        )


def netcdf_parts(place: Place) -> Parts:
    with _open_netcdf(place) as (tree, _):
        return collection_parts(tree)
