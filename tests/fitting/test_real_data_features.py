"""Shrinkage, dispersions, offsets and covariates, on simulations where the truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import assert_finite, low_rank, rebuilt_link, table

import gipca_dask as gd


def explained_by(scores, target):
    design = np.column_stack([np.ones(len(scores)), scores])
    return 1 - np.var(target - design @ np.linalg.lstsq(design, target)[0]) / np.var(target)


def messages(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "unclosed <socket", ResourceWarning)  # left by earlier tests
        model = gd.fit(*arguments, **options)
    assert [str(warning.message) for warning in caught] == model.warnings
    return model, " ".join(model.warnings)


@pytest.fixture
def uneven_depth():
    random = np.random.default_rng(0)
    depth = random.uniform(0, np.log(20), 200)
    return random.poisson(np.exp(low_rank(random, 200, 150, scale=0.3) + depth[:, None])), depth


def test_library_size_takes_depth_out_of_the_components(uneven_depth):
    counts, depth = uneven_depth
    bare, words = messages({"rna": gd.Source(counts, "poisson")}, 3, 0)
    assert explained_by(bare.joint_scores, depth) > 0.95 and "tracks sequencing depth" in words
    model, words = messages({"rna": gd.Source(counts, "poisson", offset="library_size")}, 2, 0)
    assert explained_by(model.joint_scores, depth) < 0.05 and not words
    np.testing.assert_allclose(model["rna"]["offset"], np.log(counts.sum(axis=1)))


def test_every_form_of_an_offset_gives_the_same_fit(uneven_depth):
    counts, depth = uneven_depth
    forms = [depth, np.repeat(depth[:, None], 150, axis=1), pd.Series(depth)]
    models = [gd.fit({"rna": gd.Source(counts, "poisson", offset=form)}, 2, 0) for form in forms]
    for model in models[1:]:
        np.testing.assert_allclose(model.joint_scores, models[0].joint_scores, atol=1e-4)
        np.testing.assert_allclose(model.predict("rna"), np.exp(rebuilt_link(models[0], "rna")), rtol=1e-4)
    plain, shifted = (messages({"rna": gd.Source(counts, "poisson", offset=o)}, 3, 0)[0] for o in (None, 2.0))
    np.testing.assert_allclose(shifted["rna"]["mean"] + 2, plain["rna"]["mean"], atol=1e-6)


def test_a_covariate_takes_a_batch_out_of_the_components():
    random = np.random.default_rng(1)
    batch, shared = random.integers(3, size=150), random.normal(size=(150, 2))
    effects = random.normal(size=(3, 60))
    theta = low_rank(random, 150, 60, scores=shared) + effects[batch]
    sources = {
        "x": gd.Source(table(theta + random.normal(size=theta.shape)), "gaussian"),
        "y": gd.Source(table(random.poisson(np.exp(theta))).iloc[10:], "poisson"),
    }
    labels = pd.DataFrame({"batch": np.array(["a", "b", "c"])[batch]}, index=[f"s{i}" for i in range(150)])
    assert explained_by(messages(sources, 2, 0)[0].joint_scores, batch == 1) > 0.5
    model = gd.fit(sources, 2, 0, covariates=labels.sample(frac=1, random_state=0))
    assert explained_by(model.joint_scores, batch == 1) < 1e-12
    assert explained_by(model.joint_scores, shared[:, 0]) > 0.95
    found = model["y"]["covariate_effects"].sel(covariate="batch=b")
    assert np.corrcoef(found, effects[1] - effects[0])[0, 1] > 0.95
    imputed = model.predict("y", scale="link").values[:10]
    assert np.corrcoef(imputed.ravel(), theta[:10].ravel())[0, 1] > 0.95

    again = model.transform(sources, covariates=labels)
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=1e-3)
    with pytest.raises(gd.InputError, match="need them too: 'batch'"):
        model.transform(sources)
    with pytest.raises(gd.InputError, match="not seen: 'z'"):
        model.transform(sources, covariates=labels.replace("a", "z"))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1.0] * 19 + [np.nan], "'c' is missing for 1 samples: 's19'"),
        ([1.0] * 19 + [np.inf], "not a finite number for 's19'"),
        ([f"id{i}" for i in range(20)], "Is it an id"),
        ([*map(str, range(19)), "12 kg"], "not numeric because of '12 kg'"),
        ([1.0] * 19, "1 of the 20 samples are absent: 's19'"),
    ],
)
def test_unusable_covariates_are_refused(column, message):
    source = gd.Source(table(np.random.default_rng(0).normal(size=(20, 5))), "gaussian")
    covariates = pd.DataFrame({"c": column}, index=[f"s{i}" for i in range(len(column))])
    with pytest.raises(gd.InputError, match=message):
        gd.fit({"x": source}, 1, 0, covariates=covariates)


def test_redundant_covariates_change_nothing():
    random = np.random.default_rng(2)
    source = {"x": gd.Source(random.poisson(np.exp(low_rank(random, 60, 30))), "poisson")}
    age = random.normal(size=60)
    one = gd.fit(source, 2, 0, covariates={"age": age})
    many = gd.fit(
        source, 2, 0, covariates={"age": age, "months": 12 * age, "same": np.ones(60), "site": ["a"] * 60}
    )
    np.testing.assert_allclose(many.predict("x"), one.predict("x"), rtol=1e-4)


@pytest.mark.parametrize("size", [0.5, 3.0, 20.0])
def test_the_negative_binomials_size_is_recovered(size):
    random = np.random.default_rng(3)
    counts = random.negative_binomial(size, size / (size + np.exp(low_rank(random, 300, 100) + 2.5)))
    for rule in ("feature", "source"):
        model = gd.fit({"x": gd.Source(counts, "negative_binomial", dispersion=rule)}, 2, 0)
        assert np.median(model["x"]["dispersion"]) == pytest.approx(size, rel=0.1)
    assert "overdispersed" in messages({"x": gd.Source(counts, "poisson")}, 2, 0)[1] or size == 20


@pytest.mark.parametrize("shrinkage", [True, False])
def test_overdispersion_is_warned_of_only_where_the_fit_does_not_discount_it(shrinkage):
    random = np.random.default_rng(3)
    link = low_rank(random, 100, 30)
    counts = random.negative_binomial(2, 2 / (2 + np.exp(link + 2.5)))
    sources = {"x": gd.Source(counts, "poisson"), "y": gd.Source(random.normal(link), "gaussian")}
    model = gd.fit(sources, 2, 0, shrinkage=shrinkage)
    assert any("overdispersed" in text for text in model.warnings) != shrinkage


def test_sizes_are_recovered_feature_by_feature():
    random = np.random.default_rng(4)
    sizes = np.exp(random.uniform(-0.5, 3, 100))
    counts = random.negative_binomial(sizes, sizes / (sizes + np.exp(low_rank(random, 400, 100) + 3)))
    found = gd.fit({"x": gd.Source(counts, "negative_binomial")}, 2, 0)["x"]["dispersion"].values
    assert np.median(np.abs(np.log(found / sizes))) < 0.12


def test_the_scenarios_raise_no_warning():
    for scenario in range(1, 6):
        assert not messages(gd.simulate(scenario).sources, 2, 2)[1]


def test_variances_are_recovered_and_a_noisy_feature_takes_no_component():
    random = np.random.default_rng(5)
    deviations = np.append(1000, np.exp(random.normal(0, 0.5, 59)))
    x = low_rank(random, 300, 60) + deviations * random.normal(size=(300, 60))
    model = gd.fit({"x": gd.Source(x, "gaussian")}, 2, 0)
    assert np.abs(np.log(model["x"]["dispersion"] / deviations**2)).max() < 0.4
    assert explained_by(model.joint_scores, x[:, 0]) < 0.05
    pooled = gd.fit({"x": gd.Source(x[:, 1:] / deviations[1:] * 3, "gaussian", dispersion="source")}, 2, 0)
    np.testing.assert_allclose(pooled["x"]["dispersion"], 9, rtol=0.03)


def test_rescaling_a_gaussian_feature_changes_no_score():
    sources = gd.simulate(2).sources
    scaled = sources["gaussian"].data * np.logspace(-8, 8, 150)
    model = gd.fit(sources, 2, 2)
    other = gd.fit(sources | {"gaussian": gd.Source(scaled, "gaussian")}, 2, 2)
    np.testing.assert_allclose(other.joint_scores, model.joint_scores, atol=1e-6)
    np.testing.assert_allclose(
        other["gaussian"]["individual_scores"], model["gaussian"]["individual_scores"], atol=1e-6
    )
    np.testing.assert_allclose(
        other.impute("gaussian") / np.logspace(-8, 8, 150), model.impute("gaussian"), atol=1e-6
    )


def test_with_shrinkage_a_small_source_does_not_cap_the_joint_rank():
    sources = gd.simulate(1, features=[150, 5]).sources
    assert_finite(messages(sources, 12, 2)[0])
    with pytest.raises(gd.InputError, match="'gaussian_2'.*joint rank 12 is too large for 5 features"):
        gd.fit(sources, 12, 2, shrinkage=False)
