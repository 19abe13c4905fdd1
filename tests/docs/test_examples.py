import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments, cwd):
    command = [sys.executable, EXAMPLES / name, *map(str, arguments)]
    ran = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8")
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def imported(name):
    specification = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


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
    assert 10_000 < (tmp_path / "overview.png").stat().st_size < 300_000
    with pytest.raises(SystemExit):
        run_here("readme_picture", "overview.png")


@pytest.mark.slow
def test_mortality_finds_1918_and_the_wars(public_data, run_here, tmp_path):
    printed = run_here("mortality", public_data / "hmd_italy_switzerland" / "native")
    assert re.findall(r"^(18\d\d) ", printed, re.M) == ["1872", "1873", "1874", "1875"]
    text = report_text(tmp_path / "mortality")
    assert re.search(r"joint 1 leaves its trend most sharply at 1918", text)
    assert re.search(r"italy individual 1 leaves its trend most sharply at 191[5-8] and 194[0-5]", text)
    assert len(list((tmp_path / "mortality").glob("*.png"))) == 4


@pytest.mark.parametrize("country, quantity", [("italy", "deaths"), ("switzerland", "exposures")])
def test_mortality_reads_the_same_from_both_kinds_of_file(public_data, country, quantity):
    folder, read_table = public_data / "hmd_italy_switzerland", imported("mortality").read_table
    tables = [read_table(place, country, quantity) for place in (folder, folder / "native")]
    pd.testing.assert_frame_equal(*tables, check_names=False, check_dtype=False)


@pytest.mark.slow
def test_cll_has_a_component_for_ighv(public_data, run_here, tmp_path):
    printed = run_here("cll", public_data / "cll" / "native" / "cll.h5mu")
    component, correlation = re.search(r"IGHV correlates with (joint \d) at ([\d.]+)", printed).groups()
    assert float(correlation) > 0.75
    assert f"{component} follows IGHV" in report_text(tmp_path / "cll")
    assert pd.read_csv(tmp_path / "cll" / "drugs.csv", index_col=0).dropna().shape == (200, 310)


@pytest.mark.slow
def test_citeseq_clusters_are_cell_types(public_data, run_here, tmp_path):
    import anndata

    run_here("citeseq", public_data / "citeseq_pbmc")
    cells = anndata.read_h5ad(tmp_path / "citeseq" / "cells.h5ad")
    assert cells.obsm["X_gipca"].shape == (1372, 6)
    types = pd.read_csv(public_data / "citeseq_pbmc" / "labels.csv", index_col=0)["cell_type"]
    table = pd.crosstab(cells.obs["cluster"], types[types != "unknown"])
    assert table.max(axis=1).sum() / table.values.sum() > 0.8


def test_citeseq_reads_a_cell_ranger_folder(public_data):
    cells = imported("citeseq").read_cells(
        public_data / "citeseq_10x_native/native/filtered_feature_bc_matrix"
    )
    assert (cells.shape, cells.obsm["protein"].shape) == ((1024, 100), (1024, 17))
