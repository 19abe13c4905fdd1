"""Results to files."""

from collections.abc import Iterable
from itertools import combinations
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import dask
import pandas as pd
import xarray as xr

from gipca_dask._checkpoints.written_outputs import OutputLedger, stamp
from gipca_dask._errors import InputError
from gipca_dask._io.locations import Location, StorageOptions, is_url, local_path, shown
from gipca_dask._io.stores.csv_writer import TABLE_ENDINGS, frame_lines, write_frame, write_table
from gipca_dask._io.stores.outputs import check_output, writing_file
from gipca_dask._io.stores.target import Target
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.layout import source_nodes
from gipca_dask._passes.executor import open_executor
from gipca_dask._passes.writing import write_zarr

if TYPE_CHECKING:
    from distributed import Client

__all__ = [
    "OutputLedger",
    "Target",
    "check_apart",
    "check_output",
    "fitted_files",
    "frame_lines",
    "is_table",
    "is_url",
    "local_path",
    "shown",
    "stamp",
    "write",
    "writing_file",
]


def write(
    result: xr.DataArray | xr.Dataset | pd.DataFrame,
    path: Location,
    *,
    overwrite: bool = False,
    client: "Client | None" = None,
    time_limit: float | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Write a labelled result, such as an imputation or scores, without holding it in memory.

    Nothing that a reader would open appears at `path` until all of it is written.

    Parameters
    ----------
    result
        In a store, a `DataArray` becomes the array ``values``, and a samples × features one can be read
        again as a `Source`. A `DataFrame`, such as `Model.associations` gives, can only become a table.
    path
        A path or URL ending in ``.zarr``, ``.csv``, ``.tsv``, ``.csv.gz`` or ``.tsv.gz``. The workers
        write Zarr themselves, and writing the same result again after a kill resumes.
    overwrite
        Replace a table, or a store that this package wrote.
    client
        By default the current Dask client, else local threads.
    time_limit
        Seconds after which writing Zarr raises `Stopped`. A table is always written to its end.
    storage_options
        For fsspec, if `path` is a URL.

    Examples
    --------
    >>> gd.write(model.impute("rna"), "rna-filled.csv")
    >>> pd.read_csv("rna-filled.csv", index_col=0).shape
    (100, 30)
    """
    if isinstance(result, pd.DataFrame):
        check_is_table(path)
        with writing_file(path, overwrite=overwrite, storage_options=storage_options) as draft:
            write_frame(result, draft, shown(path))
        return
    if not isinstance(result, xr.DataArray | xr.Dataset):
        raise InputError(
            f"write takes an xarray DataArray or Dataset, or a DataFrame, not {type(result).__name__}."
        )
    dataset = result.to_dataset(name="values") if isinstance(result, xr.DataArray) else result
    if not dataset.data_vars:
        raise InputError("The dataset has no variables to write.")
    if not is_table(path):
        write_zarr(
            dataset,
            path,
            overwrite=overwrite,
            client=client,
            time_limit=time_limit,
            storage_options=storage_options,
        )
        return
    with (
        writing_file(path, overwrite=overwrite, storage_options=storage_options) as draft,
        open_executor(client, locally=not dask.is_dask_collection(dataset)) as executor,
    ):
        write_table(dataset, draft, shown(path), lambda band: executor.compute(band)[0])


def is_table(path: Location) -> bool:
    """Whether `write` makes a text table at this path, and not a store."""
    name = shown(path).lower()
    if name.endswith(TABLE_ENDINGS):
        return True
    if PurePosixPath(name).suffix not in (".zarr", ""):
        raise InputError(f"{shown(path)} must end in .zarr, {', '.join(TABLE_ENDINGS)}.")
    return False


def check_is_table(path: Location) -> None:
    if not shown(path).lower().endswith(TABLE_ENDINGS):
        raise InputError(f"{shown(path)} is for a table, so it must end in {', '.join(TABLE_ENDINGS)}.")


def fitted_files(model: Decomposition) -> dict[str, dict[str, Any]]:
    """For each source that was fitted from files: its `path`, and the other keywords of its `Source`."""
    recipes = {name: node.attrs["recipe"] for name, node in source_nodes(model._nodes, "imputation").items()}
    return {
        name: {"path" if key == "data" else key: value for key, value in recipe.items()}
        for name, recipe in recipes.items()
        if recipe is not None
    }


def check_apart(outputs: Iterable[Location], storage_options: StorageOptions = None) -> None:
    """Refuse two outputs of which one would replace the other."""
    for first, second in combinations([Target.at(output, storage_options) for output in outputs], 2):
        if first.holds(second) or second.holds(first):
            raise InputError(f"The outputs {first.name} and {second.name} overlap. Give each its own path.")
