"""Bismark coverage files, one for each sample: methylated reads, with the coverage as trials."""

import re
from collections.abc import Iterator
from fnmatch import fnmatch

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place, reading
from gipca_dask._io.matrices.labelled import Labelled, as_labels, check_sample_ids
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.stores.copying import Progress
from gipca_dask._io.text.lines import decompressed

_ENDING = re.compile(r"(\.bismark)?(\.zero)?\.cov(\.txt)?(\.gz|\.bz2|\.xz)?$")
_COLUMNS = {"chromosome": "category", "start": "i8", "end": "i8", "percent": "f4", "yes": "i8", "no": "i8"}
_POSITION_BITS = 40


def is_coverage_file(name: str) -> bool:
    return bool(_ENDING.search(name)) and not name.startswith(".")


def coverage_files(data: Place | list[Place]) -> list[Place]:
    """The files of a list, a folder, or a pattern such as folder/*.cov.gz."""
    if isinstance(data, list):
        return data
    if data.is_file():
        return [data]
    if data.exists():
        files = [data / name for name in data.names() if is_coverage_file(name)]
    else:
        files = [data.parent / name for name in data.parent.names() if fnmatch(name, data.name)]
    if not files:
        raise InputError(f"{data} has no Bismark coverage files")
    return files


def _sites(file: Place, chromosomes: dict[str, int]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of sites, each as one integer, with their methylated and total reads."""
    with reading(file, "a Bismark coverage file of six columns"), decompressed(file) as stream:
        if not stream.peek(1):
            raise InputError(f"{file} is empty")
        for block in pd.read_csv(
            stream,
            sep="\t",
            header=None,
            dtype=dict(enumerate(_COLUMNS.values())),
            chunksize=2**20,
            na_filter=False,
        ):
            block = block.set_axis(list(_COLUMNS), axis=1)
            if (block[["start", "yes", "no"]].to_numpy() < 0).any() or block["start"].max() >> _POSITION_BITS:
                raise InputError(f"{file} has a negative count, or an impossible position")
            names = block["chromosome"].cat
            codes = np.array([chromosomes.setdefault(name, len(chromosomes)) for name in names.categories])
            sites = codes[names.codes] << _POSITION_BITS | block["start"].to_numpy()
            yield sites, block["yes"].to_numpy(), (block["yes"] + block["no"]).to_numpy()


def _all_sites(files: list[Place], chromosomes: dict[str, int], min_samples: int) -> np.ndarray:
    sites, seen = np.empty(0, np.int64), np.empty(0, np.int32)
    progress = Progress("Finding the sites of the coverage files")
    for number, file in enumerate(files):
        progress.report(f"{number:,} of {len(files):,}")
        own = np.sort(np.concatenate([block[0] for block in _sites(file, chromosomes)]))
        if (own[1:] == own[:-1]).any():
            raise InputError(f"{file} lists a position more than once")
        at = np.searchsorted(sites, own)
        known = sites[np.minimum(at, len(sites) - 1)] == own if len(sites) else np.zeros(len(own), bool)
        seen[at[known]] += 1
        sites, seen = np.insert(sites, at[~known], own[~known]), np.insert(seen, at[~known], 1)
    return sites[seen >= min_samples]


def _natural(name: str) -> list[tuple[int, int, str]]:
    """Sorts chr2 before chr10."""
    parts = re.findall(r"\d+|\D+", name)
    return [(0, int(part), "") if part.isdecimal() else (1, 0, part) for part in parts]


def read_bismark(data: Place | list[Place], options: ReadOptions, folder: str | None) -> Labelled:
    files = coverage_files(data)
    samples = as_labels([_ENDING.sub("", file.name) for file in files])
    check_sample_ids(samples, ". They are the names of the coverage files")
    chromosomes: dict[str, int] = {}
    sites = _all_sites(files, chromosomes, options.min_samples or 1)
    if not len(sites):
        raise InputError(f"no site is covered in {options.min_samples} of the {len(files)} files")

    # Number the chromosomes anew, so that the order of the sites does not depend on that of the files.
    names = sorted(chromosomes, key=_natural)
    renumbered = {name: number for number, name in enumerate(names)}
    codes = np.array([renumbered[name] for name in chromosomes])
    sites = np.sort(codes[sites >> _POSITION_BITS] << _POSITION_BITS | sites % 2**_POSITION_BITS)

    methylated, coverage = RowSpool(len(sites), folder), RowSpool(len(sites), folder)
    progress = Progress("Reading the coverage files")
    for number, file in enumerate(files):
        progress.report(f"{number:,} of {len(files):,}")
        row = np.zeros((2, 1, len(sites)), np.uint32)
        for own, successes, trials in _sites(file, renumbered):
            at = np.minimum(np.searchsorted(sites, own), len(sites) - 1)
            kept = sites[at] == own
            row[:, 0, at[kept]] = successes[kept], trials[kept]
        methylated.append(row[0])
        coverage.append(row[1])
    features = [f"{names[site >> _POSITION_BITS]}:{site % 2**_POSITION_BITS}" for site in map(int, sites)]
    return Labelled(methylated.finish(), samples, as_labels(features), coverage.finish(), "binomial")
