"""Finding the Dask client, in a user's process or inside a task."""

from contextlib import AbstractContextManager, nullcontext

from distributed import Client, get_client, get_worker, worker_client


def current_client(client: Client | None) -> Client | None:
    if client is not None:
        return client
    try:
        return get_client()
    except ValueError:
        return None


def without_a_slot() -> AbstractContextManager[object]:
    """A task that waits for other tasks must leave its worker's thread to them."""
    try:
        get_worker()
    except ValueError:
        return nullcontext()
    return worker_client()
