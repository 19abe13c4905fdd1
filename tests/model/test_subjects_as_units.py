"""Associations, stability and draws when samples are nested in subjects; and confounded columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from statsmodels.duration.hazard_regression import PHReg

import gipca_dask as gd
from gipca_dask._model.conclusions import rank_tests, stability
from gipca_dask._model.conclusions.associations import associate

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
DONORS = np.repeat(np.arange(12), 20)


def gaussian(rng, joint, features=30, size=1.0):
    return rng.normal(joint @ rng.normal(0, size, (joint.shape[1], features)))


def fit(tables, *ranks, **options):
    return gd.fit({name: gd.Source(x, "gaussian") for name, x in tables.items()}, *ranks, **options)


def p_values(y, x, subjects):
    y = y - y.mean(axis=0)
    return rank_tests.subject_test(y / np.linalg.norm(y, axis=0), sparse.csr_array(x), subjects).p_value


@pytest.fixture(scope="module")
def nested():
    rng = np.random.default_rng(0)
    joint = np.c_[2 * rng.normal(size=12)[DONORS] + rng.normal(size=240), rng.normal(size=240)]
    return fit({name: gaussian(rng, joint) for name in "ab"}, 2, 0, subject=pd.Series(DONORS)), joint


def test_equal_subjects_give_the_textbook_tests():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=12)[DONORS])
    means, dose, group = y.reshape(12, 20).mean(axis=1), rng.normal(size=12), np.arange(12) % 3
    assert p_values(y[:, None], dose[DONORS, None], DONORS) == pytest.approx(stats.pearsonr(dose, means)[1])
    expected = stats.f_oneway(*means.reshape(4, 3).T)[1]
    assert p_values(y[:, None], np.eye(3)[group[DONORS], 1:], DONORS) == pytest.approx(expected)
    paired = stats.ttest_rel(*y.reshape(12, 10, 2).mean(axis=1).T)[1]
    assert p_values(y[:, None], np.arange(240.0)[:, None] % 2, DONORS) == pytest.approx(paired)


@pytest.mark.parametrize("kind", ["donors'", "mostly donors'", "slopes", "types"])
def test_the_level_holds_with_unequal_subjects(kind):
    rng = np.random.default_rng(1)
    donors, rejected = np.repeat(np.arange(12), np.geomspace(3, 100, 12).astype(int)), []
    for _ in range(20):
        own, types = rng.normal(size=len(donors)), np.eye(4)[rng.integers(4, size=len(donors))]
        x = {
            "donors'": rng.normal(size=(12, 1))[donors],
            "mostly donors'": rng.normal(size=(12, 1))[donors] + 0.3 * own[:, None],
            "slopes": own[:, None],
            "types": types[:, 1:],
        }[kind]
        y = rng.normal(rng.normal(size=(12, 40))[donors])
        y += (kind == "slopes") * own[:, None] * rng.normal(size=(12, 40))[donors]
        y += (kind == "types") * rng.normal(size=(12, 4, 40))[donors, types.argmax(axis=1)]
        rejected.append(p_values(y, x, donors) < 0.05)
    assert 0.015 < np.mean(rejected) < 0.08


def test_donors_columns_are_not_found_and_cells_columns_are(nested):
    (model, joint), rng = nested, np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(12, 150))[DONORS]).add_prefix("null ")
    found = model.associations(table.assign(state=rng.normal(joint[:, 1]), donor=DONORS.astype(str)))
    null = found[found["column"].str.startswith("null")]
    assert 0.01 < (null["p_value"] < 0.05).mean() < 0.08 and null["explained"].median() == 0
    assert set(found.query("fdr < 0.001")["column"]) == {"state", "donor"}


def test_a_subjects_survival_counts_once(nested):
    model, rng = nested[0], np.random.default_rng(2)
    times, means = rng.exponential(size=12), model.score_table()["joint_1"].groupby(DONORS).mean()
    table = pd.DataFrame({"time": times[DONORS], "event": 1})
    found = model.associations(table, survival=("time", "event")).set_index("component").loc["joint_1"]
    cox = PHReg(times, stats.zscore(means.to_numpy())[:, None]).fit()
    assert found["hazard_ratio"] == pytest.approx(np.exp(cox.params[0]), rel=1e-3)
    assert found["p_value"] == pytest.approx(cox.pvalues[0], abs=0.06)
    rejected = []
    for _ in range(15):  # each sample has a time of its own, near its subject's
        table["time"] = rng.exponential(size=12)[DONORS] * rng.uniform(0.8, 1, 240)
        rejected.append(model.associations(table, survival=("time", "event"))["p_value"] < 0.05)
    assert np.sum(rejected) <= 4
    table["time"] = rng.exponential(np.exp(-nested[1][:, 1]))
    assert model.associations(table, survival=("time", "event"))["p_value"].min() < 0.01


def test_too_few_subjects_give_no_p_value(nested):
    column = pd.Series(np.where(DONORS < 2, DONORS + 0.5, np.nan), name="age")
    with pytest.warns(gd.GipcaWarning, match="too few subjects have them: 'age'"):
        assert nested[0].associations(column)["p_value"].isna().all()


def test_stability_refits_whole_subjects(nested, monkeypatch):
    seen, estimate = [], stability.estimate
    monkeypatch.setattr(
        stability,
        "estimate",
        lambda problem, *rest: seen.append(problem.subjects) or estimate(problem, *rest),
    )
    assert nested[0].stability(2).min() > 0.7
    assert [len(set(half)) for half in seen] == [6, 6] and len({*seen[0], *seen[1]}) == 12


def test_a_subjects_draws_share_their_errors():
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    joint = rng.normal(size=(320, 1))
    whole, other = (
        gaussian(rng, joint) + rng.permutation(stats.norm.ppf(np.arange(0.5, 40) / 40))[donors, None],
        gaussian(rng, joint),
    )
    model = fit({"a": np.where(donors[:, None] < 10, np.nan, whole), "b": other}, subject=pd.Series(donors))
    new = model.transform({"b": other[:80]}, subject=pd.Series(donors[:80]))
    for one in (model, new):
        draws = one.draw("a", 30).values[:, :80]
        by_donor = draws.reshape(30, 10, 8, 30).mean(axis=2)
        assert 0.7 < by_donor.var(axis=0).mean() < 1.7  # the donors' 1, and an eighth of the cells' 1
        assert 1.6 < draws.var(axis=0).mean() < 2.8


def test_a_site_that_lacks_a_source_is_found_only_if_it_differs():
    rng, site = np.random.default_rng(0), np.arange(1500) % 3 > 0
    joint = np.c_[3.0 * (rng.random(1500) < 0.15), rng.normal(size=1500) + site]
    b = np.where(site[:, None], np.nan, gaussian(rng, joint, 60, 0.5))
    model = fit({"a": gaussian(rng, joint, 30, 0.2), "b": b}, 2, 0)
    scores = model.score_table()
    found = model.associations(pd.Series(site, name="site")).set_index("component")
    for name, values in scores.items():
        welch = stats.ttest_ind(values[site], values[~site], equal_var=False)
        assert np.log(found.loc[name, "p_value"]) == pytest.approx(np.log(welch.pvalue), rel=0.02, abs=0.02)
    assert found["p_value"].min() < 1e-10


@pytest.mark.parametrize("option, cause", [("covariates", "covariates"), ("batch", "batches")])
def test_a_confounded_column_is_named(option, cause):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"plate": np.array(list("xyz"))[np.arange(120) % 3], "age": rng.normal(size=120)})
    table["ill"] = (table["plate"] == "x") | (rng.random(120) < 0.02)
    given = table[["plate"]] if option == "covariates" else table["plate"]
    model = fit({"a": gaussian(rng, rng.normal(size=(120, 2)))}, **{option: given})
    with pytest.warns(gd.GipcaWarning, match=rf"with the {cause}, which explain \d+% of 'ill'\. "):
        model.associations(table)
    with warnings.catch_warnings(action="error"):
        model.associations(table[["plate", "age"]])


def test_genes_that_vary_together_between_donors_are_not_enriched():
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(12), 40)
    joint = rng.normal(size=(12, 1))[donors] + 0.3 * rng.normal(size=(480, 1))
    rna = rng.normal(0.3 * rng.normal(size=(12, 60))[donors].repeat(10, axis=1))
    rna[:, ::30] += joint
    model = fit({"rna": rna, "b": gaussian(rng, joint)}, 1, 0, subject=pd.Series(donors))
    sets = dict(enumerate(np.arange(600).reshape(60, 10))) | {"true": np.arange(0, 600, 30)}
    found = model.enrichment(sets, "rna")
    assert found.loc[0, "gene_set"] == "true" and found.loc[0, "p_value"] < 0.01
    assert (found["p_value"] < 0.05).sum() <= 7


def test_some_samples_in_another_order_keep_their_subjects(nested):
    scores, rng = nested[0].score_table(), np.random.default_rng(0)
    table, rows = pd.DataFrame({"age": rng.normal(size=12)[DONORS]}), rng.permutation(240)[:150]
    found = associate(nested[0], scores.to_numpy()[rows], list(scores), table.iloc[rows], samples=rows)
    expected = nested[0].associations(table.iloc[rows])["p_value"]
    np.testing.assert_allclose(np.sort(found["p_value"]), expected)
