"""What a model that was fitted with `batch=` predicts, says and does with new samples."""

import anndata
import numpy as np
import pandas as pd
import pytest
from batch_studies import batch_study

import gipca_dask as gd
from gipca_dask._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.fixture(scope="module")
def made():
    return batch_study()


@pytest.fixture(scope="module")
def model(made):
    return gd.fit(made.sources(), batch=made.batch)


def test_the_formula_rebuilds_the_fitted_means(made, model):
    for name in model:
        part = model[name]
        theta = part["mean"] + model.joint_scores @ part["joint_loadings"] + part.get("offset", 0)
        theta += part["individual_scores"].dot(part["individual_loadings"])
        assert np.allclose(theta.T, model.predict(name, scale="link", corrected=True))
        effects = part["batch_effects"].to_pandas().loc[model.batches[name]].to_numpy()
        assert np.allclose(theta.T + effects, model.predict(name, scale="link"))
    residuals = made.tables["gaussian"] - model.predict("gaussian").values
    assert residuals.groupby(made.batch).mean().abs().max().max() < 0.05


def test_corrected_values_have_the_kinds_and_not_the_batches(made, model):
    for values, noise in (
        (model.predict("gaussian", corrected=True), 0.25),
        (model.impute("gaussian", corrected=True), 0.55),
    ):
        errors = values.to_pandas() - made.clean["gaussian"]
        assert (errors - errors.mean()).stack().std() < noise
    counts, means = (call("poisson", corrected=True).values for call in (model.impute, model.predict))
    assert np.allclose(counts / means, made.tables["poisson"] / model.predict("poisson").values)


def test_imputation_has_a_known_effect_and_allows_for_an_unknown_one(made):
    table = made.tables["gaussian"]
    known, unknown = (made.batch == "b") & (np.arange(300) % 3 == 0), made.batch == "c"
    model = gd.fit(made.sources(gaussian=table[~known & ~unknown]), batch=made.batch)

    def of(values):
        return values.sel(sample=table.index.to_numpy()).values

    errors, ends = of(model.impute("gaussian")) - table.values, model.interval("gaussian")
    covered = (of(ends["lower"]) < table.values) & (table.values < of(ends["upper"]))
    draws, trust = of(model.draw("gaussian", 30)), of(model.sample_trust("gaussian"))
    assert errors[known].std() < 0.6 and errors[unknown].std() > 0.8
    for rows in (known, unknown):
        assert covered[rows].mean() == pytest.approx(0.9, abs=0.06)
        assert draws[:, rows].std(axis=0).mean() == pytest.approx(errors[rows].std(), rel=0.25)
    assert np.abs((draws.mean(axis=0) - table.values)[known].mean(axis=0)).mean() < 0.15
    assert trust[unknown].mean() < 0.75 * trust[known].mean()
    assert model.trust["gaussian"] == pytest.approx(trust[known | unknown].mean())
    assert np.allclose(*(of(model.predict("gaussian", corrected=flag))[unknown] for flag in (True, False)))
    assert model.explained_by_batch.sel(batch="c", source="gaussian").isnull().all()


def test_a_batch_that_lacks_features_gets_them_at_its_own_depth():
    made = batch_study(["poisson"], effect=0.2)
    shown = made.tables["poisson"].copy()
    shown.loc[made.batch == "b", shown.columns[:40]] = np.nan
    model = gd.fit(made.sources(poisson=shown), batch=made.batch)
    imputed, true = (x[shown.isna()] for x in (model.impute("poisson").values, made.tables["poisson"].values))
    assert imputed.mean() == pytest.approx(true.mean(), rel=0.15)
    assert np.corrcoef(imputed, true)[0, 1] > 0.6 and made.carried(model) > 0.95


def test_explained_by_batch_adds_up_to_each_batchs_own_r_squared(made, model):
    table, weights = made.tables["gaussian"], 1 / model["gaussian"]["dispersion"].values
    squares = [
        ((table - means) ** 2 @ weights).groupby(made.batch).sum()
        for means in (model.predict("gaussian").values, table.groupby(made.batch).transform("mean"))
    ]
    for each in (model, model.rotate()):
        found = each.explained_by_batch.sel(source="gaussian").sum("component").to_pandas()
        assert np.allclose(found, 1 - squares[0] / squares[1])
    assert model.select("joint_2").explained_by_batch.equals(
        model.explained_by_batch.sel(component=["joint_2"])
    )
    found = model.summary()["batches"]["gaussian"]
    assert 0.2 < found["explained"] < 0.5 and 0.75 < found["mixing"] <= 1
    assert "Batches of gaussian: 3" in repr(model)


