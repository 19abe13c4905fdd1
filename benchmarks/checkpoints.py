"""What checkpoints add to a fit.

    python benchmarks/checkpoints.py [--quick] [--folder ON_THE_DISK_TO_TEST]

The same fit runs without and with one, in alternating order. On a shared machine two runs differ by more than
the target, so the checkpoint's own work is timed too, as if none of it overlapped with the passes.
"""

import argparse
import statistics
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from harness import figures, print_table, timed, workers

import gipca_dask as gd
from gipca_dask._checkpoints import checkpoint
from gipca_dask._model import layout

TARGET = 0.03
_METHODS = ("__init__", "confirm", "recall", "record", "poll", "_write")
WORK = [(checkpoint, "checkpoint_folder"), (layout, "to_record")]
WORK += [(checkpoint._Checkpoint, name) for name in _METHODS]


@contextmanager
def clocked_checkpoints():
    """Yields a list that gets the wall time of every outermost call, on any thread."""
    spent, thread = [], threading.local()

    def clocked(function):
        def call(*arguments, **options):
            if getattr(thread, "inside", False):
                return function(*arguments, **options)
            thread.inside, started = True, time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                thread.inside = False
                spent.append(time.perf_counter() - started)

        return call

    with ExitStack() as patches:
        for owner, name in WORK:
            patches.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        yield spent


def pair(sources, client, folder, checkpoint_first):
    """Seconds without, seconds with, and the seconds of the checkpoint's own work."""
    seconds = {}
    with clocked_checkpoints() as spent:
        for where in (folder, None) if checkpoint_first else (None, folder):
            seconds[where], _ = timed(gd.fit, sources, 2, 2, client=client, checkpoint=where)
    return seconds[None], seconds[folder], sum(spent)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small size, only to see that it runs")
    parser.add_argument("--folder", help="where the data and the checkpoints go")
    parser.add_argument("--pairs", type=int, default=10)
    options = parser.parse_args()
    samples, features, count = (200, 100, 1) if options.quick else (20_000, 3_000, options.pairs)

    with tempfile.TemporaryDirectory(dir=options.folder) as name, workers(2) as client:
        folder = Path(name)
        sources = gd.simulate(2, samples=samples, features=features, out=folder / "data.zarr").sources
        gd.fit(sources, 2, 2, client=client, max_iter=1)  # loads the kernels
        pairs = [pair(sources, client, folder / str(index), index % 2) for index in range(count)]
        sizes = {path.name.split(".")[0]: path.stat().st_size for path in folder.glob("0/*.npz")}
    print_table(
        f"{samples:,} × ({features:,} Gaussian + {features:,} Poisson), on two workers",
        ["without, s", "with, s", "the checkpoint's work, s"],
        ([figures(seconds) for seconds in row] for row in pairs),
    )
    added, shares = ([row[index] / row[0] for row in pairs] for index in (1, 2))
    print("\nMB in a record: " + ", ".join(f"{slot} {size / 1e6:.1f}" for slot, size in sizes.items()))
    print(f"Its work, over the fit without: median {statistics.median(shares):.1%}, most {max(shares):.1%}.")
    print(f"End to end: median {statistics.median(added) - 1:+.1%}", end=" ")
    print(f"({min(added) - 1:+.1%} to {max(added) - 1:+.1%}). The target is under {TARGET:.0%}.")


if __name__ == "__main__":
    main()
