"""What the report holds, read without a browser."""

import io
import json
import re
import warnings
from base64 import b64decode

import numpy as np
import pandas as pd
import pytest

import gipca_dask as gd
from gipca_dask._cli.main import main
from gipca_dask._report.associations import strongest_columns


def report(model, folder, metadata=None):
    gd.write_report(model, folder / "report.html", metadata)
    return (folder / "report.html").read_text(encoding="utf-8")


def card(page, identifier):
    return re.sub("<[^>]*>", "", re.search(f'id="{identifier}".*?</(article|div)>', page, re.S)[0])


def data_of(page):
    return json.loads(re.search('type="application/json">(.*?)</script>', page, re.S)[1])


def unpacked(text):
    return np.frombuffer(b64decode(text), "<f4")


def test_the_findings_give_the_models_figures(model, metadata, tmp_path):
    page = report(model, tmp_path, metadata)
    shares = model.explained.sel(source="poisson").values
    assert re.search(f"{shares[:2].sum():.0%}( of the variation)? in poisson", card(page, "shared"))
    assert f"poisson has 1 component, which explains {shares[2]:.0%}" in card(page, "own")
    assert "binomial has no component of its own" in card(page, "own")
    assert f"binomial (12 samples imputed): about {model.trust['binomial']:.0%}" in card(page, "trust")
    follows = card(page, "follows")
    assert "joint 1 follows side" in follows and "joint 2 follows dose (100%)" in follows
    assert not re.search("coin|barcode|constant", follows)
    np.testing.assert_allclose(
        unpacked(data_of(page)["components"][1]["scores"]), model.joint_scores[:, 1], 1e-6
    )


def test_doubts_are_stated(made_up_model, tmp_path):
    model = made_up_model(range(30), range(5))
    model.trust, model.converged, model.warnings = {"a": 0.01, "b": np.nan}, False, ["b is overdispersed"]
    page = report(model, tmp_path)
    assert re.search("do not use a .*unknown b .*cannot be estimated", card(page, "trust"))
    assert re.search("2 warnings.*not converged.*b is overdispersed", card(page, "warnings"))
    assert not data_of(page)["samples"]["isSeries"]  # numbered samples are not thereby ordered


def test_samples_numbered_by_donor_are_no_series(made_up_model, tmp_path):
    model = made_up_model(range(1, 101), range(5))
    model.joint_scores.values[:, 0] = np.arange(100) // 10
    assert not data_of(report(model, tmp_path))["samples"]["isSeries"]


def download(page, name):
    text = b64decode(re.search(f'base64,([^"]*)" download="{name}.csv"', page)[1])
    return pd.read_csv(io.BytesIO(text))


def test_a_default_fit_shows_who_shares_what_and_the_evidence(default_model, tmp_path):
    page = report(default_model, tmp_path)
    assert "All 3 sources share joint 1, 2" in card(page, "shared")
    assert "Shared by gaussian, poisson, binomial: joint 1, 2." in repr(default_model)
    first, second = default_model.rank_path["criterion"][:2]
    assert f"joint2{first:.3g}, {second:.3g}" in card(page, "ranks")
    assert "lower criterion" not in page


def test_the_downloads_are_the_models_tables_and_stay_text(model, metadata, tmp_path):
    weights = model.weights("poisson").to_pandas()["joint_1"]
    sets, metadata = {"=1+1": weights.nlargest(10).index}, metadata.rename(columns={"side": "@side"})
    gd.write_report(model, tmp_path / "report.html", metadata, gene_sets=sets)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    np.testing.assert_allclose(download(page, "scores").iloc[:, 1:], model.score_table(), 1e-5)
    tests = download(page, "associations")
    np.testing.assert_allclose(tests["fdr"], model.associations(metadata)["fdr"], 1e-5)
    assert "'@side" in set(tests["column"]) and set(download(page, "enrichment")["gene_set"]) == {"'=1+1"}
    top = download(page, "weights").query("source == 'poisson' and component == 'joint_1'")
    assert list(top["feature"]) == list(weights.abs().nlargest(25).index)
    assert "joint 1: =1+1 (up)" in card(page, "enriched")


