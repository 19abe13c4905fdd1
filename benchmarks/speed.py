"""Speed and memory, as ratios taken side by side. Run it on an idle machine.

    python benchmarks/speed.py [--quick] [--only NAME ...] [--folder DIR]

The full run needs 25 GB of disk, and about 45 minutes on two cores. `--quick` only shows that all of it runs.
"""

import argparse
import os
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import peers
import xarray as xr
from harness import (
    SweepLog,
    best_time,
    isolated,
    low_rank_store,
    peak_memory,
    print_table,
    sharing_processes,
    timed,
    worker_peak,
    workers,
)
from scipy import special

import gipca_dask as gd
from gipca_dask._kernels import glm
from gipca_dask._kernels.families import FAMILIES
from gipca_dask._passes.blocks import BlockCells, Selection
from gipca_dask._passes.reading import Block

COEFFICIENTS = 11


@dataclass
class Result:
    work: str
    measured: float
    target: float
    at_most: bool
    unit: str
    detail: str

    @property
    def margin(self):
        return self.target / self.measured if self.at_most else self.measured / self.target

    def row(self):
        target = f"{'≤' if self.at_most else '≥'} {self.target:g}{self.unit}"
        return (
            self.work,
            target,
            f"{self.measured:.3g}{self.unit}",
            "holds" if self.margin >= 1 else "**misses**",
            self.detail,
        )


