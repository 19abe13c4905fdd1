import json
import shutil
from pathlib import Path

import pytest

import gipca_dask as gd
from gipca_dask._cli.job import apply_job
from gipca_dask._cli.main import build_parser

JOB = (Path(__file__).parents[1] / "released" / "job-v1.toml").read_text()


@pytest.fixture
def job(tmp_path, study):
    shutil.copytree(study / "data.zarr", tmp_path / "my job" / "data.zarr")
    (tmp_path / "my job" / "job.toml").write_text(JOB)
    return tmp_path / "my job" / "job.toml"


def settings(*arguments):
    parsed = build_parser().parse_args(["fit", *map(str, arguments)])
    apply_job(parsed)
    return parsed


def written(output):
    return [Path(entry["path"]).name for entry in json.loads(output.out)["outputs"] if entry["written"]]


@pytest.mark.slow
def test_a_job_of_version_1_writes_each_output_once(gipca, job):
    results = job.parent / "results"
    everything = ["model.zarr", "scores.csv", "poisson.zarr", "gaussian.csv.gz", "report.html"]
    assert written(gipca("fit", job, "--json")) == everything
    assert gd.load(results / "model.zarr").individual_ranks == {"gaussian": 1, "poisson": 2}

    times = {path: path.stat().st_mtime_ns for path in results.rglob("*")}
    assert written(gipca("fit", job, "--json")) == []
    assert times == {path: path.stat().st_mtime_ns for path in results.rglob("*")}

    (results / "scores.csv").unlink()
    assert written(gipca("fit", job, "--json")) == ["scores.csv"]

    (results / "scores.csv").write_text("my own notes")
    assert "scores.csv exists" in gipca("fit", job, status=2).err
    assert written(gipca("fit", job, "--json", "--overwrite")) == ["scores.csv"]
    assert "gaussian.csv.gz exists" in gipca("fit", job, "--level", "0.5", status=2).err


def test_a_search_leaves_the_fits_checkpoint_alone(gipca, job):
    job.write_text(JOB.replace("joint_rank = 2", "max_rank = 1"))
    assert "Selected: --joint-rank" in gipca("ranks", job).out
    assert [path.name for path in job.parent.glob("state*")] == ["state-ranks"]


def test_a_tables_id_map_lies_beside_the_job(tmp_path):
    (tmp_path / "job.toml").write_text('[model]\ncovariates = "ages.csv,id_map=ids.csv"')
    assert settings(tmp_path / "job.toml").covariates == f"{tmp_path / 'ages.csv'},id_map=ids.csv"
    (tmp_path / "ids.csv").touch()
    assert settings(tmp_path / "job.toml").covariates.endswith(f",id_map={tmp_path / 'ids.csv'}")


def test_flags_override_the_file(job):
    job.write_text(JOB + '[cluster]\nworkers = 2\nmemory_limit = "1GB"')
    found = settings(
        job, "--seed", "0", "--no-shrinkage", "--scheduler", "tcp://127.0.0.1:1", "--out", "m.zarr"
    )
    assert (found.seed, found.shrinkage, found.workers, found.out) == (0, False, None, "m.zarr")
    assert (found.time_limit, found.checkpoint) == (5400, str(job.parent / "state"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(job, encoding):
    expected = settings(job)
    job.write_text(JOB, encoding=encoding, newline="\r\n")
    assert settings(job) == expected


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("joint_rank", "joint_ranks", "Did you mean 'joint_rank'?"),
        ("[output]", "[outputs]", "Did you mean 'output'?"),
        ("offset", "ofset", "Did you mean 'offset'?"),
        ("seed = 3", "workers = 3", "'workers' belongs under [cluster]"),
        ("seed = 3", "seed = true", "model.seed must be a whole number"),
        ("gaussian = 1", 'gaussian = "1"', "model.individual_ranks must be"),
        ("version = 1", "version = 2", "version 2"),
        ('"1:30:00"', '"soon"', "not a time"),
        ('path = "data.zarr/poisson"', "", "[sources.poisson] needs its file"),
        ("data.zarr/poisson", r"C:\Users\data", "single quotes"),
        ("{ poisson = ", "{ poison = ", "Did you mean 'poisson'?"),
        ("results/scores.csv", "results/model.zarr/scores.csv", "overlap"),
    ],
)
def test_mistakes_are_named(gipca, job, old, new, words):
    job.write_text(JOB.replace(old, new))
    assert words in gipca("fit", job, status=2).err
    assert not (job.parent / "results").exists()


def test_a_search_has_no_checkpoint_beside_a_root(gipca, tmp_path):
    (tmp_path / "job.toml").write_text('[run]\ncheckpoint = "http://127.0.0.1:1"')
    assert "whole bucket or host" in gipca("ranks", tmp_path / "job.toml", status=2).err
