"""Covariates are coded alike from a file and from a frame, and never retyped in silence."""

import numpy as np
import pandas as pd
import pytest

import gipca_dask as gd
from gipca_dask._model.metadata import align_metadata, as_column
from gipca_dask._sources.samples.covariates import code_covariates
from gipca_dask._sources.tables.column_types import likely_codes, typed

SAMPLES = pd.Index([f"s{i}" for i in range(30)], dtype=object)


@pytest.fixture
def table():
    columns = {
        "age": np.arange(30) * 2 + 20,
        "collected": pd.date_range("2020-01-01", periods=30, freq="7D"),
        "smoker": np.arange(30) % 3 == 0,
        "site": ["north", "south"] * 15,
    }
    return pd.DataFrame(columns, SAMPLES.rename("sample"))


def test_a_file_and_its_frame_give_the_same_columns(table, tmp_path):
    table.to_csv(tmp_path / "t.csv")
    table.to_excel(tmp_path / "t.xlsx")
    table.T.to_csv(tmp_path / "turned.csv")
    expected = np.column_stack([table["age"], 7 * np.arange(30), table["smoker"], np.arange(30) % 2])
    turned = gd.SampleTable(tmp_path / "turned.csv", features_in_rows=True, header=True)
    forms = table, table.astype(object), tmp_path / "t.csv", tmp_path / "t.xlsx", turned
    coding = code_covariates(table, SAMPLES).coding
    for form in (*forms, pd.read_csv(tmp_path / "t.csv", index_col=0)):
        for coded in (code_covariates(form, SAMPLES), code_covariates(form, SAMPLES, coding=coding)):
            assert coded.names == ["age", "collected", "smoker", "site=south"] and not coded.cautions
            np.testing.assert_allclose(coded.values, expected - expected.mean(axis=0), atol=1e-9)


@pytest.mark.parametrize(
    ("column", "word"), [("age", ">89"), ("age", "[Not Available]"), ("collected", "soon")]
)
def test_a_word_among_numbers_is_refused_by_its_cell(table, tmp_path, column, word):
    table = table.astype(str)
    table.loc["s7", column] = word
    table.to_csv(tmp_path / "t.csv")
    for form in (table, tmp_path / "t.csv"):
        with pytest.raises(gd.InputError) as caught:
            code_covariates(gd.SampleTable(form, columns=column), SAMPLES)
        assert f"sample 's7' has {word!r}" in str(caught.value)


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%m/%d/%Y %H:%M"]
)
def test_a_late_day_settles_how_dates_are_written(table, form):
    coded = code_covariates(table["collected"].dt.strftime(form), SAMPLES)
    np.testing.assert_allclose(coded.values[:, 0], 7 * (np.arange(30) - 14.5))


def test_ambiguous_dates_are_refused(table):
    with pytest.raises(gd.InputError, match="either way round"):
        code_covariates(pd.Series([f"{i % 12 + 1}/2/2020" for i in range(30)], SAMPLES), SAMPLES)
    with pytest.raises(gd.InputError, match="only two digits"):
        code_covariates(table["collected"].dt.strftime("%d/%m/%y"), SAMPLES)


def test_spaces_split_no_group_but_those_of_a_stored_model():
    sites = pd.Series(["New York", "New\xa0York", "Rome "] * 10, SAMPLES, name="site")
    assert code_covariates(sites, SAMPLES).names == ["site=Rome"]
    stored = [{"name": "site", "levels": list(sites[:3]), "centres": [0, 0]}]
    np.testing.assert_array_equal(code_covariates(sites, SAMPLES, coding=stored).values[:3], np.eye(3)[:, 1:])


def test_a_row_of_units_leaves_numbers_as_numbers(tmp_path):
    rows = "".join(f"{name},{i % 3}\n" for i, name in enumerate(SAMPLES))
    for units in ("unit,mg", ",mg"):
        (tmp_path / "t.csv").write_text(f"sample,dose\n{units}\n{rows}")
        np.testing.assert_allclose(code_covariates(tmp_path / "t.csv", SAMPLES).values[:3, 0], [-1, 0, 1])


def test_numbers_are_groups_if_one_says_so(tmp_path):
    batches = pd.DataFrame({"batch": [1, 2, 3] * 10, "lane": [1, 2, 2, 1, "pool"] * 6}, SAMPLES)
    batches.to_csv(tmp_path / "t.csv")
    coded = code_covariates(gd.SampleTable(tmp_path / "t.csv", categorical="batch|lane"), SAMPLES)
    assert coded.names == ["batch=2", "batch=3", "lane=2", "lane=pool"]
    np.testing.assert_array_equal(
        code_covariates(tmp_path / "t.csv", SAMPLES, coding=coded.coding).values, coded.values
    )


def test_a_misspelled_level_is_named(table):
    table.loc["s4", "site"] = "North"
    table["receptor"] = ["ER+", "ER-", "ER"] * 10
    (caution,) = code_covariates(table, SAMPLES).cautions
    assert "'North' (sample 's4') beside 'north'" in caution


def test_the_ids_are_in_the_column_that_names_the_samples(tmp_path):
    rows = [f"P{i // 2}\t{name}\t{'ab'[i % 2]}\n" for i, name in enumerate(SAMPLES)]
    (tmp_path / "t.txt").write_text(
        "#Patient\tSample\tKind\nPATIENT_ID\tSAMPLE_ID\tKIND\n" + "".join(rows[::-1])
    )
    coded = code_covariates(gd.SampleTable(tmp_path / "t.txt", columns="KIND"), SAMPLES)
    np.testing.assert_array_equal(coded.values[:, 0], np.arange(30) % 2 - 0.5)
    assert list(align_metadata(tmp_path / "t.txt", SAMPLES)["KIND"]) == ["a", "b"] * 15


def test_tables_take_the_reading_options_of_sources(table, tmp_path):
    table = table[["age", "site"]].rename(index=lambda name: f"{name}-01A")
    table.assign(age=table["age"] + 0.5).to_csv(tmp_path / "t.csv", sep=";", decimal=",", encoding="cp1252")
    given = gd.SampleTable(tmp_path / "t.csv", decimal="comma", drop_columns="site", id_pattern="^s\\d+")
    np.testing.assert_allclose(code_covariates(given, SAMPLES).values[:, 0], 2 * np.arange(30) - 29)


def test_a_file_paired_by_position_is_said_aloud(table, tmp_path):
    table.to_csv(tmp_path / "t.csv")
    assert "by position" in code_covariates(tmp_path / "t.csv", pd.RangeIndex(30)).cautions[0]


def test_dates_that_were_saved_as_numbers_give_the_same_slope_or_a_warning(table):
    dates = table["collected"].rename("visit_date")
    serial = (dates - pd.Timestamp("1899-12-30")).dt.days
    coded = code_covariates(serial, SAMPLES)
    np.testing.assert_allclose(coded.values, code_covariates(dates, SAMPLES).values)
    assert not coded.cautions
    with pytest.warns(gd.GipcaWarning, match="'visit_date' has numbers such as 43831 .* spreadsheet's dates"):
        as_column(serial)
    (caution,) = code_covariates(dates.dt.strftime("%Y%m%d").astype(int), SAMPLES).cautions
    assert "'visit_date' has numbers such as 20200101 that look like dates" in caution
    for plain in (serial.rename("income"), table["age"].rename("days_to_date"), serial.rename("reads") * 461):
        assert not likely_codes(typed(plain))
