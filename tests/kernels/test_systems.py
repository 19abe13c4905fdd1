import numpy as np
import pytest

from gipca_dask._kernels.curvature import Groups
from gipca_dask._kernels.systems import Systems

SINGLE = np.dtype(np.float32)


def test_batched_solves_match_numpy_and_leave_redundant_coordinates_alone():
    random = np.random.default_rng(2)
    designs = random.normal(size=(70, 20, 6))
    designs[0, :, 4] = designs[0, :, 1]
    hessians = designs.transpose(0, 2, 1) @ designs
    gradients = np.einsum("bij,bi->bj", designs, random.normal(size=(70, 20)))
    packed = hessians[:, *np.tril_indices(6)]
    steps = Systems.of(np.zeros((6, 6)), None, np.dtype(float)).solve(packed, gradients, np.ones(70), 0)
    np.testing.assert_allclose(np.einsum("bij,bj->bi", hessians, steps), gradients, atol=1e-9)
    assert steps[0, 4] == 0


def weighted_systems(scales, precision):
    random = np.random.default_rng(0)
    vectors, ridge = random.normal(size=(40, len(scales))) * scales, np.diag(scales**2)
    weights, gradients = random.exponential(size=(300, 40)), random.normal(size=(300, len(scales))) * scales
    strengths = random.uniform(0.5, 2, 300)
    hessians = np.einsum("bj,jk,jl->bkl", weights, vectors, vectors) + strengths[:, None, None] * ridge
    unit = np.linalg.solve(hessians / scales / scales[:, None], (gradients / scales)[..., None])[..., 0]
    systems = Systems.of(ridge, Groups.singly(vectors).patterns, precision)
    return systems, (weights, gradients, strengths), unit / scales


@pytest.mark.parametrize(("precision", "tolerance"), [(np.dtype(float), 1e-12), (SINGLE, 1e-6)])
@pytest.mark.parametrize("spread", [0, 30])
def test_a_group_for_each_vector_gives_the_exact_step_in_any_units(precision, tolerance, spread):
    scales = np.logspace(-spread, spread, 13)
    systems, given, expected = weighted_systems(scales, precision)
    np.testing.assert_allclose(systems.solve(*given, 0) * scales, expected * scales, atol=tolerance, rtol=0)


@pytest.mark.parametrize("cut", [1, 37, 128, 299])
def test_single_precision_steps_do_not_depend_on_where_a_band_ends(cut):
    """Another number of workers cuts the bands elsewhere."""
    systems, given, _ = weighted_systems(np.ones(13), SINGLE)
    bands = slice(0, cut), slice(cut, None)
    parts = [systems.solve(*(values[rows] for values in given), rows.start) for rows in bands]
    np.testing.assert_array_equal(np.vstack(parts), systems.solve(*given, 0))
