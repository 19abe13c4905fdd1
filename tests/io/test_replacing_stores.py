"""Every store is replaced by a draft and a swap, on a disk and on S3."""

import os
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from input_checks import assert_holds, count_table, opened

import gipca_dask as gd
from gipca_dask._io.locations import Place
from gipca_dask._io.stores.outputs import check_output, is_unfinished
from gipca_dask._io.stores.source_store import SourceWriter
from gipca_dask._io.stores.target import Target

TABLE = count_table(6, 4) + 1


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def out(request, tmp_path):
    """A path for a store, and the keywords that reach it."""
    if request.param == "disk":
        return str(tmp_path / "a.zarr"), {}
    url, options = request.getfixturevalue("bucket")
    return f"{url}/{tmp_path.name}/a.zarr", {"storage_options": options}


def names_around(path, keywords):
    files, inner = fsspec.url_to_fs(path, use_listings_cache=False, **keywords.get("storage_options", {}))
    return [os.path.basename(name) for name in files.ls(os.path.dirname(inner), detail=False)]


@pytest.mark.parametrize("write", [gd.convert, gd.write])
def test_a_store_may_be_replaced_by_a_lazy_part_of_itself(out, write):
    path, keywords = out
    gd.convert(TABLE, path, "poisson", **keywords)
    part = xr.open_zarr(path, **keywords)["values"].isel(feature=[2, 0])
    write(part, path, overwrite=True, **keywords)
    assert_holds(opened(path, **keywords), TABLE.iloc[:, [2, 0]])
    assert names_around(path, keywords) == ["a.zarr"]


def test_a_zarr_array_may_replace_its_own_store(out):
    path, keywords = out
    gd.convert(TABLE, path, "poisson", **keywords)
    gd.convert(zarr.open_group(path, mode="r", **keywords)["values"], path, overwrite=True, **keywords)
    assert_holds(opened(path, **keywords), TABLE)


def test_a_failed_conversion_leaves_the_old_store_and_no_draft(out, monkeypatch):
    path, keywords = out
    gd.convert(TABLE, path, "poisson", **keywords)
    monkeypatch.setattr(SourceWriter, "write", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        gd.convert(TABLE + 1, path, overwrite=True, **keywords)
    assert_holds(opened(path, **keywords), TABLE)
    assert names_around(path, keywords) == ["a.zarr"]


def test_an_empty_folder_is_filled(out):
    path, keywords = out
    if keywords:  # as the console of S3 makes it
        files, inner = fsspec.url_to_fs(path, **keywords["storage_options"])
        bucket, _, key = inner.partition("/")
        files.call_s3("put_object", Bucket=bucket, Key=f"{key}/", Body=b"")
    else:
        os.mkdir(path)
    gd.convert(TABLE, path, "poisson", **keywords)
    gd.convert(TABLE + 1, path, "poisson", overwrite=True, **keywords)
    assert_holds(opened(path, **keywords), TABLE + 1)


def test_the_draft_of_a_killed_swap_can_be_rescued(tmp_path):
    draft, path = tmp_path / "a.zarr.partial", tmp_path / "a.zarr"
    gd.convert(TABLE, draft, "poisson")
    with pytest.raises(gd.InputError, match="damage the input"):
        gd.convert(draft, path)
    gd.convert(xr.open_zarr(draft)["values"], path)
    assert_holds(opened(path), TABLE)


def test_a_conversion_never_replaces_another_kind_of_store(tmp_path):
    gd.write(xr.DataArray(np.eye(2), name="scores"), tmp_path / "a.zarr")
    with pytest.raises(gd.InputError, match="not a source store"):
        gd.convert(TABLE, tmp_path / "a.zarr", overwrite=True)


def test_no_draft_is_sought_beside_a_host():
    asked = []
    files = SimpleNamespace(isfile=asked.append)
    assert not is_unfinished(Target(Place("http://127.0.0.1:1"), files, "http://127.0.0.1:1"))
    assert asked == ["http://127.0.0.1:1/.gipca-unfinished"]


@pytest.mark.parametrize(
    ("url", "path"), [("s3://study", "study"), ("http://127.0.0.1:1",) * 2, ("ftp://127.0.0.1:1", "/")]
)
def test_nothing_is_named_or_written_beside_a_root(url, path, monkeypatch):
    root = Target(Place(f"{url}?sig=1"), None, path)  # with no file system, any request would fail
    assert (root / "a").with_ending(".b").place.url == f"{url}/a.b?sig=1"
    monkeypatch.setattr(Target, "at", lambda *_: root)
    for single_file in (False, True):
        with pytest.raises(gd.InputError, match="whole bucket or host"):
            check_output(url, single_file=single_file)
