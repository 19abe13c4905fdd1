import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import gipca_dask as gd
from gipca_dask._kernels.cells import Cell
from gipca_dask._kernels.censored import Censored, Missed

LIMIT, SOFTNESS = 18.5, 0.5


def study(seed=0, samples=120, features=40, by_feature=False):
    """Another source, the true values, and where they are missed."""
    random = np.random.default_rng(seed)
    scores, ids = random.normal(size=(samples, 2)), [f"s{i}" for i in range(samples)]
    other, truth = (
        pd.DataFrame(scores @ random.normal(0, 0.8, (2, p)) + random.normal(size=(samples, p)), ids)
        for p in (20, features)
    )
    truth = (truth + np.linspace(17.5, 23, features)).add_prefix("p")
    limit = truth.quantile(0.25) if by_feature else LIMIT
    return gd.Source(other, "gaussian"), truth, truth + SOFTNESS * random.normal(size=truth.shape) < limit


def censored(table, **options):
    return gd.Source(table, "gaussian", censored=True, **options)


def bias(values, truth, low):
    return (values.to_pandas().loc[truth.index] - truth)[low].stack().mean()


def cover(ends, truth, where):
    lower, upper = (ends[end].to_pandas().loc[truth.index] for end in ("lower", "upper"))
    return ((lower < truth) & (truth < upper)).to_numpy()[where].mean()


@pytest.fixture(scope="module")
def fitted():
    other, truth, low = study()
    sources = {"other": other, "low": censored(truth.mask(low)[20:])}
    return gd.fit(sources), sources, truth, low


@pytest.mark.parametrize(("theta", "softness"), [(-3.0, 0.5), (0.2, 0.05), (1.0, 2.0), (6.0, 0.3)])
def test_a_gap_agrees_with_numerical_integration(theta, softness):
    variance, grid = 1.7, np.linspace(-15, 15, 60_001)

    def density(at):
        return stats.norm.pdf(grid, at, variance**0.5) * special.ndtr(-grid / softness)

    def log_chance(at):
        return np.log(integrate.trapezoid(density(at), grid))

    cell, loss = (
        Cell(slice(1), slice(1), *np.full((2, 1, 1), np.nan), None, *np.full((2, 1, 1), theta)),
        np.zeros(1),
    )
    Censored(np.zeros(1), np.full(1, softness)).differentiate(cell, np.full(1, variance), loss)
    before, here, after = (log_chance(theta + step) for step in (-0.01, 0, 0.01))
    assert loss[0] == pytest.approx(-here, rel=1e-6)
    assert cell.theta[0, 0] == pytest.approx((after - before) / 0.02, rel=1e-3)
    assert cell.weight[0, 0] == pytest.approx((2 * here - before - after) / 1e-4, rel=1e-3)

    missed = Missed.of(*(np.full(20_000, value) for value in (theta, variance, 0.0, softness)))
    shares = np.cumsum(density(theta)) / density(theta).sum()
    assert missed.mean()[0] == pytest.approx(np.average(grid, weights=density(theta)), abs=1e-6)
    for share in (0.05, 0.95):
        assert np.interp(missed.quantile(share)[0], grid, shares) == pytest.approx(share, abs=0.015)
    drawn = missed.draw(np.random.default_rng(0))
    assert stats.kstest(drawn, lambda values: np.interp(values, grid, shares)).pvalue > 1e-3


def test_the_limit_the_noise_and_the_likelihood_are_right(fitted):
    model, _, truth, low = fitted
    node, telling = model["low"], low.mean().to_numpy() > 0.1
    assert np.abs(node["limit"][telling] - LIMIT).max() < 0.3
    assert float(node["softness"].median()) == pytest.approx(SOFTNESS, rel=0.3)
    assert float(node["dispersion"][telling].median()) == pytest.approx(1, abs=0.2)
    assert not model.warnings

    alone = gd.fit({"low": censored(truth.mask(low))}, 0, 2)
    theta, (noise, limit, softness) = (
        alone.predict("low").values,
        (alone["low"][name].values for name in ("dispersion", "limit", "softness")),
    )
    seen = stats.norm.logpdf(truth, theta, noise**0.5) + stats.norm.logcdf(truth, limit, softness)
    missed = stats.norm.logcdf(limit, theta, np.sqrt(noise + softness**2))
    assert alone.log_likelihood == pytest.approx(np.where(low, missed, seen).sum(), rel=1e-6)


