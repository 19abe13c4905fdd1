"""Genotypes as binomial sources: alternative alleles, out of the alleles that were called."""

import threading
import uuid
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import check_chunk_size, fetch, matrix_shape
from gipca_dask._io.matrices.labelled import Labelled, as_labels
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.matrices.views import bounds, strip_chunks, transposed
from gipca_dask._io.readers.memory import as_matrix
from gipca_dask._io.stores.copying import Progress, spooled
from gipca_dask._io.stores.scratch import local_copies
from gipca_dask._io.text.lines import decompressed

_last_tile = threading.local()


def _count_alleles(calls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alternative and called alleles. The last axis is the ploidy; −1 is a missing call, −2 is padding."""
    alternative, called = np.zeros((2, *calls.shape[:-1]), np.uint8)
    for copy in np.moveaxis(calls, -1, 0):  # NumPy is slow at summing over a short last axis
        alternative += copy > 0
        called += copy >= 0
    return alternative, called


def _variant_names(ids: Any, contigs: Any, positions: Any) -> pd.Index:
    names = zip(as_labels(ids), contigs, positions, strict=True)
    return as_labels([name if name not in (".", "") else f"{contig}:{at}" for name, contig, at in names])


class _Calls(Matrix):
    """One of the two counts of a variants × samples × ploidy array, with the samples in rows."""

    def __init__(self, calls: zarr.Array, place: Place, identity: str, which: int) -> None:
        self.calls, self.place, self.identity, self.which = calls, place, identity, which
        self.shape = matrix_shape(calls.shape[1::-1])
        self.chunks = (min(calls.chunks[1], self.shape[0]), min(calls.chunks[0], self.shape[1]))
        self.dtype = np.dtype(np.uint8)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        # A task asks for a tile's successes and then for its trials: one read serves both.
        samples, variants = bounds(rows, self.shape[0]), bounds(columns, self.shape[1])
        if getattr(_last_tile, "key", None) != (self.identity, samples, variants):
            calls = fetch(self.calls, (slice(*variants), slice(*samples)), self.place)
            _last_tile.counts = _count_alleles(calls)
            _last_tile.key = (self.identity, samples, variants)
        return _last_tile.counts[self.which].T


def _store_labels(store: Any) -> tuple[pd.Index | None, pd.Index | None]:
    def column(name: str) -> np.ndarray:
        return np.asarray(store[name][:])

    samples = as_labels(column("sample_id")) if "sample_id" in store else None
    if "variant_position" not in store:
        return samples, as_labels(column("variant_id")) if "variant_id" in store else None
    positions, contigs = column("variant_position"), column("variant_contig")
    if "contig_id" in store:
        contigs = as_labels(column("contig_id"))[contigs]
    ids = column("variant_id") if "variant_id" in store else ["."] * len(positions)
    return samples, _variant_names(ids, contigs, positions)


def read_vcf_zarr(place: Place) -> Labelled:
    store = zarr.open_group(place.store(), mode="r")
    calls = store.get("call_genotype")
    if (place / "wip").exists() or not isinstance(calls, zarr.Array) or calls.ndim != 3:
        raise InputError(f"{place} has no call_genotype, or its conversion has not finished")
    check_chunk_size(calls, place)
    identity = uuid.uuid4().hex
    alternative, called = (_Calls(calls, place, identity, which) for which in (0, 1))
    return Labelled(alternative, *_store_labels(store), called, "binomial")


def read_sgkit(dataset: xr.Dataset) -> Labelled:
    calls = dataset["call_genotype"].transpose("samples", "variants", "ploidy")
    if calls.chunks is None and not getattr(calls.variable, "_in_memory", True):
        calls = calls.chunk(calls.encoding.get("preferred_chunks", "auto"))
    alternative, called = (
        as_matrix(held.sum("ploidy", dtype=np.uint8).data) for held in (calls > 0, calls >= 0)
    )
    return Labelled(alternative, *_store_labels(dataset), called, "binomial")


def read_vcf(place: Place, folder: str | None) -> Labelled:
    cyvcf2 = import_extra("cyvcf2", "genotypes", f"Reading {place}")
    with local_copies([place], folder) as (path,):
        _check_vcf_end(Place.of(path), place)
        vcf = cyvcf2.VCF(path)  # with lazy=True, reading FORMAT crashes
        try:
            return _read_variants(vcf, place, folder)
        finally:
            vcf.close()


def _check_vcf_end(local: Place, place: Place) -> None:
    """htslib takes a cut last line for haploid calls, or crashes on it."""
    with decompressed(local) as stream:
        last = stream.read(3)
        if last == b"BCF":
            return
        while block := stream.read(2**22):
            last = block
    if not last.endswith(b"\n"):
        raise InputError(f"{place} is truncated: its last line has no end")


def _read_variants(vcf: Any, place: Place, folder: str | None) -> Labelled:
    samples = as_labels(vcf.samples)
    if samples.empty:
        raise InputError(f"{place} has no samples")
    alternative, called = RowSpool(len(samples), folder), RowSpool(len(samples), folder)
    names: list[str] = []
    ploidies: set[int] = set()
    counts, progress = _variant_counts(vcf, names, place), Progress(f"Reading {place}")
    while block := list(islice(counts, max(1, min(2**12, limits.CHUNK_ENTRIES // len(samples))))):
        successes, trials = (np.stack(rows) for rows in zip(*block, strict=True))
        alternative.append(successes)
        called.append(trials)
        ploidies |= {int(trials.min()), int(trials.max())}
        progress.report(f"{len(names):,} variants")
    if not names:
        raise InputError(f"{place} has no variants")
    all_trials = float(max(ploidies)) if len(ploidies) == 1 and 0 not in ploidies else None
    return Labelled(
        transposed(alternative.finish()),
        samples,
        as_labels(names),
        all_trials or transposed(called.finish()),
        "binomial",
    )


def _variant_counts(vcf: Any, names: list[str], place: Place) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for variant in vcf:
        names.append(variant.ID or f"{variant.CHROM}:{variant.POS}")
        if "GT" not in variant.FORMAT:
            raise InputError(f"{place}: the variant {names[-1]} has no GT field, or its line is truncated")
        yield _count_alleles(variant.genotype.array()[:, :-1])  # the last column is the phase


def plink_files(place: Place) -> list[Place]:
    stem = place.name[:-4] if place.name.endswith((".bed", ".bim", ".fam")) else place.name
    return [place.parent / f"{stem}.{ending}" for ending in ("bed", "bim", "fam")]


class _Bed(Matrix):
    """PLINK 1 has no half calls, so a missing call is NaN and every other one has two trials."""

    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        self.path = path
        self.shape = shape
        self.chunks = strip_chunks(shape[::-1])[::-1]
        self.dtype = np.dtype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        bed_reader = import_extra("bed_reader", "genotypes", f"Reading {self.path}")
        index = (np.arange(*bounds(rows, self.shape[0])), np.arange(*bounds(columns, self.shape[1])))
        with bed_reader.open_bed(self.path, iid_count=self.shape[0], sid_count=self.shape[1]) as bed:
            return bed.read(index, dtype="float32", order="C", num_threads=1)


def read_plink(place: Place, folder: str | None) -> Labelled:
    bed_reader = import_extra("bed_reader", "genotypes", f"Reading {place}")
    files = plink_files(place)
    for file in files:
        if not file.exists():
            raise InputError(f"{file} does not exist, and PLINK data are three files: .bed, .bim and .fam")
    with local_copies(files, folder) as paths, bed_reader.open_bed(paths[0]) as bed:
        samples = as_labels(bed.iid)
        if not samples.is_unique:  # PLINK asks only that an id be unique within its family
            samples = as_labels(
                [f"{family}_{person}" for family, person in zip(bed.fid, bed.iid, strict=True)]
            )
        variants = _variant_names(bed.sid, bed.chromosome, bed.bp_position)
        size, expected = files[0].info()["size"], 3 + len(variants) * -(-len(samples) // 4)
        if size != expected:
            raise InputError(
                f"{files[0]} has {size:,} bytes, where its .bim and .fam call for {expected:,}. "
                "One of the three is truncated"
            )
        values: Matrix = _Bed(paths[0], (len(samples), len(variants)))
        if not place.is_local:
            values = transposed(spooled(transposed(values), folder))
        return Labelled(values, samples, variants, 2.0, "binomial")
