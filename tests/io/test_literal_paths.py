"""A path that looks like a pattern names itself, and never its neighbours."""

import numpy as np
import pytest
import xarray as xr

import gipca_dask as gd
from gipca_dask._checkpoints.checkpoint import open_checkpoint
from gipca_dask._io.locations import Place
from gipca_dask._io.stores.model_store import read_model, write_model


@pytest.fixture(params=["s3", "disk"])
def root(request, tmp_path):
    return request.getfixturevalue("bucket") if request.param == "s3" else (str(tmp_path), {})


@pytest.mark.slow
def test_writing_and_replacing_leave_what_the_path_would_match(root):
    url, options = root
    private, pattern = {"storage_options": options}, "r?n[1]*"
    zeros = xr.DataArray(np.zeros((3, 2)), dims=("sample", "feature"))
    model = xr.DataTree(xr.Dataset({"scores": zeros}))

    def write_all(folder, **overwrite):
        with open_checkpoint(f"{folder}/state", {}, **private) as journal:
            for _ in range(2):  # from the third on, a record replaces one
                journal.record("ascent", {"scores": zeros.values})
        write_model(model, f"{folder}/model.zarr", **overwrite, **private)
        gd.write(zeros, f"{folder}/zeros.zarr", **overwrite, **private)
        gd.write(zeros, f"{folder}/zeros.csv", **overwrite, **private)
        gd.convert(zeros, f"{folder}/source.zarr", "gaussian", **overwrite, **private)

    write_all(f"{url}/{pattern}")
    # The neighbour has a file for each that is about to be replaced.
    files, path = Place.of(url, options).resolve()
    first = files.find(f"{path}/{pattern}")
    twins = [name.replace(pattern, "run1") for name in first]
    files.pipe(dict.fromkeys(twins, b"another's"))
    write_all(f"{url}/{pattern}", overwrite=True)
    sizes = {name: found["size"] for name, found in files.find(f"{path}/run1", detail=True).items()}
    assert sizes == dict.fromkeys(twins, len(b"another's"))
    xr.testing.assert_equal(read_model(f"{url}/{pattern}/model.zarr", **private), model)
    second = files.find(f"{path}/{pattern}")
    assert len(second) == len(first) and not [name for name in second if ".partial" in name]


def test_zarr_deletes_only_its_own_chunks(bucket):
    import zarr

    url, options = bucket
    stores = [Place.of(f"{url}/{name}", options).store(read_only=False) for name in ("a1", "a[1]")]
    zarr.create_array(stores[0], data=np.ones(4), fill_value=0)
    for _ in range(2):
        zarr.create_array(stores[1], data=np.zeros(4), fill_value=0, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(stores[0])[:], 1)
