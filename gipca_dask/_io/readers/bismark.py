"""Bismark's or MethylDackel's files, one for each sample: methylated reads, with the coverage as trials."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatch

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place, reading
from gipca_dask._io.matrices.labelled import Labelled, as_labels, check_sample_ids, phrases
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.stores.copying import tracked
from gipca_dask._io.text.lines import decompressed, ends_within_a_line

_POSITION_BITS = 40
_COVERAGE = ("chromosome", "start", "end", "percent", "yes", "no")
_TYPES = {"chromosome": "category", "start": "i8", "end": "i8", "yes": "i8", "no": "i8"}


@dataclass(frozen=True)
class _Kind:
    title: str
    ending: str  # what follows the sample's name
    columns: tuple[str, ...] = _COVERAGE
    first_position: int = 1

    def split(self, name: str) -> re.Match[str] | None:
        return None if name.startswith(".") else re.search(rf"(?:{self.ending})(\.gz|\.bz2|\.xz)?$", name)


_AS_WRITTEN = _Kind("a Bismark coverage file", r"(\.bismark)?(\.zero)?\.cov(\.txt)?")
_ONE_BASED = _Kind(_AS_WRITTEN.title, r"(\.bismark)?(?<!\.zero)\.cov(\.txt)?")
_ZERO_BASED = _Kind(
    _AS_WRITTEN.title, r"(\.bedGraph(\.gz)?)?(\.bismark)?\.zero\.cov(\.txt)?", first_position=0
)
_REPORT = ("chromosome", "start", "strand", "yes", "no", "context", "bases")
# A folder often holds the same calls in several forms. The first group of which it has any is read.
_GROUPS = (
    (_ONE_BASED, _ZERO_BASED),
    (_Kind("a cytosine report", r"[._](CpG|cytosine)_report\.txt", _REPORT),),
    (_Kind("a cytosine report", r"[._]CX_report\.txt", _REPORT),),
    (_Kind("MethylDackel's bedGraph", r"_CpG\.bed[gG]raph", first_position=0),),
    (_Kind("MethylDackel's bedGraph", r"\.bed[gG]raph", first_position=0),),
)


@dataclass(frozen=True)
class _Calls:
    file: Place
    kind: _Kind

    @classmethod
    def of(cls, file: Place, options: ReadOptions) -> "_Calls":
        kinds = [kind for group in _GROUPS for kind in group] if options.recognises_layouts else []
        return cls(file, next((kind for kind in kinds if kind.split(file.name)), _AS_WRITTEN))

    @property
    def sample(self) -> str:
        ending = self.kind.split(self.file.name)
        return self.file.name[: ending.start()] if ending else self.file.name


def is_coverage_file(name: str) -> bool:
    return any(kind.split(name) for group in _GROUPS for kind in group)


def is_pattern(name: str) -> bool:
    return "*" in name and bool(re.search(r"\.cov|_report|\.bed[gG]raph", name))


def coverage_files(data: Place | list[Place]) -> list[Place]:
    """The files of a list, a folder, or a pattern such as folder/*.cov.gz."""
    if isinstance(data, list):
        return data
    if data.is_file():
        return [data]
    names: list[str] = []
    if data.exists():
        present = data.names()
        for group in _GROUPS:
            names = names or [name for name in present if any(kind.split(name) for kind in group)]
        files = [data / name for name in names]
    else:
        files = [data.parent / name for name in data.parent.names() if fnmatch(name, data.name)]
    if not files:
        raise InputError(f"{data} has no Bismark coverage files, cytosine reports or bedGraphs")
    return files


def _blocks(calls: _Calls) -> Iterator[pd.DataFrame]:
    file, columns = calls.file, calls.kind.columns
    with reading(file, calls.kind.title), decompressed(file) as stream:
        if stream.peek(5).startswith(b"track"):
            stream.readline(2**16)
        if not (start := stream.peek(1)):
            raise InputError(f"{file} is empty")
        if b"\n" in start and (width := start.lstrip().partition(b"\n")[0].count(b"\t") + 1) != len(columns):
            raise InputError(
                f"{file} has {width} columns, where {calls.kind.title} has {len(columns)}, with the "
                "counts of reads. Use Bismark's .cov files, or MethylDackel extract without --fraction, "
                "--counts or --logit"
            )
        types = {name: kind for name, kind in _TYPES.items() if name in columns}
        try:
            yield from pd.read_csv(
                stream,
                sep="\t",
                names=columns,
                dtype=types,
                chunksize=2**20,
                na_filter=False,
                index_col=False,
            )
        except ValueError as error:
            fault = "is truncated" if ends_within_a_line(file) else f"is not {calls.kind.title}"
            raise InputError(f"{file} {fault} ({error})") from None


def _sites(calls: _Calls, chromosomes: dict[str, int]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of sites, each as one integer, with their methylated and total reads. Positions count from 1."""
    for block in _blocks(calls):
        if (block[["start", "yes", "no"]].to_numpy() < 0).any() or block["start"].max() >> _POSITION_BITS:
            raise InputError(f"{calls.file} has a negative count, or an impossible position")
        names = block["chromosome"].cat
        codes = np.array([chromosomes.setdefault(name, len(chromosomes)) for name in names.categories])
        sites = (
            codes[names.codes] << _POSITION_BITS | block["start"].to_numpy() + 1 - calls.kind.first_position
        )
        yes, total = block["yes"].to_numpy(), (block["yes"] + block["no"]).to_numpy()
        # A report lists the whole genome.
        covered = total > 0 if calls.kind.columns == _REPORT else slice(None)
        yield sites[covered], yes[covered], total[covered]


def _check_one_convention(files: list[_Calls]) -> None:
    """Zero-based files that were renamed, and merged strands, show only in an end that is not the start."""
    by_span = {}
    for calls in files:
        if calls.kind is _ONE_BASED:
            with reading(calls.file, calls.kind.title), decompressed(calls.file) as stream:
                cells = stream.readline(2**10).split(b"\t")
            if len(cells) == len(_COVERAGE):
                by_span[cells[1] == cells[2]] = calls.file
    if len(by_span) == 2:
        raise InputError(
            f"the sites of {by_span[True]} end where they start, and those of {by_span[False]} do not. If it "
            "counts from 0, give it the ending .zero.cov; if its strands are merged, merge those of all files"
        )


def _one_for_each_sample(files: list[_Calls]) -> list[_Calls]:
    """Bismark's --zero_based writes a second file beside the usual one."""
    usual = {calls.sample for calls in files if calls.kind is _ONE_BASED}
    return [calls for calls in files if calls.kind is not _ZERO_BASED or calls.sample not in usual]


def _all_sites(files: list[_Calls], chromosomes: dict[str, int], min_samples: int) -> np.ndarray:
    sites, seen = np.empty(0, np.int64), np.empty(0, np.int32)
    for file in tracked(files, "Finding the sites of the coverage files"):
        own = np.sort(np.concatenate([block[0] for block in _sites(file, chromosomes)]))
        if (own[1:] == own[:-1]).any():
            raise InputError(f"{file.file} lists a position more than once")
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
    found = [_Calls.of(file, options) for file in coverage_files(data)]
    files = _one_for_each_sample(found)
    _check_one_convention(files)
    copies = phrases("zero-based duplicate", [calls.file.name for calls in found if calls not in files])
    samples = as_labels([calls.sample for calls in files])
    check_sample_ids(samples, ". They are the names of the coverage files")
    chromosomes: dict[str, int] = {}
    sites = _all_sites(files, chromosomes, options.min_samples or 1)
    if not len(sites):
        raise InputError(f"no site is covered in {options.min_samples or 1} of the {len(files)} files")

    # Number the chromosomes anew, so that the order of the sites does not depend on that of the files.
    names = sorted(chromosomes, key=_natural)
    renumbered = {name: number for number, name in enumerate(names)}
    codes = np.array([renumbered[name] for name in chromosomes])
    sites = np.sort(codes[sites >> _POSITION_BITS] << _POSITION_BITS | sites % 2**_POSITION_BITS)

    methylated, coverage = RowSpool(len(sites), folder), RowSpool(len(sites), folder)
    for file in tracked(files, "Reading the coverage files"):
        row = np.zeros((2, 1, len(sites)), np.uint32)
        for own, successes, trials in _sites(file, renumbered):
            at = np.minimum(np.searchsorted(sites, own), len(sites) - 1)
            kept = sites[at] == own
            row[:, 0, at[kept]] = successes[kept], trials[kept]
        methylated.append(row[0])
        coverage.append(row[1])
    features = [f"{names[site >> _POSITION_BITS]}:{site % 2**_POSITION_BITS}" for site in map(int, sites)]
    return Labelled(methylated.finish(), samples, as_labels(features), coverage.finish(), "binomial", copies)
