import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import gipca_dask as gd
from gipca_dask._model.components import excursions
from gipca_dask._plots.plots import Plots


def words_in(figure):
    """The figure's text as it is drawn."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue()


def every_plot(model, metadata):
    plot, name = model.plot, model.sources[0]
    return [
        plot.presence(),
        plot.explained(),
        plot.scores(),
        plot.embedding("side", metadata=metadata, method="axes"),
        plot.survival(metadata=metadata.assign(event=1), survival=("dose", "event")),
        plot.scores_along(),
        plot.loadings(name),
        plot.loadings(name, top=None),
        plot.imputed(name),
        plot.convergence(),
        plot.rank_search(),
        plot.explained_heatmap(),
        plot.scores_by("side", metadata=metadata),
        plot.feature_heatmap(name, color=["side", "dose"], metadata=metadata),
        plot.feature_scatter(name, top=2, color="side", metadata=metadata),
        plot.associations(metadata),
        plot.enrichment(model.enrichment({"first": model[name]["feature"].values[:8]})),
    ]


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore:Some columns of the")
@pytest.mark.parametrize("which", ["model", "empty_model"])
@pytest.mark.slow
def test_every_plot_draws_and_changes_no_setting(request, which, metadata):
    model, settings = request.getfixturevalue(which), matplotlib.rcParams.copy()
    for figure in every_plot(model, metadata):
        assert isinstance(figure, Figure)
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert figure.canvas.manager is None  # pyplot does not hold it
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_a_plot_with_nothing_to_draw_says_why(empty_model):
    assert "Every rank is 0" in words_in(empty_model.plot.scores())
    assert "no search" in words_in(empty_model.plot.rank_search())


def test_presence_shows_each_sources_share_of_samples(model):
    axes = model.plot.presence().axes[0]
    assert [image.get_array().mean() for image in axes.images] == pytest.approx([0.9] * 3, abs=0.002)
    assert axes.get_title("left") == "84 of 120 samples have every source"


def test_explained_has_a_segment_for_each_component(model):
    shares = model.explained.values
    widths = [bar.get_width() for bar in model.plot.explained().axes[0].patches]
    assert widths == pytest.approx([*shares[0], *shares[1, :3], *shares[2, :2]])


def test_colours_follow_the_labels_of_shuffled_metadata(model, metadata):
    figure = model.plot.scores(1, "gaussian individual 2", color="side", metadata=metadata.iloc[10:])
    unknown, known = figure.axes[0].collections
    assert len(unknown.get_offsets()) + len(known.get_offsets()) == 108
    legend = figure.axes[0].get_legend()
    key = {
        text.get_text(): mark.get_color()
        for text, mark in zip(legend.texts, legend.legend_handles, strict=True)
    }
    assert list(key) == ["left", "right", "unknown"]
    expected = [key["right" if x > 0 else "left"].lower() for x, _ in known.get_offsets()]
    assert [to_hex(colour) for colour in known.get_facecolors()] == expected


def test_a_numeric_column_is_a_scale_and_an_axis(model, metadata):
    points = model.plot.scores(color=metadata["dose"]).axes[0].collections[-1]
    assert np.corrcoef(np.log(points.get_array()), points.get_offsets()[:, 1])[0, 1] > 0.999
    x, y = model.plot.scores_along("dose", 2, metadata=metadata).axes[0].lines[0].get_data()
    assert (np.diff(x) > 0).all() and (np.diff(y) > 0).all()


def test_excursions_are_spikes_and_neither_trend_nor_noise():
    years = np.arange(1900.0, 2020)
    trend = (years - 1900) ** 2 / 1000 + np.random.default_rng(0).normal(0, 0.05, len(years))
    assert excursions(years, trend) == []
    trend[[18, 19, 70]] += [4, 2, -3]
    assert excursions(years[::-1], trend[::-1]) == [119 - 18, 119 - 70]


def test_features_are_ranked_by_weight_whatever_their_units(simulation):
    table = simulation.complete("gaussian").to_pandas()
    rescaled = table * np.geomspace(1, 1000, table.shape[1])
    ranked = []
    for data in (table, rescaled):
        model = gd.fit({"a": gd.Source(data, "gaussian")}, joint_rank=2, individual_ranks=0)
        ranked.append(
            [label.get_text() for label in model.plot.loadings("a", top=5).axes[0].get_yticklabels()]
        )
    assert ranked[0] == ranked[1]
    assert ranked[0] == list(abs(model.weights("a")[:, 0]).to_series().nlargest(5).index)


def test_imputed_fills_the_gaps_and_meets_the_truth(model, simulation):
    truth = simulation.complete("binomial") / 100
    before, after, scatter, _ = model.plot.imputed("binomial", held_out=truth[::-1, ::-1]).axes
    assert before.images[0].get_array().mask.all(axis=1).sum() == 12
    assert not np.ma.is_masked(after.images[0].get_array())
    points = scatter.collections[0].get_offsets()
    assert len(points) == 12 * 50
    assert np.corrcoef(points.T)[0, 1] > 0.7


def test_imputed_rates_are_drawn_on_the_scale_of_the_counts(simulation):
    sources = {**simulation.sources, "poisson": simulation.sources["poisson"].replace(offset="library_size")}
    before, after, _ = gd.fit(sources, joint_rank=2, individual_ranks=3).plot.imputed("poisson").axes
    imputed = after.images[0].get_array()[before.images[0].get_array().mask]
    assert abs(imputed.mean()) < 0.5


def test_the_rank_search_shows_every_candidate(searched_model):
    path = searched_model.rank_path
    assert path["accepted"].sum() > 1
    excess = path["criterion"] - path["criterion"].min()
    curve = searched_model.plot.rank_search().axes[0]
    assert curve.lines[0].get_ydata().tolist() == excess[path["accepted"]].tolist()
    assert len(curve.collections[0].get_offsets()) == (~path["accepted"]).sum()


def test_the_evidence_for_each_rank_is_drawn_against_its_threshold(default_model):
    axes, path = default_model.plot.rank_search().axes[0], default_model.rank_path
    ranks = {"joint": default_model.joint_rank, **default_model.individual_ranks}
    assert [text.get_text() for text in axes.get_legend().texts] == [f"{a}: {b}" for a, b in ranks.items()]
    assert [(line.get_ydata() > 1).sum() for line in axes.lines[:-1]] == list(ranks.values())
    drawn = np.concatenate([line.get_ydata() for line in axes.lines[:-1]])
    assert drawn.tolist() == [value for value in path["criterion"] if value > 0]


def test_heatmaps_hold_the_models_figures_in_the_callers_axes(model, metadata, simulation):
    shares, data, effects = (figure := Figure()).subplots(3)
    assert model.plot.explained_heatmap(ax=shares) is figure
    np.testing.assert_allclose(shares.images[0].get_array()[:2].T, model.explained[:, :2])
    assert shares.images[0].get_array().mask[2].tolist() == [False, True, True]

    model.plot.feature_heatmap("gaussian", 2, top=3, feature_names={"f01": "first"}, ax=data)
    weights = model.weights("gaussian").to_pandas()["joint_2"]
    top = weights[weights.abs().nlargest(3).index].sort_values(ascending=False).index
    order = model.score_table()["joint_2"].sort_values().index
    table = simulation.sources["gaussian"].data.to_pandas().loc[order, top].dropna()
    np.testing.assert_allclose(data.images[0].get_array().T, (table - table.mean()) / table.std(ddof=0))

    model.plot.associations(metadata[["dose"]], ax=effects)
    assert effects.images[0].get_array()[1, 0] == pytest.approx(1)
    assert effects.images[0].get_clim() == (-1, 1)


def test_a_group_keeps_its_colour_among_other_samples(model, simulation):
    groups = pd.Series(["c"] * 70 + ["b"] * 30 + ["a"] * 20, model.score_table().index)
    some = model.transform({"gaussian": simulation.complete("gaussian").compute()[60:100]})

    def colours(fitted):
        legend = fitted.plot.scores(color=groups).axes[0].get_legend()
        return {a.get_text(): b.get_color() for a, b in zip(legend.texts, legend.legend_handles, strict=True)}

    assert colours(some).items() < colours(model).items()
    boxes = model.plot.scores_by(groups, 1).axes[0]
    assert to_hex(boxes.collections[2].get_facecolor()[0]) == colours(model)["c"].lower()
    assert f"{float(model.explained[:, 0].mean()):.1%}" in boxes.get_ylabel()


def test_unordered_samples_are_not_joined(model):
    assert not model.plot.scores_along().axes[0].lines
    ages = pd.Series(np.random.default_rng(0).uniform(30, 90, 120), model.score_table().index)
    assert len(model.plot.scores_along(ages).axes[0].lines[0].get_xdata()) < 10


def test_single_gaps_are_not_drawn_as_observed(simulation):
    values = simulation.complete("gaussian").values
    values[np.arange(30), np.arange(30)] = np.nan
    before, after, _ = gd.fit({"a": gd.Source(values, "gaussian")}, 2, 0).plot.imputed("a").axes
    np.testing.assert_array_equal(before.images[0].get_array().mask, np.isnan(values))
    assert not np.ma.is_masked(after.images[0].get_array())


@pytest.mark.slow
def test_labels_stay_text(made_up_model):
    odd = r"$\nonsense{$"
    model = made_up_model([f"s{i}" for i in range(30)], [odd, odd, "b"], names=[odd, "_b"])
    groups = pd.Series([odd, "_hidden"] * 15, index=model.joint_scores["sample"].values, name=odd)
    plot = Plots(model)
    numbers = pd.Series(range(30), index=groups.index, name=odd)
    figures = [
        plot.presence(),
        plot.explained(),
        plot.loadings(odd),
        plot.explained_heatmap(),
        plot.scores_by(groups, 1),
        plot.scores_along(numbers, color=numbers),
    ]
    for figure in figures:
        assert odd in words_in(figure)
    assert "_hidden" in words_in(plot.scores(y=f"{odd} individual 1", color=groups))


def test_many_samples_make_a_small_vector_file(made_up_model):
    plot = Plots(made_up_model([f"s{i}" for i in range(100_000)], ["f"]))
    for figure in (plot.scores(), plot.scores_along(components=1), plot.presence()):
        assert len(words_in(figure)) < 1_000_000


@pytest.mark.parametrize(
    "draw, cause",
    [
        (lambda plot, table: plot.scores(3), "no component 3.*'joint_2'"),
        (lambda plot, table: plot.scores(color="side"), "metadata="),
        (lambda plot, table: plot.scores(color="sides", metadata=table), "no column 'sides'"),
        (lambda plot, table: plot.scores(color=table["side"].add_prefix("x")), "none of the model's samples"),
        (lambda plot, table: plot.scores_along("side", metadata=table), "numbers or dates"),
        (lambda plot, table: plot.loadings("rna"), "no source 'rna'"),
        (lambda plot, table: plot.loadings("binomial", "individual 1"), "no component"),
        (lambda plot, table: plot.loadings("binomial", top=0), "top"),
        (lambda plot, table: plot.imputed("binomial", held_out=table[["dose"]]), "no feature"),
    ],
)
def test_bad_requests_are_named(model, metadata, draw, cause):
    with pytest.raises(gd.InputError, match=cause):
        draw(model.plot, metadata)


@pytest.mark.slow
def test_without_matplotlib_plots_name_the_extra_and_the_report_works(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    program = (
        "import sys; sys.modules['matplotlib'] = None; import gipca_dask as gd;"
        "model = gd.load('model.zarr'); gd.write_report(model, 'report.html'); model.plot.scores()"
    )
    ran = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert "[plot]" in ran.stderr.splitlines()[-1]
    assert (tmp_path / "report.html").exists()
