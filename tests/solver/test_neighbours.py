"""Prediction from a sample's subject, and from its neighbours in time or space."""

import numpy as np
import pandas as pd
import pytest
from oracles import table
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import gipca_dask as gd
from gipca_dask._cli.main import main
from gipca_dask._solver.kriging import NeighbourSearch, Places

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")

DAYS = np.arange(150)
HIDDEN = DAYS % 5 == 2


def sources_of(**tables):
    return {name: gd.Source(one, "gaussian") for name, one in tables.items()}


def error(model, truth):
    return float(
        np.mean((model.predict("b").to_pandas().loc[truth.index].to_numpy() - truth.to_numpy()) ** 2)
    )


@pytest.fixture(scope="module")
def series():
    """Source b has a sharp component that a shows too, and a smooth one of its own."""
    random = np.random.default_rng(0)
    sharp, loadings = random.normal(size=150), random.normal(size=(3, 30))
    truth = table(np.outer(sharp, loadings[0]) + np.outer(2 * np.sin(DAYS / 9), loadings[1]))
    a = table(np.outer(sharp, loadings[2]) + random.normal(0, 0.3, (150, 30)))
    sources = sources_of(a=a, b=(truth + random.normal(0, 0.3, truth.shape))[~HIDDEN])
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"), a.index, name="date")
    return gd.fit(sources, along=dates), sources, dates, truth


def test_kriging_is_a_gaussian_process():
    random = np.random.default_rng(1)
    known, asked = (Places(random.random(n), np.full(n, -1), random.normal(size=(n, 2))) for n in (15, 4))
    values, near = random.normal(size=15), NeighbourSearch(known).around(asked)
    weights, left = near.weights(np.array([0, 0, 0.8, 1.5]))
    kernel = 0.8 * kernels.Matern(1.5, nu=0.5) + kernels.WhiteKernel(0.2)
    process = GaussianProcessRegressor(kernel, optimizer=None).fit(known.positions, values)
    mean, deviation = process.predict(asked.positions, return_std=True)
    np.testing.assert_allclose([np.sum(weights * values[near.rows], axis=1), left], [mean, deviation**2])


def test_a_smooth_component_follows_its_neighbours_and_a_sharp_one_the_other_source(series):
    model, sources, _, truth = series
    assert error(model, truth[HIDDEN]) < 0.1 * error(gd.fit(sources), truth[HIDDEN])
    assert (
        model.smoothness.sel(component="b_individual_1")
        > 0.9
        > 0.1
        > model.smoothness.sel(component="joint_1")
    )
    assert model.trust["b"] > 0.8
    ends = model.interval("b").sel(sample=truth.index[HIDDEN].to_numpy())
    assert float((ends["upper"] - ends["lower"]).mean()) < 1.6


def test_shuffled_times_change_next_to_nothing(series):
    _, sources, dates, truth = series
    shuffled = gd.fit(sources, along=dates.sample(frac=1, random_state=0).set_axis(dates.index))
    assert error(shuffled, truth[HIDDEN]) == pytest.approx(error(gd.fit(sources), truth[HIDDEN]), rel=0.03)


def test_a_saved_model_places_its_own_samples_and_times_with_no_data(series, tmp_path):
    fitted, sources, dates, truth = series
    fitted.save(tmp_path / "model.zarr")
    model = gd.load(tmp_path / "model.zarr")
    np.testing.assert_allclose(
        model.transform(sources, along=dates).predict("b"), fitted.predict("b"), atol=1e-3
    )
    new = model.transform({}, along=pd.Series({"near": dates.iloc[42], "far": pd.Timestamp("2090-01-01")}))
    smooth = truth.rolling(15, center=True).mean().iloc[42]
    assert np.corrcoef(new.predict("b").sel(sample="near"), smooth)[0, 1] > 0.9
    near, far = new.sample_trust("b").values
    assert near > 0.3 and far < 0.01


def test_a_subject_lends_to_its_own_samples_only(tmp_path):
    random, who = np.random.default_rng(2), np.repeat(np.arange(40), 4)
    truth = table((random.normal(size=(40, 3)) @ random.normal(size=(3, 30)))[who])
    b, subject = truth + random.normal(0, 0.5, truth.shape), pd.Series(who, truth.index).map("p{}".format)
    visit, whole = (np.arange(160) % 8 == 0) & (who >= 4), who < 4
    sources = sources_of(a=table(random.normal(size=(160, 20))), b=b[~visit & ~whole])
    model = gd.fit(sources, subject=subject, checkpoint=tmp_path)
    trust = model.sample_trust("b").to_series()[truth.index]
    assert error(model, truth[visit]) < 0.05 * truth.var().mean()
    assert trust[visit].min() > 0.7 and trust[whole].max() < 0.05
    again = gd.fit(sources, subject=subject, checkpoint=tmp_path)
    new = again.transform({"a": sources["a"].data[whole], "b": b[whole][1:]}, subject=subject)
    assert error(new, truth[:1]) < 0.1 * truth.var().mean()
    with pytest.raises(gd.InputError, match="subjects"):
        gd.fit(sources, subject=subject.str[:2], checkpoint=tmp_path)


def test_positions_are_matched_by_name_and_serve_a_lone_source():
    random = np.random.default_rng(3)
    spots = table(random.uniform(0, 6, (300, 2))).set_axis(["x", "y"], axis=1)
    truth = table(np.sin(spots.to_numpy()) @ random.normal(size=(2, 20)))
    model = gd.fit(sources_of(b=(truth + random.normal(0, 0.3, truth.shape))[30:]), along=spots)
    assert error(model.transform({}, along=spots[:30][["y", "x"]]), truth[:30]) < 0.1 * truth.var().mean()


def test_misuse_is_named(series):
    model, sources, dates, _ = series
    for call, message in [
        (lambda: gd.fit(sources, along=dates.map(lambda _: 1.0)), "the same for all"),
        (
            lambda: model.transform(sources, along=pd.Series(DAYS, dates.index)),
            "numbers, and the model has dates",
        ),
        (lambda: gd.fit(sources).transform(sources, along=dates), "without along="),
        (lambda: gd.fit(sources).smoothness, "fitted with along="),
    ]:
        with pytest.raises(gd.InputError, match=message):
            call()


def test_a_job_takes_subjects_and_times_and_the_plot_draws_each_course(series, tmp_path):
    _, sources, dates, _ = series
    for name, source in sources.items():
        source.data.to_csv(tmp_path / f"{name}.csv")
    pd.DataFrame({"date": dates, "patient": DAYS % 10}).to_csv(tmp_path / "visits.csv")
    lines = [f'[sources.{name}]\npath = "{name}.csv"\nfamily = "gaussian"' for name in sources]
    lines += ['[model]\nsubject = "visits.csv,columns=patient"\nalong = "visits.csv,columns=date"']
    (tmp_path / "job.toml").write_text("\n".join([*lines, '[output]\nmodel = "model.zarr"']))
    assert not main(["fit", str(tmp_path / "job.toml"), "--quiet"])
    axes = gd.load(tmp_path / "model.zarr").plot.scores_along(components="joint_1").axes[0]
    assert axes.get_xlabel() == "date" and sum(len(line.get_xdata()) == 15 for line in axes.lines) == 10