def test_gaps_and_absent_samples_are_filled_without_bias(fitted):
    model, _, truth, low = fitted
    filled, ends, drawn = model.impute("low"), model.interval("low"), model.draw("low", 8)
    assert (filled.to_pandas()[20:] == truth[20:]).equals(~low[20:])
    assert abs(bias(filled, truth[20:], low[20:])) < 0.25
    assert 0.83 < cover(ends, truth[20:], low[20:]) < 0.96
    assert abs(bias(drawn.mean("draw"), truth[20:], low[20:])) < 0.25
    assert (drawn.values[:, 20:][:, low[20:]] < LIMIT + 2 * SOFTNESS).mean() > 0.97

    faint = np.broadcast_to(low.mean() > 0.3, (20, truth.shape[1]))
    assert abs((filled.values[:20] - truth[:20]).to_numpy()[faint].mean()) < 0.3
    assert abs((drawn.values[:, :20].mean(axis=0) - truth[:20]).to_numpy()[faint].mean()) < 0.3
    assert 0.8 < cover(ends, truth[:20], faint) < 0.98


@pytest.mark.parametrize(
    ("own", "options"),
    [
        ({"dispersion": "source"}, {}),
        ({"dispersion": 1.0}, {"joint_rank": 2, "individual_ranks": 0, "shrinkage": False}),
        ({}, {"criterion": "cv", "max_rank": 3}),
    ],
)
def test_every_estimator_takes_limits_by_feature(own, options):
    other, truth, low = study(1, by_feature=True)
    model = gd.fit({"other": other, "low": censored(truth.mask(low), **own)}, **options)
    assert model.joint_rank == 2
    assert abs(bias(model.impute("low"), truth, low)) < 0.25


def test_the_limit_applies_to_values_with_their_offsets_and_covariates():
    other, truth, _ = study(2)
    treated, depth = np.arange(120) % 2, pd.Series(np.linspace(-1, 1, 120), truth.index)
    truth = truth.add(depth + 1.5 * treated - 0.75, axis=0)
    source = censored(truth.mask(truth < LIMIT), offset=depth)
    model = gd.fit({"other": other, "low": source}, covariates=pd.DataFrame({"t": treated}, truth.index))
    assert abs(bias(model.impute("low"), truth, truth < LIMIT)) < 0.25
    assert float(model["low"]["covariate_effects"][:10].mean()) == pytest.approx(1.5, abs=0.25)


def test_the_limit_applies_to_values_with_their_batch_effects():
    other, truth, _ = study(7, samples=180)
    batch, effects = (
        pd.Series(np.arange(180) // 60, truth.index),
        np.random.default_rng(0).normal(size=(3, 40)),
    )
    truth += effects[batch]
    low = truth < LIMIT
    model = gd.fit({"other": other, "low": censored(truth.mask(low)[10:120])}, batch=batch)
    assert abs(bias(model.impute("low"), truth[10:120], low[10:120])) < 0.3
    assert abs(bias(model.impute("low"), truth[:10], truth[:10].notna())) < 0.3
    new = model.transform({"low": truth.mask(low)[120:]}, batch=batch)
    assert abs(bias(new.impute("low"), truth[120:], low[120:])) < 0.4


@pytest.mark.filterwarnings("ignore:Source .low. has features that come in sets")
def test_units_and_odd_features_do_no_harm():
    other, truth, low = study(3, by_feature=True)
    units = 10.0 ** np.linspace(-4, 4, truth.shape[1])
    plain, scaled = (gd.fit({"low": censored(truth.mask(low) * unit)}).impute("low") for unit in (1, units))
    np.testing.assert_allclose(scaled / units, plain, atol=0.02)

    odd = truth.mask(low).assign(
        never=np.nan, constant=20.0, once=[19.0] + [np.nan] * 119, twice=[19.0, 21.0] + [np.nan] * 118
    )
    with pytest.warns(gd.GipcaWarning, match="no data.*'never'"):
        filled = gd.fit({"other": other, "low": censored(odd)}).impute("low").to_pandas()
    assert abs((filled - truth)[low].stack().mean()) < 0.25
    assert filled["once"][1:].between(10, 19.5).all()
    assert filled["twice"][2:].between(10, 19.5).all()
    assert filled["never"].between(5, odd.min().min() + 1).all()


def test_new_samples_after_saving(fitted, tmp_path):
    model, sources, truth, low = fitted
    model.save(tmp_path / "model.zarr")
    loaded, table = gd.load(tmp_path / "model.zarr"), truth.mask(low)[20:]
    again = loaded.transform({"other": sources["other"], "low": table.iloc[:, ::-1]})
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=1e-2)
    np.testing.assert_allclose(again.impute("low"), model.impute("low"), atol=1e-2)
    assert loaded.interval("low", source=table).equals(model.interval("low"))
    with pytest.warns(gd.GipcaWarning, match="source="):
        loaded.interval("low")
    with pytest.warns(gd.GipcaWarning, match="lacks 1 of"):
        partial = loaded.transform({"low": table.drop(columns="p39")})
    assert abs((partial.impute("low").to_pandas() - truth)["p39"].mean()) < 0.3  # it was not looked for
    with pytest.raises(gd.InputError, match="fitted with censored=True"):
        loaded.transform({"low": gd.Source(table, censored=False)})


