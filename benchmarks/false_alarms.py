"""Count the warnings about input on data that are known to be sound: the simulations and the public cohorts.

    python benchmarks/false_alarms.py [--rank 3] [COHORT ...]

The cohorts are the folders with a case.json under GIPCA_DATA. It fails on any warning about a simulation,
and on more than three about the cohorts.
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


def input_warnings(sources: dict[str, gd.Source], rank: int | None) -> list[str]:
    """With the warnings about the fit itself, such as its convergence, switched off."""
    with warnings.catch_warnings(), patch.object(fitting, "about_fit", return_value=[]):
        warnings.simplefilter("ignore")
        if rank is None:
            return gd.fit(sources).warnings
        own = {name: max(0, min(rank, min(source.data.shape) // 2 - 2)) for name, source in sources.items()}
        return gd.fit(sources, 2, own, max_iter=5).warnings


def cohorts(names: list[str]) -> Iterator[tuple[str, dict[str, gd.Source]]]:
    root = Path(os.environ.get("GIPCA_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    for path in sorted(root.glob("*/case.json")):
        if names and path.parent.name not in names:
            continue
        case, sources = json.loads(path.read_text()), {}
        for name, family in case["sources"].items():
            table = pd.read_csv(path.parent / f"{name}.csv.gz", index_col=0)
            sources[name] = gd.Source(
                table.drop(columns=case.get("leave_out", []), errors="ignore"),
                family,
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
    return int(count(cohorts(arguments.cohorts), rank) > 3 or simulated > 0)


if __name__ == "__main__":
    sys.exit(main())
