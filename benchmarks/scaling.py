"""What a sweep costs besides its arithmetic, as the data and the cluster grow: the basis of docs/sizing.md.

    python benchmarks/scaling.py [--quick]

Sixteen workers on few cores are no faster, but they show what is serial and what is sent to every task.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed.protocol import pickle
from harness import SweepLog, low_rank_store, print_table, workers

import gipca_dask as gd


def worker_counters(dask_worker):
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total


def measure(path, count):
    """Per sweep: seconds; CPU seconds of the driver with its scheduler, and of the workers; bytes; tasks."""
    with workers(count, "3GB") as client:
        sent, submit = [0, 0], client.get

        def counting(graph, *arguments, **options):
            buffers = []
            sent[0] += len(pickle.dumps(graph, buffer_callback=buffers.append))
            sent[0] += sum(memoryview(buffer).nbytes for buffer in buffers)
            sent[1] += len(graph)
            return submit(graph, *arguments, **options)

        def reading():
            return (
                time.perf_counter(),
                time.process_time(),
                *np.sum(list(client.run(worker_counters).values()), axis=0),
                *sent,
            )

        client.get = counting
        with SweepLog(reading) as log:
            gd.fit({"x": gd.Source(path, "poisson")}, 10, 0, client=client, tol=0, max_iter=4)
    return log.per_sweep


def rows(folder, shrink):
    for shape, counts in (((10_000, 4_000), [2]), ((40_000, 10_000), [1, 2, 16])):
        shape = tuple(length // shrink for length in shape)
        path = low_rank_store(folder / f"{shape[0]}.zarr", shape, 10)
        for count in counts if shrink == 1 else [2]:
            seconds, driver, working, between, sent, tasks = measure(path, count)
            yield (
                f"{shape[0]:,} × {shape[1]:,}",
                count,
                f"{tasks:.0f}",
                f"{seconds:.2f}",
                f"{working:.1f}",
                f"{driver:.2f} ({driver / (driver + working):.1%})",
                f"{sent / 1e6:.1f}",
                f"{between / 1e6:.1f}",
            )
        if shrink > 1:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a toy size, only to see that it runs")
    shrink = 10 if parser.parse_args().quick else 1
    header = [
        "uint16 counts",
        "workers",
        "tasks",
        "seconds",
        "workers' CPU, s",
        "driver's CPU, s",
        "MB in the graphs",
        "MB sent by workers",
    ]
    with tempfile.TemporaryDirectory() as folder:
        print_table("One sweep at rank 10", header, rows(Path(folder), shrink))


if __name__ == "__main__":
    main()