def test_many_columns_of_noise_give_no_finding_and_hide_no_true_one(model):
    rng = np.random.default_rng(0)
    scores, table = rng.normal(size=(25, 5)), pd.DataFrame(rng.normal(size=(25, 200)))
    table["true"] = scores[:, 3]
    found = strongest_columns(model, scores, list(model.score_table()), table, 10, samples=np.arange(25))
    assert np.argwhere(found.followed).tolist() == [[3, found.names.index("true")]]


@pytest.mark.slow
def test_a_huge_model_is_thinned_and_keeps_its_extremes(made_up_model, tmp_path):
    model = made_up_model([f"cell{i}" for i in range(1_000_000)], [f"site{i}" for i in range(500_000)])
    data = data_of(report(model, tmp_path))
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    assert data["samples"]["total"] == 1_000_000 and len(data["samples"]["labels"]) >= 20_000
    assert f"cell{model.joint_scores.values[:, 1].argmax()}" in data["samples"]["labels"]
    largest = np.argsort(-np.abs(model["b"]["individual_loadings"].values[:, 0]))[:100]
    assert {f"site{i}" for i in largest} <= set(data["sources"][1]["labels"])


@pytest.mark.slow
def test_the_size_holds_against_long_labels_and_many_of_everything(made_up_model, tmp_path):
    def labels(count):
        return ['<"' * 200 + str(number) for number in range(count)]

    model = made_up_model(labels(2000), labels(300), labels(60), joint_rank=130, individual_rank=4)
    model.warnings = ['"' * 100_000] * 200
    groups = np.array(labels(100), dtype=object)[np.random.default_rng(0).integers(0, 100, (2000, 50))]
    page = report(model, tmp_path, pd.DataFrame(groups, index=labels(2000), columns=labels(50)))
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    for admission in ("first 40 sources", "120 strongest components", "40 strongest of 50 columns"):
        assert admission in page
    assert len(data_of(page)["samples"]["labels"]) >= 500


