"""One value for each sample, in every form that an option takes it."""

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from guard_checks import quick_fit

import gipca_dask as gd
from gipca_dask._sources.samples.sample_columns import read_axes, read_groups

SAMPLES = pd.Index([f"s-{i}" for i in range(12)], dtype=object)
DONORS = pd.Series([1, 2, 3] * 4, SAMPLES, name="donor")
BARE = {"x": gd.Source(pd.DataFrame(np.ones((12, 2)), SAMPLES), "gaussian")}


def annotated(obs):
    return anndata.AnnData(np.ones((len(obs), 2)), obs=pd.DataFrame(obs))


def labels(given, sources=BARE):
    found = read_groups("subject", given, SAMPLES, sources)
    return [found.levels[code] if code >= 0 else None for code in found.codes]


def test_every_form_gives_the_same_labels(tmp_path):
    shuffled = DONORS.sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "t.csv")
    shuffled.to_frame().assign(age=5).to_excel(tmp_path / "t.xlsx")
    mixed = pd.Series([1, 2.0, "3", "1.0", " 2", 3] * 2, SAMPLES)
    sheet = gd.SampleTable(tmp_path / "t.xlsx", columns="donor")
    in_memory = shuffled, shuffled.astype(float).astype("category"), shuffled.to_dict(), mixed, list(DONORS)
    for form in (*in_memory, tmp_path / "t.csv", str(tmp_path / "t.csv"), sheet, shuffled.reset_index()):
        assert labels(form) == ["1", "2", "3"] * 4


def test_the_obs_of_all_sources_are_united_under_their_final_ids(tmp_path):
    annotated(DONORS[:8].astype(float)).write_h5ad(tmp_path / "a.h5ad")
    later = annotated(DONORS[5:].astype(str).rename(lambda name: name.replace("-", ".")))
    sources = {"a": gd.Source(tmp_path / "a.h5ad"), "b": gd.Source(later, id_replace=".|-"), **BARE}
    assert labels("donor", sources) == ["1", "2", "3"] * 4
    later.obs.loc["s.6", "donor"] = "2"
    with pytest.raises(gd.InputError, match="subject: .*'s-6' has '1' in source 'a' and '2' in source 'b'"):
        labels("donor", sources)
    with pytest.raises(gd.InputError, match="subject: 'doner' is neither.*Did you mean 'donor'"):
        labels("doner", sources)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_mudata_has_columns_of_its_own_and_of_its_modalities(tmp_path):
    data = mudata.MuData({"a": annotated(DONORS)})
    data.obs["day"] = np.arange(12)
    data.write(tmp_path / "d.h5mu")
    for form in (data, tmp_path / "d.h5mu"):
        found = read_axes("along", ["day", "donor"], SAMPLES, gd.sources_from(form, "gaussian"))
        np.testing.assert_array_equal(found.values, np.column_stack([np.arange(12), DONORS]))


def test_some_samples_may_lack_a_label_but_not_all():
    for gappy in (
        DONORS[1:],
        DONORS.where(SAMPLES != "s-0"),
        DONORS.astype(str).where(SAMPLES != "s-0", " "),
    ):
        assert labels(gappy)[:3] == [None, "2", "3"]
    with pytest.raises(gd.InputError, match="subject: it is missing for all the 12 samples"):
        labels(DONORS * np.nan)


def test_ids_and_levels_that_nearly_match_are_named():
    near = DONORS.rename({"s-3": "s.3"})
    assert "punctuation, such as 's-3' and 's.3'" in read_groups("batch", near, SAMPLES, BARE).cautions[0]
    (caution,) = read_groups("batch", DONORS.map({1: "lab", 2: "lab", 3: "Lab"}), SAMPLES, BARE).cautions
    assert caution.startswith("batch= has the level 'Lab'")


def test_times_are_in_days_however_they_come(tmp_path):
    waits = pd.Series(pd.to_timedelta(3 * np.arange(12), "D"), SAMPLES)
    table = pd.DataFrame({"date": pd.Timestamp("1970-01-01") + waits, "wait": waits, "x": waits.dt.days})
    table.to_csv(tmp_path / "t.csv")
    for form in (table, table.astype(str), table.astype("category"), tmp_path / "t.csv"):
        found = read_axes("along", form, SAMPLES, BARE)
        assert found.kinds == ["date", "duration", "number"]
        np.testing.assert_array_equal(found.values.T, [3 * np.arange(12)] * 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (DONORS.astype(str).where(SAMPLES != "s-4", "late"), "sample 's-4' has 'late'"),
        (DONORS.map({1: "a", 2: "b", 3: "c"}), "must hold numbers or dates"),
        (DONORS.replace(3, np.inf), "infinite for 's-2'"),
        (pd.DataFrame(np.ones((12, 4)), SAMPLES), "up to 3 columns"),
    ],
)
def test_what_is_no_axis_is_refused(given, message):
    with pytest.raises(gd.InputError, match=f"along: .*{message}"):
        read_axes("along", given, SAMPLES, BARE)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::gipca_dask.GipcaWarning")
def test_new_samples_take_columns_from_a_mudata_and_times_alone_from_a_file(tmp_path):
    obs = DONORS.to_frame().assign(day=np.arange(12))
    data = mudata.MuData({"a": anndata.AnnData(np.random.default_rng(0).normal(size=(12, 5)), obs=obs)})
    model = quick_fit(gd.sources_from(data, "gaussian"), subject="donor", along="day")
    expected = model.transform({"a": data["a"]}, subject=DONORS, along=obs["day"])
    np.testing.assert_allclose(
        model.transform(data, subject="donor", along="day").predict("a"), expected.predict("a")
    )
    obs["day"].to_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(
        model.transform({}, along=str(tmp_path / "t.csv")).predict("a"),
        model.transform({}, along=obs["day"]).predict("a"),
    )
