"""Ranks, trust and warnings where samples are not independent, equally noisy, or missing at random."""

import numpy as np
import pandas as pd
import pytest
from oracles import table
from scipy import stats
from sklearn.linear_model import Ridge

import gipca_dask as gd
from gipca_dask._kernels.lanczos import largest_eigenvalues
from gipca_dask._solver import relation
from gipca_dask._solver.imputation import covariance, ridge

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def measured(random, shared, features, own=2, noise=1.0):
    scores = np.hstack([shared, random.normal(size=(len(shared), own))])
    loadings = random.normal(0, 0.5, (scores.shape[1], features))
    return table(scores @ loadings + noise * random.normal(size=(len(shared), features)))


def fit(*ranks, subject=None, **tables):
    return gd.fit({name: gd.Source(one, "gaussian") for name, one in tables.items()}, *ranks, subject=subject)


def r_squared(model, name, truth, rows):
    guess = model.predict(name).to_pandas().loc[truth.index[rows]].to_numpy()
    hidden, shown = truth[rows].to_numpy(), truth[~rows]
    squares = [
        np.sum((hidden - centre) ** 2 / shown.var().to_numpy()) for centre in (guess, shown.mean().to_numpy())
    ]
    return 1 - squares[0] / squares[1]


@pytest.mark.parametrize("seed", range(2))
def test_uneven_noise_is_measured_and_makes_no_component(seed):
    random = np.random.default_rng(seed)
    shared, noise = random.normal(size=(80, 1)), np.exp(random.normal(0, 0.35, (80, 1)))
    noise[0] = 3
    model = fit(a=measured(random, shared, 600, noise=noise), b=measured(random, shared, 400, noise=noise))
    assert (model.joint_rank, model.individual_ranks) == (1, {"a": 2, "b": 2})
    found = model["a"]["noise"].to_series()[table(shared).index]
    np.testing.assert_allclose(found, noise[:, 0] ** 2 / np.mean(noise**2), rtol=0.4)


def test_samples_entered_twice_count_once():
    random = np.random.default_rng(2)
    tables = {name: measured(random, np.zeros((40, 0)), 300, own=3) for name in "ab"}
    twice = {name: pd.concat([one, one.rename("again {}".format)]) for name, one in tables.items()}
    model = fit(**twice)
    assert (model.joint_rank, model.individual_ranks) == (0, {"a": 3, "b": 3})
    assert max(model.trust.values()) < 0.05


def test_the_few_samples_of_a_bridge_are_all_used(monkeypatch):
    monkeypatch.setattr(relation, "SAMPLE_ROWS", 100)
    random = np.random.default_rng(3)
    shared = random.normal(size=(4080, 2))
    model = fit(a=measured(random, shared, 20)[:2080], b=measured(random, shared, 20)[2000:])
    assert model.joint_rank == 2 and model.rank_path["samples"][0] == 80


def test_a_source_is_imputed_through_a_chain_and_trusted_less_there():
    random, group = np.random.default_rng(4), np.arange(600) % 4
    shared = random.normal(size=(600, 2))
    a, b, c = (measured(random, shared, 40, own=1) for _ in range(3))
    model = fit(a=a[group % 2 == 0], b=b[group < 2], c=c[group == 1])
    trust = model.sample_trust("c").to_series()
    assert r_squared(model, "c", c[group % 3 > 0], group[group % 3 > 0] == 2) > 0.15
    assert 0.1 < trust[c.index[group == 2]].mean() < trust[c.index[group == 0]].mean()


def test_the_covariance_is_that_of_most_likelihood(monkeypatch):
    monkeypatch.setattr(covariance, "_PRIOR_SQUARES", 1e-9)
    monkeypatch.setattr(covariance, "_SMALL_CHANGE", 1e-9)
    monkeypatch.setattr(covariance, "_MOST_ITERATIONS", 500)
    random, owners = np.random.default_rng(5), np.array([0, 0, 1, 2])
    values = random.normal(size=(3000, 4)) @ random.normal(size=(4, 4))
    present = ~np.eye(4, 3, dtype=bool)[random.integers(4, size=3000)]
    model = covariance.learn_covariance(values * present[:, owners], present, owners)

    def log_likelihood(matrix):
        total = 0
        for seen in np.unique(present, axis=0)[:, owners]:
            rows = (present[:, owners] == seen).all(axis=1)
            total += (
                stats.multivariate_normal(model.mean[seen], matrix[seen][:, seen])
                .logpdf(values[rows][:, seen])
                .sum()
            )
        return total

    root = np.linalg.cholesky(model.covariance)
    for change in random.normal(0, 0.01, (10, 4, 4)):
        assert log_likelihood(root @ (np.eye(4) + change + change.T) @ root.T) < log_likelihood(
            model.covariance
        )


@pytest.mark.parametrize("folds", [None, np.arange(30) % 5])
def test_left_out_predictions_are_those_of_refits(folds, monkeypatch):
    random = np.random.default_rng(6)
    x, other, y = random.normal(size=(30, 6)), random.normal(size=(30, 6)), random.normal(size=(30, 2))
    monkeypatch.setattr(ridge, "_RIDGES", np.array([0.05]))
    found = ridge.TunedRidge(x, [np.arange(6)], y, folds).left_out(other, np.arange(30))
    for i in range(30):
        kept = np.arange(30) != i if folds is None else folds != folds[i]
        basis = x if folds is None else x[kept]
        refit = Ridge(0.05 * np.sum((basis - basis.mean(axis=0)) ** 2)).fit(x[kept], y[kept])
        np.testing.assert_allclose(
            found[i], refit.predict(other[[i]])[0] + y.mean(axis=0) - y[kept].mean(axis=0)
        )


