"""What 20 ms of delay on every request to the storage adds to a sweep whose tiles are not kept in memory.

python benchmarks/storage_delay.py [--quick]
"""

import argparse
import multiprocessing
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from harness import SweepLog, low_rank_store, print_table, workers

import gipca_dask as gd

DELAY = 0.02
MEMORY = "700MB"  # of a worker, which then keeps no tiles


class Delayed(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def send_head(self):
        with self.server.requests.get_lock():
            self.server.requests.value += 1
        time.sleep(self.server.delay.value)
        return super().send_head()


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def serve(folder, delay, requests, ports):
    with Server(("127.0.0.1", 0), partial(Delayed, directory=folder)) as server:
        server.delay, server.requests = delay, requests
        ports.put(server.server_port)
        server.serve_forever()


@contextmanager
def storage(folder):
    """A web server in a process of its own: its URL, its delay, and its count of requests."""
    context = multiprocessing.get_context("spawn")
    delay, requests, ports = context.Value("d"), context.Value("q"), context.Queue()
    server = context.Process(target=serve, args=(folder, delay, requests, ports), daemon=True)
    server.start()
    try:
        yield f"http://127.0.0.1:{ports.get(timeout=300)}", delay, requests
    finally:
        server.terminate()


def measure(url, delay, requests, client, pairs):
    """One fit, whose sweeps take turns with and without the delay, so that both meet the same noise."""

    def switch():
        reading = (time.perf_counter(), requests.value, delay.value)
        delay.value = 0 if delay.value else DELAY
        return reading

    delay.value = 0
    with SweepLog(switch) as log:
        gd.fit({"counts": gd.Source(url, "poisson")}, 10, 0, client=client, tol=0, max_iter=2 * pairs + 1)
    clock, asked, delays = np.transpose(log.readings)
    seconds, delayed = np.diff(clock), delays[1:] > 0
    # Past convergence, rounding may lower the objective. Such a sweep is done again, and is left out here.
    once = np.diff(asked) == (reads := np.diff(asked).min())
    plain, slow = np.median(seconds[once & ~delayed]), np.median(seconds[once & delayed])
    return (
        f"{reads:.0f}",
        f"{plain:.2f}",
        f"{slow:.2f}",
        f"{slow / plain - 1:+.0%}",
        f"{reads * DELAY / plain:+.0%}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    quick = parser.parse_args().quick
    shape, pairs = ((2000, 1000), 1) if quick else ((10_000, 4000), 5)
    with (
        tempfile.TemporaryDirectory() as folder,
        storage(folder) as (url, *dials),
        workers(1, MEMORY) as client,
    ):
        low_rank_store(f"{folder}/plain.zarr", shape, 10)
        gd.convert(f"{folder}/plain.zarr", f"{folder}/converted.zarr", "poisson")
        stores = {"Zarr, chunks of 1,000 × 1,000": "plain.zarr", "from `gipca convert`": "converted.zarr"}
        print_table(
            f"A sweep of {shape[0]:,} × {shape[1]:,} counts on one worker; the target is under +25%",
            ["store", "requests", "seconds", "with 20 ms each", "added", "if nothing overlapped"],
            ((title, *measure(f"{url}/{name}", *dials, client, pairs)) for title, name in stores.items()),
        )


if __name__ == "__main__":
    main()