@dataclass
class Size:
    """Shrinks the lengths, and the number of repeats, for a quick run."""

    quick: bool

    def __call__(self, full):
        return max(60, full // 100) if self.quick else full

    def rounds(self, full):
        return 1 if self.quick else full


def floor():
    """Seconds per entry of one pass's products, at the core's float32 matrix-product rate."""
    square = np.ones((2000, 2000), np.float32)
    rate = 2 * 2000**3 / best_time(lambda: square @ square)
    return (4 * COEFFICIENTS + COEFFICIENTS * (COEFFICIENTS + 1)) / rate


def tile_passes(side):
    random, times = np.random.default_rng(0), {}
    design, coefficients = (0.3 * random.standard_normal((side, COEFFICIENTS), np.float32) for _ in range(2))
    tile = {(0, 0): {"x": random.poisson(1, (side, side)).astype(np.uint16)}}
    block = Block("x", [slice(0, side)], [slice(0, side)], {}, tile)
    model = {"design": design, "coefficients": coefficients, "dispersion": np.full(side, 3.0)}
    for name in ("poisson", "binomial", "negative_binomial"):
        trials = np.full(side, 30.0) if name == "binomial" else None
        cells = BlockCells(block, Selection(np.arange(side), trials, None, None), np.dtype(np.float32))
        # The pass over the features is the dearer one: it also evaluates the likelihood.
        seconds = best_time(
            lambda c=cells, f=FAMILIES[name]: glm.column_statistics(c, f, inspect=False, **model), 20
        )
        times[name] = seconds / side**2
    return floor(), times


def kernel(folder, size):
    least, times = isolated(tile_passes, size(2000), one_core=True)
    for name, seconds in times.items():
        detail = f"{seconds * 1e9:.1f} ns per entry; the floor is {least * 1e9:.1f}"
        yield Result(
            f"{name} tile pass, over the floor",
            seconds / least,
            2.5 if name == "poisson" else 3.5,
            True,
            "×",
            detail,
        )


def sweep_seconds(path, count, memory="auto"):
    with workers(count, memory) as client, SweepLog() as log:
        gd.fit({"x": gd.Source(path, "poisson")}, 10, 0, client=client, tol=0, max_iter=6)
        return log.per_sweep, worker_peak(client)


def in_turns(measurements, rounds):
    """Rounds of all the measurements, so that a slow spell of the machine hits all alike."""
    return np.array([[measure() for measure in measurements] for _ in range(rounds)])


def sweep(folder, size):
    shape = (size(20_000), size(8_000))
    path = low_rank_store(folder / "sweep.zarr", shape, 10)
    runs = [lambda: 2 * isolated(floor, one_core=True) * shape[0] * shape[1]]
    runs += [lambda count=count: sweep_seconds(path, count)[0] for count in (1, 2)]
    least, one, two = in_turns(runs, size.rounds(9)).T
    detail = f"{2 * np.median(two):.2f} core-seconds; the floor is {np.median(least):.2f}"
    yield Result("sweep of 20,000 × 8,000, over the floor", np.median(2 * two / least), 4, True, "×", detail)
    detail = f"{np.median(two):.2f} s a sweep, against {np.median(one):.2f}; "
    detail += f"rounds from {min(one / two):.2f} to {max(one / two):.2f}"
    yield Result("two workers, over one", np.median(one / two), 1.7, False, "×", detail)


def growth(folder, size):
    """The workers are too small to keep even the base size's tiles, so all three sizes are read anew."""
    rows, columns = size(10_000), size(6_000)
    runs = [
        sweep_seconds(low_rank_store(folder / f"growth{k}.zarr", shape, 10), 2, "700MB")
        for k, shape in enumerate([(rows, columns), (10 * rows, columns), (rows, 10 * columns)])
    ]
    for axis, (seconds, peak) in zip(("rows", "columns"), runs[1:], strict=True):
        detail = f"{seconds:.2f} s against {runs[0][0]:.2f}"
        yield Result(f"sweep with ten times the {axis}", seconds / runs[0][0], 11, True, "×", detail)
        detail = f"{peak / 1e6:.0f} MB against {runs[0][1] / 1e6:.0f}"
        yield Result(f"worker's peak with ten times the {axis}", peak / runs[0][1], 1.2, True, "×", detail)


def against_peer(peer, target, run, shape, quality):
    """`run` returns seconds, the first call's seconds, and the number that `quality` formats."""
    ours, theirs = (isolated(run, tool, *shape, one_core=True) for tool in ("gipca", peer))
    detail = f"{ours[0]:.2f} s (first call {ours[1]:.1f}) against {theirs[0]:.1f}; "
    detail += quality.format(ours[2], theirs[2])
    return Result(f"faster than {peer}", theirs[0] / ours[0], target, False, "×", detail)


def scenario_one(tool, samples, features):
    """Seconds, the first call's seconds, and the loss on the hidden rows."""
    simulation = gd.simulate(1, samples=samples, features=features)
    hidden = {name: ~truth["observed"].values for name, truth in simulation.truth.items()}

    def ours():
        model = gd.fit(simulation.sources, 2, 2)
        return [model.predict(name)[rows].values for name, rows in hidden.items()]

    def theirs():
        predictions = peers.mofa([s.data.values for s in simulation.sources.values()], ["gaussian"] * 2, 6)
        return [values[rows] for values, rows in zip(predictions, hidden.values(), strict=True)]

    first, predicted = timed(ours if tool == "gipca" else theirs)
    truth = np.hstack([simulation.link(name).values[rows] for name, rows in hidden.items()])
    loss = np.linalg.norm(np.hstack(predicted) - truth) / np.linalg.norm(truth)
    return best_time(ours, 3) if tool == "gipca" else first, first, loss


def mofa(folder, size):
    yield against_peer("mofapy2", 100, scenario_one, (size(2000), size(1500)), "loss {:.3f} against {:.3f}")


def count_pca(tool, samples, features):
    random = np.random.default_rng(0)
    theta = 0.3 * random.normal(size=(samples, 5)) @ random.normal(size=(5, features))
    counts = random.poisson(
        np.exp(theta + random.uniform(-1, 1, features) + random.normal(0, 0.4, (samples, 1)))
    )

    def ours():
        source = gd.Source(counts, "poisson", offset="library_size")
        return gd.fit({"x": source}, 5, 0, shrinkage=False).predict("x").values

    first, means = timed(ours) if tool == "gipca" else timed(peers.glmpca_means, counts, 5)
    return best_time(ours, 3) if tool == "gipca" else first, first, 2 * special.kl_div(counts, means).sum()


def glmpca(folder, size):
    yield against_peer("glmpca", 20, count_pca, (size(2000), size(1000)), "deviance {:,.0f} against {:,.0f}")


def our_axes(path, options):
    source = {"x": gd.Source(path, "gaussian", dispersion=1)}
    return gd.fit(source, 10, 0, shrinkage=False, **options)["x"]["joint_loadings"].values


def dask_axes(path, options):
    x = da.from_zarr(path)
    return da.compute(*da.linalg.svd_compressed(x - x.mean(axis=0), 10, seed=0, **options))[2].T


def gaussian_pca(find_axes, path, options):
    """Seconds, and the sum of squares that the ten components capture."""
    find_axes(path.with_name("warm.zarr"), options)
    seconds, axes = timed(find_axes, path, options)
    scores = (da.from_zarr(path).astype(float) @ np.linalg.qr(axes.astype(float))[0]).compute()
    return seconds, np.sum((scores - scores.mean(axis=0)) ** 2)


def svd(folder, size):
    """Each of our two settings meets the fewest power iterations that are as accurate."""
    path = low_rank_store(folder / "gaussian.zarr", (size(50_000), size(6_000)), 10, "gaussian")
    low_rank_store(folder / "warm.zarr", (size(2000), size(2000)), 10, "gaussian")
    settings = [(our_axes, {"max_iter": 1}), (our_axes, {})]
    settings += [(dask_axes, {"n_power_iter": power}) for power in range(4)]
    runs = [partial(isolated, gaussian_pca, find, path, options, one_core=True) for find, options in settings]
    seconds, captured = np.median(in_turns(runs, size.rounds(3)), axis=0).T
    shortfalls = 1 - captured / captured.max()
    for k, (name, tolerance) in enumerate([("one sweep", 1e-6), ("default options", 1e-9)]):
        power = next((p for p in range(4) if shortfalls[2 + p] < shortfalls[k] + tolerance), 3)
        detail = f"{seconds[k]:.1f} s against {seconds[2 + power]:.1f} with n_power_iter={power}; "
        detail += f"short of the best by {shortfalls[k]:.0e} against {shortfalls[2 + power]:.0e}"
        yield Result(
            f"faster than svd_compressed, {name}", seconds[2 + power] / seconds[k], 1, False, "×", detail
        )


def small_fits():
    scenarios = [gd.simulate(scenario, dispersion=1).sources for scenario in range(1, 6)]
    first = sum(timed(gd.fit, sources, 2, 2, shrinkage=False)[0] for sources in scenarios)
    return first, [best_time(lambda s=sources: gd.fit(s, 2, 2, shrinkage=False), 3) for sources in scenarios]


def small(folder, size):
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "compiled")):
        first, times = isolated(small_fits, one_core=True)
    detail = f"the quickest takes {min(times):.2f} s; compiling, once for good, {first - sum(times):.0f} s"
    yield Result("slowest of the paper's scenarios", max(times), 0.5, True, " s", detail)


