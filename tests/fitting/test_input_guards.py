"""Input that is legal and probably wrong gets a warning by name, and its sound twin gets none."""

import anndata
import numpy as np
import pandas as pd
import pytest
from guard_checks import about_input, frame, logged_table, quick_fit, raw_counts

import gipca_dask as gd
from gipca_dask._fitting import fit as fitting
from gipca_dask._passes.tiled_data import TiledData


def said(data, family, **options):
    return about_input(quick_fit(gd.Source(data, family, **options)))


@pytest.mark.parametrize("seed", range(8))
def test_an_intruder_is_named_wherever_it_stands(seed):
    rng = np.random.default_rng(seed)
    table, family = (logged_table(seed), "gaussian") if seed < 4 else (raw_counts(seed), "poisson")
    as_sample, as_sum = seed % 2, seed // 2 % 2
    lines = table.T.copy() if as_sample else table.copy()
    values = lines.sum(axis=1) if as_sum else rng.integers(10_000, 900_000, len(lines))
    lines.insert(int(rng.integers(lines.shape[1])), "zq", values)
    message = said(lines.T if as_sample else lines, family)
    assert f"has a {'sample' if as_sample else 'feature'}, 'zq'," in message
    assert ("sums of the other" if as_sum else "times larger") in message
    assert message.count("'zq'") == 1
    assert said(table, family) == ""


def test_several_intruders_do_not_hide_each_other():
    table = logged_table()
    table.loc["start"], table.loc["end"] = 1e6 + np.arange(25), 1.1e6 + np.arange(25)
    assert "2 samples, 'end', 'start'," in said(table, "gaussian")


def test_a_sample_left_in_other_units_is_named():
    table = logged_table()
    table.loc["s7"] /= 1000
    assert "'s7', whose values are" in said(table, "gaussian")


def test_a_sample_on_the_same_scale_that_carries_a_component_is_named():
    table = logged_table()
    table.loc["gc"] = 4 + np.random.default_rng(1).normal(0, 6, 25)
    assert "'gc', that carries joint component 1" in said(table, "gaussian")


def test_logged_values_as_counts_point_to_the_layer(tmp_path):
    counts = raw_counts()
    anndata.AnnData(np.log1p(counts), layers={"a": counts, "counts": counts}).write_h5ad(tmp_path / "x.h5ad")
    message = said(tmp_path / "x.h5ad", "poisson")
    assert "look logged" in message and "layer='counts'" in message
    assert said(tmp_path / "x.h5ad", "poisson", layer="counts") == ""
    with pytest.raises(gd.InputError, match="is negative.*logged or scaled.*layer= may name 'counts'"):
        said(anndata.AnnData(np.log1p(counts) - 4, layers={"counts": counts}), "poisson")


def test_normalised_counts_are_suspect_and_estimated_ones_are_not():
    counts, rng = raw_counts(), np.random.default_rng(0)
    assert "sums to about 1e+06" in said(counts.div(counts.sum(axis=1), axis=0) * 1e6, "negative_binomial")
    for whole in (counts, frame(rng.poisson(3.0, (40, 25)))):
        assert said(whole * rng.uniform(0.9, 1.1, whole.shape), "negative_binomial") == ""


def test_raw_counts_as_gaussian_are_suspect_and_other_whole_numbers_are_not():
    rng = np.random.default_rng(0)
    assert "raw counts" in said(raw_counts(), "gaussian")
    assert "raw counts" in said(frame(rng.negative_binomial(1, 0.7, (200, 25))), "gaussian")
    assert "before logarithms" in said(np.exp(2 * logged_table()), "gaussian")
    scales = np.geomspace(5, 900, 25)
    for whole in (rng.binomial(2, 0.2, (200, 25)), np.rint(scales * rng.normal(1, 0.2, (200, 25)))):
        assert said(frame(whole), "gaussian") == ""