@pytest.mark.parametrize("width", [2, 15, 150])
def test_lanczos_finds_the_largest_eigenvalues(width):
    random = np.random.default_rng(7)
    matrices, whitening = random.normal(size=(8, width, width)), np.diag(random.uniform(0.2, 1, width))
    matrices += matrices.transpose(0, 2, 1)
    exact = np.linalg.eigvalsh(whitening @ matrices @ whitening)[:, -1]
    np.testing.assert_allclose(largest_eigenvalues(matrices.astype(np.float32), whitening), exact, rtol=0.02)


def test_a_source_has_no_loadings_where_it_takes_no_part():
    random = np.random.default_rng(8)
    shared = random.normal(size=(100, 2))
    tables = {
        "a": measured(random, shared, 50),
        "b": measured(random, shared, 50),
        "c": measured(random, shared[:, :0], 50),
    }
    for model in (fit(**tables), fit(2, **tables)):
        assert (
            not model["c"]["joint_loadings"].any() and model.summary()["sources"]["c"]["joint_explained"] == 0
        )
        assert model.firm.sum() == 2 and model.individual_ranks["c"] == 2


def test_components_that_were_only_asked_for_are_marginal():
    random = np.random.default_rng(9)
    shared = random.normal(size=(150, 1))
    tables = {name: measured(random, shared, 50) for name in "ab"}
    model = fit(3, 0, **tables)
    assert model.firm.sum() == 1 and "Marginal: joint" in str(model)
    assert fit(**tables).rank_path["firm"][:2].tolist() == [True, False]


def test_too_few_samples_in_common_are_named_and_promise_nothing():
    random = np.random.default_rng(10)
    a, b = (measured(random, np.zeros((209, 0)), 40, own=4) for _ in range(2))
    model = fit(a=a[:109], b=b[100:])
    assert any("too few samples in common" in text for text in model.warnings)
    assert model.trust["b"] < 0.05 and r_squared(model, "b", b, np.arange(209) < 100) > -0.03


def test_trust_counts_gaussian_features_equally():
    random = np.random.default_rng(11)
    shared = random.normal(size=(400, 2))
    a, b = measured(random, shared, 40), measured(random, shared, 40)
    b["vast"] = 1e4 * shared[:, 0]
    model, hidden = fit(a=a, b=b[150:]), np.arange(400) < 150
    assert model.trust["b"] == pytest.approx(r_squared(model, "b", b, hidden), abs=0.05)


def test_a_kind_that_never_has_the_source_is_warned_of_and_not_trusted():
    random, kind = np.random.default_rng(12), np.arange(300) % 3
    a, b = (measured(random, 3 * np.eye(3)[kind], 60) for _ in range(2))
    model = fit(a=a, b=b[(kind < 2) & (np.arange(300) >= 30)])
    assert any("'b' is imputed for 100 samples that are unlike" in text for text in model.warnings)
    trust = model.sample_trust("b").to_series()[a.index].to_numpy()
    assert trust[kind == 2].max() < trust[:30][kind[:30] < 2].min() / 2


@pytest.fixture(scope="module")
def replicated():
    """Unrelated sources, in which each of 30 mice was run three times."""
    random, mouse = np.random.default_rng(13), np.repeat(np.arange(30), 3)
    tables = {
        name: table(
            measured(random, np.zeros((30, 0)), 80).to_numpy()[mouse] + random.normal(0, 0.3, (90, 80))
        )
        for name in "ab"
    }
    return tables, pd.Series(mouse, tables["a"].index)


def test_near_copies_draw_a_warning_that_names_the_option(replicated):
    assert any("subject=" in text for text in fit(**replicated[0]).warnings)
    assert not gd.fit(gd.simulate(1).sources).warnings


def test_subjects_are_the_unit_of_the_test_and_of_trust(replicated):
    tables, mouse = replicated
    model = fit(a=tables["a"], b=tables["b"][mouse >= 6], subject=mouse)
    assert model.joint_rank == 0 and model.trust["b"] < 0.05 and model.summary()["subjects"] == 30
    renamed = fit(b=tables["b"][mouse >= 6][::-1], a=tables["a"][::-1], subject=(100 - mouse).astype(str))
    assert (renamed.individual_ranks, renamed.joint_rank) == (model.individual_ranks, 0)


def test_a_few_donors_neither_make_a_link_nor_hide_one():
    random, donor = np.random.default_rng(14), np.repeat(np.arange(4), 100)
    shared = random.normal(size=(400, 1))
    tables = {name: measured(random, shared, 40) + 1.5 * random.normal(size=(4, 40))[donor] for name in "ab"}
    assert fit(**tables).joint_rank == 4
    assert fit(**tables, subject=pd.Series(donor, tables["a"].index)).joint_rank == 1


def test_features_that_a_strong_signal_makes_alike_are_no_copies():
    random = np.random.default_rng(15)
    theta = np.outer(np.linspace(-2, 2, 100), np.repeat([1, 0], 20)) + random.normal(
        0, 0.02, (100, 3)
    ) @ random.normal(size=(3, 40))
    model = gd.fit({"deaths": gd.Source(random.poisson(np.exp(12 + theta)), "poisson")})
    assert np.abs(model.predict("deaths", scale="link") - 12 - theta).max() < 0.02
