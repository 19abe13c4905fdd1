import pickle
import warnings
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from input_checks import EVERYTHING, assert_holds, cut_short, opened, values_of
from scipy import sparse

from gipca_dask import GipcaWarning, InputError, Source, sources_from
from gipca_dask._io.matrices.matrix import dense
from gipca_dask._io.stores.outputs import StoreDraft
from gipca_dask._sources.opening.open_source import open_sources

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


def labelled(table, dims=("who", "what")):
    return xr.DataArray(table.to_numpy(), {dims[0]: list(table.index), dims[1]: list(table.columns)}, dims)


@pytest.mark.parametrize(
    ("dtype", "read_as"),
    [(">i4", "i4"), (">f8", "f8"), ("f2", "f4"), ("?", "u1"), ("g", "f8"), ("O", "f8"), ("u1", "u1")],
)
def test_numpy_types_become_ones_that_compile(dtype, read_as):
    values = values_of(opened(np.eye(3).astype(dtype)).data)
    assert values.dtype == np.dtype(read_as)
    np.testing.assert_array_equal(values, np.eye(3))


def test_a_masked_entry_is_missing():
    masked = np.ma.masked_equal([[1, 2], [3, 2**24 + 1]], 2)
    for data in (masked, da.from_array(masked, chunks=1)):
        np.testing.assert_array_equal(values_of(opened(data).data), [[1, np.nan], [3, 2**24 + 1]])


def test_pandas_types():
    frame = pd.DataFrame(
        {
            "nullable": pd.array([1, None], "Int64"),
            "flag": pd.array([None, True], "boolean"),
            "text": ["2.5", "NA"],
            "objects": np.array([None, 3], object),
            "sparse": pd.arrays.SparseArray([np.nan, 4]),
            "category": pd.Categorical([5, None]),
        }
    )
    expected = [[1, np.nan, 2.5, np.nan, np.nan, 5], [np.nan, 1, np.nan, 3, 4, np.nan]]
    np.testing.assert_array_equal(values_of(opened(frame).data), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"g": [1, "oops"]}, ["a", "b"]), "row 'b', column 'g': 'oops' is not a number"),
        (pd.DataFrame({"g": [1, 2]}, ["a", None]), "ids are empty"),
        (pd.DataFrame({"g": pd.to_datetime(["2020-01-01"])}), "is not a number"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.ones((2, 2, 2)), r"shape is \(2, 2, 2\)"),
        (np.ones((0, 2)), "empty"),
        ([[1, 2], [3]], "differ in length"),
        (None, "NoneType is not data"),
        ("nowhere.csv", "nowhere.csv does not exist"),
    ],
)
def test_what_is_not_a_matrix_of_numbers_is_refused(data, message):
    with pytest.raises(InputError, match=f"source 'x': .*{message}"):
        opened(data)


def test_pickles_are_never_loaded(tmp_path):
    (tmp_path / "t.pkl").write_bytes(pickle.dumps(np.eye(2)))
    np.save(tmp_path / "objects.npy", np.eye(2).astype(object))
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(2), zarr_format=2, compressors=numcodecs.Pickle())
    for name in ("t.pkl", "objects.npy", "a.zarr"):
        with pytest.raises(InputError, match=name):
            opened(tmp_path / name)


def test_an_array_of_an_unfinished_result_is_refused(tmp_path):
    draft = StoreDraft(tmp_path)
    zarr.create_array(Path(draft.folder.path, "rna"), shape=(2, 2), dtype="f8")
    with pytest.raises(InputError, match="incomplete"):
        opened(Path(draft.folder.path, "rna"))


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, counts, order):
    np.save(tmp_path / "t.npy", np.asarray(counts, order=order))
    np.testing.assert_array_equal(values_of(opened(tmp_path / "t.npy").data), counts)


@pytest.mark.parametrize(
    "as_sparse",
    [
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        sparse.lil_matrix,
        lambda values: pd.DataFrame(values).astype(pd.SparseDtype(int, 0)),
        lambda values: da.from_array(values, chunks=5).map_blocks(sparse.csr_matrix),
    ],
)
def test_sparse_data_stay_sparse(counts, as_sparse):
    matrix = opened(as_sparse(counts.to_numpy())).data
    assert isinstance(matrix.read(slice(2, 9), slice(1, 8)), sparse.csr_array)
    np.testing.assert_array_equal(dense(matrix.read(EVERYTHING, EVERYTHING)), counts)


def test_a_dask_window_carries_only_its_own_blocks():
    values = np.random.default_rng(0).normal(size=(400, 300))
    matrix = opened(da.from_array(values, chunks=((150, 50, 200), 100)) + 1).data
    np.testing.assert_array_equal(values_of(matrix), values + 1)
    assert len(pickle.dumps(matrix.window(slice(150, 200), slice(100, 200)))) < values.nbytes / 10


def read_all(matrix):
    return matrix.read(EVERYTHING, EVERYTHING)


@pytest.mark.slow
def test_a_persisted_dask_array_is_read_on_workers_and_on_threads(cluster):
    values = np.arange(600.0).reshape(30, 20)
    matrix = opened(cluster.persist(da.from_array(values, chunks=5) + 0) * 2).data
    window = matrix.window(slice(3, 27), slice(2, 19))
    for worker in cluster.nthreads():
        tile = cluster.submit(read_all, window, workers=[worker], pure=False).result(timeout=60)
        np.testing.assert_array_equal(tile, 2 * values[3:27, 2:19])
    np.testing.assert_array_equal(read_all(matrix), 2 * values)


