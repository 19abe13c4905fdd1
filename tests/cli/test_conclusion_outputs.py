"""The embedding, weights, tests and draws, from `fit`, `export` and `transform`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gipca_dask as gd
from gipca_dask._cli.main import main

JOB = """
sources.a = { path = "a.csv", family = "gaussian" }
sources.b = { path = "b.csv", family = "poisson" }
[output]
model = "model.zarr"
rotate = true
embedding = "embedding.csv"
weights = { b = "weights.csv" }
draws = { a = "draws.zarr" }
draw_count = 2
draw_predictors = "dose.csv"
metadata = "labels.csv"
associations = "associations.tsv"
"""


@pytest.fixture
def folder(simulation, metadata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, source in (("a", "gaussian"), ("b", "poisson")):
        simulation.sources[source].data.to_pandas().dropna().to_csv(f"{name}.csv")
    metadata.rename(columns={"side": "=side"}).to_csv("labels.csv")
    metadata["dose"].to_csv("dose.csv")
    Path("sets.gmt").write_text("some\t\t" + "\t".join(f"f0{number}" for number in range(1, 9)))
    Path("job.toml").write_text(JOB)


@pytest.mark.slow
def test_each_command_writes_what_the_model_gives(folder):
    def same(path, expected):
        np.testing.assert_allclose(pd.read_csv(path, index_col=0), expected, atol=1e-9)

    assert main(["fit", "job.toml"]) == 0
    model = gd.load("model.zarr")
    assert model.is_rotated
    same("embedding.csv", model.embedding)
    same("weights.csv", model.weights("b"))
    np.testing.assert_array_equal(
        xr.open_zarr("draws.zarr", consolidated=False)["values"], model.draw("a", 2, predictors="dose.csv")
    )
    tests = pd.read_csv("associations.tsv", sep="\t")
    np.testing.assert_allclose(tests["effect"], model.associations("labels.csv")["effect"])
    assert "'=side" in set(tests["column"])

    flags = "--embedding e.csv --score-errors errors.csv --stability stability.csv --refits 1"
    assert main(f"export model.zarr {flags} --gene-sets sets.gmt --enrichment sets.csv".split()) == 0
    same("e.csv", model.embedding)
    same("errors.csv", model.joint_score_errors)
    same("stability.csv", model.stability(1).to_dataframe())
    np.testing.assert_allclose(pd.read_csv("sets.csv")["fdr"], model.enrichment("sets.gmt")["fdr"])

    assert main(["transform", "model.zarr", "--source", "a=a.csv", "--embedding", "new.csv"]) == 0
    same("new.csv", model.transform({"a": "a.csv"}).embedding)


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--enrichment sets.csv", "needs --gene-sets"),
        ("--enrichment sets.csv --gene-sets dose.csv", "no set with members"),
        ("--draws a=draws.csv", "Zarr store"),
        ("--stability stability.zarr", "must end in .csv"),
        ("--embedding a.csv --overwrite", "a.csv"),
    ],
)
def test_a_bad_request_is_refused_before_the_fit(folder, capsys, flags, cause):
    assert main(["fit", "job.toml", *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not Path("model.zarr").exists()