@pytest.mark.parametrize("spread", [0.2, 0.8])
def test_size_factors_as_an_offset(spread):
    factors = np.exp(np.random.default_rng(3).normal(0, spread, 40))
    counts = raw_counts(depth=factors)
    assert "look like size factors" in said(counts, "poisson", offset=factors)
    assert said(counts, "poisson", offset=np.log(factors)) == ""
    assert said(counts, "poisson", offset=np.log(counts.sum(axis=1))) == ""


def test_library_sizes_as_an_offset():
    counts = raw_counts(depth=np.linspace(0.5, 2, 40))
    assert "library sizes" in said(counts, "poisson", offset=counts.sum(axis=1))


def test_zero_padding_is_named_and_can_be_made_missing():
    other, counts = gd.Source(logged_table(prefix="p"), "gaussian"), raw_counts()
    padded = counts.copy()
    padded.iloc[30:] = 0

    def fitted(table, **options):
        return quick_fit({"p": other, "x": gd.Source(table, "poisson", offset="library_size", **options)})

    assert "10 samples whose values are all zero, far from the others: 's30'" in about_input(fitted(padded))
    assert about_input(fitted(padded, zero_samples="observed")) == ""
    model, expected = fitted(padded, zero_samples="missing"), fitted(counts[:30])
    assert model.log_likelihood == pytest.approx(expected.log_likelihood)
    np.testing.assert_allclose(model.impute("x"), expected.impute("x"), rtol=1e-5)
    assert model.transform({"p": other, "x": padded})["x"]["observed"].sum() == 30


def test_samples_that_are_empty_by_chance_are_not_padding():
    rng = np.random.default_rng(0)
    counts = frame(rng.poisson(np.exp(rng.normal(-2, 1.5, (200, 1))), (200, 25)))
    assert (counts.sum(axis=1) == 0).sum() > 10
    assert "all zero" not in said(counts, "poisson", offset="library_size")


def test_the_guards_make_no_pass(monkeypatch):
    passes, tasks = [], TiledData._tasks
    monkeypatch.setattr(TiledData, "_tasks", lambda *a: passes.append(a[3].function.__name__) or tasks(*a))
    table = raw_counts()
    table.iloc[30:] = 0
    assert "all zero" in said(table, "gaussian")
    guarded = passes.copy()
    passes.clear()
    monkeypatch.setattr(fitting, "add_input_checks", lambda *_: None)
    assert said(table, "gaussian") == ""
    assert guarded == passes and passes.count("survey") == 1


@pytest.mark.parametrize("scenario", range(1, 6))
def test_the_simulations_raise_no_alarm(scenario):
    sources = gd.simulate(scenario, samples=80, features=50).sources
    assert about_input(quick_fit(sources, joint_rank=2, individual_ranks=2)) == ""


@pytest.mark.parametrize(
    ("values", "family"),
    [
        (logged_table(), "gaussian"),
        (raw_counts(), "negative_binomial,offset=library_size"),
        (raw_counts() // 150, "poisson,offset=library_size"),
        (raw_counts() % 2, "bernoulli"),
        (raw_counts() % 3, "binomial,trials=2"),
    ],
)
def test_a_missing_family_is_suggested(values, family):
    with pytest.raises(gd.InputError, match=f"suggests family={family}$"):
        gd.fit({"x": values})


def test_the_summary_says_what_was_read():
    covariates = pd.DataFrame({"age": np.arange(40.0), "site": ["a", "b"] * 20}, logged_table().index)
    sources = {
        "x": gd.Source(logged_table()[:30], "gaussian", keep_features=["g1", "g2", "g3", "g4"]),
        "y": gd.Source(logged_table(1, prefix="p")[5:], "gaussian"),
    }
    model = quick_fit(sources, covariates=covariates)
    assert model.summary()["overlap"] == {"x + y": 25, "y": 10, "x": 5}
    for line in ("25 in x + y", "Left out of x: 21 features", "age: a number", "for 'b' against 'a'"):
        assert line in str(model)