def search(folder, size):
    sources = gd.simulate(4, samples=size(20_000), features=size(2_000), out=folder / "search.zarr").sources
    with workers(2) as client:
        gd.fit(sources, 2, 2, client=client, max_iter=3)
        searching, found = timed(gd.select_ranks, sources, criterion="auto", client=client)
        fitting, _ = timed(gd.fit, sources, found.joint_rank, found.individual_ranks, client=client)
    ranks = f"({found.joint_rank}; {', '.join(map(str, found.individual_ranks.values()))})"
    detail = f"{searching:.0f} s against {fitting:.1f} s at {ranks}"
    yield Result(
        "selecting ranks on 20,000 × 6,000, over one fit", searching / fitting, 10, True, "×", detail
    )


def fit_and_impute(paths, out):
    with workers(2, "1GB") as client:
        processes = client.run(os.getpid)
        sources = {name: gd.Source(path, "poisson") for name, path in paths.items()}
        fitting, model = timed(gd.fit, sources, 3, 2, client=client)
        imputing, _ = timed(gd.write, model.impute("b"), out, client=client)
        if client.run(os.getpid) != processes:
            raise MemoryError("a worker passed its limit and was restarted")
        return fitting, imputing, len(model.history), worker_peak(client), peak_memory()


def large(folder, size):
    for samples, features in ((size(50_000), size(3_000)), (size(200_000), size(10_000))):
        random, paths = np.random.default_rng(0), {}
        joint, ids = random.normal(size=(samples, 3)), pd.Index([f"cell{i}" for i in range(samples)])
        for k, name in enumerate("ab"):
            kept = np.arange(samples) % 20 != k
            scores = np.hstack([joint, random.normal(size=(samples, 2))])[kept]
            store = folder / f"large{samples}{name}.zarr"
            xr.Dataset(coords={"sample": ids[kept].to_numpy(object)}).to_zarr(store, consolidated=False)
            paths[name] = low_rank_store(store / "x", (len(scores), features), 5, scores=scores, seed=k)
        fitting, imputing, sweeps, worker, driver = isolated(
            fit_and_impute, paths, folder / f"imputed{samples}.zarr"
        )
        detail = f"fit {fitting:.0f} s ({sweeps} sweeps), imputation {imputing:.0f} s; "
        detail += f"peaks: worker {worker / 1e6:.0f} MB, driver {driver / 1e6:.0f} MB"
        yield Result(
            f"{samples:,} × {2 * features:,} on 1 GB workers: peak",
            max(worker, driver) / 1e9,
            1,
            True,
            " GB",
            detail,
        )


BENCHMARKS = [kernel, sweep, growth, mofa, glmpca, svd, small, search, large]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", nargs="+", choices=[benchmark.__name__ for benchmark in BENCHMARKS])
    parser.add_argument("--folder", help="where the temporary stores go")
    options = parser.parse_args()

    shared = sharing_processes() if options.quick else nullcontext()

    def rows():
        for benchmark in BENCHMARKS:
            if not options.only or benchmark.__name__ in options.only:
                with tempfile.TemporaryDirectory(dir=options.folder) as folder:
                    for result in benchmark(Path(folder), Size(options.quick)):
                        yield result.row()

    title = "Speed, at toy sizes whose figures mean nothing" if options.quick else "Speed"
    with shared:
        print_table(title, ["work", "target", "measured", "", "detail"], rows())


if __name__ == "__main__":
    main()
