import os
from pathlib import Path

import pytest

# Set before any library reads them, and inherited by the processes that tests start.
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "ANNDATA_ALLOW_WRITE_NULLABLE_STRINGS": "1",  # which all text is in pandas 3
    # An idle cluster's monitors would take a fifth of the machine.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "2s",
}

pytest.register_assert_rewrite("input_checks", "oracles")
pytest_plugins = ["cluster_fixtures", "input_fixtures", "job_fixtures", "model_fixtures"]


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("GIPCA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set GIPCA_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """A client of two real worker processes, which is not the current client."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
