"""Where a command's passes run: local threads, workers that it starts, or a running scheduler."""

import argparse
import logging
import math
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gipca_dask._cli import quiet_dask
from gipca_dask._errors import InputError, Stopped

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("gipca_dask")

_SMALLEST_MEMORY_LIMIT = 256e6  # a worker needs about this much to import its libraries
# These feed a dashboard that no one sees, and on a small machine take a tenth of the time.
_LIGHT_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster (by default, threads in this process)")
    group.add_argument("--workers", type=int, metavar="N", help="start N local workers of one thread each")
    group.add_argument("--memory-limit", metavar="SIZE", help="memory of each of those workers, such as 1GB")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="use the Dask scheduler running at this address"
    )


def worker_memory(arguments: argparse.Namespace) -> int | None:
    """Check the cluster's options, and return each worker's limit in bytes."""
    from dask.utils import parse_bytes

    if arguments.workers is not None and arguments.scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")
    if arguments.workers is not None and arguments.workers < 1:
        raise InputError(f"--workers must be at least 1, not {arguments.workers}.")
    if arguments.memory_limit is None:
        return None
    if arguments.workers is None:
        raise InputError("--memory-limit applies to the workers that --workers starts: give that too.")
    try:
        limit = parse_bytes(arguments.memory_limit)
    except ValueError:
        limit = 0
    if not _SMALLEST_MEMORY_LIMIT <= limit < math.inf:
        raise InputError(f"--memory-limit must be a size of 256MB or more, not {arguments.memory_limit!r}.")
    return limit


@contextmanager
def cluster_client(arguments: argparse.Namespace) -> Iterator["Client | None"]:
    memory_limit = worker_memory(arguments)
    if arguments.scheduler is not None:
        with _connect(arguments.scheduler) as client, _failures_in_words(client):
            yield client
    elif arguments.workers is not None:
        import dask
        from distributed import Client, LocalCluster

        logger.info("Starting %d local worker%s", arguments.workers, "s" * (arguments.workers > 1))
        quiet_dask.dask_setup()
        with (
            dask.config.set(_LIGHT_MONITORING),
            LocalCluster(
                n_workers=arguments.workers,
                threads_per_worker=1,
                memory_limit=memory_limit or "auto",
                # A Dask port runs any code sent to it, so nothing listens beyond this machine.
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[quiet_dask.__name__],
            ) as cluster,
            Client(cluster) as client,
            _failures_in_words(client),
        ):
            yield client
    else:
        yield None


@contextmanager
def _failures_in_words(client: "Client") -> Iterator[None]:
    """A cluster that fails is no fault of the program, so it gets a message and no traceback."""
    from distributed import KilledWorker

    try:
        yield
    except (InputError, Stopped):
        raise
    except Exception as error:
        if isinstance(error, KilledWorker) or isinstance(error.__cause__, KilledWorker):
            raise OSError("Workers keep dying. Give them more memory, or use smaller chunks.") from error
        if isinstance(error, CancelledError) or client.status != "running":
            raise OSError("The connection to the Dask scheduler was lost.") from error
        raise


def _connect(address: str) -> "Client":
    from distributed import Client

    logger.info("Connecting to the scheduler at %s", address)
    try:
        return Client(address)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address, such as tcp://host:8786.") from error
    except OSError as error:
        raise OSError(f"No Dask scheduler answers at {address}.") from error
