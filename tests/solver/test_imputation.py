import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import hidden_loss_ratio, low_rank, mixed_sources, table

import gipca_dask as gd
from gipca_dask._solver.distances import bandwidth_of, closeness

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.mark.parametrize("joint_scale", [1, 0.2, 0.1])
@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
@pytest.mark.slow
def test_imputation_is_close_to_the_oracle_and_its_intervals_cover(scenario, joint_scale):
    ratios, covered = [], []
    for seed in range(3):
        simulation = gd.simulate(scenario, missing=0.15, joint_scale=joint_scale, seed=seed)
        model = gd.fit(simulation.sources, 2, 2)
        ratios.append([hidden_loss_ratio(model, simulation, name) for name in model.sources])
        covered.append([])
        for name in model.sources:
            hidden = ~model[name]["observed"].values
            values = simulation.complete(name).values[hidden] / (100 if name == "binomial" else 1)
            lower, upper = model.interval(name).to_array().values[:, hidden]
            covered[-1].append(np.mean((lower <= values) & (values <= upper)))
    assert np.median(ratios, axis=0).max() < 1.2
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_an_unrelated_source_is_imputed_by_its_mean_with_a_warning(family):
    related = mixed_sources(0, ["gaussian"], samples=200, features=300)
    (values,) = (s.data for s in mixed_sources(1, [family], samples=200, features=60).values())
    shown = np.where(np.arange(200)[:, None] < 50, np.nan, values)
    with pytest.warns(gd.GipcaWarning, match="'own' cannot be predicted"):
        model = gd.fit(related | {"own": gd.Source(shown, family)}, 10, 1)
    error = np.mean((model.impute("own").values[:50] - values[:50]) ** 2)
    assert error < 1.005 * np.mean((np.nanmean(shown, axis=0) - values[:50]) ** 2)
    assert model.trust["own"] < 0.02


def test_trust_foretells_the_accuracy():
    simulation = gd.simulate(1, samples=900, missing=0.3)
    model, values = gd.fit(simulation.sources, 2, 2), simulation.complete("gaussian_1").values
    hidden = ~model["gaussian_1"]["observed"].values
    errors = [
        values[hidden] - guess
        for guess in (model.impute("gaussian_1").values[hidden], values[~hidden].mean(0))
    ]
    assert model.trust["gaussian_1"] == pytest.approx(
        1 - np.sum(errors[0] ** 2) / np.sum(errors[1] ** 2), abs=0.05
    )


def test_observed_values_are_kept_and_single_entries_filled():
    sources = mixed_sources(2, ["poisson", "binomial"], missing=0.1)
    model = gd.fit(sources, 2, 1)
    for name, source in sources.items():
        values = source.data / (1 if source.trials is None else source.trials)
        imputed = model.impute(name)
        assert imputed.chunks is not None and imputed.dims == ("sample", "feature")
        np.testing.assert_allclose(imputed, np.where(np.isnan(values), model.predict(name), values))


def test_any_pattern_of_six_sources_is_imputed():
    random = np.random.default_rng(3)
    shared, absent = random.normal(size=(300, 2)), random.random((300, 6)) < 0.3
    truth = [low_rank(random, 300, 20, scale=1, scores=shared) for _ in range(6)]
    sources = {
        f"x{k}": gd.Source(np.where(absent[:, [k]], np.nan, x + random.normal(size=x.shape)), "gaussian")
        for k, x in enumerate(truth)
    }
    model = gd.fit(sources, 2, 0)
    hidden = absent[:, 0] & ~absent.all(axis=1)
    assert np.mean((model.impute("x0").values - truth[0])[hidden] ** 2) < 0.1 * truth[0].var()
    new = model.transform({name: sources[name] for name in ("x2", "x3", "x5")})
    some = ~absent[:, [2, 3, 5]].all(axis=1)
    assert np.mean((new.impute("x0").values - truth[0])[some] ** 2) < 0.1 * truth[0].var()


