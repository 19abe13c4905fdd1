"""Inputs that are larger than memory: a CSV table to convert, and a sparse .h5ad to convert and fit.

    python benchmarks/large_inputs.py [--quick] [--only csv|h5ad] [--no-fit] [--folder DIR]

The full size is a 2 GB table, and 200,000 × 20,000 counts at 3% density; it needs 4 GB of disk. Each step is
the `gipca` command in a process of its own. The exit status is 1 if any process passes 1 GB, or if a store
differs from its input.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr
from harness import peak_memory
from scipy import sparse

MEMORY_LIMIT = 10**9
ROWS_AT_ONCE = 500


def write_table(path: Path, size: int, features: int) -> np.ndarray:
    """Numbers with three decimals, one in a hundred missing. Returns the last row."""
    rng = np.random.default_rng(0)
    numbers = np.append(np.round(rng.normal(8, 2, 9900), 3), [np.nan] * 100)
    cells = np.array(["NA" if np.isnan(number) else repr(float(number)) for number in numbers], dtype=object)
    with path.open("w") as file:
        written = file.write(",".join(["sample", *(f"g{j}" for j in range(features))]) + "\n")
        row = 0
        while written < size:
            drawn = rng.integers(len(cells), size=features)
            written += file.write(f"s{row},{','.join(cells[drawn])}\n")
            row += 1
    return numbers[drawn]


def write_h5ad(path: Path, samples: int, features: int, density: float) -> np.ndarray:
    """Counts of rank 3 as float32, the way scanpy saves them. Returns the last row."""
    import anndata
    import h5py
    import pandas as pd

    rng = np.random.default_rng(0)
    loadings, means = rng.normal(0, 0.3, (3, features)), rng.normal(0, 1, features)
    # Cells come from a few hundred states, so that drawing costs the entries and not the whole matrix.
    with h5py.File(path, "w") as file:
        states = np.exp(rng.normal(size=(ROWS_AT_ONCE, 3)) @ loadings + means)
        states *= -np.log1p(-density) / states.mean()
        while (found := -np.expm1(-states).mean()) < density * 0.999:
            states *= density / found
        cumulative = np.cumsum(states, axis=1)
        for start in range(0, samples, ROWS_AT_ONCE):
            block = draw_counts(cumulative[: samples - start], rng)
            if start:
                anndata.io.sparse_dataset(file["X"]).append(block)
            else:
                anndata.io.write_elem(file, "X", block, dataset_kwargs={"indptr_dtype": np.int64})
        for table, prefix, count in (("obs", "cell", samples), ("var", "gene", features)):
            names = pd.Index([f"{prefix}{i}" for i in range(count)], dtype=object)
            anndata.io.write_elem(file, table, pd.DataFrame(index=names))
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        print(f"h5ad: {samples:,} × {features:,}, density {len(file['X/data']) / samples / features:.2%}")
    return block[[-1]].toarray()[0]


def draw_counts(cumulative: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Independent Poisson counts, as the points of a Poisson process along each row's cumulative rates."""
    genes = [np.searchsorted(row, rng.uniform(0, row[-1], rng.poisson(row[-1]))) for row in cumulative]
    cells = np.repeat(np.arange(len(genes), dtype=np.int32), [len(drawn) for drawn in genes])
    places = (cells, np.concatenate(genes).astype(np.int32))
    return sparse.csr_array((np.ones(len(cells), np.float32), places), shape=cumulative.shape)


def run(step: str, *words: object) -> bool:
    """Run a command, and print its time and the peak memory of its largest process."""
    command = [sys.executable, "-m", "gipca_dask", *map(str, words), "--json", "--quiet", "--overwrite"]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen(command, stdout=output)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                peak = max(peak, *map(peak_memory, [process, *process.children(recursive=True)]))
            time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        stored = json.load(output).get("bytes")
    size = f", store {stored / 1e6:,.0f} MB" if stored else ""
    print(f"{step}: {time.perf_counter() - start:.1f} s, peak {peak / 1e6:,.0f} MB{size}", flush=True)
    return peak < MEMORY_LIMIT


def stored_last_row(store: Path) -> np.ndarray:
    """By Zarr alone, as docs/source-store.md describes the two layouts."""
    group = zarr.open_group(store, mode="r")
    if (layout := group.attrs["gipca_source"].get("sparse")) is None:
        return group["values"][-1]
    (rows, columns), (height, width) = layout["shape"], layout["chunks"]
    parts = [group[f"sparse_{name}"][-columns // width :] for name in ("data", "indices", "indptr")]
    chunks = [sparse.csr_array(chunk, (height, width)) for chunk in zip(*parts, strict=True)]
    return sparse.hstack(chunks, "csr")[[(rows - 1) % height], :columns].toarray()[0]


def converts(path: Path, family: str, last_row: np.ndarray) -> bool:
    store = path.with_name(f"{path.stem}.zarr")
    step = f"convert {path.name} ({path.stat().st_size / 1e9:.2f} GB)"
    within_limit = run(step, "convert", f"{path},family={family}", "--out", store)
    same = np.array_equal(stored_last_row(store), last_row, equal_nan=True)
    if not same:
        print(f"the last row of {store.name} differs from the input")
    return within_limit and same


def fits(path: Path, sweeps: int) -> bool:
    return run(
        f"fit {path.name}, rank 3, at most {sweeps} sweeps, two workers of 1 GB",
        *("fit", "--source", f"rna={path},family=poisson,offset=library_size"),
        *("--joint-rank", 3, "--individual-rank", 0, "--max-iter", sweeps),
        *("--workers", 2, "--memory-limit", "1GB", "--out", path.with_name("model.zarr")),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a 20 MB table and 5,000 × 2,000 counts")
    parser.add_argument("--only", choices=["csv", "h5ad"])
    parser.add_argument("--no-fit", action="store_true", help="convert only")
    parser.add_argument("--sweeps", type=int, default=5)
    parser.add_argument("--folder", help="where the temporary files go")
    arguments = parser.parse_args()
    passed = []
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        table, counts = Path(folder, "table.csv"), Path(folder, "counts.h5ad")
        if arguments.only != "h5ad":
            last_row = write_table(table, *((2 * 10**7, 2000) if arguments.quick else (2 * 10**9, 20_000)))
            passed.append(converts(table, "gaussian", last_row))
            table.unlink()
        if arguments.only != "csv":
            last_row = write_h5ad(counts, *((5000, 2000) if arguments.quick else (200_000, 20_000)), 0.03)
            passed.append(converts(counts, "poisson", last_row))
            if not arguments.no_fit:
                passed += [fits(path, arguments.sweeps) for path in (counts.with_suffix(".zarr"), counts)]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
