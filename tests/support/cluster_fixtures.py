from contextlib import ExitStack

import pytest


@pytest.fixture
def light_cluster():
    """Makes the current client of a cluster whose workers are threads of this process, talking over TCP."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:

        def start(workers=1, threads=1, **options):
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                processes=False,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                **options,
            )
            return stack.enter_context(Client(stack.enter_context(cluster)))

        yield start