@pytest.mark.slow
def test_a_cluster_and_a_checkpoint_change_nothing(fitted, cluster, tmp_path):
    model, sources, *_ = fitted
    table = sources["low"].data
    gd.convert(table, tmp_path / "low.zarr", "gaussian")
    stored = sources | {"low": gd.Source(tmp_path / "low.zarr", censored=True)}
    for runs in range(50):
        try:
            resumed = gd.fit(stored, client=cluster, checkpoint=tmp_path / "state", time_limit=0)
            break
        except gd.Stopped:
            assert runs < 49
    assert runs > 1
    np.testing.assert_allclose(resumed.impute("low"), model.impute("low"), atol=1e-4)
    with pytest.raises(gd.InputError, match="censored gaussian"):
        gd.fit(sources | {"low": gd.Source(table, "gaussian")}, checkpoint=tmp_path / "state")


@pytest.mark.slow
def test_a_large_source_in_chunks():
    _, truth, low = study(4, samples=15_000, features=120)
    model = gd.fit({"low": censored(da.from_array(truth.mask(low).to_numpy(np.float32), (3000, 50)))})
    assert model.individual_ranks["low"] == 2
    assert abs((model.impute("low").values - truth.to_numpy())[low].mean()) < 0.15


@pytest.mark.parametrize("by_feature", [False, True])
def test_low_gaps_draw_a_warning(by_feature):
    _, truth, low = study(5, by_feature=by_feature)
    with pytest.warns(gd.GipcaWarning, match="'low' lacks .* set censored=True"):
        gd.fit({"low": gd.Source(truth.mask(low), "gaussian")})


@pytest.mark.parametrize("seed", range(3))
def test_other_gaps_draw_none(seed):
    _, truth, _ = study(seed)
    random = np.random.default_rng(seed)
    luck = random.random(truth.shape)
    panel = (np.arange(120) < 30)[:, None] & (random.random(40) < 0.5)
    faint_panel = (np.arange(120) < 60)[:, None] & (np.arange(40) < 20)
    high = truth > truth.quantile(0.8)
    for gaps in (
        luck < 0.3,
        luck < random.random(40) * 0.7,
        luck < random.random((120, 1)) * 0.7,
        panel,
        faint_panel,
        high,
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gd.GipcaWarning)
            assert "censored" not in str(gd.fit({"x": gd.Source(truth.mask(gaps), "gaussian")}).warnings)


def test_a_large_faint_batch_makes_no_gaps_low():
    truth, batch = study()[1], np.arange(120) < 100
    table = truth.sub(3 * batch, axis=0).mask(np.random.default_rng(0).random(truth.shape) < 0.1)
    assert not gd.fit({"x": gd.Source(table, "gaussian")}, batch=pd.Series(batch, truth.index)).warnings


def test_censoring_that_is_not_there_is_named():
    _, truth, _ = study(6, samples=400)
    with pytest.warns(gd.GipcaWarning, match="no gap.*missing=0"):
        gd.fit({"low": censored(truth)})
    gaps = pd.DataFrame(np.random.default_rng(0).random(truth.shape) < 0.2, truth.index, truth.columns)
    with pytest.warns(gd.GipcaWarning, match="do not look like low values"):
        assert abs(bias(gd.fit({"low": censored(truth.mask(gaps))}).impute("low"), truth, gaps)) < 0.3
    with pytest.warns(gd.GipcaWarning, match="different panels"):
        gd.fit({"low": censored(truth.mask((np.arange(400) < 100)[:, None] & (np.arange(40) % 2 == 0)))})
    with pytest.raises(gd.InputError, match="for gaussian values"):
        gd.Source(truth, "poisson", censored=True)
