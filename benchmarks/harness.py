"""What the benchmarks share: clusters, isolated processes, made-up stores, clocks and tables."""

import logging
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits
from zarr.codecs import BloscCodec

import gipca_dask as gd

warnings.simplefilter("ignore", gd.GipcaWarning)
_shared = []


@contextmanager
def sharing_processes():
    """For quick runs: one cluster and this process serve throughout. Starting them is most of the time."""
    with workers(2) as client:
        _shared.append(client)
        yield
        _shared.clear()


@contextmanager
def workers(count, memory="auto"):
    if _shared:
        yield _shared[0]
        return
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=memory, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def isolated(function, *arguments, one_core=False):
    """Call a function in a process of its own; with `one_core`, on one core with one BLAS thread."""
    if _shared:
        return function(*arguments)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, arguments, one_core).result()


def _call(function, arguments, one_core):
    if not one_core:
        return function(*arguments)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with threadpool_limits(1), dask.config.set(num_workers=1):
        return function(*arguments)


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def best_time(function, repeats=5):
    return min(timed(function)[0] for _ in range(repeats))


def peak_memory(process=None):
    """In bytes. Linux keeps the true peak; elsewhere this is the present use."""
    process = process or psutil.Process()
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss


def worker_peak(client):
    return max(peak_memory(psutil.Process(pid)) for pid in client.run(os.getpid).values())


class SweepLog(logging.Handler):
    """Calls `reading()` after every sweep. `per_sweep` is the median change between readings."""

    def __init__(self, reading=time.perf_counter):
        super().__init__()
        self.reading, self.readings = reading, []

    def emit(self, record):
        if record.getMessage().startswith("sweep "):
            self.readings.append(self.reading())

    def __enter__(self):
        logging.getLogger("gipca_dask").addHandler(self)
        logging.getLogger("gipca_dask").setLevel(logging.INFO)
        return self

    def __exit__(self, *_):
        logging.getLogger("gipca_dask").removeHandler(self)

    @property
    def per_sweep(self):
        return np.median(np.diff(self.readings, axis=0), axis=0)


def low_rank_store(path, shape, rank, family="poisson", scores=None, seed=0, chunks=(1000, 1000)):
    """uint16 counts, or float32 Gaussian values, with components of falling strength. Returns the path."""
    random = np.random.default_rng(seed)
    scores = random.normal(size=(shape[0], rank)) if scores is None else scores
    loadings = random.normal(size=(shape[1], rank)) * np.linspace(1, 0.4, rank) / np.sqrt(rank)
    means = random.uniform(-1, 1, shape[1])
    dtype = np.uint16 if family == "poisson" else np.float32
    store = zarr.create_array(
        path,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        compressors=BloscCodec(cname="lz4"),
        dimension_names=("sample", "feature"),
    )

    def draw(block_info):
        (top, bottom), (left, right) = block_info[None]["array-location"]
        theta = scores[top:bottom] @ loadings[left:right].T + means[left:right]
        noise = np.random.default_rng([seed, top, left])
        return (noise.poisson(np.exp(theta)) if family == "poisson" else noise.normal(theta)).astype(dtype)

    values = da.map_blocks(draw, chunks=da.core.normalize_chunks(chunks, shape), meta=np.empty((0, 0), dtype))
    da.store(values, store, lock=False, scheduler="threads")
    return path


def print_table(title, header, rows):
    """As Markdown, row by row, so that a long run shows its progress."""
    print(f"\n### {title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figures(values, digits=2):
    return " / ".join(f"{value:.{digits}f}" for value in np.ravel(values))
