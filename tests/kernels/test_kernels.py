import numba
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import draw
from scipy import special, stats

from gipca_dask._io.matrices.matrix import ArrayMatrix
from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels import glm, intervals, newton
from gipca_dask._kernels.cells import Cell
from gipca_dask._kernels.elementary import exp, log, log1p_unit
from gipca_dask._kernels.families import FAMILIES
from gipca_dask._kernels.projection import project
from gipca_dask._passes.blocks import BlockCells, Selection
from gipca_dask._passes.executor import open_executor
from gipca_dask._passes.reading import Block, load
from gipca_dask._passes.tiled_data import StoredSource, TiledData
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood.steps import solve_samples, step_features

SIZE = 3.0


def scipy_terms(family, x, theta, trials):
    return {
        "gaussian": lambda: stats.norm.logpdf(x, theta, np.sqrt(SIZE)) + np.log(2 * np.pi * SIZE) / 2,
        "poisson": lambda: stats.poisson.logpmf(x, np.exp(theta)),
        "negative_binomial": lambda: stats.nbinom.logpmf(x, SIZE, SIZE / (SIZE + np.exp(theta))),
        "binomial": lambda: stats.binom.logpmf(x, trials, special.expit(theta)),
        "bernoulli": lambda: stats.binom.logpmf(x, trials, special.expit(theta)),
        "categorical": lambda: stats.binom.logpmf(x, trials, special.expit(theta)),
    }[family]()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
@pytest.mark.slow
def test_a_family_matches_scipy_and_its_finite_differences(family, dtype, tolerance):
    random = np.random.default_rng(0)
    theta = random.uniform(-6, 4, (40, 37)).astype(dtype).astype(float)
    x, options = draw(random, family, theta)
    x = x.astype(dtype).astype(float)
    x[3, 5] = np.nan
    trials = options.get("trials", np.ones_like(x))
    arrays = [x.astype(dtype), trials.astype(dtype), None, theta.astype(dtype), np.zeros(x.shape, dtype)]
    cell, dispersion = Cell(slice(0, 40), slice(0, 37), *arrays), np.full(37, SIZE)
    constants, loss = np.zeros((2, 37)), np.zeros(37)
    FAMILIES[family].add_constants(cell, dispersion, constants)
    FAMILIES[family].differentiate(cell, dispersion, loss)

    step = 1e-3
    below, at, above = (np.nan_to_num(scipy_terms(family, x, theta + d, trials)) for d in (-step, 0, step))
    np.testing.assert_allclose(constants[0] - loss, at.sum(axis=0), rtol=tolerance)
    np.testing.assert_allclose(cell.theta, (above - below) / (2 * step), atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(cell.weight, (2 * at - above - below) / step**2, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_constants_match_scipy_inside_and_outside_their_tables(family, dtype):
    trials = np.array([[0, 1, 2, 2, 127, 127, 128, 128, 2047, 2048, 5000, 3.5, 3, 9]], dtype)
    x = np.array([[0, 1, 1, np.nan, 0, 127, 127, 128, 2047, 2048, 17, 1, 0.5, np.nan]], dtype)
    sums, size = np.zeros((2, x.size)), np.resize([0.01, 22.9, 23.1, 1e4], x.size)
    FAMILIES[family].add_constants(Cell(slice(1), slice(x.size), x, trials, None, x, x), size, sums)
    k, n = x[0].astype(float), trials[0].astype(float)
    expected = [-special.gammaln(k + 1), k - special.xlogy(k, k)]
    if family == "binomial":
        perfect = special.xlogy(n, n) - special.xlogy(k, k) - special.xlogy(n - k, n - k)
        expected = [-np.log(n + 1) - special.betaln(k + 1, n - k + 1), perfect]
    if family == "negative_binomial":
        at_best = stats.nbinom.logpmf(np.floor(k), size, size / (size + k))
        constant = special.gammaln(k + size) - special.gammaln(size) - special.gammaln(k + 1)
        expected = [constant, np.where(k == 0.5, sums[1], constant - at_best)]  # SciPy takes no fractions
    np.testing.assert_allclose(sums, np.nan_to_num(expected), rtol=1e-10, atol=1e-10)


def dataset(executor, family, x, trials):
    trials = ArrayMatrix(trials) if FAMILIES[family].has_trials else None
    stored = StoredSource("x", FAMILIES[family], ArrayMatrix(x), np.arange(len(x)), trials, None)
    return TiledData.open([stored], len(x), executor, 3)


def statsmodels_fit(family, x, trials, design, offset=None):
    families = {
        "gaussian": sm.families.Gaussian(),
        "poisson": sm.families.Poisson(),
        "negative_binomial": sm.families.NegativeBinomial(alpha=1 / SIZE),
    }
    response = x if family in families else np.column_stack([x, trials - x])
    model = sm.GLM(response, design, families.get(family, sm.families.Binomial()), offset=offset)
    return model.fit(tol=1e-13).params


@pytest.mark.parametrize("family", FAMILIES)
def test_feature_and_sample_steps_converge_to_statsmodels(family):
    random = np.random.default_rng(1)
    scores, truth = random.normal(size=(90, 2)), 0.5 * random.normal(size=(80, 3))
    fixed = np.ones((90, 1))
    design = np.hstack([fixed, scores])
    x, options = draw(random, family, design @ truth.T)
    trials = options.get("trials", np.ones_like(x))
    dispersions = [np.full(80, SIZE)]
    with open_executor(None) as executor:
        data, coefficients = dataset(executor, family, x, trials), np.zeros_like(truth)
        for _ in range(40):
            factors = Factors(Ranks(2, (0,)), scores, [coefficients], dispersions)
            coefficients = coefficients + step_features(data, fixed, factors)[0]["step"]
        start = Factors(Ranks(2, (0,)), 0 * scores, [coefficients], dispersions)
        solved = solve_samples(data, fixed, start, np.zeros((2, 2)), 0 * scores, gain=1e-20)
    for index in range(4):
        expected = statsmodels_fit(family, x[:, index], trials[:, index], design)
        np.testing.assert_allclose(coefficients[index], expected, atol=1e-6)
        expected = statsmodels_fit(family, x[index], trials[index], coefficients[:, 1:], coefficients[:, 0])
        np.testing.assert_allclose(solved[index], expected, atol=1e-6)


def test_reach_bounds_the_largest_change_closely():
    random = np.random.default_rng(3)
    vectors, steps = random.standard_t(5, (3000, 4)) * [1, 100, 0.01, 1], random.normal(size=(50, 4))
    exact = np.abs(steps @ vectors.T).max(axis=1)
    bound = newton.StepBound.of(vectors, np.arange(4)).largest_change(steps)
    assert (bound >= exact * (1 - 1e-12)).all() and (bound < 1.1 * exact).all()


@pytest.mark.parametrize("relaxation", [1, 1.5, 1.85])
def test_every_step_length_meets_the_condition_for_ascent(relaxation):
    change = np.logspace(-3, 6, 400)
    moved = newton.step_lengths(change, relaxation) * change
    assert (moved * change > np.expm1(moved) - moved).all()


@pytest.mark.parametrize("mean", [3.0, 40.0, 5000.0])
@pytest.mark.parametrize("spread", [0.0, 0.4])
def test_count_intervals_cover_their_level(mean, spread):
    (lower,), (upper,) = intervals.count(np.array([mean]), np.array([spread]), 0.9)
    law = stats.nbinom(1 / spread, 1 / (1 + spread * mean)) if spread else stats.poisson(mean)
    assert law.cdf(upper) - law.cdf(np.ceil(lower) - 1) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("mean", "trials"), [(0.1, 50), (0.97, 100), (0.4, 5000)])
def test_proportion_intervals_cover_their_level(mean, trials):
    (lower,), (upper,) = intervals.proportion(np.array([mean]), np.array([0.05]), np.array([trials]), 0.9)
    law = stats.betabinom(trials, 19 * mean, 19 * (1 - mean))
    covered = law.cdf(upper * trials + 1e-9) - law.cdf(np.ceil(lower * trials - 1e-9) - 1)
    assert covered == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-6)])
