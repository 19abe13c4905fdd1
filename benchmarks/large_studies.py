"""Speed at the ranks and sizes that people use, each beside what they would otherwise run.

    GIPCA_DATA=FOLDER python benchmarks/large_studies.py [--quick] [--only ROW ...]

Each side runs on one core, after a small fit has loaded the compiled kernels; only `million` and `multiome`
use two workers. `genotypes` needs plink2 on the PATH, and `release` this repository's history.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import atlas
import by_hand
import numpy as np
import pandas as pd
import public_data
from harness import isolated, peak_memory, print_table, timed, worker_peak, workers
from labelled_cohorts import Cohort, whole_accuracy
from sklearn.neighbors import NearestNeighbors

import gipca_dask as gd

ROUNDS = 5  # of the short rows, in turns, since a shared machine's speed wanders
RELEASE = "9e0d910"
ROOT = Path(__file__).parents[1]


def middle_round(times):
    """Our seconds and theirs in the round of the median ratio, and the range of the ratios."""
    ratios = np.array([theirs / ours for ours, theirs in times])
    ours, theirs = times[np.argsort(ratios)[len(times) // 2]]
    return ours, theirs, f"rounds from {ratios.min():.2f} to {ratios.max():.2f}"


def warm_up(family):
    values = np.random.default_rng(0).binomial(2, 0.2, (1500, 1300))
    options = {"trials": 2} if family == "binomial" else {"offset": "library_size"}
    gd.fit({"x": gd.Source(values, family, **options)}, 12, 0, max_iter=2)


def fit_counts(counts, rank, **options):
    return gd.fit({"rna": gd.Source(counts, "poisson", offset="library_size")}, rank, 0, **options)


def blood(cells, rank, tight):
    counts = atlas.blood_cells(cells)
    fit_counts(counts[:1000, :2000], 12, max_iter=2)
    theirs, _ = timed(by_hand.log_pca, counts, rank)
    ours, model = timed(fit_counts, counts, rank)
    explained = float(model.explained.sum())
    detail = f"{ours:.0f} s against {theirs:.0f} s; {len(model.history)} sweeps explain {explained:.4f}"
    if tight:
        print(detail, file=sys.stderr, flush=True)  # the tight fit takes long
        best = float(fit_counts(counts, rank, tol=tight).explained.sum())
        detail += f", {explained / best:.2%} of the {best:.4f} at tol={tight:g}"
    return f"{cells:,} cells, rank {rank}", "sparse PCA", f"{ours / theirs:.1f} times its time", detail


def chromatin(cells, peaks, family, rounds):
    counts, types = atlas.chromatin(cells, peaks)
    options = {"offset": "library_size"}
    values = counts
    if family == "bernoulli":
        values, options = (counts > 0).astype(np.int8), {}
    gd.fit({"atac": gd.Source(values[:1000, :4000], family, **options)}, 12, 0, max_iter=2)
    gd.fit({"atac": gd.Source(values[:1000, :4000], family, **options)}, max_iter=2)
    times = []
    for _ in range(rounds):
        theirs, axes = timed(by_hand.lsi, counts, 30)
        ours, model = timed(gd.fit, {"atac": gd.Source(values, family, **options)})
        times.append([theirs, ours])
    theirs, ours, spread = middle_round(times)
    right = [whole_accuracy(pd.DataFrame(scores), types) for scores in (model.embedding.values, axes)]
    detail = (
        f"{ours:.0f} s against {theirs:.0f} s; {spread}; cell types {right[0]:.3f} against {right[1]:.3f}"
    )
    return (
        f"{cells:,} cells × {peaks:,} peaks, {family}",
        "LSI",
        f"{ours / theirs:.1f} times its time",
        detail,
    )


def fit_multiome(folder):
    """Fit and embed the cells in `folder` on two workers of 3 GB."""
    sources = {
        name: gd.Source(folder / f"{name}.h5ad", "poisson", offset="library_size") for name in ("rna", "atac")
    }
    with workers(2, "3GB") as client:
        started = time.perf_counter()
        model = gd.fit(sources, batch="batch", client=client)
        gd.write(model.embedding, folder / "embedding.zarr", client=client, overwrite=True)
        seconds, peaks = time.perf_counter() - started, (worker_peak(client), peak_memory())
    return seconds, *peaks, (model.joint_rank, *model.individual_ranks.values()), len(model.history)


def multiome(folder, cells, peaks):
    runs = []
    for count in (cells // 100, cells // 10, cells):  # the first only compiles
        (place := folder / f"multiome-{count}").mkdir()
        isolated(atlas.write_multiome, place, count, peaks if count > cells // 100 else peaks // 10)
        runs.append(isolated(fit_multiome, place))
    seconds, worker, driver, ranks, sweeps = runs[2]
    detail = (
        f"{seconds:.0f} s against {runs[1][0]:.0f} s; ranks {ranks}, {sweeps} sweeps; peaks: worker "
        f"{worker / 1e9:.2f} GB, driver {driver / 1e9:.2f} GB"
    )
    title = f"a multiome of {cells:,} cells, {peaks:,} peaks"
    return title, "a tenth of the cells", f"{seconds / runs[1][0]:.1f} times the time", detail


def sweep_times(rank, sweeps):
    """Of whichever gipca-dask is first on the path: seconds and log-likelihood after each sweep."""
    from harness import SweepLog

    counts = Cohort.read("snare_cortex").tables["rna"].iloc[: None if rank > 12 else 500]
    warm_up("poisson")
    with SweepLog() as log:
        started = time.perf_counter()
        model = fit_counts(counts, rank, max_iter=sweeps)
    seconds = np.array(log.readings) - started
    return {"seconds": seconds.tolist(), "likelihood": model.history["log_likelihood"].tolist()}


def against_release(folder, rank, sweeps):
    """The time until each reaches the log-likelihood of our default fit."""
    site = folder / "release"
    if not site.exists():
        command = ["pip", "install", "-q", "--no-deps", "--target", site, f"git+file://{ROOT}@{RELEASE}"]
        subprocess.run([sys.executable, "-m", *command], check=True)
    paths = {"PYTHONPATH": os.pathsep.join([str(site), str(ROOT / "benchmarks")])}

    def both():
        ours = isolated(sweep_times, rank, 500, one_core=True)
        arguments = f"large_studies.sweep_times, {rank}, {len(ours['seconds']) + sweeps}, one_core=True"
        script = f"import json, harness, large_studies; print(json.dumps(harness.isolated({arguments})))"
        output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | paths, cwd=folder)
        theirs = json.loads(output)
        goal = min(ours["likelihood"][-1], max(theirs["likelihood"]))
        return [run["seconds"][np.argmax(np.array(run["likelihood"]) >= goal)] for run in (ours, theirs)]

    first, second, spread = middle_round([both() for _ in range(ROUNDS)])
    detail = f"{first:.1f} s against {second:.1f} s; {spread}"
    return (
        f"`snare_cortex` RNA, rank {rank}",
        "release 9e0d910",
        f"{second / first:.1f} times as fast",
        detail,
    )


def genotypes(folder, people, variants, rounds):
    ancestry = atlas.write_admixed_people(folder / "people.bed", people, variants).to_numpy()

    def recovered(scores):
        design = np.column_stack([np.ones(len(scores)), scores])
        errors = ancestry - design @ np.linalg.lstsq(design, ancestry)[0]
        return 1 - np.sum(errors**2) / np.sum((ancestry - ancestry.mean(axis=0)) ** 2)

    warm_up("binomial")
    command = ["plink2", "--bfile", "people", "--pca", "10", "approx", "--threads", "1", "--out", "axes"]
    times = []
    for _ in range(rounds):
        ours, model = timed(gd.fit, {"dna": gd.Source(folder / "people.bed")}, 10, 0)
        times.append([ours, timed(subprocess.run, command, cwd=folder, check=True, capture_output=True)[0]])
    ours, theirs, spread = middle_round(times)
    axes = pd.read_csv(folder / "axes.eigenvec", sep="\t").iloc[:, -10:]
    detail = (
        f"{ours:.1f} s against {theirs:.1f} s; {spread}; R² of ancestry {recovered(model.joint_scores):.4f}"
    )
    title = f"{people:,} people × {variants:,} variants, rank 10"
    return (
        title,
        "`plink2 --pca approx`",
        f"{theirs / ours:.2f} times as fast",
        f"{detail} against {recovered(axes):.4f}",
    )


def marrow(folder, rare, batch=None):
    """Fit, embed and impute the cells in `folder` on two workers of 2 GB."""
    sources = {
        name: gd.Source(folder / f"{name}.zarr", family, offset="library_size")
        for name, family in (("rna", "poisson"), ("adt", "negative_binomial"))
    }
    with workers(2, "2GB") as client:
        started = time.perf_counter()
        model = gd.fit(sources, batch=batch, client=client)
        gd.write(model.embedding, folder / "embedding.zarr", client=client)
        gd.write(model.impute("adt"), folder / "imputed.zarr", client=client)
        seconds, peaks = time.perf_counter() - started, (worker_peak(client), peak_memory())
    values = model.embedding.values
    near = NearestNeighbors(n_neighbors=16, algorithm="brute").fit(values).kneighbors(values[rare])[1]
    ranks = (model.joint_rank, *model.individual_ranks.values())
    return seconds, *peaks, rare[near[:, 1:]].mean(), ranks, len(model.history)


def million(folder, cells):
    runs = []
    for count in (cells // 10, cells):
        (place := folder / str(count)).mkdir()
        runs.append(isolated(marrow, place, isolated(atlas.write_marrow_cells, place, count)))
    seconds, worker, driver, purity, ranks, sweeps = runs[1]
    detail = (
        f"{seconds:.0f} s against {runs[0][0]:.0f} s; ranks {ranks}, {sweeps} sweeps; peaks: worker "
        f"{worker / 1e9:.2f} GB, driver {driver / 1e9:.2f} GB; {purity:.1%} of the rare's neighbours are rare"
    )
    return (
        f"{cells:,} cells, no options",
        "a tenth of them",
        f"{seconds / runs[0][0]:.1f} times the time",
        detail,
    )


def rows(folder, quick):
    def on_one_core(*call):
        return lambda: isolated(*call, one_core=True)

    if quick:
        return {
            "atlas": lambda: blood(2000, 12, None),
            "peaks": lambda: chromatin(1000, 4000, "poisson", 1),
            "genotypes": lambda: genotypes(folder, 300, 2000, 1),
        }
    return {
        "atlas": on_one_core(blood, 50_000, 30, None),
        "large-atlas": on_one_core(blood, 200_000, 30, 1e-6),
        "peaks": on_one_core(chromatin, 10_000, 100_000, "poisson", 3),
        "binary-peaks": on_one_core(chromatin, 10_000, 100_000, "bernoulli", 3),
        "multiome": lambda: multiome(folder, 50_000, 200_000),
        "release-30": lambda: against_release(folder, 30, 5),
        "release-50": lambda: against_release(folder, 50, 5),
        "genotypes": on_one_core(genotypes, folder, 5000, 40_000, ROUNDS),
        "million": lambda: million(folder, 1_000_000),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=rows(None, False), metavar="ROW")
    parser.add_argument("--quick", action="store_true", help="three small rows, only to see that it runs")
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    with tempfile.TemporaryDirectory() as folder:
        chosen = {
            name: row
            for name, row in rows(Path(folder), options.quick).items()
            if name in (options.only or [name])
        }
        if not shutil.which("plink2") and chosen.pop("genotypes", None):
            print("Skipped: the genotypes need plink2.")
        print_table(
            "Large studies", ["work", "against", "measured", "detail"], (row() for row in chosen.values())
        )


if __name__ == "__main__":
    main()
