import json
import pickle
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from input_checks import assert_holds, count_table, cut_short, opened, values_of
from scipy import sparse

import gipca_dask as gd
from gipca_dask import GipcaWarning, InputError, Source, convert
from gipca_dask._io import limits
from gipca_dask._io.stores.source_store import SourceWriter, choose_chunks
from gipca_dask._sources.opening.open_source import open_source


def test_a_store_keeps_labels_trials_and_family_and_xarray_opens_it(tmp_path, counts, any_size):
    counts.columns = ["IFN-γ", "a/b", "x" * 120, "same", "same", *counts.columns[5:]]
    counts.T.to_csv(tmp_path / "t.csv")
    made = convert(
        tmp_path / "t.csv", tmp_path / "s.zarr", "binomial", trials=counts + 1, features_in_rows=True
    )
    source = open_source("x", made)
    assert_holds(source, counts)
    np.testing.assert_array_equal(values_of(source.trials), counts + 1)
    assert opened(tmp_path / "s.zarr", None).family == "binomial"
    assert_holds(opened(xr.open_zarr(tmp_path / "s.zarr")["values"]), counts)


@pytest.mark.parametrize("trials", [7.5, np.arange(10.0, 33)])
def test_trials_that_are_not_a_matrix_are_stored_too(tmp_path, counts, trials):
    stored = open_source("x", convert(counts, tmp_path / "s", trials=trials)).trials
    np.testing.assert_array_equal(stored if np.isscalar(trials) else values_of(stored)[:, 4], trials)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        (255, "u1"),
        (-1, "i1"),
        (256, "u2"),
        (70000, "u4"),
        (-(2**31), "i4"),
        (0.5, "f4"),
        (np.nan, "f4"),
        (np.inf, "f4"),
        (0.1, "f8"),
        (2**40 + 1, "f8"),
    ],
)
def test_the_type_is_the_smallest_that_is_exact(tmp_path, counts, value, dtype, everything_is_large):
    table = counts.astype(float)
    table.iloc[-1, -1] = value
    source = open_source("x", convert(table, tmp_path / "s", "gaussian"))
    assert source.data.dtype == dtype
    assert_holds(source, table)


@pytest.mark.parametrize("shape", [(200_000, 20_000), (200_000, 5), (5, 2_000_000), (1500, 10**6), (3, 3)])
def test_chunks_hold_a_million_entries_or_two(shape):
    height, width = choose_chunks(shape)
    assert min(np.prod(shape), 500_000) <= height * width <= 2**21


def test_selected_features_alone_are_stored(tmp_path, counts):
    source = convert(
        Source(counts, "poisson", offset="library_size"), tmp_path / "s", top_features=3, select_by="variance"
    )
    assert source.library_size
    assert_holds(open_source("x", source), counts[[g for g in counts if g in counts.var().nlargest(3)]])


def test_a_sparse_file_is_converted_without_becoming_dense(tmp_path, monkeypatch):
    anndata = pytest.importorskip("anndata")
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 2**19)
    monkeypatch.setattr(limits, "TILE_ENTRIES", 2**20)
    matrix = sparse.random_array((4000, 10_000), density=0.002, format="csr", random_state=0).ceil()
    anndata.AnnData(matrix).write_h5ad(tmp_path / "t.h5ad")
    tracemalloc.start()
    source = convert(tmp_path / "t.h5ad", tmp_path / "s", "poisson")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < np.prod(matrix.shape) / 4
    assert sum(path.stat().st_size for path in (tmp_path / "s").rglob("*")) < np.prod(matrix.shape) / 20
    tile = open_source("x", source).data.read(slice(3000, 4000), slice(500, 9000))
    np.testing.assert_array_equal(tile.toarray(), matrix[3000:, 500:9000].toarray())


@pytest.mark.parametrize("form", ["csr", "csc", "mtx", "memory"])
def test_sparse_data_stay_sparse_in_any_rectangle(tmp_path, monkeypatch, form, everything_is_large):
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 500)
    random = np.random.default_rng(0)
    values = random.poisson(0.05, (157, 211)) * 300.0
    values[:70, :70], values[100, 200] = 0, np.nan if form == "memory" else 1
    data = sparse.csc_matrix(values) if form == "csc" else sparse.csr_matrix(values)
    if form == "mtx":
        scipy.io.mmwrite(tmp_path / "t.mtx", data)
        data = Source(tmp_path / "t.mtx", features_in_rows=False)
    elif form != "memory":
        pytest.importorskip("anndata").AnnData(data).write_h5ad(data := tmp_path / "t.h5ad")
    stored = open_source("x", convert(data, tmp_path / "s", "poisson")).data
    assert stored.dtype == ("f4" if form == "memory" else "u2") and stored.layout.count > 4
    for _ in range(30):
        rows, columns = (slice(*np.sort(random.integers(length + 1, size=2))) for length in values.shape)
        np.testing.assert_array_equal(stored.read(rows, columns).toarray(), values[rows, columns])
    np.testing.assert_array_equal(values_of(stored), values)


