import uuid

import pytest
import xarray as xr

import gipca_dask as gd
from gipca_dask._cli.main import main


@pytest.fixture(scope="session")
def moto_endpoint():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(moto_endpoint):
    """The URL of an empty bucket, and the storage options that reach it."""
    s3fs = pytest.importorskip("s3fs")
    options = {"endpoint_url": moto_endpoint, "key": "made-up-key", "secret": "made-up-secret"}
    name = uuid.uuid4().hex
    s3fs.S3FileSystem(**options).mkdir(name)
    return f"s3://{name}", options


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A folder with two simulated sources in `data.zarr`."""
    folder = tmp_path_factory.mktemp("study")
    gd.simulate(2, samples=120, features=40, missing=0.1, out=folder / "data.zarr")
    return folder


@pytest.fixture(scope="session")
def study_sources(study):
    return {name: gd.Source(study / "data.zarr" / name, name) for name in ("gaussian", "poisson")}


@pytest.fixture(scope="session")
def source_flags(study):
    names = ("gaussian", "poisson")
    return [word for name in names for word in ("--source", f"{name}={study}/data.zarr/{name},family={name}")]


@pytest.fixture(scope="session")
def fit_options():
    """A fixed number of sweeps, so that there is time to interrupt them."""
    return {"joint_rank": 2, "individual_ranks": 2, "tol": 0, "max_iter": 30}


@pytest.fixture(scope="session")
def fit_command(source_flags):
    """The same fit as `fit_options` describes."""
    return [
        "fit",
        *source_flags,
        "--joint-rank",
        "2",
        "--individual-rank",
        "2",
        "--tol",
        "0",
        "--max-iter",
        "30",
    ]


@pytest.fixture(scope="session")
def uninterrupted(study_sources, fit_options):
    with pytest.warns(gd.ConvergenceWarning):
        return gd.fit(study_sources, **fit_options)


@pytest.fixture(scope="session")
def assert_same_fit():
    def check(model, expected):
        assert (model.joint_rank, model.individual_ranks) == (expected.joint_rank, expected.individual_ranks)
        assert len(model.history) == len(expected.history)
        xr.testing.assert_allclose(model.joint_scores, expected.joint_scores, rtol=0, atol=1e-6)
        for name in expected.sources:
            for part in ("mean", "joint_loadings", "individual_scores", "individual_loadings"):
                xr.testing.assert_allclose(model[name][part], expected[name][part], rtol=1e-6, atol=1e-6)

    return check


@pytest.fixture
def gipca(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert found == status, output.err
        assert "Traceback" not in output.err
        return output

    return run