@pytest.fixture(scope="module")
def with_depth():
    sources = mixed_sources(4, ["gaussian", "poisson", "binomial"])
    frames = {name: table(source.data) for name, source in sources.items()}
    sources = {
        "protein": gd.Source(frames["gaussian_0"], "gaussian"),
        "rna": gd.Source(frames["poisson_1"].dropna(), "poisson", offset="library_size"),
        "methylation": gd.Source(frames["binomial_2"], "binomial", trials=sources["binomial_2"].trials),
    }
    return gd.fit(sources, 2, 1), sources


def test_unknown_depth_gives_labelled_rates_or_takes_the_users(with_depth):
    model, _ = with_depth
    rates, absent = model.impute("rna"), [f"s{i}" for i in range(5, 10)]
    assert (
        rates["sample"].values[rates["unit"] == "rate"].tolist() == absent and "rate" in rates.attrs["unit"]
    )
    assert np.median(rates.sel(sample=absent).sum("feature")) == pytest.approx(1, abs=0.2)
    depths = np.log([100, 200, 300, 400, 500])
    for offset in (pd.Series(depths, absent), depths, xr.DataArray(depths, {"sample": absent})):
        counts = model.impute("rna", offset=offset)
        assert counts.attrs["unit"] == "count" and "unit" not in counts.coords
        np.testing.assert_allclose(
            counts.sel(sample=absent), rates.sel(sample=absent) * np.exp(depths)[:, None]
        )
        np.testing.assert_array_equal(counts.drop_sel(sample=absent), rates.drop_sel(sample=absent))
    bounds = model.interval("rna").sel(sample=absent)
    assert (bounds["lower"] <= rates).all() and (rates <= bounds["upper"]).all()


def test_given_trials_turn_proportions_into_counts(with_depth):
    model, sources = with_depth
    proportions, counts = model.impute("methylation"), model.impute("methylation", trials=40)
    assert (proportions.attrs["unit"], counts.attrs["unit"]) == ("proportion", "count")
    np.testing.assert_allclose(counts[10:15], 40 * proportions[10:15])
    np.testing.assert_array_equal(counts[15:], sources["methylation"].data[15:])
    bounds = model.interval("methylation", trials=40).isel(sample=slice(10, 15))
    np.testing.assert_allclose(bounds["upper"], np.rint(bounds["upper"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict("protien"), "Did you mean 'protein'"),
        (lambda m: m.predict("rna", scale="log"), "scale must be"),
        (lambda m: m.impute("rna", missing="mean"), "missing must be"),
        (lambda m: m.impute("rna", trials=3), "binomial"),
        (lambda m: m.impute("protein", offset=3), "without an offset"),
        (lambda m: m.impute("rna", offset=[1, 2]), "2 samples and no labels"),
        (lambda m: m.impute("methylation", trials=-2), "not negative"),
        (lambda m: m.interval("rna", 90), "between 0 and 1"),
        (lambda m: m.impute("protein", table(np.ones((3, 25)))), "lacks 55 samples"),
        (lambda m: m.transform({}), "at least one"),
        (lambda m: m.transform({"rna": gd.Source(np.ones((3, 25)), "gaussian")}), "fitted as poisson"),
        (lambda m: m.transform({"rna": np.ones((3, 24))}), "24 features and no labels"),
        (lambda m: m.transform({"rna": -np.ones((3, 25))}), "sample '0', feature 'f0'.*negative"),
    ],
)
def test_misuse_is_named(with_depth, call, message):
    with pytest.raises(gd.InputError, match=message):
        call(with_depth[0])


