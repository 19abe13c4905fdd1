import csv
import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

VALUES = np.random.default_rng(0).normal(size=(60, 12))
VALUES[:3, :4] = np.nan
computed = []


def labelled(values):
    coords = {"sample": [f"s{i}" for i in range(60)], "feature": list("abcdefghijkγ")}
    return xr.DataArray(values, dims=("sample", "feature"), coords=coords, attrs={"scale": "response"})


def read_block(block_id=None, path=None):
    computed.append(block_id)
    row, column = block_id
    return np.load(path)[3 * row : 3 * row + 3, 4 * column : 4 * column + 4]


def lazy_from(path):
    return labelled(da.map_blocks(read_block, path=str(path), chunks=((3,) * 20, (4,) * 3), meta=VALUES))


@pytest.fixture
def half_written(tmp_path):
    np.save(tmp_path / "values.npy", VALUES)
    with pytest.raises(gd.Stopped), dask.config.set(num_workers=2):
        gd.write(lazy_from(tmp_path / "values.npy"), tmp_path / "out.zarr", time_limit=0)
    assert not (tmp_path / "out.zarr").exists()
    computed.clear()
    return tmp_path


def test_uneven_blocks_are_written_by_workers(tmp_path, cluster):
    array = labelled(da.from_array(VALUES, chunks=((3, 50, 7), (4, 1, 7))))
    array = array.assign_coords(unit=("sample", ["count"] * 59 + ["rate"]))
    gd.write(array, tmp_path / "out.zarr", client=cluster)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr")["values"], array.rename("values"))


def test_a_dataset_with_empty_and_eager_variables(tmp_path):
    dataset = xr.Dataset({"lower": labelled(VALUES).chunk(7), "upper": labelled(VALUES) + 1, "level": 0.9})
    dataset["none"] = (("sample", "component"), np.zeros((60, 0)))
    dataset["zeros"] = ("sample", np.zeros(60, int))
    gd.write(dataset, tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), dataset)


@pytest.mark.slow
def test_zarr_on_s3_from_workers(bucket, cluster):
    url, options = bucket
    for values in (VALUES, VALUES + 1):
        array = labelled(values).chunk(sample=30)
        gd.write(array, f"{url}/out.zarr", overwrite=True, client=cluster, storage_options=options)
    np.testing.assert_array_equal(xr.open_zarr(f"{url}/out.zarr", storage_options=options)["values"], values)


def test_writing_again_resumes(half_written):
    (half_written / "out.zarr.partial/values/c/0/1.killed.partial").write_bytes(b"half")
    gd.write(lazy_from(half_written / "values.npy"), half_written / "out.zarr")
    assert len(computed) == 60 - 8 + 3  # three of the eight written chunks are checked
    np.testing.assert_array_equal(xr.open_zarr(half_written / "out.zarr")["values"], VALUES)
    assert not list(half_written.rglob("*.partial"))


def test_another_result_starts_afresh(half_written):
    gd.write(lazy_from(half_written / "values.npy") * 2, half_written / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(half_written / "out.zarr")["values"], VALUES * 2)


def test_a_changed_input_file_starts_afresh(half_written):
    np.save(half_written / "values.npy", -VALUES)
    gd.write(lazy_from(half_written / "values.npy"), half_written / "out.zarr")
    np.testing.assert_array_equal(xr.open_zarr(half_written / "out.zarr")["values"], -VALUES)


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz"])
def test_tables_keep_every_digit(tmp_path, monkeypatch, name):
    monkeypatch.setattr("gipca_dask._io.stores.csv_writer._BAND_ENTRIES", 100)
    gd.write(labelled(VALUES).chunk(sample=7), tmp_path / name)
    separator = "," if name == "out.csv" else "\t"
    table = pd.read_csv(tmp_path / name, sep=separator, index_col=0, dtype=object).map(float)
    np.testing.assert_array_equal(table, VALUES)
    assert (table.index[-1], table.columns[-1]) == ("s59", "γ")


def test_labels_cannot_become_formulas(tmp_path):
    labels = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "\t=1", " =1", "-1.5", 'a,"b"\r\n=1', "007"]
    safe = [f"'{label}" for label in labels[:6]] + labels[6:]
    array = xr.DataArray(-np.ones((9, 9)), coords={"sample": labels, "feature": labels})
    gd.write(array.assign_coords(unit=("sample", labels)), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["sample", "unit", *safe], *([label, label] + ["-1.0"] * 9 for label in safe)]


def test_intervals_stand_side_by_side(tmp_path):
    gd.write(xr.Dataset({"lower": labelled(VALUES), "upper": labelled(VALUES + 1)}), tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(table[["b_lower", "b_upper"]], VALUES[:, [1]] + [0, 1])


@pytest.mark.parametrize(
    ("result", "name", "words"),
    [
        (labelled(VALUES), "out.xlsx", "must end in"),
        (labelled(VALUES)[0], "out.csv", "two dimensions"),
        (xr.Dataset({"../x": labelled(VALUES)}), "out.zarr", "cannot name"),
        (VALUES, "out.zarr", "not ndarray"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, result, name, words):
    with pytest.raises(gd.InputError, match=words):
        gd.write(result, tmp_path / name)
    assert not os.listdir(tmp_path)
