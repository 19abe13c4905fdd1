import numpy as np
import pytest

from gipca_dask._kernels.curvature import Groups, add_column_groups, add_row_groups


def test_rounding_does_not_regroup_vectors_that_are_already_white():
    """Sums are rounded differently on another number of workers."""
    random = np.random.default_rng(0)
    white = np.linalg.qr(random.normal(size=(500, 10)))[0]
    rounded = white * (1 + 1e-15 * random.normal(size=white.shape))
    first, second = (Groups.of(vectors, np.ones(500)).labels for vectors in (white, rounded))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("height", [1, 8, 21])
def test_weights_are_totalled_by_group_both_ways(height):
    random = np.random.default_rng(1)
    weight, lengths = random.random((height, 50)), random.random(50)
    labels = random.choice([0, 2, 3, 5], 50).astype(np.uint16)  # some groups are empty
    expected = 1 + weight @ (np.eye(7)[labels] * lengths[:, None])
    across, down = np.ones((height, 7)), np.ones((7, height))
    add_column_groups(weight, labels, lengths, across)
    add_row_groups(weight.T.copy(), labels, lengths, down)
    np.testing.assert_allclose(across, expected)
    np.testing.assert_allclose(down.T, expected)
