"""A failure on the way to the storage is tried again, and a lasting one is never blamed on the input."""

import logging
import signal
import threading
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import tenacity
import xarray as xr
import zarr
from input_checks import assert_holds, count_table, opened
from scipy import sparse
from web_server import serving

import gipca_dask as gd
from gipca_dask import _waiting
from gipca_dask._checkpoints.stopping import StopRequest
from gipca_dask._io import transport
from gipca_dask._io.locations import Place
from gipca_dask._io.remote_files import RemoteFiles
from gipca_dask._passes.reading import read_tile

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning", "ignore:Consolidated metadata")

TABLE = count_table(20, 6)
EVERYTHING = slice(None)


@pytest.fixture(autouse=True)
def no_backoff(monkeypatch):
    monkeypatch.setattr(transport, "_BACKOFF", tenacity.wait_fixed(0.001))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    anndata, folder = pytest.importorskip("anndata"), tmp_path_factory.mktemp("site")
    TABLE.to_csv(folder / "table.csv.gz")
    gd.convert(TABLE, folder / "source.zarr", "poisson")
    dataset = xr.DataArray(TABLE, dims=("sample", "feature")).to_dataset(name="v")
    dataset.to_zarr(folder / "xarray.zarr")
    dataset.to_zarr(folder / "format2.zarr", zarr_format=2)
    dataset.to_zarr(folder / "loose.zarr", consolidated=False)
    labels = {"obs": pd.DataFrame(index=TABLE.index), "var": pd.DataFrame(index=TABLE.columns)}
    cells = anndata.AnnData(sparse.csr_matrix(TABLE), **labels)
    cells.write_h5ad(folder / "cells.h5ad")
    cells.write_zarr(folder / "cells.zarr")
    return folder


def failing_at_first(fault, times=2):
    asked = Counter()

    def decide(path):
        asked[path] += 1
        return fault if asked[path] <= times else None

    return decide


@pytest.mark.parametrize("listing", [False, True])
@pytest.mark.parametrize(
    "name", ["source.zarr", "xarray.zarr", "xarray.zarr/v", "format2.zarr", "cells.zarr"]
)
def test_stores_open_over_http(site, name, listing):
    with serving(site, listing=listing) as url:
        assert_holds(opened(f"{url}/{name}", "poisson"), TABLE)


def test_a_store_that_is_not_consolidated_needs_a_listing_or_the_name_of_its_array(site):
    with serving(site, listing=True) as url:
        assert_holds(opened(f"{url}/loose.zarr"), TABLE)
    with serving(site) as url:
        assert_holds(opened(f"{url}/loose.zarr/v"), TABLE)
        with pytest.raises(gd.InputError, match="does not list.*URL of the array"):
            opened(f"{url}/loose.zarr")


@pytest.mark.parametrize(("name", "lost"), [("source.zarr", "values/c/0/0"), ("cells.zarr", "X/data/")])
def test_an_absent_chunk_is_not_read_as_zeros_over_http(site, name, lost):
    def fault(path):
        return 404 if lost in path and path.endswith("0") else None

    with serving(site, fault) as url, pytest.raises(gd.InputError, match="absent"):
        assert_holds(opened(f"{url}/{name}", "poisson"), TABLE)


@pytest.mark.slow
def test_a_model_loads_over_http_unless_it_lacks_a_chunk(tmp_path):
    model = gd.fit({name: gd.Source(TABLE, name) for name in ("gaussian", "poisson")}, 1, 0, max_iter=2)
    model.save(tmp_path / "model.zarr")
    with serving(tmp_path) as url:
        xr.testing.assert_equal(gd.load(f"{url}/model.zarr").joint_scores, model.joint_scores)
        (tmp_path / "model.zarr/joint_scores/c/0/0").unlink()
        with pytest.raises(gd.InputError, match="joint_scores is missing"):
            gd.load(f"{url}/model.zarr")


@pytest.mark.parametrize("fault", [503, 429, "cut", "hang up"])
@pytest.mark.parametrize("name", ["source.zarr", "xarray.zarr/v", "table.csv.gz", "cells.h5ad"])
def test_every_request_may_fail_at_first(site, name, fault):
    with serving(site, failing_at_first(fault, 3)) as url:
        assert_holds(opened(f"{url}/{name}", "poisson"), TABLE)


@pytest.mark.parametrize(
    ("name", "failing", "fault"),
    [
        ("source.zarr", "", 503),
        ("source.zarr", "values/c/", "cut"),
        ("xarray.zarr", "v/c/", 500),
        ("table.csv.gz", "", "cut"),
        ("cells.h5ad", "", "cut"),
    ],
)
def test_a_lasting_failure_exits_with_1_and_is_not_called_damage(
    site, gipca, monkeypatch, name, failing, fault
):
    monkeypatch.setenv("GIPCA_STORAGE_PATIENCE", "0")
    with serving(site, lambda path: fault if failing in path else None) as url:
        source = f"a={url}/{name},family=poisson"
        message = gipca("fit", "--source", source, "--out", "model.zarr", status=1).err.splitlines()[-1]
    assert f"{url}/{name}" in message and "could not be reached in 2 attempts" in message
    assert not any(word in message for word in ("damaged", "truncated", "does not exist"))


@pytest.mark.parametrize("status", [403, 404])
def test_an_answer_is_not_asked_for_again(site, status):
    asked = []
    with serving(site, lambda path: asked.append(path) or status) as url, pytest.raises(Exception) as error:
        Place.of(f"{url}/table.csv.gz").resolve()[0].cat_file(f"{url}/table.csv.gz")
    assert len(asked) == 1 and not transport.may_pass(error.value)


def test_an_error_of_any_class_is_tried_again():
    class Peculiar(Exception):
        pass

    class Files:
        answers = [b"content", Peculiar(), RuntimeError()]
        unstrip_protocol = str

        def cat_file(self, path):
            if isinstance(answer := self.answers.pop(), Exception):
                raise answer
            return answer

    assert RemoteFiles(Files(), None).cat_file("key") == b"content"


def test_an_array_on_the_callers_own_store_is_tried_again(site):
    chunks = failing_at_first(503)
    with serving(site, lambda path: chunks(path) if "/v/c/" in path else None) as url:
        matrix = opened(zarr.open_array(f"{url}/xarray.zarr/v", mode="r")).data
        np.testing.assert_array_equal(read_tile(matrix, EVERYTHING, EVERYTHING, "x"), TABLE)


@pytest.mark.parametrize("name", ["source.zarr", "xarray.zarr"])
@pytest.mark.parametrize("silent", [False, True])
def test_a_wait_for_the_storage_says_so_and_ends_on_a_signal(site, monkeypatch, caplog, name, silent):
    monkeypatch.setattr(_waiting, "_GRACE_SECONDS", 0.5)
    monkeypatch.setattr(_waiting, "_SECONDS_BEFORE_NOTICE", 0.1)
    caplog.set_level(logging.INFO, "gipca_dask")
    down, released = threading.Event(), threading.Event()

    def fault(_path):
        if down.is_set():
            released.wait(60 if silent else 0.02)
            return 503

    with serving(site, fault) as url:
        matrix = opened(f"{url}/{name}", "poisson").data
        down.set()
        with StopRequest(None).listening(), pytest.raises(gd.Stopped, match=f"SIGTERM.*{name}"):
            signal.raise_signal(signal.SIGTERM)
            read_tile(matrix, EVERYTHING, EVERYTHING, "x")
        assert f"waiting for {url}/{name}" in caplog.text
        down.clear()
        released.set()
        np.testing.assert_array_equal(matrix.read(EVERYTHING, EVERYTHING), TABLE)
