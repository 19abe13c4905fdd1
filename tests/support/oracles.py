"""Independent calculations that the fits are checked against, and small data to fit."""

import numpy as np
import pandas as pd
from scipy import special, stats

import gipca_dask as gd


def rebuilt_link(model, name):
    """Θ by the documented formula, from the public arrays alone."""
    source = model[name]
    theta = source["mean"].values + model.joint_scores.values @ source["joint_loadings"].values.T
    theta += np.nan_to_num(source["individual_scores"].values) @ source["individual_loadings"].values.T
    if model.covariates is not None:
        theta += model.covariates.values @ source["covariate_effects"].values.T
    if "offset" in source:
        theta += np.nan_to_num(source["offset"].values)[:, None]
    return theta


def scipy_log_likelihood(model, name, values, trials=100):
    theta, source = rebuilt_link(model, name), model[name]
    match source.attrs["family"]:
        case "gaussian":
            terms = stats.norm.logpdf(values, theta, np.sqrt(source["dispersion"].values))
        case "poisson":
            terms = stats.poisson.logpmf(values, np.exp(theta))
        case "negative_binomial":
            size = source["dispersion"].values
            terms = stats.nbinom.logpmf(values, size, size / (size + np.exp(theta)))
        case family:
            terms = stats.binom.logpmf(values, 1 if family == "bernoulli" else trials, special.expit(theta))
    return terms[~np.isnan(values)].sum()


def low_rank(random, samples, features, rank=2, scale=0.5, scores=None):
    scores = random.normal(size=(samples, rank)) if scores is None else scores
    return scale * scores @ random.normal(size=(scores.shape[1], features))


def draw(random, family, theta):
    """Values, and the options of their Source."""
    match family:
        case "gaussian":
            return theta + random.normal(size=theta.shape), {}
        case "poisson":
            return random.poisson(np.exp(theta + 1)).astype(float), {}
        case "negative_binomial":
            return random.negative_binomial(3, 3 / (3 + np.exp(theta + 1))).astype(float), {}
        case "bernoulli" | "categorical":
            return random.binomial(1, special.expit(theta)).astype(float), {}
    trials = random.integers(1, 30, theta.shape)
    return random.binomial(trials, special.expit(theta)).astype(float), {"trials": trials}


def mixed_sources(seed, families, samples=60, features=25, missing=0.0):
    """Sources with two joint components and one of their own. Each lacks five samples."""
    random = np.random.default_rng(seed)
    shared, sources = random.normal(size=(samples, 2)), {}
    for k, family in enumerate(families):
        theta = low_rank(random, samples, features, scores=shared) + low_rank(random, samples, features, 1)
        values, options = draw(random, family, theta)
        values[random.random(values.shape) < missing] = np.nan
        if len(families) > 1:
            values[5 * k : 5 * k + 5] = np.nan
        sources[f"{family}_{k}"] = gd.Source(values, family, **options)
    return sources


def table(values, ids=None):
    ids = [f"s{i}" for i in range(len(values))] if ids is None else ids
    return pd.DataFrame(values, index=ids, columns=[f"f{j}" for j in range(values.shape[1])])


def hidden_loss_ratio(model, simulation, name):
    hidden = ~simulation.truth[name]["observed"].values
    truth = simulation.link(name).values[hidden]
    ours, oracle = model.predict(name, scale="link").values[hidden], simulation.oracle(name).values[hidden]
    return np.linalg.norm(ours - truth) / np.linalg.norm(oracle - truth)


def assert_finite(model):
    assert np.isfinite([model.log_likelihood, model.bic]).all()
    assert np.isfinite(model.joint_scores).all() and np.isfinite(model.explained).all()
    for name in model.sources:
        source = model[name]
        for variable in ("mean", "joint_loadings", "individual_loadings"):
            assert np.isfinite(source[variable]).all()
        assert np.isfinite(source["individual_scores"].values[source["observed"].values]).all()
        for missing in ("calibrated", "joint"):
            assert np.isfinite(model.impute(name, missing=missing).values).all()
        assert np.isfinite(model.interval(name).to_array().values).all()


def assert_never_falls(model):
    history = model.history
    changes = np.diff(history["objective"])[history["settled"].to_numpy()[1:]]
    assert len(changes) and changes.min() >= -1e-9 * abs(history["objective"].iloc[-1])


def assert_identified(model, tolerance=1e-6):
    def assert_orthogonal(matrix, unit=False):
        gram = matrix.T @ matrix
        expected = np.eye(len(gram)) if unit else np.diag(np.diag(gram))
        np.testing.assert_allclose(gram, expected, atol=tolerance)
        assert (np.diff(np.diag(gram)) <= tolerance).all()

    def in_noise_units(source, variable):
        gaussian = source.attrs["family"] == "gaussian"
        return (source[variable] / np.sqrt(source["dispersion"]) if gaussian else source[variable]).values

    def assert_signed(loadings):
        assert (loadings.max(axis=0) >= 0.999 * np.abs(loadings).max(axis=0)).all()

    joint = model.joint_scores.values
    np.testing.assert_allclose(joint.mean(axis=0), 0, atol=tolerance)
    assert_orthogonal(joint)
    stacked = np.vstack([in_noise_units(model[name], "joint_loadings") for name in model.sources])
    assert_orthogonal(stacked, unit=True)
    assert_signed(stacked)
    for name in model.sources:
        observed, own = model[name]["observed"].values, model[name]["individual_scores"].values
        assert np.isnan(own[~observed]).all()
        np.testing.assert_allclose(own[observed].mean(axis=0), 0, atol=tolerance)
        loaded = model[name]["joint_loadings"].values.any(axis=0)
        np.testing.assert_allclose(own[observed].T @ joint[observed][:, loaded], 0, atol=tolerance)
        assert_orthogonal(own[observed])
        assert_orthogonal(in_noise_units(model[name], "individual_loadings"), unit=True)
        assert_signed(in_noise_units(model[name], "individual_loadings"))
