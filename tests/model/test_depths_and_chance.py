"""What a sample's depth, a feature's overdispersion, one extreme sample and pure noise do to the results."""

import numpy as np
import pytest
from scipy import special

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
KINDS = ["gaussian", "poisson", "binomial"]


def uneven(rng, kind, joint):
    """Overdispersed values, whose odd rows are 25 times as deep as the even ones; and their options."""
    theta = joint @ rng.normal(0, 0.4, (joint.shape[1], 50))
    depth = np.where(np.arange(len(joint)) % 2, 5, 0.2)[:, None] + 0 * theta
    if kind == "gaussian":
        return rng.normal(theta, 0.4 * depth**-0.5), {}
    if kind == "poisson":
        return rng.poisson(depth * np.exp(theta + 1) * rng.gamma(5, 0.2, theta.shape)), {
            "offset": np.log(depth)
        }
    share, trials = special.expit(theta), (40 * depth).astype(int)
    return rng.binomial(trials, rng.beta(8 * share, 8 - 8 * share)), {"trials": trials}


@pytest.mark.parametrize("kind", KINDS)
def test_single_entries_are_covered_at_any_depth(kind):
    rng = np.random.default_rng(0)
    values, options = uneven(rng, kind, rng.normal(size=(240, 2)))
    hidden = rng.random(values.shape) < 0.1
    model = gd.fit({"x": gd.Source(np.where(hidden, np.nan, values), kind, **options)})
    ends, draws = model.interval("x", **options), model.draw("x", 19, **options).values
    inside = (ends["lower"].values - 1e-9 <= values) & (values <= ends["upper"].values + 1e-9)
    untied = np.vstack([draws, values[None]]) + rng.uniform(0, 1e-6, (20, *values.shape))
    drawn = (untied[:-1].min(axis=0) < untied[-1]) & (untied[-1] < untied[:-1].max(axis=0))
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        assert 0.84 < inside[rows][hidden[rows]].mean() < 0.97
        assert 0.84 < drawn[rows][hidden[rows]].mean() < 0.96


@pytest.mark.parametrize("kind", KINDS)
def test_score_errors_follow_the_depth_of_fitted_and_new_samples(kind, tmp_path):
    rng = np.random.default_rng(0)
    joint = rng.normal(size=(500, 2))
    made = {name: uneven(rng, kind, joint) for name in "ab"}

    def sources(rows, gaps=False):
        return {
            name: gd.Source(np.where(gaps, np.nan, x[rows]), kind, **{k: v[rows] for k, v in options.items()})
            for name, (x, options) in made.items()
        }

    gd.fit(sources(slice(300)), 2, 0).save(tmp_path / "model.zarr")
    fitted = gd.load(tmp_path / "model.zarr")
    new = fitted.transform(sources(slice(300, 500)))
    for model, true in ((fitted, joint[:300]), (new, joint[300:])):
        scores, design = model.joint_scores.values, np.c_[np.ones(len(true)), true]
        mapping = np.linalg.lstsq(design[1::2], scores[1::2])[0]  # deep samples are hardly shrunk
        ratios = (scores - design @ mapping) / model.joint_score_errors.values
        assert 0.65 < ratios[::2].std() < 1.35 and 0.65 < ratios[1::2].std() < 1.35
    with_gaps = fitted.transform(sources(slice(300, 500), rng.random((200, 50)) < 0.75))
    assert 1.3 < np.median(with_gaps.joint_score_errors / new.joint_score_errors) < 2.6


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negative_binomial", "gaussian"])
def test_features_of_one_sample_get_no_weight(family):
    """The last 20 features are seen in the one sample that lies far out on the component."""
    rng = np.random.default_rng(0)
    joint = np.r_[6, rng.normal(size=59)][:, None]
    theta = joint * rng.choice([-0.6, 0.6], 20)
    real = {"gaussian": rng.normal(theta), "bernoulli": rng.binomial(1, special.expit(2 * theta))}
    single = np.zeros((60, 20)) + (family == "gaussian") * rng.normal(size=(60, 20))
    single[0] = 1 if family == "bernoulli" else rng.integers(30, 90, 20)
    values = np.hstack([real.get(family, rng.poisson(np.exp(theta))), single])
    other = gd.Source(rng.normal(joint * rng.normal(size=40)), "gaussian")
    model = gd.fit({"x": gd.Source(values, family), "other": other}, 1, 0)
    for one in (model, model.rotate()):
        weights = np.abs(one.weights("x").values[:, 0])
        assert weights[20:].max() < np.median(weights[:20]) / 2


@pytest.mark.parametrize("ranks", [(), (2, 2), (5, 1)])
def test_noise_is_not_explained_at_any_rank(ranks):
    rng = np.random.default_rng(0)
    joint, own = rng.normal(size=(2, 90, 2))
    tables = {name: rng.normal(joint @ rng.normal(size=(2, 60))) for name in ("a", "b")}
    tables["b"] += own @ rng.normal(size=(2, 60))
    tables["shuffled"] = rng.permuted(tables["a"][:, :10], axis=0)
    sources = {name: gd.Source(values, "gaussian") for name, values in tables.items()}
    model = gd.fit(sources | {"rare": gd.Source(1 * (rng.random((90, 100)) < 0.02), "bernoulli")}, *ranks)
    totals = model.explained.sum("component").to_series()
    assert totals["shuffled"] == totals["rare"] == 0 and totals["a"] > 0.45 and totals["b"] > 0.6


def test_score_errors_allow_for_pairs_of_sources_with_different_samples():
    ratios = []
    for seed in range(4):
        simulation = gd.simulate(4, seed=seed, missing=0.15)
        model, true = gd.fit(simulation.sources, 2, 2), simulation.joint_scores.values
        errors = model.joint_scores.values - true @ np.linalg.lstsq(true, model.joint_scores.values)[0]
        ratios.append(np.mean((errors / model.joint_score_errors.values) ** 2))
    assert 0.7 < np.mean(ratios) < 1.6


def test_a_joint_component_that_is_forced_on_noise_explains_nothing():
    explained = []
    for seed in range(6):
        values = np.random.default_rng(seed).normal(size=(2, 40, 12))
        model = gd.fit({name: gd.Source(x, "gaussian") for name, x in zip("ab", values, strict=True)}, 1, 1)
        explained.append(float(model.explained.sum()))
    assert np.count_nonzero(explained) <= 1  # noise passes its edge about once in twenty times


def test_a_sets_direction_is_that_of_its_ranks():
    rng = np.random.default_rng(0)
    loadings = np.r_[np.full(40, -0.15), np.full(10, 3), np.zeros(250)]
    model = gd.fit({"a": gd.Source(rng.normal(np.outer(rng.normal(size=400), loadings)), "gaussian")}, 1, 0)
    row = model.enrichment({"set": model["a"]["feature"].values[:50]}).iloc[0]
    assert row["p_value"] < 0.01 and row["effect"] > 0 and row["direction"] == "down"
    assert all(int(name) < 40 for name in row["leading"].split(", "))
