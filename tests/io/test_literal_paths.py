"""A path that looks like a pattern names itself, and never its neighbours."""

import fsspec
import numpy as np
import pytest
import xarray as xr

import gipca_dask as gd
from gipca_dask._io.locations import Place


def contents(url, options):
    files, path = fsspec.url_to_fs(url, use_listings_cache=False, **options)
    return {name: files.cat_file(name) for name in files.find(path)}


@pytest.fixture(params=["s3", "disk"])
def root(request, tmp_path):
    return request.getfixturevalue("bucket") if request.param == "s3" else (str(tmp_path), {})


@pytest.mark.parametrize("pattern", ["run[1]", "run*"])
@pytest.mark.slow
def test_writing_and_replacing_leave_what_the_path_would_match(root, pattern):
    url, options = root
    sources = gd.simulate(1, samples=30, features=8).sources
    zeros = xr.DataArray(np.zeros((3, 2)), dims=("sample", "feature"))

    def write_all(folder, **overwrite):
        private = {"storage_options": options}
        model = gd.fit(sources, 1, 0, tol=0.1, checkpoint=f"{folder}/state", **private)
        model.save(f"{folder}/model.zarr", **overwrite, **private)
        gd.write(zeros, f"{folder}/zeros.zarr", **overwrite, **private)
        gd.write(zeros, f"{folder}/zeros.csv", **overwrite, **private)
        return model

    write_all(f"{url}/run1")
    before = contents(f"{url}/run1", options)
    write_all(f"{url}/{pattern}")
    model = write_all(f"{url}/{pattern}", overwrite=True)
    assert contents(f"{url}/run1", options) == before
    loaded = gd.load(f"{url}/{pattern}/model.zarr", storage_options=options)
    xr.testing.assert_equal(loaded.joint_scores, model.joint_scores)
    assert not [name for name in contents(f"{url}/{pattern}", options) if ".partial" in name]


def test_zarr_deletes_only_its_own_chunks(bucket):
    import zarr

    url, options = bucket
    stores = [Place.of(f"{url}/{name}", options).store(read_only=False) for name in ("a1", "a[1]")]
    zarr.create_array(stores[0], data=np.ones(4), fill_value=0)
    for _ in range(2):
        zarr.create_array(stores[1], data=np.zeros(4), fill_value=0, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(stores[0])[:], 1)
