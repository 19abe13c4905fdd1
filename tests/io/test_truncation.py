"""Only a file that ends early is called truncated."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from input_checks import count_table, cut_short

from gipca_dask import InputError
from gipca_dask._io.locations import Place, reading

TABLE = count_table(200, 20)


def gzipped(path):
    path.write_bytes(gzip.compress(TABLE.to_csv().encode()))
    return lambda: gzip.decompress(path.read_bytes())


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", TABLE.to_csv())
    return lambda: zipfile.ZipFile(path)


def parquet(path):
    pytest.importorskip("pyarrow")
    TABLE.to_parquet(path)
    return lambda: pd.read_parquet(path)


def hdf5(path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w") as file:
        file["x"] = TABLE.to_numpy()
    return lambda: h5py.File(path)


def npy(path):
    with path.open("wb") as file:
        np.save(file, TABLE.to_numpy())
    return lambda: np.load(path, mmap_mode="r")


@pytest.mark.parametrize("write", [gzipped, zipped, parquet, hdf5, npy])
def test_a_cut_file_is_called_truncated_and_a_whole_one_is_not(tmp_path, write):
    path = tmp_path / "file"
    read = write(path)
    with pytest.raises(InputError, match="as data: 'a part that it lacks'$"), reading(Place.of(path), "data"):
        raise KeyError("a part that it lacks")
    cut_short(path)
    with pytest.raises(InputError, match="it is truncated"), reading(Place.of(path), "data"):
        read()
