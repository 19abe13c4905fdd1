"""The embedding, survival curves, metadata bars, many groups, and what the figures put first."""

import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from statsmodels.duration.survfunc import SurvfuncRight

import gipca_dask as gd
from gipca_dask._cli.main import main
from gipca_dask._cli.plot import FIGURES

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def column(model, values):
    samples = model.score_table().index
    return pd.Series(values).iloc[np.arange(len(samples)) % len(values)].set_axis(samples).rename("group")


def texts(labels):
    return [label.get_text() for label in labels]


def test_the_embedding_is_drawn_on_its_axes_without_umap(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "umap", None)
    points = model.plot.embedding("joint_2").axes[0].collections[-1]
    drawn = np.column_stack([points.get_offsets(), points.get_array()])
    expected = np.column_stack([model.embedding[:, :2], model.joint_scores[:, 1]])
    np.testing.assert_allclose(drawn[drawn[:, 0].argsort()], expected[expected[:, 0].argsort()])
    with pytest.raises(gd.InputError, match=r"\[umap\]"):
        model.plot.embedding(method="umap")


@pytest.mark.slow
@pytest.mark.skipif(find_spec("umap") is None, reason="needs umap-learn")
def test_a_umap_keeps_clusters_apart():
    rng, kinds = np.random.default_rng(0), np.arange(120) % 6
    table = pd.DataFrame(rng.normal(3 * rng.normal(size=(6, 30))[kinds]))
    axes = gd.fit({"a": gd.Source(table, "gaussian")}, 5, 0).plot.embedding(pd.Series(kinds)).axes[0]
    points, colours = axes.collections[-1].get_offsets().data, axes.collections[-1].get_facecolors()
    nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)[:, 1]
    assert axes.get_xlabel() == "UMAP 1" and (colours[nearest] == colours).all()


def test_survival_curves_are_kaplan_meier(model):
    rng, scores = np.random.default_rng(0), model.score_table()["joint_2"]
    times = np.ceil(9 * rng.exponential(np.exp(scores / scores.std())))
    patients = pd.DataFrame({"time": times, "event": rng.random(120) < 0.7}, scores.index)
    axes = model.plot.survival(metadata=patients, survival=("time", "event")).axes[0]
    assert axes.get_title("left") == "Survival by joint 2"
    for line, (_, half) in zip(axes.lines, patients.groupby(scores > scores.median()), strict=True):
        curve = SurvfuncRight(half["time"], half["event"])
        np.testing.assert_allclose(np.interp(curve.surv_times, *line.get_data()), curve.surv_prob, atol=1e-12)


@pytest.mark.parametrize(
    "levels",
    [
        [0, 5, 10, 100],
        [-10, -2, 0, 1, 3, 7, 14, 120],
        ["day 2", "day 14", "day 100"],
        [f"type {number}" for number in range(30)],
        pd.Categorical(["low", "middle", "high"], ["low", "middle", "high"]),
    ],
)
def test_groups_keep_their_natural_order(model, levels):
    labels = texts(model.plot.scores_by(column(model, levels[::-1]), 1).axes[0].get_xticklabels())
    assert [label.rpartition(" ")[0] for label in labels] == [*map(str, levels)]


def test_forty_groups_have_forty_colours_and_numbers(model):
    axes = model.plot.scores(color=column(model, [f"type {number}" for number in range(1, 41)])).axes[0]
    assert len({to_hex(colour) for colour in axes.collections[-1].get_facecolors()}) == 40
    assert texts(axes.get_legend().texts) == [f"{number}  type {number}" for number in range(1, 41)]
    assert texts(axes.texts) == [*map(str, range(1, 41))]


def test_a_bar_follows_the_samples_of_the_heat_map(model, metadata):
    axes = model.plot.feature_heatmap("poisson", 1, top=3, color="side", metadata=metadata).axes[0]
    legend = axes.get_legend()
    key = {
        mark.get_color().lower(): text
        for mark, text in zip(legend.legend_handles, texts(legend.texts), strict=True)
    }
    order = model.score_table()["joint_1"][model["poisson"]["observed"].values].sort_values().index
    assert [key[to_hex(colour)] for colour in axes.images[1].get_array()[0]] == list(metadata["side"][order])


