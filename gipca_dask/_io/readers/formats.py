"""Every kind of input: how it is recognised, which reader takes it, and which options apply."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr
import zarr

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place, StorageOptions, reading
from gipca_dask._io.matrices.arrays import Coding, open_hdf5
from gipca_dask._io.matrices.labelled import Labelled, choose, suggestion
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers import (
    biom_and_gctx,
    bismark,
    genotypes,
    memory,
    parquet,
    plink,
    scverse,
    tables,
    tenx,
    xarrays,
    zarr_stores,
)
from gipca_dask._io.readers.refusals import refuse_binary
from gipca_dask._io.readers.xarrays import Parts
from gipca_dask._io.stores.source_store import MARKER, read_source_store
from gipca_dask._io.text.assembly import without_counters
from gipca_dask._io.text.lines import decompressed


@dataclass(frozen=True)
class Format:
    title: str
    # Takes the data, the options, and a folder for temporary files.
    read: Callable[[Any, ReadOptions, str | None], Labelled]
    options: tuple[str, ...] = ()
    # The files behind a format that has to be parsed from start to end; None if it is read by tile.
    parsed_files: Callable[[Any], list[Place]] | None = None
    parts: Callable[[Any], Parts] | None = None
    sample_table: Callable[[Any, ReadOptions], pd.DataFrame] | None = None
    # Whether the reader applies features_in_rows itself, since the file may say which way it lies.
    orients: bool = False


def _itself(place: Place) -> list[Place]:
    return [place]


_ARRAY = ("layouts", "features_in_rows", "missing")
_DIMS = (*_ARRAY, "sample_dim")
_COLUMNS = (*_ARRAY, "id_column", "drop_columns", "drop_rows", "variable", "value_column")
_SHEET = (*_COLUMNS, "skip_lines", "header")
_SCVERSE = (*_ARRAY, "modality", "layer", "obsm")
_TENX = ("layouts", "feature_type", "feature_ids")

FILE_FORMATS = {
    "text": Format(
        "a text table",
        tables.read_text,
        (*_SHEET, "delimiter", "decimal", "encoding"),
        _itself,
        tables.text_parts,
        tables.read_text_frame,
        orients=True,
    ),
    "xlsx": Format(
        "an Excel workbook",
        tables.read_excel,
        (*_SHEET, "sheet"),
        _itself,
        tables.excel_parts,
        tables.read_excel_frame,
        orients=True,
    ),
    "parquet": Format(
        "Parquet",
        parquet.read_parquet,
        _COLUMNS,
        parquet.parquet_files,
        parquet.parquet_parts,
        parquet.read_parquet_frame,
        orients=True,
    ),
    "source": Format("a source store", lambda place, *_: read_source_store(place), ("features_in_rows",)),
    "zarr": Format(
        "Zarr",
        lambda place, options, _: zarr_stores.read_zarr(place, options),
        (*_DIMS, "variable"),
        parts=zarr_stores.zarr_parts,
    ),
    "netcdf": Format("NetCDF", xarrays.read_netcdf, (*_DIMS, "variable"), _itself, xarrays.netcdf_parts),
    "npy": Format("a NumPy file", lambda place, *_: memory.read_npy(place), _ARRAY),
    "anndata": Format(
        "AnnData or MuData",
        lambda place, options, _: scverse.read_file(place, options),
        _SCVERSE,
        parts=scverse.file_parts,
        sample_table=scverse.read_obs,
    ),
    "mtx": Format(
        "10x or Matrix Market",
        tenx.read_folder,
        (*_TENX, "features_in_rows"),
        tenx.tenx_files,
        tenx.folder_parts,
        orients=True,
    ),
    "10x_h5": Format(
        "a 10x HDF5 file",
        lambda place, options, _: tenx.read_hdf5(place, options),
        _TENX,
        parts=tenx.hdf5_parts,
    ),
    "vcz": Format("VCF-Zarr", lambda place, *_: genotypes.read_vcf_zarr(place)),
    "vcf": Format("VCF", lambda place, _, folder: genotypes.read_vcf(place, folder), (), _itself),
    "plink": Format("PLINK 1", plink.read_bed, (), plink.bed_files),
    "pgen": Format("PLINK 2", plink.read_pgen, (), plink.pgen_files),
    "biom": Format(
        "BIOM", lambda place, options, _: biom_and_gctx.read_biom(place, options), _ARRAY, orients=True
    ),
    "gctx": Format(
        "GCTX", lambda place, options, _: biom_and_gctx.read_gctx(place, options), _ARRAY, orients=True
    ),
    "bismark": Format("methylation calls", bismark.read_bismark, ("min_samples",), bismark.coverage_files),
}

_NUMBERS = Format("an array", lambda data, *_: Labelled(memory.as_matrix(data)), _ARRAY)
_FRAME = Format("a DataFrame", lambda data, *_: memory.read_frame(data), _ARRAY)
_DATA_ARRAY = Format("a DataArray", lambda data, options, _: xarrays.read_data_array(data, options), _DIMS)
_ZARR_ARRAY = Format(
    "a Zarr array", lambda data, options, _: zarr_stores.read_zarr_object(data, options), _DIMS
)
_SGKIT = Format("an sgkit Dataset", lambda data, *_: genotypes.read_sgkit(data))
_COLLECTION = Format(
    "a Dataset or DataTree",
    lambda data, options, _: xarrays.read_collection(data, options),
    (*_DIMS, "variable"),
    parts=xarrays.collection_parts,
)
_SCVERSE_OBJECT = Format(
    "AnnData or MuData",
    lambda data, options, _: scverse.read_object(data, options),
    _SCVERSE,
    parts=scverse.object_parts,
    sample_table=scverse.read_obs,
)

# Counts that were made from a tool's table, and may still hold its counters of unassigned reads.
_WITH_COUNTERS = (_FRAME, _SCVERSE_OBJECT, FILE_FORMATS["anndata"], FILE_FORMATS["mtx"])

_ENDINGS = {
    (".xlsx", ".xlsm"): "xlsx",
    (".parquet", ".pq"): "parquet",
    (".h5ad", ".h5mu"): "anndata",
    (".nc", ".nc4"): "netcdf",
    (".npy",): "npy",
    (".mtx", ".mtx.gz"): "mtx",
    (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"): "vcf",
    plink.PLINK_1_ENDINGS: "plink",
    plink.PLINK_2_ENDINGS: "pgen",
}
_STARTS = {b"PAR1": "parquet", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf", b"##fileformat=VCF": "vcf"}


def is_location(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def is_file_list(data: object) -> bool:
    return isinstance(data, list | tuple) and bool(data) and all(map(is_location, data))


def _object_format(data: object) -> Format:
    if isinstance(data, pd.DataFrame | pd.Series):
        return _FRAME
    if isinstance(data, xr.DataArray):
        return _DATA_ARRAY
    if isinstance(data, xr.Dataset | xr.DataTree):
        return _SGKIT if "call_genotype" in data else _COLLECTION
    if isinstance(data, zarr.Array):
        return _ZARR_ARRAY
    return _SCVERSE_OBJECT if hasattr(data, "obs_names") else _NUMBERS


def _file_format(place: Place) -> str:
    name = place.name.lower()
    refuse_binary(place)
    for endings, format_name in _ENDINGS.items():
        if name.endswith(endings):
            return format_name
    if bismark.is_coverage_file(place.name):
        return "bismark"
    with reading(place, "data"), decompressed(place) as stream:
        start = stream.read(16)
    if name.endswith(".bed") and (start.startswith(plink.MAGIC) or plink.bed_files(place)[1].exists()):
        return "plink"  # otherwise it is a table of genomic regions
    if ".biom" in name and start.lstrip().startswith(b"{"):
        return "biom"
    if start.startswith(b"\x89HDF"):
        return _hdf5_format(place)
    return next((found for magic, found in _STARTS.items() if start.startswith(magic)), "text")


def _hdf5_format(place: Place) -> str:
    tests = {"biom": biom_and_gctx.is_biom, "gctx": biom_and_gctx.is_gctx, "10x_h5": tenx.is_tenx_hdf5}
    with open_hdf5(place) as file:
        return (
            "anndata"
            if "obs" in file
            else next((name for name, test in tests.items() if test(file)), "netcdf")
        )


def _folder_format(place: Place) -> str:
    if zarr_stores.is_zarr(place):
        node = zarr_stores.open_zarr(place)
        if isinstance(node, zarr.Array):
            return "zarr"
        if MARKER in node.attrs:
            return "source"
        if node.attrs.get("encoding-type") in ("anndata", "MuData") or (
            "obs" in node and "var" in node and "X" in node
        ):
            return "anndata"
        return "vcz" if "call_genotype" in node or (place / "wip").exists() else "zarr"
    names = place.names()
    if tenx.is_tenx_folder(place):
        return "mtx"
    has_parquet = bool(parquet.parquet_files(place))
    if any(bismark.is_coverage_file(name) and (".cov" in name or not has_parquet) for name in names):
        return "bismark"
    if has_parquet:
        return "parquet"
    raise InputError(
        f"{place} is a folder, but not a Zarr store, a 10x matrix, or a set of methylation or Parquet files. "
        "If it was being written, it is incomplete"
    )


def _place_format(place: Place) -> str:
    if place.is_file():
        return _file_format(place)
    if place.exists():
        return _folder_format(place)
    if (place.parent / f"{place.name}.bed").exists():
        return "plink"
    if (place.parent / f"{place.name}.pgen").exists():
        return "pgen"
    if bismark.is_pattern(place.name):
        return "bismark"
    zarr_stores.refuse_unfinished(place)
    neighbours = place.parent.names() if place.is_local and os.path.isdir(place.parent.url) else []
    advice = suggestion(place.name, neighbours)
    raise InputError(f"{place} does not exist" + (f". {advice}" if advice.startswith("Did") else ""))


@dataclass(frozen=True)
class Input:
    """Data whose format is known. Locations have become places."""

    data: Any
    format: Format

    @classmethod
    def of(cls, data: Any, format_name: str | None = None, storage_options: StorageOptions = None) -> "Input":
        if is_file_list(data):
            places = [Place.of(item, storage_options) for item in data]
            if format_name != "bismark" and not all(bismark.is_coverage_file(p.name) for p in places):
                raise InputError("a list of paths must be files of methylation calls, one for each sample")
            return cls(places, FILE_FORMATS["bismark"])
        if not is_location(data):
            if format_name is not None:
                raise InputError("format= applies to paths only")
            return cls(data, _object_format(data))
        place = Place.of(data, storage_options)
        if format_name is not None:
            return cls(place, FILE_FORMATS[choose(format_name, FILE_FORMATS, "format", "gipca-dask")])
        with reading(place):
            return cls(place, FILE_FORMATS[_place_format(place)])

    def _guard(self) -> AbstractContextManager[None]:
        place = self.data[0] if isinstance(self.data, list) and self.data else self.data
        return reading(place, self.format.title) if isinstance(place, Place) else nullcontext()

    def _check(self, options: ReadOptions) -> None:
        for name in options.given().keys() - {"format", "layouts", *self.format.options}:
            raise InputError(f"{name}= does not apply to {self.format.title}")

    def read(self, options: ReadOptions, folder: str | None) -> Labelled:
        if not options.recognises_layouts and options.format is None and (plainer := self._plainer()):
            return plainer.read(options, folder)
        self._check(options)
        with self._guard():
            source = self.format.read(self.data, options, folder)
        if options.missing is not None and "header" not in self.format.options:
            source = replace(source, values=_coding_of(options.missing).applied_to(source.values))
        if options.features_in_rows and not self.format.orients:
            source = source.transposed()
        return (
            without_counters(source)
            if options.recognises_layouts and self.format in _WITH_COUNTERS
            else source
        )

    def _plainer(self) -> "Input | None":
        """The same file in the general format that its own is built on."""
        if self.format is FILE_FORMATS["gctx"]:
            return Input(self.data, FILE_FORMATS["netcdf"])
        lone = self.format is FILE_FORMATS["bismark"] and isinstance(self.data, Place) and self.data.is_file()
        return Input(self.data, FILE_FORMATS["text"]) if lone and ".cov" not in self.data.name else None

    def parsed_files(self) -> list[Place]:
        with self._guard():
            files = self.format.parsed_files(self.data) if self.format.parsed_files else []
            return [file for file in files if file.exists()]

    def parts(self) -> Parts:
        """The options that pick each source out of a file or object that holds several."""
        with self._guard():
            return self.format.parts(self.data) if self.format.parts else {}

    def other_layers(self, options: ReadOptions) -> tuple[str, ...]:
        with self._guard():
            return scverse.other_layers(self.data, options) if self._has_layers(options) else ()

    def feature_table(self, options: ReadOptions) -> pd.DataFrame:
        if not self._has_layers(options):
            raise InputError(
                f"it names a column of an AnnData's var, and does not apply to {self.format.title}"
            )
        with self._guard():
            return scverse.read_var(self.data, options)

    def _has_layers(self, options: ReadOptions) -> bool:
        return "obsm" in self.format.options and options.obsm is None

    def sample_table(self, options: ReadOptions) -> pd.DataFrame:
        if self.format.sample_table is None:
            raise InputError(f"{self.format.title} has no table of samples")
        self._check(options)
        with self._guard():
            return self.format.sample_table(self.data, options)


def _coding_of(markers: tuple[str, ...]) -> Coding:
    try:
        return Coding(tuple(map(float, markers)))
    except ValueError:
        raise InputError(
            f"missing must be a number for this kind of data, not {'|'.join(markers)!r}"
        ) from None
