import importlib.util
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments, cwd):
    command = [sys.executable, EXAMPLES / name, *map(str, arguments)]
    ran = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8")
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def imported(name, folder=EXAMPLES):
    specification = importlib.util.spec_from_file_location(name, folder / f"{name}.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


tutorials = imported("tutorials", EXAMPLES.parent / "docs" / "tools")


@pytest.fixture
def run_here(tmp_path, monkeypatch, capsys):
    """Runs an example in this process, which spares it the imports."""

    def run_example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        imported(name).main()
        return capsys.readouterr().out

    return run_example


def report_text(folder):
    return re.sub("<[^>]*>", "", (folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_quickstart_beats_mean_imputation(tmp_path):
    rows = [line.split() for line in run("quickstart.py", cwd=tmp_path).splitlines()[-4:-1]]
    assert [name for name, _, _ in rows] == ["gaussian", "poisson", "binomial"]
    assert all(float(ours) < float(of_mean) for _, ours, of_mean in rows)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_cluster_comes_close_to_the_oracle(tmp_path):
    printed = run("cluster.py", "work", "--samples", 600, "--features", 100, cwd=tmp_path)
    ratios = [float(ratio) for ratio in re.findall(r"error is ([\d.]+)", printed)]
    assert len(ratios) == 2 and max(ratios) < 1.3
    assert (tmp_path / "work" / "poisson_imputed.zarr" / "zarr.json").exists()


@pytest.mark.slow
def test_the_readme_picture_is_small(run_here, tmp_path):
    run_here("readme_picture", "overview.png")
    assert 10_000 < (tmp_path / "overview.png").stat().st_size < 100_000
    with pytest.raises(SystemExit):
        run_here("readme_picture", "overview.png")


@pytest.mark.parametrize("name", tutorials.INPUTS)
def test_a_tutorials_page_has_its_examples_text_and_code(name):
    written = (tutorials.PAGES / f"{name}.md").read_text(encoding="utf-8")
    without_output = re.sub(r"^```text\n.*?^```\n\n?", "", written, flags=re.MULTILINE | re.DOTALL)
    expected = tutorials.page(name, [""] * len(tutorials.cells_of(name)[1]))
    assert without_output.strip() == expected.strip(), f"run docs/tools/tutorials.py {name}"


@pytest.mark.slow
def test_the_gallery_has_every_plot_that_needs_no_real_genes(tmp_path):
    _, made = tutorials.run("gallery", tmp_path, tmp_path / "out")
    plots = {name for name in dir(made["model"].plot) if not name.startswith("_")}
    assert {picture.stem for picture in (tmp_path / "out").iterdir()} == plots - {"enrichment"}


@pytest.mark.slow
def test_mortality_finds_1918_and_the_wars(public_data, tmp_path):
    _, made = tutorials.run("mortality", public_data, tmp_path / "out")
    assert made["rates"].loc["1872":"1875", "0"].between(0.15, 0.3).sum() == 4
    text = report_text(tmp_path / "out")
    assert re.search(r"joint 1 leaves its trend most sharply at 1918", text)
    assert re.search(
        r"italy individual 1 leaves its trend most sharply at (\d+, )?191[5-8] and 194[0-5]", text
    )


@pytest.mark.slow
def test_batches_places_a_new_donor(public_data, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "umap", None)  # it compiles for longer than all the examples take
    _, made = tutorials.run("batches", public_data, tmp_path / "out")
    assert made["agreement"] > 0.85 and made["proteins"].notna().all().all()


@pytest.mark.slow
def test_cll_has_components_for_ighv_and_for_the_time_to_treatment(public_data, tmp_path):
    _, made = tutorials.run("cll", public_data, tmp_path / "out")
    assert made["found"].query("column == 'IGHV'")["effect"].abs().max() > 0.75
    assert made["ighv"] in set(made["hazards"].query("fdr < 1e-3")["component"])
    assert "joint 1 follows IGHV" in report_text(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "drugs.csv", index_col=0).dropna().shape == (200, 310)


@pytest.mark.slow
def test_citeseq_clusters_are_cell_types(public_data, tmp_path, monkeypatch):
    import scanpy as sc

    # umap-learn compiles for longer than all the examples take, so other neighbours and axes stand in.
    monkeypatch.setattr(sc.pp, "neighbors", partial(sc.pp.neighbors, method="gauss"))
    monkeypatch.setattr(sc.tl, "umap", lambda cells: cells.obsm.update(X_umap=cells.obsm["X_gipca"][:, :2]))
    _, made = tutorials.run("citeseq", public_data, tmp_path / "out")
    types = pd.read_csv(public_data / "citeseq_pbmc" / "labels.csv", index_col=0)["cell_type"]
    table = pd.crosstab(made["cells"].obs["cluster"], types[types != "unknown"])
    assert table.max(axis=1).sum() / table.values.sum() > 0.9
    assert made["shares"].corrwith(made["true_shares"]).median() > 0.8
    assert made["found"]["gene_set"].head(4).str.contains("TNFA|INFLAMMATORY").any()
    assert made["model"].warnings == []