def test_every_linked_column_is_shown_with_its_component(model):
    scores = model.score_table()
    table = pd.DataFrame({f"copy {k}": scores["joint_1"] for k in range(3)})
    table["weak"] = scores["poisson_individual_1"] + np.random.default_rng(0).normal(
        0, scores.std().max(), 120
    )
    axes = model.plot.associations(table, top=1).axes[0]
    assert texts(axes.get_yticklabels()) == ["joint 1", "poisson individual 1"]
    assert texts(axes.get_xticklabels()) == list(table)


def test_a_selection_is_drawn_under_its_names(model):
    some = model.select(["joint_2", "gaussian_individual_2"])
    ours, whole = some.plot.scores().axes[0], model.plot.scores(2, "gaussian_individual_2").axes[0]
    assert (ours.get_xlabel(), ours.get_ylabel()) == (whole.get_xlabel(), whole.get_ylabel())
    np.testing.assert_array_equal(ours.collections[0].get_offsets(), whole.collections[0].get_offsets())


def test_the_command_offers_every_figure(model):
    assert {name.replace("-", "_") for name in FIGURES} == {
        name for name in dir(model.plot) if name[0] != "_"
    }


@pytest.fixture
def saved(simulation, metadata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation.complete("gaussian").to_pandas().to_csv("a.csv")
    gd.fit({"a": gd.Source("a.csv", "gaussian")}, 2, 0).save("model.zarr")
    metadata.assign(event=1).to_csv("labels.csv")
    (tmp_path / "sets.gmt").write_text("\t".join(["first", "", *(f"f{n:02}" for n in range(1, 9))]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "request_",
    [
        "explained_heatmap --select-top 1",
        "embedding --method axes --color side --metadata labels.csv",
        "scores --x joint_2 --y 1",
        "scores-by --group side --component joint_2 --metadata labels.csv",
        "scores-along --along dose --component 1 --component joint_2 --metadata labels.csv",
        "survival --survival dose event --groups 3 --metadata labels.csv",
        "loadings --source a --top 5 --select joint_2",
        "feature-heatmap --source a --color side --color dose --metadata labels.csv",
        "enrichment --gene-sets sets.gmt --source a",
        "imputed --source a",
    ],
)
def test_the_command_writes_a_figure(saved, request_, tmp_path):
    assert main(["plot", "model.zarr", "--out", "figure.svg", *request_.split()]) == 0
    assert "</svg>" in (tmp_path / "figure.svg").read_text()


def test_the_command_names_what_is_wrong(saved, tmp_path, capsys):
    for request, cause in [
        ("loadings --out a.png", "needs --source"),
        ("enrichment --out a.png", "needs --gene-sets"),
        ("presence --out a.png --top 3", "takes no --top"),
        ("scores --out a.png --color side", "--metadata"),
        ("scores --out a.png --color side --color dose", "--color once"),
        ("scores --out labels.csv --overwrite", "must end in"),
    ]:
        assert main(["plot", "model.zarr", *request.split()]) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "a.png").exists()
    command = ["plot", "model.zarr", "presence", "--out", "a.png"]
    assert [main(command), main(command), main([*command, "--overwrite"])] == [0, 2, 0]


def test_positions_in_a_plane_give_no_trend_along_the_samples_order():
    rng = np.random.default_rng(0)
    table, places = pd.DataFrame(rng.normal(size=(30, 8))), pd.DataFrame(rng.random((30, 2)), columns=[*"xy"])
    fitted = gd.fit({"a": gd.Source(table, "gaussian")}, 1, 0, along=places)
    assert not fitted.plot.scores_along(components=np.int64(1)).axes[0].lines
    assert fitted.plot.scores_along(places["x"]).axes[0].lines
