"""Count the warnings about input on data that are known to be sound: the simulations and the public cohorts.

    python benchmarks/false_alarms.py [--rank 3] [COHORT ...]

The cohorts are the folders with a case.json in GIPCA_DATA and in its `studies`. They are read from their
files, so the readers' warnings count too. It fails on any warning about a simulation, and on more than three
about the cohorts. The studies have real oddities, so their warnings are listed to be read, and not counted.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import gipca_dask as gd
from gipca_dask._fitting import fit as fitting
from gipca_dask._sources.opening.open_source import open_sources


def input_warnings(sources: dict[str, gd.Source], rank: int | None) -> list[str]:
    """With the warnings about the fit itself, such as its convergence, switched off."""
    with warnings.catch_warnings(record=True) as said, patch.object(fitting, "about_fit", return_value=[]):
        warnings.simplefilter("always")
        if rank is None:
            gd.fit(sources)
        else:
            shapes = {source.name: source.data.shape for source in open_sources(sources)}
            own = {name: max(0, min(rank, min(shape) // 2 - 2)) for name, shape in shapes.items()}
            gd.fit(sources, 2, own, max_iter=5)
    return list(dict.fromkeys(str(one.message) for one in said if issubclass(one.category, gd.GipcaWarning)))


def cohorts(pattern: str, names: list[str]) -> Iterator[tuple[str, dict[str, gd.Source]]]:
    root = Path(os.environ.get("GIPCA_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    for path in sorted(root.glob(f"{pattern}/case.json")):
        if names and path.parent.name not in names:
            continue
        case, sources = json.loads(path.read_text()), {}
        for name, family in case["sources"].items():
            file = path.parent / f"{name}.csv.gz"
            left_out = [
                column for column in pd.read_csv(file, nrows=0) if column in case.get("leave_out", [])
            ]
            sources[name] = gd.Source(
                file,
                family,
                drop_columns=left_out or None,
                trials=path.parent / f"{name}.trials.csv.gz" if family == "binomial" else None,
                offset="library_size" if family in ("poisson", "negative_binomial") else None,
            )
        yield path.parent.name, sources


def count(studies: Iterator[tuple[str, dict[str, gd.Source]]], rank: int | None) -> int:
    total = 0
    for name, sources in studies:
        messages = input_warnings(sources, rank)
        print(f"{name}: {len(messages)}", *messages, sep="\n  ", flush=True)
        total += len(messages)
    return total


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cohorts", nargs="*", help="by default, all")
    parser.add_argument("--rank", type=int, default=3, help="each source's own; 0 for the default ranks")
    arguments = parser.parse_args()
    rank = arguments.rank or None
    simulated = count(((f"scenario {number}", gd.simulate(number).sources) for number in range(1, 6)), rank)
    real = count(cohorts("*", arguments.cohorts), rank)
    count(cohorts("studies/*", arguments.cohorts), rank)
    return int(real > 3 or simulated > 0)


if __name__ == "__main__":
    sys.exit(main())
