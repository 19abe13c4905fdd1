"""Genotypes as binomial sources: alternative alleles, out of the alleles that were called."""

import gzip
import re
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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
from gipca_dask._io.matrices.labelled import Labelled, as_labels, variant_table
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.matrices.views import bounds, transposed
from gipca_dask._io.readers.memory import as_matrix
from gipca_dask._io.stores.copying import OccasionalLog
from gipca_dask._io.stores.scratch import local_copies
from gipca_dask._io.text.lines import decompressed

_last_tile = threading.local()
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n")


def _count_alleles(calls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alternative and called alleles. The last axis is the ploidy; −1 is a missing call, −2 is padding."""
    alternative, called = np.zeros((2, *calls.shape[:-1]), np.uint8)
    for copy in np.moveaxis(calls, -1, 0):  # NumPy is slow at summing over a short last axis
        alternative += copy > 0
        called += copy >= 0
    return alternative, called


def variant_names(ids: Any, contigs: Any, positions: Any) -> pd.Index:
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


def _from_store(store: Any, alternative: Matrix, called: Matrix) -> Labelled:
    """With the labels of a VCF-Zarr group or an sgkit Dataset."""
    count = alternative.shape[1]

    def column(name: str, absent: Any) -> Any:
        return np.asarray(store[name][:]) if name in store else absent

    samples = as_labels(column("sample_id", None)) if "sample_id" in store else None
    ids, positions = column("variant_id", ["."] * count), column("variant_position", np.full(count, -1))
    contigs = column("variant_contig", [""] * count)
    if "contig_id" in store and "variant_contig" in store:
        contigs = as_labels(column("contig_id", None))[contigs]
    if "variant_position" in store:
        features = variant_names(ids, contigs, positions)
    else:
        features = as_labels(ids) if "variant_id" in store else None
    reference, *others = (as_labels(one) for one in column("variant_allele", np.full((count, 2), "")).T)
    counted = [_joined(alleles) for alleles in zip(*others, strict=True)] if others else [""] * count
    variants = variant_table(contigs, positions, counted, reference)
    return Labelled(alternative, samples, features, called, "binomial", variants=variants)


def _joined(alleles: Iterable[str]) -> str:
    return ",".join(allele for allele in alleles if allele not in ("", "."))


def read_vcf_zarr(place: Place) -> Labelled:
    store = zarr.open_group(place.store(), mode="r")
    calls = store.get("call_genotype")
    if (place / "wip").exists() or not isinstance(calls, zarr.Array) or calls.ndim != 3:
        raise InputError(f"{place} has no call_genotype, or its conversion has not finished")
    check_chunk_size(calls, place)
    identity = uuid.uuid4().hex
    alternative, called = (_Calls(calls, place, identity, which) for which in (0, 1))
    return _from_store(store, alternative, called)


def read_sgkit(dataset: xr.Dataset) -> Labelled:
    calls = dataset["call_genotype"].transpose("samples", "variants", "ploidy")
    if calls.chunks is None and not getattr(calls.variable, "_in_memory", True):
        calls = calls.chunk(calls.encoding.get("preferred_chunks", "auto"))
    alternative, called = (
        as_matrix(held.sum("ploidy", dtype=np.uint8).data) for held in (calls > 0, calls >= 0)
    )
    return _from_store(dataset, alternative, called)


def read_vcf(place: Place, folder: str | None) -> Labelled:
    cyvcf2 = import_extra("cyvcf2", "genotypes", f"Reading {place}")
    with local_copies([place], folder) as (copy,), _safe_for_htslib(Place.of(copy), place, folder) as path:
        vcf = cyvcf2.VCF(path)  # with lazy=True, reading FORMAT crashes
        try:
            return _read_variants(vcf, place, folder)
        finally:
            vcf.close()


@contextmanager
def _safe_for_htslib(local: Place, place: Place, folder: str | None) -> Iterator[str]:
    """htslib takes a cut last line for haploid calls, and an empty line makes cyvcf2 crash."""
    last, has_blank = b"\n", False
    with decompressed(local) as stream:
        is_text = not stream.peek(3).startswith(b"BCF")
        while is_text and (block := stream.read(2**22) + stream.readline(2**10)):
            has_blank = has_blank or bool(_BLANK_LINE.search(last + block))
            last = block[-1:]
    if last != b"\n":
        raise InputError(f"{place} is truncated: its last line has no end")
    if not has_blank:
        yield local.url
        return
    with tempfile.TemporaryDirectory(prefix="gipca-", dir=folder) as copies:
        with decompressed(local) as stream, gzip.open(path := f"{copies}/filled.vcf.gz", "wb", 1) as copy:
            copy.writelines(line for line in stream if not line.isspace())
        yield path


def _read_variants(vcf: Any, place: Place, folder: str | None) -> Labelled:
    samples = as_labels(vcf.samples)
    if samples.empty:
        raise InputError(f"{place} has no samples")
    alternative, called = RowSpool(len(samples), folder), RowSpool(len(samples), folder)
    sites: list[tuple[str, str, int, str, str]] = []
    ploidies: set[int] = set()
    counts, progress = _variant_counts(vcf, sites, place), OccasionalLog(f"Reading {place}")
    while block := list(islice(counts, max(1, min(2**12, limits.CHUNK_ENTRIES // len(samples))))):
        successes, trials = (np.stack(rows) for rows in zip(*block, strict=True))
        alternative.append(successes)
        called.append(trials)
        ploidies |= {int(trials.min()), int(trials.max())}
        progress.report(f"{len(sites):,} variants")
    if not sites:
        raise InputError(f"{place} has no variants")
    all_trials = float(max(ploidies)) if len(ploidies) == 1 and 0 not in ploidies else None
    names, *variants = map(list, zip(*sites, strict=True))
    return Labelled(
        transposed(alternative.finish()),
        samples,
        as_labels(names),
        all_trials or transposed(called.finish()),
        "binomial",
        variants=variant_table(*variants),
    )


def _variant_counts(vcf: Any, sites: list[Any], place: Place) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for variant in vcf:
        name = variant.ID or f"{variant.CHROM}:{variant.POS}"
        sites.append((name, variant.CHROM, variant.POS, _joined(variant.ALT), variant.REF))
        if "GT" not in variant.FORMAT:
            raise InputError(f"{place}: the variant {name} has no GT field, and dosages are not read")
        yield _count_alleles(variant.genotype.array()[:, :-1])  # the last column is the phase