def test_a_saved_model_finds_its_files_or_asks_for_the_data(with_depth, tmp_path):
    model, sources = with_depth
    sources["protein"].data.to_csv(tmp_path / "protein.csv")
    gd.fit(sources | {"protein": gd.Source(tmp_path / "protein.csv", "gaussian")}, 2, 1).save(
        tmp_path / "m.zarr"
    )
    loaded = gd.load(tmp_path / "m.zarr")
    np.testing.assert_allclose(loaded.impute("protein"), model.impute("protein"), atol=1e-8)
    with pytest.raises(gd.InputError, match="holds no data"):
        loaded.impute("rna")
    np.testing.assert_allclose(loaded.impute("rna", sources["rna"].data), model.impute("rna"), atol=1e-8)
    assert loaded.interval("methylation", trials=30)["upper"].max() <= 30
    assert xr.open_datatree(tmp_path / "m.zarr", engine="zarr")["sources/rna/mean"].shape == (25,)


@pytest.mark.slow
def test_new_samples_get_the_fits_scores(with_depth, tmp_path):
    fitted, sources = with_depth
    fitted.save(tmp_path / "m.zarr")
    model = gd.load(tmp_path / "m.zarr")
    again = model.transform(sources)
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=1e-3)
    np.testing.assert_allclose(
        again["rna"]["individual_scores"], model["rna"]["individual_scores"], atol=1e-3
    )

    # s12 lacks methylation in the fit too.
    one = model.transform(
        {name: sources[name].data.loc[["s12"]].iloc[:, ::-1] for name in ("rna", "protein")}
    )
    np.testing.assert_allclose(one.joint_scores, model.joint_scores.sel(sample=["s12"]), atol=1e-3)
    np.testing.assert_allclose(
        one.impute("methylation"), fitted.impute("methylation").sel(sample=["s12"]), atol=1e-3
    )
    np.testing.assert_array_equal(one.impute("protein"), sources["protein"].data.loc[["s12"]])
    one.save(tmp_path / "one.zarr")
    assert gd.load(tmp_path / "one.zarr").joint_scores.identical(one.joint_scores)


def test_features_that_new_samples_lack_count_as_missing(with_depth):
    model, sources = with_depth
    frame = sources["protein"].data.dropna()
    with pytest.warns(gd.GipcaWarning, match="lacks 1 of the model's features: 'f3'"):
        fewer = model.transform({"protein": frame.drop(columns="f3").assign(extra=1.0)})
    blank = model.transform({"protein": frame.assign(f3=np.nan)})
    np.testing.assert_allclose(fewer.joint_scores, blank.joint_scores, atol=1e-9)
    np.testing.assert_allclose(fewer.impute("protein"), blank.impute("protein"), atol=1e-9)
    assert (fewer.impute("rna")["unit"] == "rate").all()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("distinct", [0, 20, 256])
def test_the_kernel_of_landmarks_that_coincide_is_positive_in_any_unit(distinct, unit):
    random = np.random.default_rng(0)
    landmarks = random.normal(size=30) * (1 + 1e-9 * random.normal(size=(256, 30)))
    landmarks[:distinct] = random.normal(size=(distinct, 30))
    plain, scaled = (closeness(x, x, bandwidth_of(x)) for x in (landmarks, unit * landmarks))
    np.testing.assert_allclose(scaled, plain, atol=1e-9)
    assert np.linalg.eigvalsh(scaled)[0] > -1e-8


def test_a_curved_relation_between_the_sources_is_learned():
    random = np.random.default_rng(5)
    position = random.uniform(-2, 2, (300, 1))
    line, wave = (low_rank(random, 300, 30, scale=2, scores=s) for s in (position, np.cos(2 * position)))
    shown = np.where(np.arange(300)[:, None] < 40, np.nan, wave + random.normal(size=wave.shape))
    sources = {
        "line": gd.Source(line + random.normal(size=line.shape), "gaussian"),
        "wave": gd.Source(shown, "gaussian"),
    }
    assert np.mean((gd.fit(sources, 0, 1).impute("wave").values - wave)[:40] ** 2) < 0.3 * wave.var()
