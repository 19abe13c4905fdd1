"""What the tests of inputs share."""

import pickle

import numpy as np
import pandas as pd

from gipca_dask import Source
from gipca_dask._io.matrices.matrix import dense
from gipca_dask._io.matrices.views import spans
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input
from gipca_dask._sources.opening.open_source import open_source

EVERYTHING = slice(None)


def opened(data, family="gaussian", **options):
    return open_source("x", Source(data, family, **options))


def values_of(matrix):
    """The whole matrix, checked against tiles that ignore its chunks, read as a worker would."""
    whole = dense(matrix.read(EVERYTHING, EVERYTHING))
    assert whole.shape == matrix.shape
    assert whole.dtype == matrix.dtype
    for rows in spans(matrix.shape[0], matrix.shape[0] // 2 + 1):
        for columns in spans(matrix.shape[1], matrix.shape[1] // 2 + 1):
            window = pickle.loads(pickle.dumps(matrix.window(rows, columns)))
            np.testing.assert_array_equal(dense(window.read(EVERYTHING, EVERYTHING)), whole[rows, columns])
            inner = dense(window.read(slice(1, None), slice(1, None)))
            np.testing.assert_array_equal(inner, whole[rows, columns][1:, 1:])
    return whole


def frame_of(source):
    return pd.DataFrame(values_of(source.data), source.samples, source.features)


def assert_holds(source, expected):
    np.testing.assert_array_equal(values_of(source.data), expected.to_numpy())
    assert list(source.samples) == list(expected.index)
    assert list(source.features) == list(expected.columns)


def count_table(samples=23, features=11, seed=0):
    counts = np.random.default_rng(seed).poisson(1.0, (samples, features))
    return pd.DataFrame(counts, [f"s{i}" for i in range(samples)], [f"g{j}" for j in range(features)])


def cut_short(path, share=0.6):
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * share)])


def as_read(data, **options):
    """What the reader gives, with what it left out and its variants."""
    parsed = ReadOptions.parse(options)
    return Input.of(data, parsed.format).read(parsed, None)


def assert_read(table, expected):
    np.testing.assert_allclose(values_of(table.values), expected.to_numpy(), rtol=1e-7)
    assert list(table.samples) == list(expected.index)
    assert list(table.features) == list(expected.columns)
