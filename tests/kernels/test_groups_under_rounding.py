import numpy as np

from gipca_dask._kernels.curvature import Groups


def test_rounding_does_not_regroup_vectors_that_are_already_white():
    """Sums are rounded differently on another number of workers."""
    random = np.random.default_rng(0)
    white = np.linalg.qr(random.normal(size=(500, 10)))[0]
    rounded = white * (1 + 1e-15 * random.normal(size=white.shape))
    first, second = (Groups.of(vectors, np.ones(500)).labels for vectors in (white, rounded))
    np.testing.assert_array_equal(first, second)
