"""Multiple imputations, the scores' errors, and stability."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import special, stats

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.fixture(scope="module")
def cohort():
    """The first 300 samples lack `a` and `b`, which share a component that `kept` knows nothing of."""
    rng = np.random.default_rng(0)
    joint, hidden = rng.normal(size=(2, 800, 1))
    whole = {
        name: rng.normal(joint * rng.normal(size=20) + (name != "kept") * hidden)
        for name in ("a", "b", "kept")
    }
    whole["outcome"] = rng.normal(whole["a"][:, :1] - whole["a"][:, 1:2], 0.5)  # it follows their noise too
    shown = {name: values.copy() for name, values in whole.items()}
    shown["a"][:300] = shown["b"][:300] = np.nan
    return gd.fit({name: gd.Source(values, "gaussian") for name, values in shown.items()}), whole, shown


def test_draws_keep_the_data_and_every_correlation(cohort):
    model, whole, _ = cohort
    a, b = (model.draw(name, 8).values for name in "ab")
    assert (a[:, 300:] == whole["a"][300:]).all()
    rest = np.hstack([whole["kept"], whole["outcome"]])[:300]
    drawn = np.mean(
        [np.cov(np.hstack([x[:300], y[:300], rest]).T) for x, y in zip(a, b, strict=True)], axis=0
    )
    true = np.cov(np.hstack(list(whole.values()))[:300].T)
    gaps = (drawn - true) / np.sqrt(np.outer(np.diag(true), np.diag(true)))
    assert np.sqrt(np.mean(gaps**2)) < 0.1  # 300 samples against 500 others differ by about 0.075
    assert abs(gaps[:20, 20:40].mean()) < 0.08 and abs(np.diag(gaps).mean()) < 0.08
    slopes = [stats.linregress(x[:300, 0] - x[:300, 1], rest[:, -1]).slope for x in a]
    assert np.mean(slopes) == pytest.approx(1, abs=0.08)


def test_draws_differ_as_much_as_the_missing_values_leave_a_mean_open(cohort):
    """The regression's own error adds 300/500 to the variance that independent draws would have."""
    means = cohort[0].draw("b", 150).values[:, :300].mean(axis=2)
    assert 1.2 < 300 * means.mean(axis=1).var() / means.var(axis=0).mean() < 2.3


@pytest.mark.slow
def test_draws_are_seeded_and_written_out_of_core(cohort, tmp_path):
    model, _, shown = cohort
    draws = model.draw("a", 3, seed=5)
    assert draws.dims == ("draw", "sample", "feature") and draws.chunks is not None
    assert not np.array_equal(draws[0], draws[1]) and not np.array_equal(draws, model.draw("a", 3, seed=6))
    model.save(tmp_path / "model.zarr")
    loaded = gd.load(tmp_path / "model.zarr")
    gd.write(
        loaded.draw("a", 3, shown["a"], seed=5, others={"outcome": shown["outcome"]}), tmp_path / "a.zarr"
    )
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr", consolidated=False)["values"], draws)
    with pytest.warns(gd.GipcaWarning, match="'outcome' was fitted from memory"):
        loaded.draw("a", 3, shown["a"])
    with pytest.raises(gd.InputError, match="count must be"):
        model.draw("a", 0)


def test_an_outcome_outside_the_fit_is_given_as_a_predictor(cohort):
    model, whole, _ = cohort
    outcome = np.random.default_rng(1).normal(whole["b"][:, 0] - whole["b"][:, 1], 0.5)

    def slope(**options):
        draws = model.draw("b", 5, **options).values[:, :300]
        return np.mean([stats.linregress(x[:, 0] - x[:, 1], outcome[:300]).slope for x in draws])

    assert slope() < 0.75 and slope(predictors=pd.DataFrame({"y": outcome})) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_drawn_shares_of_a_library_sum_to_1_across_tiles_and_on_a_cluster():
    sources = gd.simulate(2, samples=40, features=[20, 1100], missing=0.2).sources
    model = gd.fit(sources | {"poisson": sources["poisson"].replace(offset="library_size")}, 2, 1)
    draws = model.draw("poisson", 2)
    values = draws.values
    assert len(draws.chunks[2]) == 2
    np.testing.assert_allclose(values[:, draws["unit"] == "rate"].sum(axis=2), np.ones((2, 8)))
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **options):
        np.testing.assert_array_equal(draws.values, values)


