import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gipca_dask import InputError
from gipca_dask._io.stores.model_store import read_model, write_model

# A socket that an earlier test left open may be collected here.
pytestmark = pytest.mark.filterwarnings("error", "ignore:unclosed <socket:ResourceWarning")

LABELS = {
    "text": pd.Index(["IFN-γ", "x" * 120, "007", "", "nan"], dtype=object),
    "default text": pd.Index(["a", "NA", "1"]),
    "fixed width": np.array(["a", "bcd"]),
    "integers": pd.Index([0, 1918, -3, 2**62 + 1]),
    "floats": pd.Index([0.5, 0.0]),
    "dates": pd.to_datetime(["1970-01-01 00:00:00.000000", "2024-02-29 12:00:00.000001"]),
    "zoned dates": pd.date_range("2024-03-30", periods=3, tz="Europe/Rome"),
    "categories": pd.CategoricalIndex(["b", "a"]),
}


def tree_of(samples=("a", "b")):
    scores = np.zeros((len(samples), 2))
    scores[0, 0] = np.nan
    root = xr.Dataset(
        {"scores": (("sample", "component"), scores), "bic": 0.0, "converged": False},
        coords={"sample": samples if not isinstance(samples, tuple) else list(samples)},
        attrs={"options": {"ranks": {"a/b": 0}, "tol": None}, "names": ["z", "a"], "one": ["z"], "none": []},
    )
    source = xr.Dataset(
        {
            "loadings": (("feature", "individual"), np.zeros((2, 0))),
            "counts": ("feature", np.zeros(2, np.int64)),
            "notes": ("note", np.array([], dtype=object)),
        },
        coords={"feature": ["TP53", "TP53"], "individual": np.arange(0)},
    )
    return xr.DataTree.from_dict({"/": root, "/sources/0": source})


@pytest.mark.parametrize("kind", LABELS)
def test_labels_and_values_come_back_exactly(tmp_path, kind):
    tree = tree_of(LABELS[kind])
    write_model(tree, tmp_path / "model.zarr")
    loaded = read_model(tmp_path / "model.zarr")
    assert loaded.indexes["sample"].tolist() == tree.indexes["sample"].tolist()
    assert loaded.attrs == tree.attrs
    np.testing.assert_array_equal(loaded["scores"], tree["scores"])
    assert loaded["converged"].dtype == bool
    source = loaded["sources/0"]
    assert source["loadings"].shape == (2, 0)
    assert source["counts"].dtype == np.int64
    assert source["feature"].values.tolist() == ["TP53", "TP53"]


def test_xarray_opens_the_store(tmp_path):
    write_model(tree_of(), tmp_path / "model.zarr")
    opened = xr.open_datatree(tmp_path / "model.zarr", engine="zarr")
    assert opened["sources/0/counts"].values.tolist() == [0, 0]
    assert opened.attrs["gipca_dask"]["format_version"] == 3


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)


def set_version(path):
    metadata = json.loads(path.read_text())
    metadata["attributes"]["gipca_dask"]["format_version"] = 4
    path.write_text(json.dumps(metadata))


@pytest.mark.parametrize(
    ("harm", "key", "words"),
    [
        (lambda path: path.unlink(), "scores/c/0/0", "a chunk of scores is missing"),
        (lambda path: path.unlink(), "bic/c", "a chunk of bic is missing"),
        (shutil.rmtree, "sources/0/counts", "counts is missing"),
        (flip_a_bit, "scores/c/0/0", "damaged"),
        (lambda path: path.write_text("{"), "zarr.json", "not a model"),
        (set_version, "zarr.json", "format version 4.*Upgrade"),
        (shutil.rmtree, "", "does not exist"),
    ],
)
def test_a_harmed_store_is_refused_by_name(tmp_path, harm, key, words):
    write_model(tree_of(), tmp_path / "model.zarr")
    harm(tmp_path / "model.zarr" / key)
    with pytest.raises(InputError, match=f"model.zarr.*{words}"):
        read_model(tmp_path / "model.zarr")
