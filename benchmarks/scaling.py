"""What a sweep costs besides its arithmetic, as the data and the cluster grow: the basis of docs/sizing.md.

    python benchmarks/scaling.py [--quick]

Sixteen workers on few cores are no faster, but they show what is serial and what is sent to every task.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from harness import SweepLog, isolated, low_rank_store, peak_memory, print_table, workers

import gipca_dask as gd
from gipca_dask._passes.executor import _Cluster

CASES = {(10_000, 4_000): [2], (40_000, 10_000): [1, 2, 16], (400_000, 1_000): [2], (4_000, 100_000): [2]}
HEADER = [
    "uint16 counts",
    "workers",
    "tasks",
    "seconds",
    "between passes",
    "CPU: workers",
    "CPU: driver",
    "MB: graphs",
    "MB: to tasks",
    "MB: from workers",
    "driver's peak, MB",
]


def worker_counters(dask_worker):
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total


def measure(path, count):
    """A row's figures. The driver's process holds the scheduler too."""
    passes, run = {"tasks": 0, "seconds": 0.0}, _Cluster.run

    def counted(executor, graph, outputs, **options):
        started = time.perf_counter()
        results = run(executor, graph, outputs, **options)
        passes["tasks"] += len(graph.tasks)
        passes["seconds"] += time.perf_counter() - started
        return results

    with workers(count, "3GB") as client:

        def reading():
            asked = time.perf_counter()
            working, sent = np.sum(list(client.run(worker_counters).values()), axis=0)
            passes["seconds"] += time.perf_counter() - asked  # our own question is not the driver's work
            now, graphs = time.perf_counter(), client.scheduler_comm.byte_count
            handed = sum(stream.byte_count for stream in client.cluster.scheduler.stream_comms.values())
            return (
                passes["tasks"],
                now,
                now - passes["seconds"],
                working,
                time.process_time(),
                graphs,
                handed,
                sent,
            )

        with mock.patch.object(_Cluster, "run", counted), SweepLog(reading) as log:
            gd.fit({"x": gd.Source(path, "poisson")}, 10, 0, client=client, tol=0, max_iter=4)
    tasks, seconds, serial, working, driver, *moved = log.per_sweep
    return (
        f"{tasks:.0f}",
        f"{seconds:.2f}",
        f"{serial:.2f} ({serial / seconds:.0%})",
        f"{working:.1f}",
        f"{driver:.2f} ({driver / (driver + working):.0%})",
        *(f"{size / 1e6:.1f}" for size in moved),
        f"{peak_memory() / 1e6:.0f}",
    )


def rows(folder, cases):
    for shape, counts in cases.items():
        path = low_rank_store(folder / f"{shape[0]}.zarr", shape, 10)
        for count in counts:
            yield f"{shape[0]:,} × {shape[1]:,}", count, *isolated(measure, path, count)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a toy size, only to see that it runs")
    cases = {(300, 200): [1]} if parser.parse_args().quick else CASES
    with tempfile.TemporaryDirectory() as folder:
        print_table("One sweep at rank 10", HEADER, rows(Path(folder), cases))


if __name__ == "__main__":
    main()