def test_new_samples_get_draws_with_the_right_spread(cohort):
    model, whole, _ = cohort
    draws = model.transform({"kept": whole["kept"][:300]}).draw("a", 19).values
    assert (
        0.86 < np.mean((draws.min(axis=0) < whole["a"][:300]) & (whole["a"][:300] < draws.max(axis=0))) < 0.94
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "bernoulli"])
def test_draws_have_the_noise_of_their_family(family):
    rng = np.random.default_rng(1)
    joint = rng.normal(size=(300, 1))
    theta, trials = joint * rng.normal(0, 0.6, 25), {"trials": 12} if family == "binomial" else {}
    true = {
        "poisson": rng.poisson(np.exp(1 + theta)),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + np.exp(2 + theta))),
        "binomial": rng.binomial(12, special.expit(theta)),
        "bernoulli": rng.binomial(1, special.expit(2 * theta)),
    }[family]
    shown = true.astype(float)
    shown[:100] = shown[100:125][np.eye(25, dtype=bool)] = np.nan
    sources = {
        "x": gd.Source(shown, family, **trials),
        "y": gd.Source(rng.normal(joint * np.ones(20)), "gaussian"),
    }
    draws = gd.fit(sources, 1, 0).draw("x", 10, **trials).values
    assert (draws == np.rint(draws)).all() and (draws[:, 125:] == true[125:]).all()
    assert draws[:, :100].mean() == pytest.approx(true[:100].mean(), rel=0.1)
    # A perfect draw is as far from the truth as from another draw.
    to_truth, to_other = (np.abs(draws[1:, :100] - other).mean() for other in (true[:100], draws[0, :100]))
    assert to_other == pytest.approx(to_truth, rel=0.12)


@pytest.mark.parametrize("scenario", [1, 5])
def test_the_scores_errors_cover_the_truth_and_grow_where_sources_lack(scenario):
    simulation = gd.simulate(scenario, samples=300, features=60, missing=0.2, seed=3)
    model = gd.fit(simulation.sources, 2, 2).rotate()
    fitted, true, errors = model.joint_scores.values, simulation.joint_scores.values, model.joint_score_errors
    covered = np.abs(fitted - true @ np.linalg.lstsq(true, fitted)[0]) < 1.645 * errors.values
    complete = np.all([model[name]["observed"] for name in model], axis=0)
    assert 0.83 < covered[complete].mean() < 0.97 and 0.83 < covered[~complete].mean() < 0.97
    assert (errors.values[~complete].mean(axis=0) > errors.values[complete].mean(axis=0)).all()


@pytest.mark.slow
def test_stability_tells_true_components_from_noise(tmp_path):
    rng = np.random.default_rng(0)
    joint, own = rng.normal(size=(2, 200, 1))
    batch = pd.DataFrame({"batch": rng.choice(["x", "y"], 200)})
    counts = rng.poisson(np.exp(1 + joint * rng.normal(0, 0.5, 80))).astype(float)
    counts[:30] = np.nan
    sources = {
        "a": gd.Source(rng.normal(joint * rng.normal(size=150) + own * rng.normal(size=150)), "gaussian"),
        "b": gd.Source(counts, "poisson", offset="library_size"),
    }
    gd.fit(sources, 1, {"a": 2, "b": 0}, covariates=batch).save(tmp_path / "model.zarr")
    found = gd.load(tmp_path / "model.zarr").stability(4, sources=sources).to_series()
    assert found["joint_1"] > 0.95 and found["a_individual_1"] > 0.95 and found["a_individual_2"] < 0.8