@pytest.mark.slow
def test_the_vectorised_functions_match_numpy(dtype, tolerance):
    @numba.njit
    def each(values):
        return [(exp(dtype(32) * v), exp(dtype(-32) * v), log1p_unit(v), log(v)) for v in values]

    values = np.append(np.logspace(-30, 0, 3000), np.linspace(0.001, 1, 3000)).astype(dtype)
    exact = values.astype(float)
    expected = np.column_stack([np.exp(32 * exact), np.exp(-32 * exact), np.log1p(exact), np.log(exact)])
    np.testing.assert_allclose(each(values), expected, rtol=tolerance)


@pytest.mark.parametrize("stored_type", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("step", [1, 3])
def test_the_short_ways_for_complete_gaussian_data_match_numpy(stored_type, step):
    random = np.random.default_rng(0)
    whole = random.normal(50, 20, (700, 600)).astype(stored_type)
    rows, variance = np.arange(0, 700, step), random.uniform(0.5, 2, 600)
    design, coefficients = random.normal(size=(len(rows), 4)), random.normal(size=(600, 4))
    block = Block("x", spans(700, 500), spans(600, 350), {"x": ArrayMatrix(whole)})
    cells = BlockCells(load((block, None)), Selection(rows, None, None, None, True), np.dtype(float))
    model = {"design": design, "coefficients": coefficients, "dispersion": variance}
    residuals, loadings, gaussian = (
        whole[rows] - design @ coefficients.T,
        coefficients[:, 1:],
        FAMILIES["gaussian"],
    )

    by_row = glm.row_statistics(cells, gaussian, fixed=1, **model)
    np.testing.assert_allclose(by_row["gradient"], residuals / variance @ loadings)
    np.testing.assert_allclose(by_row["hessian"][-1], (loadings.T / variance @ loadings)[np.tril_indices(3)])
    for with_loss in (False, True):
        sums = glm.column_statistics(cells, gaussian, inspect=False, with_loss=with_loss, **model)
        np.testing.assert_allclose(sums["gradient"], (residuals / variance).T @ design)
        np.testing.assert_allclose(sums["hessian"][7], (design.T @ design)[np.tril_indices(4)] / variance[7])
    np.testing.assert_allclose(sums["loss"], np.sum(residuals**2, axis=0) / variance / 2)
    scaled = residuals / np.sqrt(variance)
    for by_row, onto, expected in ((True, loadings, scaled @ loadings), (False, design, scaled.T @ design)):
        found = project(cells, gaussian, standardised=False, onto=onto, by_row=by_row, **model)
        np.testing.assert_allclose(found["product"], expected)