def test_repeated_entries_and_an_empty_matrix_are_stored(tmp_path):
    twice = sparse.csr_array((np.array([200, 100]), np.array([1, 1]), np.array([0, 2, 2, 2])), (3, 4))
    assert values_of(opened(convert(twice, tmp_path / "a").data).data)[0, 1] == 300
    assert not values_of(opened(convert(sparse.csr_array((3, 4)), tmp_path / "b").data).data).any()


@pytest.mark.parametrize(("name", "value"), [("sparse_indices", 9), ("sparse_indptr", 7), (None, None)])
def test_a_damaged_sparse_store_is_refused(tmp_path, name, value):
    convert(sparse.eye_array(5, format="csr"), tmp_path / "s", "poisson")
    if name:
        zarr.open_array(tmp_path / "s" / name, mode="r+")[0, 2] = value
    else:
        (tmp_path / "s" / "sparse_data" / "c" / "0" / "0").unlink()
    with pytest.raises(InputError, match="damaged|incomplete"):
        values_of(opened(tmp_path / "s").data)


def test_a_sparse_store_of_version_3_opens(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "source-v3.zip", tmp_path / "s")
    source = opened(tmp_path / "s", None)
    assert source.family == "poisson" and list(source.samples) == list("abcde")
    np.testing.assert_array_equal(values_of(source.data), np.eye(5, 7, 1) * np.arange(0, 700, 100))


def test_nothing_is_replaced_unasked(tmp_path, counts):
    convert(counts, tmp_path / "s")
    with pytest.raises(InputError, match="exists.*overwrite"):
        convert(counts + 1, tmp_path / "s")
    with pytest.raises(InputError, match="damage the input"):
        convert(tmp_path / "s", tmp_path / "s", overwrite=True)
    with pytest.raises(InputError, match="not a source store"):
        convert(counts, tmp_path, overwrite=True)
    assert_holds(opened(tmp_path / "s"), counts)
    convert(counts[:4] + 1, tmp_path / "s", overwrite=True)
    assert_holds(opened(tmp_path / "s"), counts[:4] + 1)


KILLED = """
import os, signal, sys
import numpy as np
from gipca_dask import convert
from gipca_dask._io.stores.source_store import SourceWriter

write = SourceWriter.write

def write_and_die(*arguments):
    write(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

SourceWriter.write = write_and_die
convert(np.ones((3000, 3000), "u1"), sys.argv[1], overwrite=True)
"""


@pytest.mark.slow
def test_a_killed_conversion_is_refused_by_name(tmp_path, counts):
    store = tmp_path / "killed.zarr"
    assert subprocess.run([sys.executable, "-c", KILLED, store]).returncode == -signal.SIGKILL
    for data in (store, f"{store}.partial/values"):
        with pytest.raises(InputError, match="killed.zarr.* is incomplete"):
            opened(data)
    assert_holds(open_source("x", convert(counts, store, "poisson")), counts)
    assert list(tmp_path.iterdir()) == [store]


def test_a_store_that_an_earlier_release_left_unfinished_is_refused(tmp_path, counts):
    store = tmp_path / "killed.zarr"
    convert(counts, store)
    zarr.open_group(store).attrs["gipca_source"] = {"version": 2, "complete": False}
    for data in (store, store / "values", zarr.open_group(store)["values"]):
        with pytest.raises(InputError, match="(killed.zarr|values).* is incomplete"):
            opened(data)
    convert(xr.open_zarr(store, consolidated=False)["values"], store)
    assert_holds(opened(store), counts)


def test_a_lost_or_cut_chunk_is_never_read_as_zeros(tmp_path, counts, everything_is_large):
    convert(counts * 0, tmp_path / "s")
    matrix = opened(tmp_path / "s").data
    cut_short(tmp_path / "s/values/c/1/0")
    with pytest.raises(InputError, match="s/values/c/1/0 is truncated"):
        values_of(matrix)
    (tmp_path / "s/values/c/1/0").unlink()
    with pytest.raises(InputError, match="s/values/c/1/0 is absent"):
        values_of(matrix)
    with pytest.raises(InputError, match="/s is incomplete"):
        opened(tmp_path / "s")


