"""Censored times, and the sign of a difference between two groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import gipca_dask as gd

PAIR = ("months", "died")


@pytest.fixture(scope="module")
def patients(model):
    rng, scores = np.random.default_rng(0), model.score_table()["joint_2"]
    death, last = rng.exponential(np.exp(-stats.zscore(scores))), rng.exponential(2, len(scores))
    return pd.DataFrame({"months": np.ceil(12 * np.minimum(death, last)), "died": death < last}, scores.index)


def test_survival_is_a_cox_regression(model, patients):
    found = model.associations(patients.assign(age=range(len(patients))), survival=PAIR)
    assert set(found["column"]) == {"months", "age"} and found["component"][0] == "joint_2"
    for row in found[found["kind"] == "survival"].itertuples():
        scores = model.score_table()[row.component].dropna().astype(float)
        some = patients.loc[scores.index]
        cox = PHReg(some["months"], np.c_[stats.zscore(scores)], some["died"].astype(int), ties="efron")
        fitted = cox.fit()
        assert row.hazard_ratio == pytest.approx(np.exp(fitted.params[0]), rel=1e-4)
        assert row.p_value == pytest.approx(stats.chi2.sf(2 * (fitted.llf - cox.loglike([0.0])), 1), rel=1e-4)
        assert row.samples == len(scores) and np.sign(row.effect) == np.sign(fitted.params[0])


@pytest.mark.parametrize("words", [(0, 1), ("Alive", "Dead"), ("0:LIVING", "1:DECEASED"), ("no", "yes ")])
def test_events_as_people_write_them(model, patients, words, tmp_path):
    patients.assign(died=[words[seen] for seen in patients["died"]]).to_csv(tmp_path / "patients.csv")
    found = model.associations(tmp_path / "patients.csv", survival=PAIR)
    pd.testing.assert_frame_equal(found, model.associations(patients, survival=PAIR))


def test_unclear_survival_is_named(model, patients):
    for table, pair, message in [
        (patients, "months", "two columns"),
        (patients, ("month", "died"), "one column 'month'"),
        (patients.assign(died=patients["died"] + 1), PAIR, "'died' must be 1 or True"),
        (patients.assign(months=patients["months"] - 2), PAIR, "negative"),
        (patients.assign(months=pd.Timestamp("2020-01-01")), PAIR, "must be numbers"),
        (patients.assign(months="2020-01-05"), PAIR, "must be numbers"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            model.associations(table, survival=pair)
    with pytest.warns(gd.GipcaWarning, match="last follow-up"):
        model.associations(patients.assign(months=patients["months"].where(patients["died"])), survival=PAIR)
    with pytest.warns(gd.GipcaWarning, match="suggests the opposite"):
        model.associations(patients.rename(columns={"died": "censored"}), survival=("months", "censored"))
    assert model.associations(patients.assign(died=0), survival=PAIR)["p_value"].isna().all()


@pytest.mark.parametrize(
    "levels",
    [
        (5, 10),
        (-2, -1),
        ("day 2", "day 14"),
        ("a", "b"),
        pd.Categorical(["low", "high"], ["low", "high"], True),
    ],
)
def test_two_groups_have_the_sign_of_their_order(model, levels):
    scores = model.score_table()["joint_1"]
    later = (scores > 0).astype(int)
    column = pd.Series(levels).iloc[later].set_axis(scores.index).rename("group")
    effect = model.associations(column).set_index("component")["effect"]["joint_1"]
    assert effect == pytest.approx(stats.spearmanr(scores, later).statistic)
