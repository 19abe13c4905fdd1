"""URLs keep their secrets and their containers, and plain web servers serve every format."""

import gc
import logging
import ntpath
import os
import pickle
import random
import string
import tempfile
import traceback
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from input_checks import assert_holds, count_table, opened, values_of
from web_server import serving

import gipca_dask as gd
from gipca_dask._io import locations
from gipca_dask._io.locations import Place, shown
from gipca_dask._secrets import without_secrets

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning", "ignore:Consolidated metadata")

TABLE = count_table(20, 6).clip(upper=2)
QUERY = "?expires=1&sig=hush%2F%3A+hush/"
STORES = ["source.zarr", "xarray.zarr", "xarray.zarr/v", "format2.zarr", "cells.zarr", "sharded.zarr"]
FILES = ["a table.csv", "table.csv.gz", "table.parquet", "cells.h5ad", "calls.bed"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    anndata, bed_reader = pytest.importorskip("anndata"), pytest.importorskip("bed_reader")
    folder = tmp_path_factory.mktemp("site")
    TABLE.to_csv(folder / "a table.csv")
    TABLE.to_csv(folder / "table.csv.gz")
    TABLE.to_parquet(folder / "table.parquet")
    names = {"iid": list(TABLE.index), "sid": list(TABLE.columns)}
    bed_reader.to_bed(folder / "calls.bed", TABLE.to_numpy("i1", copy=True), names)
    gd.convert(TABLE, folder / "source.zarr", "poisson")
    dataset = xr.DataArray(TABLE, dims=("sample", "feature")).to_dataset(name="v")
    dataset.to_zarr(folder / "xarray.zarr")
    dataset.to_zarr(folder / "format2.zarr", zarr_format=2)
    dataset.to_zarr(folder / "sharded.zarr", encoding={"v": {"chunks": (5, 3), "shards": (20, 6)}})
    dataset.to_zarr(folder / "loose.zarr", consolidated=False)
    labels = {"obs": pd.DataFrame(index=TABLE.index), "var": pd.DataFrame(index=TABLE.columns)}
    cells = anndata.AnnData(TABLE.to_numpy(), **labels)
    cells.var["length"] = pd.array(range(1, 7), "Int64")  # with a mask that has no chunks
    cells.write_h5ad(folder / "cells.h5ad")
    cells.write_zarr(folder / "cells.zarr")
    return folder


def unless_signed(path):
    return None if path.endswith(QUERY) else 403


@pytest.mark.parametrize(
    "url",
    [
        "abfs://study@account.dfs.core.windows.net/rna.zarr",
        "wasbs://study@account.blob.core.windows.net/rna.zarr",
        "oci://bucket@namespace/rna.zarr",
        "github://owner:repository@main/a.csv",
        "simplecache::abfss://study@account/a.csv",
        "s3://bucket/run#1/a?.cov",
        "http://127.0.0.1:9/a@b.csv",
        "http://[::1]:9/a@b.csv",
    ],
)
def test_what_is_no_secret_is_kept(url):
    assert gd.Source(url, "poisson").recipe()["data"] == url
    assert repr(Place.of(url) / "x") == f"{url}/x"


@pytest.mark.parametrize(
    ("url", "public"),
    [
        ("https://hush@127.0.0.1/a b.csv?sig=hush", "https://127.0.0.1/a b.csv"),
        ("HTTP://127.0.0.1:9/a.csv?to=me@hush#hush", "HTTP://127.0.0.1:9/a.csv"),
        ("http://127.0.0.1?key=hush@hush", "http://127.0.0.1"),
        ("abfs://study@account/a b.csv?sv=1&sig=hush", "abfs://study@account/a b.csv"),
        ("abfs://me:hush@account/a.csv", "abfs://account/a.csv"),
        ("zip://a.csv::https://me:hush@127.0.0.1/b.zip?sig=hush", "zip://a.csv::https://127.0.0.1/b.zip"),
    ],
)
def test_secrets_are_left_out(url, public):
    source = gd.Source(url, "poisson")
    assert shown(url) == public
    assert "hush" not in repr(source) + repr(source.recipe()) + without_secrets(f"cannot get {url} today")


def test_a_url_in_the_wrong_place_is_not_quoted_whole(gipca, tmp_path):
    with serving(tmp_path) as root:
        url = f"{root}/a.csv{QUERY}".replace("//", "//me:hush@")
        with pytest.raises(gd.InputError, match=f"{root}/a.csv") as error:
            gd.Source("a.csv", url)
        assert "hush" not in str(error.value)
        for arguments in ([url], ["--source", f"{url},family=poisson", "--out", "model.zarr"]):
            message = gipca("fit", *arguments, status=2).err
            assert f"{root}/a.csv" in message and "hush" not in message


def test_any_password_is_left_out_and_still_sent():
    draw = random.Random(0)
    for _ in range(300):
        password = "".join(draw.choices(string.punctuation.replace("@", "") + "ab", k=6))
        url = f"ftp://me:{password}@127.0.0.1:9/a/b.csv"
        assert shown(url) == without_secrets(url) == "ftp://127.0.0.1:9/a/b.csv"
        assert (Place.of(url).parent / "b.csv").url == url


def test_file_urls(tmp_path, monkeypatch):
    for name in ("a b.csv", "50%20.csv"):
        TABLE.to_csv(tmp_path / name)
        for url in ((tmp_path / name).as_uri(), f"file://localhost{tmp_path / name}"):
            assert_holds(opened(url), TABLE)
    monkeypatch.setattr(locations, "os", SimpleNamespace(path=ntpath, fspath=os.fspath))
    assert locations.absolute("file:///C:/my%20study/a.csv") == r"C:\my study\a.csv"


@pytest.mark.parametrize("name", STORES + FILES)
@pytest.mark.parametrize("server", [{}, {"ranges": False}, {"length": False}, {"absent": 403}], ids=str)
def test_a_signed_url_on_a_plain_server(site, name, server, caplog):
    caplog.set_level(logging.DEBUG, "gipca_dask")
    with serving(site, unless_signed, **server) as url:
        source = opened(f"{url}/{name}{QUERY}", "poisson")
        assert_holds(source, TABLE)
        np.testing.assert_array_equal(source.data.read(slice(5, 10), slice(3, 6)), TABLE.iloc[5:10, 3:])
    assert "hush" not in caplog.text + repr(source.recipe)


def test_a_group_is_listed_from_an_index_page(site):
    with serving(site, unless_signed, listing=True) as url:
        place = Place.of(f"{url}/loose.zarr{QUERY}")
        assert place.names() == sorted(os.listdir(site / "loose.zarr"))
        assert_holds(opened(place.url), TABLE)


def test_a_file_without_ranges_is_downloaded_once_and_removed(tmp_path, monkeypatch):
    content, asked = random.Random(0).randbytes(6 * 2**20), []
    (tmp_path / "large").write_bytes(content)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with serving(tmp_path, asked.append, ranges=False) as url:
        place = Place.of(f"{url}/large")
        place.open().close()
        asked.clear()
        with place.open() as file:
            file.seek(-100, os.SEEK_END)
            assert file.read() == content[-100:] and not asked
    assert str(tmp_path).encode() not in pickle.dumps(place)
    del place
    gc.collect()
    assert os.listdir(tmp_path) == ["large"]


@pytest.mark.parametrize("status", [400, 401, 403, 451])
@pytest.mark.parametrize(
    ("name", "refused"),
    [
        ("table.csv.gz", ""),
        ("source.zarr", ""),
        ("source.zarr", "values/c/"),
        ("xarray.zarr", "v/c/"),
        ("xarray.zarr/v", "/v"),
        ("calls.bed", ".bim"),
    ],
)
def test_a_refusal_is_called_a_refusal(site, name, refused, status):
    with serving(site, lambda path: status if refused in path else None, absent=403) as url:
        signed = f"{url}/{name}{QUERY}"
        with pytest.raises(gd.InputError, match=f"refused {url}/.*{status}") as error:
            values_of(opened(signed, "poisson").data)
    assert "hush" not in "".join(traceback.format_exception(error.value))


def test_an_absent_file_is_called_absent(site):
    with serving(site) as url, pytest.raises(gd.InputError, match="other.csv does not exist"):
        opened(f"{url}/other.csv{QUERY}")


@pytest.mark.slow
def test_a_model_keeps_no_signature_and_loads_with_one(site, tmp_path):
    with serving(site, unless_signed) as url:
        source = gd.Source(f"{url}/a table.csv{QUERY}", "poisson")
        model = gd.fit({"a": source}, 1, 0, max_iter=2, checkpoint=tmp_path / "state")
    model.save(tmp_path / "model.zarr")
    assert not any(b"hush" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    with serving(tmp_path, unless_signed, absent=403) as url:
        xr.testing.assert_equal(gd.load(f"{url}/model.zarr{QUERY}").joint_scores, model.joint_scores)


@pytest.mark.slow
@pytest.mark.parametrize("opened_by_the_caller", [False, True])
def test_a_refusal_keeps_its_type_on_a_cluster(site, cluster, opened_by_the_caller):
    with serving(site, lambda path: 401 if "/values/c/" in path else None) as url:
        data = f"{url}/source.zarr"
        if opened_by_the_caller:
            data = xr.open_zarr(data)["values"]
        with pytest.raises(gd.InputError, match="401"):
            gd.fit({"a": gd.Source(data, "poisson")}, 1, 0, client=cluster)