def test_the_sample_dimension_is_found_by_name_by_sharing_or_by_option(counts):
    assert_holds(opened(labelled(counts)), counts)
    assert_holds(opened(labelled(counts, ("cells", "what")).T), counts)
    assert_holds(opened(labelled(counts, ("who", "gene")).T.chunk(4)), counts)
    assert_holds(opened(labelled(counts).T, sample_dim="who"), counts)
    pair = {"a": labelled(counts).T, "b": labelled(counts, ("who", "other"))}
    for source in open_sources({name: Source(array, "poisson") for name, array in pair.items()}):
        assert_holds(source, counts)


@pytest.mark.parametrize(
    "layout",
    [{"zarr_format": 2, "chunks": (5, 4)}, {"chunks": (23, 1)}, {"chunks": (2, 3), "shards": (8, 6)}],
)
def test_zarr_arrays_keep_their_zeros(tmp_path, counts, layout):
    array = zarr.create_array(tmp_path / "a.zarr", shape=counts.shape, dtype="u2", fill_value=0, **layout)
    array[:] = counts.to_numpy()
    for data in (array, tmp_path / "a.zarr"):
        matrix = opened(data).data
        assert matrix.chunks == layout["chunks"]
        np.testing.assert_array_equal(values_of(matrix), counts)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_in_a_group_takes_its_coordinates(tmp_path, counts, zarr_format):
    path = tmp_path / "study.zarr"
    counts.index = pd.date_range("2020-01-01", periods=len(counts))
    xr.Dataset({"rna": labelled(counts, ("sample", "what")).T}).to_zarr(path, zarr_format=zarr_format)
    for data in (path, path / "rna", zarr.open_group(path)["rna"], xr.open_zarr(path, chunks=None)["rna"]):
        assert_holds(opened(data), counts)


def test_an_explicit_missing_marker_is_honoured(tmp_path, counts):
    expected = counts.mask(counts == 2) / 2
    for name, encoding in {
        "packed": {"dtype": "i2", "_FillValue": -1, "scale_factor": 0.5},
        "float": {"_FillValue": -9999.0},
    }.items():
        labelled(expected).to_dataset(name="v").to_zarr(tmp_path / name, encoding={"v": encoding})
        assert_holds(opened(tmp_path / name), expected)
    assert_holds(opened(counts, missing=2), counts.mask(counts == 2))


def test_zeros_that_xarray_masked_are_pointed_out(tmp_path, counts):
    encoding = {"v": {"_FillValue": 0}}
    labelled(counts).to_dataset(name="v").to_zarr(tmp_path / "s", zarr_format=2, encoding=encoding)
    with pytest.warns(GipcaWarning, match="mask_and_scale=False"):
        opened(xr.open_zarr(tmp_path / "s")["v"])
    with warnings.catch_warnings(action="error", category=GipcaWarning):
        assert_holds(opened(tmp_path / "s"), counts)
        assert_holds(opened(xr.open_zarr(tmp_path / "s", mask_and_scale=False)["v"]), counts)


def test_a_damaged_zarr_chunk_is_named(tmp_path, counts):
    zarr.create_array(tmp_path / "a.zarr", data=counts.to_numpy())
    cut_short(tmp_path / "a.zarr/c/0/0")
    with pytest.raises(InputError, match="a.zarr.*truncated"):
        read_all(opened(tmp_path / "a.zarr").data)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(tmp_path, counts, engine, any_size):
    pytest.importorskip(engine)
    path, expected = tmp_path / "t.nc", counts.mask(counts == 2)
    dataset = xr.Dataset({"a": labelled(expected).T, "b": labelled(counts, ("who", "other"))})
    dataset.to_netcdf(path, engine=engine, encoding={"a": {"dtype": "i2", "_FillValue": -1}})
    assert_holds(opened(path, variable="a"), expected)
    assert sorted(sources_from(path, "poisson")) == ["a", "b"]
    cut_short(path, 0.9)
    with pytest.raises(InputError, match="t.nc.*truncated"):
        opened(path, variable="b")


@pytest.mark.parametrize("saved", [False, True])
def test_a_tree_gives_all_its_sources(tmp_path, counts, saved):
    tree = xr.DataTree.from_dict(
        {
            "rna": labelled(counts).assign_attrs(family="poisson").to_dataset(name="counts"),
            "dna": xr.Dataset(
                {
                    "yes": labelled(counts[:9], ("who", "site")),
                    "all": labelled(counts[:9] + 1, ("who", "site")),
                }
            ),
        }
    )
    if saved:
        tree.to_zarr(tree := tmp_path / "tree.zarr")
    with pytest.raises(InputError, match="family of .*'dna/yes'.* is not known"):
        open_sources(tree)
    sources = sources_from(tree, {"dna/yes": {"family": "binomial", "trials_layer": "dna/all"}})
    found = {source.name: source for source in open_sources(sources)}
    assert {name: source.family for name, source in found.items()} == {
        "rna": "poisson",
        "dna/yes": "binomial",
    }
    assert_holds(found["rna"], counts)
    np.testing.assert_array_equal(values_of(found["dna/yes"].trials), counts[:9] + 1)
