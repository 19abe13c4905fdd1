import json

import numpy as np
import pandas as pd
import pytest
from oracles import (
    assert_finite,
    assert_identified,
    assert_never_falls,
    low_rank,
    mixed_sources,
    rebuilt_link,
    scipy_log_likelihood,
)

import gipca_dask as gd

FAMILIES = ["gaussian", "poisson", "binomial", "bernoulli", "negative_binomial"]
pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.mark.parametrize("ranks", [(3, 0), (0, 3), (1, 2)])
def test_one_complete_gaussian_source_is_the_exact_svd(ranks):
    random = np.random.default_rng(0)
    x = low_rank(random, 80, 40, 5) + random.normal(size=(80, 40)) + 7
    model = gd.fit({"x": gd.Source(x, "gaussian", dispersion=1)}, *ranks, shrinkage=False, tol=1e-14)
    left, singular, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    exact = left[:, :3] * singular[:3]
    scores = np.hstack([model.joint_scores, model["x"]["individual_scores"]])
    np.testing.assert_allclose(np.abs(scores), np.abs(exact), atol=1e-5)
    np.testing.assert_allclose(rebuilt_link(model, "x"), x.mean(axis=0) + exact @ right[:3], atol=1e-5)
    np.testing.assert_allclose(model.explained.values[0], singular[:3] ** 2 / np.sum(singular**2), atol=1e-8)


@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
@pytest.mark.slow
def test_the_papers_estimator_is_identified_monotone_and_has_scipys_likelihood(scenario, tmp_path):
    simulation = gd.simulate(scenario, missing=0.15, seed=3, dispersion=1)
    gd.fit(simulation.sources, 2, 2, shrinkage=False).save(tmp_path / "model.zarr")
    model = gd.load(tmp_path / "model.zarr")
    assert model.converged
    assert_identified(model)
    assert_never_falls(model)
    data = {name: source.data.values for name, source in simulation.sources.items()}
    expected = sum(scipy_log_likelihood(model, name, values) for name, values in data.items())
    assert model.log_likelihood == pytest.approx(expected, rel=1e-11)
    assert (model.history["objective"] == model.history["log_likelihood"]).all()

    count, features = len(data), 150 * len(data)
    parameters = features + (199 + 198) + (2 * features - 3) + count * ((167 + 166) + (149 + 148))
    assert model.bic == pytest.approx(-2 * expected + np.log(170 * features) * parameters, rel=1e-11)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_any_mixture_of_families_and_ranks_keeps_the_invariants(seed):
    random = np.random.default_rng(seed)
    families = random.choice(FAMILIES, random.integers(1, 5)).tolist()
    sources = mixed_sources(seed, families, missing=0.1 * (seed % 2))
    ranks = {name: int(random.integers(3)) for name in sources}
    covariates = pd.DataFrame({"age": random.normal(50, 9, 60)}) if seed % 3 == 0 else None
    model = gd.fit(
        sources, int(random.integers(4)), ranks, covariates=covariates, shrinkage=seed % 4 > 0, max_iter=60
    )
    assert_finite(model)
    assert_identified(model)
    assert_never_falls(model)
    if seed % 4:
        expected = sum(scipy_log_likelihood(model, name, s.data, s.trials) for name, s in sources.items())
        assert model.log_likelihood == pytest.approx(expected, rel=1e-9)
    for name in sources:
        predicted = model.predict(name, scale="link", missing="joint")
        np.testing.assert_allclose(predicted, rebuilt_link(model, name), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("case", ["scenario1", "scenario2", "scenario3", "scenario5", "mortality"])
def test_the_likelihood_reaches_that_of_the_authors_code(case, public_data):
    reference = public_data.parent / "reference"
    if not reference.is_dir():
        pytest.skip("the results of the authors' code are absent")
    authors = json.loads((reference / "authors.json").read_text())[case]
    if case == "mortality":
        folder = public_data / "hmd_italy_switzerland"
        sources = {
            name: gd.Source(
                folder / f"{name}_deaths.csv.gz", "binomial", trials=folder / f"{name}_exposures.csv.gz"
            )
            for name in ("italy", "switzerland")
        }
    else:
        halves = np.hsplit(np.loadtxt(reference / f"{case}.csv.gz", delimiter=","), 2)
        options = {"gaussian": {"dispersion": 1}, "poisson": {}, "binomial": {"trials": 100}}
        sources = {
            f"x{k}": gd.Source(halves[k], family, **options[family])
            for k, family in enumerate(authors["families"])
        }
    individual = dict(zip(sources, authors["individual_ranks"], strict=True))
    model = gd.fit(sources, authors["joint_rank"], individual, shrinkage=False)
    assert model.log_likelihood >= authors["log_likelihood"] - 1
    assert_never_falls(model)


@pytest.mark.parametrize("shrinkage", [True, False])
def test_a_tolerance_of_zero_runs_every_sweep_and_warns(shrinkage):
    with pytest.warns(gd.ConvergenceWarning, match="7 sweeps"):
        model = gd.fit(gd.simulate(2).sources, 2, 2, tol=0, max_iter=7, shrinkage=shrinkage)
    assert model.history.index.tolist() == list(range(1, 8)) and not model.converged
    # With shrinkage the sweeps fit each source alone, and with more axes than the split keeps.
    last = model.history["log_likelihood"].iloc[-1]
    assert last > model.log_likelihood if shrinkage else last == model.log_likelihood


def test_the_result_does_not_depend_on_the_start():
    sources = gd.simulate(5).sources
    first, second = (gd.fit(sources, 2, 2, seed=seed, tol=1e-12) for seed in (0, 1))
    np.testing.assert_allclose(first.joint_scores, second.joint_scores, atol=1e-3)


def test_unequal_sources_do_not_crawl():
    """The binomial source has twenty times the information: two blocks alone take about 40 sweeps."""
    model = gd.fit(gd.simulate(3, missing=0.15).sources, 2, 2, tol=1e-8, shrinkage=False)
    assert model.converged and len(model.history) < 20


def test_explained_deviance_sums_to_the_drop_from_the_null_model():
    sources = mixed_sources(0, ["poisson", "binomial"])
    model, null = gd.fit(sources, 2, 1), gd.fit(sources, 0, 0)
    x = sources["poisson_0"].data

    def deviance(fitted):
        mean = fitted.predict("poisson_0").values
        return np.nansum(x * np.log(np.maximum(x, 1e-300) / mean) - x + mean)

    shares = model.explained.sel(source="poisson_0")
    assert shares["kind"].values.tolist() == ["joint", "joint", "individual"]
    assert shares.sum() == pytest.approx(1 - deviance(model) / deviance(null), abs=1e-6)


@pytest.mark.parametrize("shape", [(80, 60), (2000, 900)])
@pytest.mark.parametrize("level", [0, 90, 1e8])
def test_a_complete_gaussian_source_matches_the_svd_whatever_its_means(shape, level):
    random = np.random.default_rng(0)
    x = random.normal(size=(shape[0], 3)) * [3, 2, 1] @ random.normal(size=(3, shape[1])) / 4
    x += random.normal(size=shape) / 4
    singular = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    model = gd.fit({"x": gd.Source(x + level, "gaussian", dispersion=1)}, 3, 0, shrinkage=False)
    np.testing.assert_allclose(np.linalg.norm(model.joint_scores, axis=0), singular[:3], rtol=1e-5)
    share = np.sum(singular[:3] ** 2) / np.sum(singular**2)
    assert float(model.explained.to_numpy().sum()) == pytest.approx(share, rel=1e-6)
