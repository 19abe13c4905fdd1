"""What checkpoints add to a fit: the same fit without and with one, in alternating order.

python benchmarks/checkpoints.py [--quick] [--folder ON_THE_DISK_TO_TEST]
"""

import argparse
import statistics
import tempfile
import time
import warnings
from pathlib import Path

from distributed import Client, LocalCluster

import gipca_dask as gd

TARGET = 0.03


def seconds_to_fit(sources, sweeps, client, checkpoint):
    started = time.perf_counter()
    gd.fit(sources, 4, 3, tol=0, max_iter=sweeps, client=client, checkpoint=checkpoint)
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small size, only to see that it runs")
    parser.add_argument("--folder", help="where the data and the checkpoints go")
    options = parser.parse_args()
    samples, features, sweeps, pairs = (400, 100, 3, 1) if options.quick else (20_000, 3_000, 12, 3)
    warnings.simplefilter("ignore", gd.GipcaWarning)

    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        sources = gd.simulate(2, samples=samples, features=features, out=f"{folder}/data.zarr").sources
        seconds_to_fit(sources, 2, client, None)  # compiles the kernels
        print(f"{samples:,} × ({features:,} Gaussian + {features:,} Poisson), {sweeps} sweeps, two workers")
        print("without (s)  with (s)   added")
        added = []
        for pair in range(pairs):
            checkpoint = Path(folder) / f"checkpoint-{pair}"
            order = (None, checkpoint) if pair % 2 else (checkpoint, None)
            seconds = {where: seconds_to_fit(sources, sweeps, client, where) for where in order}
            added.append(seconds[checkpoint] / seconds[None] - 1)
            print(f"{seconds[None]:11.2f} {seconds[checkpoint]:9.2f} {added[-1]:+7.1%}", flush=True)
        size = max(checkpoint.glob("ascent.*")).stat().st_size
    print(f"Each sweep saves {size / 1e6:.1f} MB.")
    print(f"Median added: {statistics.median(added):+.1%}; the target is under {TARGET:.0%}.")


if __name__ == "__main__":
    main()