def test_a_report_is_replaced_only_when_asked(model, empty_model, tmp_path):
    first = report(model, tmp_path)
    with pytest.raises(gd.InputError, match="exists"):
        gd.write_report(empty_model, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == first
    gd.write_report(empty_model, tmp_path / "report.html", overwrite=True)
    shared = card((tmp_path / "report.html").read_text(encoding="utf-8"), "shared")
    assert "no joint component" in shared and "higher joint rank" in shared


def test_the_command_reports_a_saved_model(searched_model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    searched_model.save("model.zarr")
    (searched_model.joint_scores.to_pandas()[1] > 0).rename("side").to_csv("labels.csv")
    pd.DataFrame({"side": ["a"]}, index=["stranger"]).to_csv("others.csv")
    command = ["report", "model.zarr", "--out", "report.html", "--metadata"]

    assert main([*command, "others.csv"]) == 2
    assert "stranger" in capsys.readouterr().err
    assert (
        main(["report", "model.zarr", "--out", "labels.csv", "--metadata", "labels.csv", "--overwrite"]) == 2
    )
    assert not (tmp_path / "report.html").exists()
    assert main([*command, "labels.csv"]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "joint 1 follows side" in card(page, "follows")
    assert f"tried {len(searched_model.rank_path)} candidates" in page


@pytest.fixture(scope="module")
def lopsided():
    """One strong and ten faint components in `a` and `b`. `noise` has no part in them."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(400, 11)) * [6, *np.linspace(0.5, 0.3, 10)]
    tables = {name: rng.normal(scores @ rng.normal(size=(11, 60))) for name in "ab"}
    tables["noise"] = rng.normal(size=(400, 20))
    with warnings.catch_warnings(action="ignore", category=gd.GipcaWarning):
        return gd.fit(
            {name: gd.Source(pd.DataFrame(x).add_prefix(name), "gaussian") for name, x in tables.items()},
            11,
            0,
        )


def test_findings_rank_by_importance_and_name_every_linked_column_once(lopsided, tmp_path):
    scores = lopsided.score_table()
    table = pd.DataFrame({f"faint_{k}_": scores[f"joint_{k}"] for k in range(2, 12)})
    table["main"] = scores["joint_1"] + np.random.default_rng(0).normal(0, scores["joint_1"].std(), 400)
    page = report(lopsided, tmp_path, table)
    follows = card(page, "follows")
    assert [follows.count(name) for name in table] == [1] * 11
    assert follows.index("joint 1 follows main") < follows.index("faint")
    shown, folded = re.search('id="components"(.*?)<details>(.*?)</details>', page, re.S).groups()
    assert "joint 1<" in shown and "joint 11<" in folded and "joint 11<" not in shown
    assert f">{abs(lopsided.weights('a')[:, 0]).to_series().idxmax()}<" in shown


def test_a_source_is_not_said_to_share_what_it_takes_no_part_in(lopsided, tmp_path):
    nodes = dict(lopsided._nodes)
    nodes["/sources/noise"] = nodes["/sources/noise"].assign(sharing=("component", [False] * 11))
    model = gd.Model(nodes, {})
    page = report(model, tmp_path)
    shared = card(page, "shared")
    assert shared.count("noise") == 1 and "No joint component is shared by noise" in shared
    assert "noise" not in {*download(page, "explained")["source"], *download(page, "weights")["source"]}
    assert model.plot.explained_heatmap().axes[0].images[0].get_array().mask[:, 2].all()


@pytest.mark.parametrize(
    ("name", "is_batch"),
    [("seq_batch", True), ("PlateID", True), ("donor", True), ("platelets", False), ("donor_age", False)],
)
def test_a_batch_is_pointed_out_even_if_it_is_numbered(lopsided, tmp_path, name, is_batch):
    codes = np.array([4, 9, 1, 7, 2, 8, 3, 6])[pd.qcut(lopsided.score_table()["joint_1"], 8, labels=False)]
    page = report(lopsided, tmp_path, pd.DataFrame({name: codes}))
    assert ("batch=" in page and f"{name} accounts for part of joint 1" in card(page, "batches")) == is_batch


def test_unstable_components_are_marked(model, tmp_path):
    stability = pd.Series([0.95, 0.4, 0.9, 0.9, 0.9], model.score_table().columns, name="stability")
    stability.to_csv(tmp_path / "stability.csv")
    for given in (stability.to_xarray(), tmp_path / "stability.csv"):
        gd.write_report(model, tmp_path / "report.html", overwrite=True, stability=given)
        text = re.sub("<[^>]*>", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
        assert set(re.findall(r"((?:joint|individual) \d) unstable", text)) == {"joint 2"}
    with pytest.raises(gd.InputError, match="stability.*each component"):
        gd.write_report(model, tmp_path / "other.html", stability=stability[:2])


def test_survival_and_a_selection_from_the_command_line(model, metadata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.zarr")
    noise = np.random.default_rng(0).exponential(size=120)
    pd.DataFrame({"days": metadata["dose"] * noise, "died": 1}).to_csv("labels.csv")
    flags = "--metadata labels.csv --survival days died --select joint_2 --associations tests.csv"
    assert main(["export", "model.zarr", "--report", "report.html", *flags.split()]) == 0
    assert pd.read_csv("tests.csv")[["component", "kind"]].values.tolist() == [["joint_2", "survival"]]
    follows = card((tmp_path / "report.html").read_text(encoding="utf-8"), "follows")
    assert (
        f"joint 2 follows survival, by days (hazard ratio {pd.read_csv('tests.csv')['hazard_ratio'][0]:.2f}"
        in follows
    )


@pytest.mark.parametrize(
    ("names", "ranks", "shrinkage", "expected"),
    [
        ("a", (2, 0), True, True),
        ("a", (), True, False),
        ("ab", (1, 1), False, True),
        ("ab", (), True, False),
    ],
)
def test_shares_that_include_chance_are_said_to(names, ranks, shrinkage, expected, tmp_path):
    rng = np.random.default_rng(0)
    noise = {name: gd.Source(rng.normal(size=(40, 12)), "gaussian") for name in names}
    with warnings.catch_warnings(action="ignore", category=gd.GipcaWarning):
        fitted = gd.fit(noise, *ranks, shrinkage=shrinkage, tol=1e-3)
    assert (float(fitted.explained.sum()) > 0.05) == expected == fitted.summary()["explained_includes_chance"]
    assert ("fit by chance" in str(fitted)) == ("fit by chance" in report(fitted, tmp_path)) == expected


def test_a_link_has_its_direction(model, tmp_path):
    scores = model.score_table()["joint_1"]
    table = pd.DataFrame({"kind": np.where(scores > 0, "alpha", "beta"), "dose": -scores})
    kind, dose = sorted(card(report(model, tmp_path, table), "follows").split("joint 1 follows ")[1:])[::-1]
    assert "highest in alpha" in kind and "higher at low values" in dose
