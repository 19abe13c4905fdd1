import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster, SchedulerPlugin

import gipca_dask as gd
from gipca_dask._cli.main import build_parser
from gipca_dask._cli.sources import parse_source


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def read_table(path):
    return pd.read_csv(path, index_col=0)


@pytest.fixture(scope="module")
def saved(tmp_path_factory, uninterrupted):
    path = tmp_path_factory.mktemp("saved") / "model.zarr"
    uninterrupted.save(path)
    return path


def test_help_loads_no_heavy_library():
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gipca_dask", "--help"], capture_output=True, text=True
    )
    assert ended.returncode == 0
    assert "transform" in ended.stdout
    assert not re.findall(r"\| +(numpy|pandas|dask|zarr|fsspec)$", ended.stderr, re.MULTILINE)


def test_every_flag_has_help():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [(name, a.dest) for name, parser in commands.items() for a in parser._actions if not a.help] == []


def test_fit_gives_the_librarys_model(gipca, fit_command, uninterrupted, assert_same_fit):
    output = gipca(*fit_command, "--out", "model.zarr", "--scores", "scores.csv", "--json")
    assert_same_fit(gd.load("model.zarr"), uninterrupted)
    assert strict_json(output.out)["log_likelihood"] == pytest.approx(uninterrupted.log_likelihood)
    assert all(re.match(r"\d{4}-\d\d-\d\d |gipca: warning: ", line) for line in output.err.splitlines())
    assert "\r" not in output.err
    scores = read_table("scores.csv")
    np.testing.assert_allclose(scores[["joint_1", "joint_2"]], uninterrupted.joint_scores)
    np.testing.assert_allclose(
        scores["poisson_individual_2"], uninterrupted["poisson"]["individual_scores"][:, 1]
    )


def test_a_warning_is_one_plain_line(gipca, source_flags):
    ranks = ["--joint-rank", 0, "--individual-rank", 1, "--individual-rank", "poisson=2"]
    output = gipca("fit", *source_flags, *ranks, "--max-iter", 1, "--out", "model.zarr", "--quiet")
    assert re.search("^gipca: warning: .*converge", output.err, re.MULTILINE)
    assert all(line.startswith("gipca: warning: ") for line in output.err.splitlines())
    assert gd.load("model.zarr").individual_ranks == {"gaussian": 1, "poisson": 2}


@pytest.mark.filterwarnings("ignore::gipca_dask.ConvergenceWarning")
@pytest.mark.slow
def test_covariates_by_column(gipca, fit_command, study_sources, fit_options, uninterrupted, assert_same_fit):
    samples = uninterrupted.joint_scores.indexes["sample"]
    table = pd.DataFrame({"batch": ["a", "b"] * 60, "age": np.arange(120.0)}, samples)
    table.to_csv("covariates.csv")
    gipca(*fit_command, "--covariates", "covariates.csv", "--covariate", "batch", "--out", "model.zarr")
    assert_same_fit(gd.load("model.zarr"), gd.fit(study_sources, **fit_options, covariates=table[["batch"]]))


def test_a_dry_run_writes_nothing(gipca, fit_command):
    job = [*fit_command, "--out", "model.zarr", "--checkpoint", "state", "--workers", 2, "--dry-run"]
    assert "poisson" in gipca(*job).out
    assert strict_json(gipca(*job, "--json").out)
    assert os.listdir() == []


def test_ranks(gipca, source_flags, study_sources):
    expected = gd.select_ranks(study_sources, joint_rank=2)
    found = strict_json(gipca("ranks", *source_flags, "--joint-rank", 2, "--json").out)
    assert (found["individual_ranks"], len(found["path"])) == (expected.individual_ranks, len(expected.path))


def test_info(gipca, saved, uninterrupted):
    assert str(uninterrupted) in gipca("info", saved).out
    assert strict_json(gipca("info", saved, "--json").out)["provenance"] == uninterrupted.provenance


def test_impute(gipca, saved, study, uninterrupted):
    gipca("impute", saved, "--source", "poisson", "--out", "a.zarr")
    gipca("impute", saved, "--source", "poisson", "--intervals", "--level", 0.5, "--out", "i.zarr")
    np.testing.assert_allclose(xr.open_zarr("a.zarr")["values"], uninterrupted.impute("poisson"))
    np.testing.assert_allclose(
        xr.open_zarr("i.zarr")["upper"], uninterrupted.interval("poisson", 0.5)["upper"]
    )
    assert gd.fit({"again": gd.Source("a.zarr", "gaussian")}, 1, 0).joint_scores.shape == (120, 1)

    shutil.copytree(study / "data.zarr" / "gaussian", "moved.zarr")
    gipca("impute", saved, "--source", "gaussian=moved.zarr", "--missing", "joint", "--out", "b.csv")
    np.testing.assert_allclose(read_table("b.csv"), uninterrupted.impute("gaussian", missing="joint"))