def test_fitted_samples_get_their_scores_again_from_a_saved_model(made, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    some = (made.batch != "a") & (np.arange(300) % 7 == 0)
    again = gd.load(tmp_path / "model.zarr").transform(made.sources(some), batch=made.batch)
    ids = again.embedding["sample"]
    assert np.allclose(again.embedding, model.embedding.sel(sample=ids), atol=1e-3)
    assert np.allclose(again.predict("gaussian"), model.predict("gaussian").sel(sample=ids), atol=1e-3)


@pytest.mark.parametrize("names", [("gaussian", "poisson"), ("poisson",)])
def test_a_new_batch_joins_the_fitted_samples(made, names, tmp_path):
    model = gd.fit(made.sources(made.batch != "c"), batch=made.batch)
    sources = {name: made.sources(made.batch == "c")[name] for name in names}
    model.transform(sources, batch=made.batch).save(tmp_path / "new.zarr")
    new = gd.load(tmp_path / "new.zarr")
    assert made.carried(model, new) > 0.97 and not new.warnings
    counts = made.tables["poisson"][made.batch == "c"]
    assert np.allclose(new.predict("poisson").mean("sample"), counts.mean(), rtol=0.1, atol=0.05)
    assert np.allclose(new.transform(sources, batch=made.batch).embedding, new.embedding)
    few = model.transform(made.sources(made.batch.index.to_series().isin(["s250", "s251"])), batch=made.batch)
    assert any("too few" in message and "'c'" in message for message in few.warnings)


def test_a_sources_own_batches_come_from_its_own_obs(made):
    runs = {"gaussian": made.batch, "poisson": made.batch.replace("c", "b")}
    sources = {
        name: gd.Source(anndata.AnnData(table, runs[name].to_frame("run")), name, batch="run")
        for name, table in made.tables.items()
    }
    sources["plain"] = gd.Source(made.clean["gaussian"] + made.tables["gaussian"].values[::-1], "gaussian")
    model = gd.fit(sources, 2, 1)
    assert model.batches.nunique().to_dict() == {"gaussian": 3, "poisson": 2}
    assert np.allclose(model.predict("plain", corrected=True), model.predict("plain"))


def test_refits_keep_the_batches(model):
    assert model.stability(2).sel(component="joint_1") > 0.8


def test_what_cannot_be_done_is_refused(made, model):
    sources, plain = made.sources(), gd.fit(made.sources(), 1, 1)
    for call, words in [
        (lambda: gd.fit(sources, batch=made.batch, shrinkage=False), "shrinkage"),
        (lambda: gd.select_ranks(sources, batch=made.batch), "auto"),
        (lambda: gd.fit(sources, batch=made.batch.iloc[1:]), "missing for 1 .*s0"),
        (lambda: gd.fit(sources, batch=made.batch.index.to_series()), "an id"),
        (lambda: model.transform(sources), "need batch="),
        (lambda: plain.transform(sources, batch=made.batch), "without batch="),
        (lambda: plain.predict("gaussian", corrected=True), "without batch="),
        (lambda: plain.explained_by_batch, "without batch="),
    ]:
        with pytest.raises(gd.InputError, match=words):
            call()


def test_the_command_line_and_job_files(made, tmp_path):
    table, out = made.tables["gaussian"], str(tmp_path / "model.zarr")
    table.to_csv(tmp_path / "values.csv")
    made.batch.to_frame("lab").to_csv(tmp_path / "labs.csv")
    job = '[sources.x]\npath = "values.csv"\nfamily = "gaussian"\nbatch = "labs.csv"\n'
    (tmp_path / "job.toml").write_text(job)
    assert not main(["fit", str(tmp_path / "job.toml"), "--out", out])
    assert not main(["impute", out, "--source", "x", "--corrected", "--out", str(tmp_path / "x.csv")])
    flags = ["--source", f"x={tmp_path}/values.csv", "--batch", str(tmp_path / "labs.csv")]
    assert not main(["transform", out, *flags, "--embedding", str(tmp_path / "new.csv")])
    expected = gd.fit({"x": gd.Source(table, "gaussian")}, batch=made.batch)
    for name, values in (("x", expected.impute("x", corrected=True)), ("new", expected.embedding)):
        assert np.allclose(pd.read_csv(tmp_path / f"{name}.csv", index_col=0), values, atol=1e-4)


def test_the_report_accounts_for_given_batches_and_does_not_suspect_them(made, model, tmp_path):
    names = made.batch.map("<b>{}".format)
    given = gd.fit(made.sources(), batch=names)
    for fitted, is_given in ((given, True), (gd.fit(made.sources()), False)):
        gd.write_report(fitted, tmp_path / "page.html", names.to_frame("batch"), overwrite=True)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        assert ("What became of the batches" in page) == is_given and "<b>a" not in page
        assert ("follow what looks like a batch" in page) != is_given


def test_batches_with_no_feature_in_common_are_named(made, model):
    table = made.tables["gaussian"].copy()
    table.iloc[:100, :20] = table.iloc[100:, 20:] = np.nan
    apart = gd.fit(made.sources(gaussian=table, poisson=None), batch=made.batch)
    assert any("no feature in common with the others: 'a'" in text for text in apart.warnings)
    assert not model.warnings


def test_features_that_a_batch_lacks_are_marked(made, model, tmp_path):
    table = made.tables["gaussian"].copy()
    table.iloc[:100, :3] = np.nan
    panels = gd.fit(made.sources(gaussian=table, poisson=None), batch=made.batch)
    for fitted, expected in ((panels, {"f0 †", "f1 †", "f2 †"}), (model, set())):
        axes = fitted.plot.loadings("gaussian", top=table.shape[1]).axes[0]
        assert {label.get_text() for label in axes.get_yticklabels() if "†" in label.get_text()} == expected
        assert ("only some batches" in axes.get_xlabel()) == bool(expected)
        gd.write_report(fitted, tmp_path / "page.html", overwrite=True)
        assert ("only some batches" in (tmp_path / "page.html").read_text(encoding="utf-8")) == bool(expected)


def test_unknown_batch_effects_are_named_as_a_cause_of_low_trust():
    study = batch_study(size=40)
    table = study.tables["gaussian"] + 30 * np.random.default_rng(0).normal(size=(3, 40)).repeat(40, axis=0)
    table.iloc[:40, 5:] = np.nan
    fitted = gd.fit(study.sources(gaussian=table.iloc[10:]), batch=study.batch)
    assert any("a batch's effect is unknown" in text for text in fitted.warnings)
