"""PLINK's binary genotypes. There are no half calls: a missing call is NaN, and the others have 2 trials."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled, as_labels, variant_table
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import bounds, strip_chunks, transposed
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.genotypes import variant_names
from gipca_dask._io.stores.copying import spooled
from gipca_dask._io.stores.scratch import local_copies
from gipca_dask._io.text.lines import decompressed, open_lines
from gipca_dask._io.text.tool_labels import plink_alleles, plink_samples

MAGIC = b"\x6c\x1b"
_BIM = (".bim", ".bim.zst")
PLINK_1_ENDINGS = (*_BIM, ".fam")
PLINK_2_ENDINGS = (".pgen", ".pvar", ".pvar.zst", ".psam")


def _beside(place: Place, endings: tuple[str, ...]) -> Callable[[str], Place]:
    stem = next((place.name.removesuffix(end) for end in endings if place.name.endswith(end)), place.name)
    return lambda ending: place.parent / (stem + ending)


def bed_files(place: Place) -> list[Place]:
    return _first_found(_beside(place, (".bed", *PLINK_1_ENDINGS)), (".bed",), _BIM, (".fam",))


def pgen_files(place: Place) -> list[Place]:
    file = _beside(place, PLINK_2_ENDINGS)
    return _first_found(file, (".pgen",), (".pvar", ".pvar.zst", *_BIM), (".psam", ".fam"))


def _first_found(file: Callable[[str], Place], *choices: tuple[str, ...]) -> list[Place]:
    return [next((file(end) for end in ends if file(end).exists()), file(ends[0])) for ends in choices]


def _check_present(files: list[Place], names: str) -> None:
    for file in files:
        if not file.exists():
            raise InputError(f"{file} does not exist, and PLINK data are three files: {names}")


def _samples(file: Place, options: ReadOptions) -> pd.Index:
    """Of a .fam, or of a .psam, whose header may leave out the families."""
    with open_lines(file) as lines:
        rows = [line.text.split() for line in lines if line.text.strip() and not line.text.startswith("##")]
    candidates = rows if options.rules > 2 else rows[:1]  # earlier rules knew only a header in line 1
    header = next((row for row in candidates if row[0] in ("#FID", "#IID")), ["#FID", "IID"])
    rows = [row for row in rows if not row[0].startswith("#")]
    person = int(header[0] == "#FID")
    families = [row[0] for row in rows] if person else []
    specimens = [row[person + 1] for row in rows] if header[person + 1 : person + 2] == ["SID"] else []
    return plink_samples(as_labels([row[person] for row in rows]), families, specimens)


def _genotypes(
    values: Matrix, samples: pd.Index, variants: pd.DataFrame, place: Place, folder: str | None
) -> Labelled:
    """`variants` has the columns of a .bim. PLINK writes 0 for what it does not know."""
    if not place.is_local:
        values = transposed(spooled(transposed(values), folder))
    ids, chromosomes, positions = variants["id"], variants["chromosome"], variants["position"]
    table = variant_table(
        chromosomes.replace("0", ""),
        positions.where(positions > 0, -1),
        plink_alleles(list(variants["counted"])),
        plink_alleles(list(variants["other"])),
    )
    return Labelled(
        values, samples, variant_names(ids, chromosomes, positions), 2.0, "binomial", variants=table
    )


class _ByVariant(Matrix):
    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        self.path = path
        self.shape = shape
        self.chunks = strip_chunks(shape[::-1])[::-1]
        self.dtype = np.dtype(np.float32)


class _Bed(_ByVariant):
    def read(self, rows: slice, columns: slice) -> np.ndarray:
        bed_reader = import_extra("bed_reader", "genotypes", f"Reading {self.path}")
        index = (np.arange(*bounds(rows, self.shape[0])), np.arange(*bounds(columns, self.shape[1])))
        with bed_reader.open_bed(self.path, iid_count=self.shape[0], sid_count=self.shape[1]) as bed:
            return bed.read(index, dtype="float32", order="C", num_threads=1)


def _bim(path: str) -> pd.DataFrame:
    """PLINK takes spaces between the fields too, which bed-reader does not."""
    names = ["chromosome", "id", "centimorgans", "position", "counted", "other"]
    with decompressed(Place.of(path)) as file:
        separator = "\t" if file.peek().partition(b"\n")[0].count(b"\t") >= 5 else r"\s+"
        table = pd.read_csv(file, sep=separator, names=names, usecols=range(6), dtype=object, na_filter=False)
    return table.assign(position=table["position"].astype(float).astype(np.int64))  # R writes 1e+05


def read_bed(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    import_extra("bed_reader", "genotypes", f"Reading {place}")
    files = bed_files(place)
    _check_present(files, ".bed, .bim and .fam")
    with local_copies(files, folder) as paths:
        samples, variants = _samples(files[2], options), _bim(paths[1])
        size, expected = files[0].info()["size"], 3 + len(variants) * -(-len(samples) // 4)
        if size != expected:
            raise InputError(
                f"{files[0]} has {size:,} bytes, where its .bim and .fam call for {expected:,}. "
                "The three do not belong together, or one is truncated"
            )
        return _genotypes(_Bed(paths[0], (len(samples), len(variants))), samples, variants, place, folder)


class _Pgen(_ByVariant):
    """Counts the alleles other than the reference, as for a VCF."""

    allele_offsets: np.ndarray | None = None  # pgenlib needs them if a variant has over two alleles

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        pgenlib = import_extra("pgenlib", "genotypes", f"Reading {self.path}")
        samples = np.arange(*bounds(rows, self.shape[0]), dtype=np.uint32)
        left, right = bounds(columns, self.shape[1])
        reference = np.empty((right - left, len(samples)), np.int8)
        if reference.size:
            with pgenlib.PgenReader(self.path.encode(), *self.shape, samples, self.allele_offsets) as reader:
                reader.read_range(left, right, reference, allele_idx=0)
        return np.where(reference < 0, np.nan, 2 - reference).T.astype(np.float32, order="C")


def _pvar(reader: Any) -> pd.DataFrame:
    def variant(at: int) -> tuple[Any, ...]:
        other, *counted = (reader.get_allele_code(at, n).decode() for n in range(reader.get_allele_ct(at)))
        place = reader.get_variant_chrom(at).decode(), reader.get_variant_pos(at)
        return reader.get_variant_id(at).decode(), *place, ",".join(counted), other

    rows = map(variant, range(reader.get_variant_ct()))
    return pd.DataFrame(rows, columns=["id", "chromosome", "position", "counted", "other"])


def read_pgen(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    pgenlib = import_extra("pgenlib", "genotypes", f"Reading {place}")
    files = pgen_files(place)
    _check_present(files, ".pgen, .pvar and .psam")
    with local_copies(files, folder) as paths, pgenlib.PvarReader(paths[1].encode()) as reader:
        samples, variants = _samples(files[2], options), _pvar(reader)
        values = _Pgen(paths[0], (len(samples), len(variants)))
        if reader.get_max_allele_ct() > 2:
            values.allele_offsets = reader.get_allele_idx_offsets()
        try:
            values.read(slice(None), slice(-1, None))
        except RuntimeError as error:
            raise InputError(
                f"{files[0]} does not match its .pvar and .psam, or one is truncated ({str(error).strip()})"
            ) from None
        return _genotypes(values, samples, variants, place, folder)