def test_impute_never_replaces_the_models_data(gipca, saved, study):
    arguments = ["--source", "poisson", "--out", study / "data.zarr" / "poisson", "--overwrite"]
    assert "damage the input" in gipca("impute", saved, *arguments, status=2).err


def test_transform(gipca, saved, source_flags, study_sources, uninterrupted):
    gipca("transform", saved, *source_flags[:2], "--out", "new.csv", "--imputed", "poisson=poisson.zarr")
    expected = uninterrupted.transform({"gaussian": study_sources["gaussian"]})
    np.testing.assert_allclose(read_table("new.csv")[["joint_1", "joint_2"]], expected.joint_scores)
    np.testing.assert_allclose(xr.open_zarr("poisson.zarr")["values"], expected.impute("poisson"))


@pytest.mark.slow
def test_results_on_s3_keep_the_credentials_out(gipca, fit_command, bucket):
    url, options = bucket
    flags = [word for key, value in options.items() for word in ("--storage-option", f"{key}={value}")]
    output = gipca(*fit_command, "--out", f"{url}/model.zarr", *flags)
    described = gipca("info", f"{url}/model.zarr", "--json", *flags)
    assert "made-up" not in output.out + output.err + described.out


def test_commas_and_equals_in_paths(gipca):
    Path("year=2024,batch=3.csv").touch()
    assert parse_source("a=year=2024,batch=3.csv,family=poisson,offset=-1,delimiter=,") == (
        "a",
        {"path": "year=2024,batch=3.csv", "family": "poisson", "offset": -1.0, "delimiter": ","},
    )
    assert parse_source("IFN-γ=x, y.csv,features-in-rows=true")[1] == {
        "path": "x, y.csv",
        "features_in_rows": "true",
    }


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (["--source", "rna.csv"], "--source takes NAME=PATH"),
        (["--source", "rna=absent.csv,family=poisson"], "absent.csv"),
        (["--source", "rna=rna.csv,famly=poisson"], "Did you mean 'family'?"),
        (["--source", "poisson=rna.csv"], "Two sources"),
        (["--individual-rank", "two"], "whole number"),
        (["--individual-rank", "poison=1"], "poison"),
        (["--joint-rank", "500"], "rank"),
        (["--time-limit", "1h"], "needs --checkpoint"),
        (["--workers", "0"], "at least 1"),
        (["--workers", "1", "--memory-limit", "1"], "256MB"),
        (["--workers", "1", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        (["--out", "file/model.zarr"], "Cannot write"),
        (["--out", "file", "--overwrite"], "never replaced"),
        (["--out", "model.csv"], "--scores"),
        (["--scores", "scores.xlsx"], "must end in"),
        (["--report", "report.html", "--metadata", "absent.csv"], "absent.csv"),
        (["--interval", "poisson=i.zarr", "--level", "90"], "between 0 and 1"),
        (["--checkpoint", "model.zarr/state"], "overlap"),
        (["--jiont-rank", "1"], "usage"),
    ],
)
def test_bad_input_ends_in_status_2_before_any_work(gipca, fit_command, extra, words):
    Path("file").touch()
    output = gipca(*fit_command, "--out", "model.zarr", *extra, status=2)
    assert words in output.err
    assert output.out == ""
    assert os.listdir() == ["file"]


def test_a_lost_scheduler_is_said_in_words(gipca, fit_command):
    class Dismissal(SchedulerPlugin):
        def update_graph(self, scheduler, *, client, **_):
            scheduler.client_comms[client].abort()

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        cluster.scheduler.add_plugin(Dismissal())
        output = gipca(
            *fit_command, "--out", "model.zarr", "--scheduler", cluster.scheduler_address, status=1
        )
    assert "scheduler was lost" in output.err


def test_a_file_of_several_sources_needs_no_names(gipca):
    values = np.random.default_rng(0).normal(size=(2, 20, 5))
    xr.Dataset({"a": (("sample", "x"), values[0]), "b": (("sample", "y"), values[1])}).to_zarr(
        "both.zarr", consolidated=False
    )
    plan = strict_json(gipca("fit", "--source", "both.zarr,family=gaussian", "--dry-run", "--json").out)
    assert sorted(plan["sources"]) == ["a", "b"]
