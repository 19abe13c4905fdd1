"""The report in headless Chromium. `open_page` fails a test on any console message or request."""

import numpy as np
import pandas as pd
import pytest

import gipca_dask as gd

# The rightmost pixel of a colour, in the canvas's own coordinates.
RIGHTMOST = """([id, [red, green, blue]]) => {
  const canvas = document.getElementById(id);
  const { data, width, height } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  for (let x = width - 1; x >= 0; x--) for (let y = 0; y < height; y++) {
    const at = 4 * (y * width + x);
    if (data[at + 3] > 200 && Math.hypot(data[at] - red, data[at + 1] - green, data[at + 2] - blue) < 5)
      return { x: x - 3, y };
  }
}"""
BLUE = [0, 114, 178]


@pytest.fixture
def show(open_page, tmp_path):
    def show_report(model, metadata=None):
        gd.write_report(model, tmp_path / "report.html", metadata)
        return open_page(tmp_path / "report.html")

    return show_report


def picture(page):
    return page.locator("#score-chart").evaluate("canvas => canvas.toDataURL()")


def hover_rightmost(page):
    page.locator("#score-chart").scroll_into_view_if_needed()
    page.locator("#score-chart").hover(position=page.evaluate(RIGHTMOST, ["score-chart", BLUE]))
    return page.locator("#tooltip div").all_text_contents()


@pytest.mark.slow
def test_each_control_changes_the_scores(model, metadata, show):
    page = show(model, metadata)
    pictures = [picture(page)]
    for control, choice in [
        ("x", "poisson individual 1"),
        ("y", "gaussian individual 2"),
        ("colour", "coin"),
    ]:
        page.select_option(f"#score-{control}", label=choice)
        pictures.append(picture(page))
    assert page.locator("#score-key span:has(.swatch)").all_text_contents() == ["heads", "tails"]
    assert "96 samples" in page.text_content("#score-note")
    page.fill("#sample-search", "S01")
    assert "finds 10 samples" in page.text_content("#score-note")
    assert len({*pictures, picture(page)}) == 5


def test_hovering_names_the_sample_under_the_pointer(model, show):
    scores = model.joint_scores.to_pandas()
    name, across, _ = hover_rightmost(show(model))
    assert name == scores[1].idxmax()
    assert float(across.removeprefix("joint 1: ")) == pytest.approx(scores[1].max(), rel=0.01)


def test_a_metadata_cell_plots_its_pair(model, metadata, show):
    page = show(model, metadata)
    page.click('#metadata button[data-component="0"][data-column="0"]')
    assert page.get_attribute("#score-chart", "aria-label") == "joint 1 against side"


def test_no_metadata_column_is_hidden_and_a_table_downloads(model, show):
    names = [f"a_rather_long_column_name_{number}" for number in range(24)]
    scores = model.score_table()
    page = show(model, pd.DataFrame(np.random.default_rng(0).normal(size=(120, 24)), scores.index, names))
    assert page.locator(".pairs thead bdi").all_text_contents() == names
    assert page.locator("#metadata .scroll").evaluate_all(
        "all => all.every(x => x.scrollWidth <= x.clientWidth)"
    )
    with page.expect_download() as started:
        page.click("text=scores.csv")
    np.testing.assert_allclose(pd.read_csv(started.value.path(), index_col=0), scores, 1e-5)


def test_loadings_are_listed_by_size_and_can_be_searched(model, show):
    page = show(model)
    page.select_option("#loading-source", label="poisson")
    page.select_option("#loading-component", label="poisson individual 1")
    ranked = model.weights("poisson")[:, 2].to_series().abs().sort_values(ascending=False).index
    assert page.locator("#loading-rows th").all_text_contents() == list(ranked[:20])
    page.fill("#loading-search", "F2")
    assert page.locator("#loading-rows th").all_text_contents() == [f for f in ranked if f.startswith("f2")]
    page.fill("#loading-search", "(")
    assert "finds no feature" in page.text_content("#loading-note")


def test_labels_stay_text(made_up_model, show, tmp_path):
    odd = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(1)>", "<!--", "$data &amp; \"γ'"]
    samples = [f"{odd[number % 4]}{number}" for number in range(40)]
    model = made_up_model(samples, odd, names=odd)
    model.warnings = odd
    groups = np.where(model.joint_scores[:, 0] > 0, *odd[:2])
    page = show(model, pd.DataFrame(dict.fromkeys(odd, groups), index=samples))

    assert page.locator("script").count() == 2 and page.locator("img").count() == 0
    assert not any(label in (tmp_path / "report.html").read_text(encoding="utf-8") for label in odd)
    for selector in (
        "h1 bdi",
        "#warnings li",
        "#loading-source option",
        "#loading-rows th",
        ".pairs thead bdi",
    ):
        assert sorted(page.locator(selector).all_text_contents()) == sorted(odd)
    assert page.locator("#score-key span:has(.swatch)").all_text_contents() == odd[:2]
    page.select_option("#score-colour", label="none")
    assert hover_rightmost(page)[0] == samples[model.joint_scores.values[:, 0].argmax()]


def test_a_model_without_components_says_so(empty_model, metadata, show):
    page = show(empty_model, metadata)
    assert page.locator(".empty:visible").count() == 2
    assert page.locator("select:visible").count() == 0


def test_years_are_drawn_as_a_series_with_their_excursion(made_up_model, show):
    model = made_up_model(range(1900, 2000), range(5), joint_rank=1, individual_rank=0)
    model.joint_scores.values[:, 0] = np.linspace(0, 10, 100) + 4 * (np.arange(100) == 18)
    page = show(model)
    assert "joint 1 leaves its trend most sharply at 1918" in page.text_content("#shared")
    assert page.locator("#series canvas:visible").count() == 1
    assert hover_rightmost(page)[0] == "1999"


@pytest.mark.slow
def test_a_thinned_page_says_so_and_fits_a_phone(made_up_model, show):
    names = ["x" * 120, "y" * 120]
    page = show(made_up_model([f"s{i}" for i in range(60_000)], [f"f{i}" for i in range(70_000)], names))
    assert "of the 60,000 samples" in page.text_content("#score-note")
    assert "of the 70,000 features" in page.text_content("#loading-note")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_the_embedding_takes_any_colour_and_shows_a_group_alone(model, metadata, show):
    page = show(model, metadata)
    chart, pictures = page.locator("#embedding-chart"), set()
    for choice in ("dose", "joint 2", "sources measured", "side"):
        page.select_option("#embedding-colour", label=choice)
        pictures.add(chart.evaluate("canvas => canvas.toDataURL()"))
    page.hover("#embedding-key >> text=left")
    assert len({*pictures, chart.evaluate("canvas => canvas.toDataURL()")}) == 5
    chart.hover(position=page.evaluate(RIGHTMOST, ["embedding-chart", BLUE]))
    across = model.embedding.to_pandas()[1]
    assert page.locator("#tooltip div").first.text_content() == across[metadata["side"] == "left"].idxmax()
