"""Sources and results on an S3 server that the tests start on 127.0.0.1."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from input_checks import assert_holds, count_table, opened
from scipy import sparse

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning", "ignore:Consolidated metadata")

SECRET = "made-up-secret-for-the-tests"


@pytest.fixture(scope="module")
def s3():
    """A file system with the bucket `study`, and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    options = {
        "key": "made-up-key",
        "secret": SECRET,
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "us-east-1"},
    }
    files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    files.call_s3("create_bucket", Bucket="study")
    yield files, options
    server.stop()


@pytest.mark.slow
def test_a_fit_from_and_to_s3_on_workers(s3, cluster, caplog):
    files, options = s3
    caplog.set_level(logging.DEBUG, "gipca_dask")
    rna, protein = count_table(60, 25), count_table(50, 8, seed=1) / 3
    files.pipe("study/rna.csv", rna.to_csv().encode())
    xr.DataArray(protein, dims=("sample", "protein"), name="v").to_zarr(
        "s3://study/p.zarr", storage_options=options
    )
    sources = {
        "rna": gd.convert("s3://study/rna.csv", "s3://study/rna.zarr", "poisson", storage_options=options),
        "protein": gd.Source("s3://study/p.zarr/v", "gaussian", storage_options=options),
    }
    model = gd.fit(sources, 1, 1, client=cluster, max_iter=3, tol=0)
    model.save("s3://study/model.zarr", storage_options=options)

    loaded = gd.load("s3://study/model.zarr", storage_options=options)
    local = gd.fit(
        {"rna": gd.Source(rna, "poisson"), "protein": gd.Source(protein, "gaussian")}, 1, 1, max_iter=3, tol=0
    )
    np.testing.assert_allclose(loaded.joint_scores, local.joint_scores, atol=1e-4)
    np.testing.assert_array_equal(loaded.impute("protein", sources["protein"])[:50], protein)
    saved = b"".join(map(files.cat_file, files.glob("study/model.zarr/**/zarr.json")))
    assert b"s3://study/rna.zarr" in saved
    assert SECRET not in saved.decode("latin-1") + caplog.text + repr(sources) + repr(loaded)


@pytest.mark.slow
def test_files_that_libraries_open_are_read_from_s3(s3, tmp_path, counts, everything_is_large):
    files, options = s3
    anndata, bed_reader = pytest.importorskip("anndata"), pytest.importorskip("bed_reader")
    counts = counts.clip(upper=2)
    tables = {"obs": pd.DataFrame(index=counts.index), "var": pd.DataFrame(index=counts.columns)}
    anndata.AnnData(sparse.csr_matrix(counts), **tables).write_h5ad(tmp_path / "t.h5ad")
    bed_reader.to_bed(
        tmp_path / "t.bed", np.array(counts, "i1"), {"iid": list(counts.index), "sid": list(counts.columns)}
    )
    counts.to_parquet(tmp_path / "t.parquet")
    xr.DataArray(counts, name="v").to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    for path in tmp_path.glob("t.*"):
        files.put_file(str(path), f"study/{path.name}")
    for ending in ("h5ad", "bed", "parquet", "nc"):
        source = opened(f"s3://study/t.{ending}", storage_options=options, scratch="s3://study/scratch")
        assert_holds(source, counts)


def test_errors_name_the_object_and_not_the_credentials(s3):
    files, options = s3
    files.pipe("study/cut.h5ad", b"\x89HDF\r\n\x1a\n")
    for name, problem in (("absent.csv", "does not exist"), ("cut.h5ad", "truncated")):
        with pytest.raises(gd.InputError, match=f"s3://study/{name}.*{problem}") as error:
            opened(f"s3://study/{name}", storage_options=options)
        assert SECRET not in str(error.getrepr(style="short"))