def test_the_writer_takes_only_whole_chunks_of_values_that_fit(tmp_path):
    writer = pickle.loads(pickle.dumps(SourceWriter(tmp_path / "s", (5, 4), "u1", chunks=(3, 4))))
    with pytest.raises(ValueError, match="whole chunks"):
        writer.write(slice(0, 2), slice(0, 4), np.ones((2, 4)))
    with pytest.raises(ValueError, match="uint8 cannot"):
        writer.write(slice(0, 3), slice(0, 4), np.full((3, 4), 256))
    writer.write(slice(3, 5), slice(0, 4), np.zeros((2, 4)))
    with pytest.raises(InputError, match="1 of its 2 chunks"):
        writer.finish()


def test_version_1_is_still_read_and_a_later_one_is_refused(tmp_path, counts):
    source = opened(Path(__file__).parents[1] / "released" / "source-v1.zarr", None)
    assert source.family == "binomial"
    assert_holds(source, pd.DataFrame([[0, 1, 2], [3, 0, 300]], ["007", "b"], ["IFN-γ", "g", "g"]))
    assert values_of(source.trials).tolist() == [[0, 1.5, 2], [4, 5, 301]]
    convert(counts, tmp_path / "s")
    zarr.open_group(tmp_path / "s", use_consolidated=False).attrs["gipca_source"] = {
        "version": 4,
        "complete": True,
    }
    with pytest.raises(InputError, match="version 4.*Upgrade"):
        opened(tmp_path / "s")


def test_a_large_table_is_converted_on_the_way_and_the_user_is_told(
    tmp_path, counts, everything_is_large, monkeypatch
):
    monkeypatch.delenv("GIPCA_SCRATCH")
    counts.to_csv(tmp_path / "t.csv")
    with pytest.warns(GipcaWarning, match="t.csv.*gipca convert"):
        source = opened(tmp_path / "t.csv")
    assert not source.data.in_memory
    assert_holds(source, counts)


def test_a_scratch_copy_is_used_again_until_its_file_changes(tmp_path, counts, everything_is_large):
    counts.to_csv(tmp_path / "t.csv")
    for _ in range(2):
        assert_holds(opened(tmp_path / "t.csv", scratch=tmp_path / "kept"), counts)
    assert len(list((tmp_path / "kept").iterdir())) == 1
    assert_holds(opened(tmp_path / "t.csv", scratch=tmp_path / "kept", features_in_rows=True), counts.T)
    count_table(seed=1).to_csv(tmp_path / "t.csv")
    assert_holds(opened(tmp_path / "t.csv", scratch=tmp_path / "kept"), count_table(seed=1))


def test_the_command(tmp_path, counts, capsys):
    from gipca_dask._cli.main import main

    counts.T.to_csv(tmp_path / "t.csv")
    words = ["convert", f"{tmp_path}/t.csv,family=poisson,features_in_rows=true", "--out", f"{tmp_path}/s"]
    assert main([*words, "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out).items()
        >= {"samples": 23, "features": 11, "dtype": "uint8"}.items()
    )
    assert_holds(opened(tmp_path / "s", None), counts)
    assert main(words) == 2
    assert main([*words, "--overwrite"]) == 0
    assert f"{tmp_path}/s,family=poisson" in capsys.readouterr().out


def test_an_offset_from_obs_goes_with_the_returned_source_and_is_said_not_to_be_stored(tmp_path):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(np.arange(12.0).reshape(4, 3))
    cells.obs["size"] = [0.5, 1.5, 2.5, 3.5]
    with pytest.warns(gd.GipcaWarning, match="does not keep the offsets in 'size'"):
        source = gd.convert(cells, tmp_path / "cells.zarr", "poisson", offset_obs="size")
    np.testing.assert_array_equal(gd.fit({"x": source}, 0, 0)["x"]["offset"], cells.obs["size"])


def test_the_returned_source_has_the_batches_of_obs_and_its_offsets_under_the_new_ids(tmp_path):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"lab": ["x", "y", None]}, ["a-1", "b-1", "c-1"])
    cells, offset = anndata.AnnData(np.ones((3, 2)), obs=obs), pd.Series([3.0, 2, 1], obs.index[::-1])
    given = Source(cells, "poisson", batch="lab", offset=offset, id_length=1)
    assert "batch='lab'" in repr(given)
    source = convert(given, tmp_path / "cells.zarr")
    assert source.batch.dropna().to_dict() == {"a": "x", "b": "y"}
    assert list(open_source("x", source).offset) == [1, 2, 3]
