"""Arrays and frames that the caller holds: NumPy, SciPy sparse, pandas and Dask."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from scipy import sparse

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import ChunkedMatrix, matrix_shape, plain, plain_dtype, portable
from gipca_dask._io.matrices.labelled import Labelled, as_labels, examples
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix, Values, canonical
from gipca_dask._io.text.numbers import AS_CATEGORIES, to_number


def as_matrix(data: Any) -> Matrix:
    if isinstance(data, da.Array):
        from gipca_dask._io.matrices.dask_arrays import DaskMatrix  # imports distributed, which is slow

        return DaskMatrix(data)
    if sparse.issparse(data):
        return ArrayMatrix(_as_csr(data))
    if isinstance(data, pd.DataFrame):
        return read_frame(data).values
    if hasattr(data, "shape") and any(kind.__module__.startswith("h5py") for kind in type(data).__mro__):
        place = Place.of(data.file.filename)
        return ChunkedMatrix(portable(data, place), place)
    if isinstance(data, zarr.Array):
        return ChunkedMatrix(data, f"the Zarr array {data.name!r}")
    if hasattr(data, "to_scipy_sparse"):
        return ArrayMatrix(_as_csr(data.to_scipy_sparse()))
    if hasattr(data, "columns"):  # as a plain array it would lose its labels
        raise InputError(
            "only pandas frames are read: convert this one, or save it as Parquet and give the path"
        )
    if not isinstance(data, list | tuple) and not hasattr(data, "__array__"):
        raise InputError(
            f"a {type(data).__name__} is not data: give a path, a DataFrame, a DataArray, an AnnData, "
            "or a NumPy, SciPy, Dask or Zarr array"
        )
    try:
        values = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError:
        raise InputError("the rows of the values differ in length") from None
    values = values.reshape(matrix_shape(values.shape))
    return (
        read_frame(pd.DataFrame(values)).values if values.dtype.kind in "OSU" else ArrayMatrix(plain(values))
    )


def _as_csr(matrix: Any) -> Values:
    return canonical(
        sparse.csr_array(matrix.reshape(matrix_shape(matrix.shape)), dtype=plain_dtype(matrix.dtype))
    )


def read_frame(data: pd.DataFrame | pd.Series) -> Labelled:
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the index has several levels: give each sample one id")
    return Labelled(ArrayMatrix(frame_values(frame)), as_labels(frame.index), as_labels(frame.columns))


def frame_values(frame: pd.DataFrame, advice: str = "") -> Values:
    dtypes = set(frame.dtypes)
    if dtypes and all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        return _as_csr(frame.sparse.to_coo())
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return plain(frame.to_numpy(dtype=np.result_type(*map(plain_dtype, dtypes), np.uint8)))
    values, words = np.empty(frame.shape), ""
    errors: dict[object, InputError] = {}
    for position, (name, column) in enumerate(frame.items()):
        try:
            values[:, position] = _column_values(name, column, advice)
        except InputError as error:
            errors[name] = error
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            words = AS_CATEGORIES if 2 * numbers.count() < column.count() else words
    if errors:
        others = f". There is text in {examples(errors, 60)}" if len(errors) > 1 else ""
        raise InputError(f"{next(iter(errors.values()))}{others}{words}")
    return values


def _column_values(name: object, column: pd.Series, advice: str) -> np.ndarray:
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, pd.SparseDtype):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, distinct = pd.factorize(column.astype(object))
    numbers = [to_number(str(cell)) for cell in distinct]
    if None in numbers:
        bad = numbers.index(None)
        row = int(np.argmax(codes == bad))
        if row == 0 and not advice:
            advice = ". If the column holds the sample ids, make it the index; if it is not data, drop it"
        place = f"row {str(column.index[row])!r}, column {name!r}"
        raise InputError(f"{place}: {str(distinct[bad])[:60]!r} is not a number{advice}")
    return np.array([*numbers, np.nan])[codes]


def read_npy(place: Place) -> Labelled:
    if not place.is_local:
        raise InputError(f"{place}: a .npy file must be local")
    return Labelled(ChunkedMatrix(_NpyFile(place.url), place))


class _NpyFile:
    """Mapped anew for each read, so that the pages of earlier tiles do not count as the worker's memory."""

    def __init__(self, path: str) -> None:
        self.path = path
        array = self._mapped()
        self.shape, self.dtype = array.shape, array.dtype
        by_column = array.ndim == 2 and not array.flags.c_contiguous
        self.chunks = (array.shape[0], max(1, 2**21 // array.shape[0])) if by_column else None

    def _mapped(self) -> np.ndarray:
        return np.load(self.path, mmap_mode="r", allow_pickle=False)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._mapped()[key])
