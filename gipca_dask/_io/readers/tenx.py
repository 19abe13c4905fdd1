"""Cell Ranger's folders and HDF5 files, one feature type at a time; and Matrix Market files."""

import io
from typing import IO, Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import matrix_shape, open_hdf5
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose, examples
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.sparse_files import stored_sparse
from gipca_dask._io.matrices.spool import EntrySpool
from gipca_dask._io.matrices.views import with_columns
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.xarrays import Parts
from gipca_dask._io.stores.copying import Progress
from gipca_dask._io.text.lines import decompressed, open_lines

_GENES = "Gene Expression"
_NICKNAMES = {"rna": _GENES, "adt": "Antibody Capture", "prot": "Antibody Capture", "atac": "Peaks"}
_BLOCK_BYTES = 2**23


def _is_matrix(name: str) -> bool:
    return name.removesuffix(".gz").endswith(".mtx") and not name.startswith(".")


def is_tenx_folder(place: Place) -> bool:
    return any(map(_is_matrix, place.names()))


def tenx_files(place: Place) -> list[Place]:
    """The matrix, then its barcodes and features if they lie beside it. GEO gives all three one prefix."""
    if not place.is_file():
        matrices = list(filter(_is_matrix, place.names()))
        if len(matrices) != 1:
            raise InputError(
                f"{place} holds {len(matrices)} matrices ({examples(matrices)}): give the path of one"
            )
        place = place / matrices[0]
    prefix, is_tenx, _ = place.name.rpartition("matrix.mtx")
    files = [place]
    for stems in (("barcodes",), ("features", "genes")) if is_tenx else ():
        names = [f"{prefix}{stem}.tsv{ending}" for stem in stems for ending in (".gz", "")]
        files += [place.parent / name for name in names if (place.parent / name).exists()][:1]
    return files


def _fields(place: Place) -> list[list[str]]:
    with open_lines(place) as lines:
        return [line.text.split("\t") for line in lines if line.text]


def _folder_features(place: Place) -> pd.DataFrame:
    # Cell Ranger 2 wrote no type, and some pipelines write the id alone.
    rows = [[*row, *[row[0], _GENES][len(row) - 1 :]][:3] for row in _fields(place)]
    return pd.DataFrame(rows, columns=["id", "name", "type"], dtype=object)


def _choose_features(
    features: pd.DataFrame, options: ReadOptions, place: Place
) -> tuple[np.ndarray, pd.Index]:
    kinds = list(features["type"].unique())
    wanted = options.feature_type
    if wanted is not None:
        spelled = {**_NICKNAMES, **{kind.lower(): kind for kind in kinds}}
        wanted = spelled.get(wanted.lower().replace("_", " "), wanted)
    chosen = np.flatnonzero(features["type"] == choose(wanted, kinds, "feature_type", place))
    return chosen, as_labels(features["id" if options.feature_ids else "name"].to_numpy()[chosen])


def read_folder(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    matrix, *label_files = tenx_files(place)
    if not label_files and place.is_file():
        return Labelled(_read_matrix_market(matrix, folder))
    if len(label_files) < 2:
        raise InputError(
            f"{place} is incomplete: barcodes.tsv and features.tsv must lie beside {matrix.name}"
        )
    barcodes = as_labels([row[0] for row in _fields(label_files[0])])
    features = _folder_features(label_files[1])
    chosen, names = _choose_features(features, options, place)
    values = _read_matrix_market(matrix, folder, (len(features), len(barcodes)), chosen)
    return Labelled(values, barcodes, names)


def _matrix_market_header(stream: IO[bytes], place: Place) -> tuple[tuple[int, int], int, bool]:
    banner = stream.readline(2**10).lower().split()
    if banner[:3] != [b"%%matrixmarket", b"matrix", b"coordinate"] or banner[4:] != [b"general"]:
        raise InputError(f"{place} is not a Matrix Market file of the kind 'matrix coordinate … general'")
    while (line := stream.readline(2**20)).startswith(b"%") or line.isspace():
        pass
    rows, columns, entries = map(int, line.split())
    return matrix_shape((rows, columns)), entries, banner[3] == b"pattern"


def _read_matrix_market(
    place: Place,
    folder: str | None,
    labelled: tuple[int, int] | None = None,
    chosen: np.ndarray | None = None,
) -> Matrix:
    """The matrix as stored, or its `chosen` rows as columns. SciPy's reader would load it whole."""
    with decompressed(place) as stream:
        shape, entries, pattern = _matrix_market_header(stream, place)
        if labelled not in (None, shape):
            raise InputError(
                f"{place} has {shape[0]:,} features and {shape[1]:,} barcodes, "
                "which the files beside it do not. One of them may be truncated"
            )
        spool = EntrySpool(shape if chosen is None else (shape[1], len(chosen)), entries, folder)
        column_of = np.full(0 if chosen is None else shape[0], -1)
        if chosen is not None:
            column_of[chosen] = np.arange(len(chosen))
        seen, progress = 0, Progress(f"Reading {place}")
        while block := stream.read(_BLOCK_BYTES) + stream.readline(2**10):
            rows, columns, values = _entries(block, shape, pattern, place)
            seen += len(rows)
            if chosen is not None:
                kept = column_of[rows] >= 0
                rows, columns, values = columns[kept], column_of[rows[kept]], values[kept]
            spool.append(rows, columns, values)
            progress.report(f"{seen / max(1, entries):.0%}")
    if seen != entries:
        raise InputError(f"{place} is truncated or damaged: it has {seen:,} of its {entries:,} entries")
    return spool.finish()


def _entries(block: bytes, shape: tuple[int, int], pattern: bool, place: Place) -> tuple[np.ndarray, ...]:
    fields = [("row", "i8"), ("column", "i8"), ("value", "f8")][: 2 if pattern else 3]
    table = np.empty(0, fields) if block.isspace() else np.loadtxt(io.BytesIO(block), fields, ndmin=1)
    rows, columns = table["row"] - 1, table["column"] - 1
    if ((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])).any():
        raise InputError(f"{place} is damaged: an entry lies outside its shape")
    return rows, columns, np.ones(len(table)) if pattern else table["value"]


def is_tenx_hdf5(file: Any) -> bool:
    return any(hasattr(group, "keys") and "barcodes" in group for group in file.values())


def _hdf5_matrix(file: Any, place: Place) -> tuple[Any, pd.DataFrame]:
    if "matrix" in file:
        group = file["matrix"]
        columns = {"id": "features/id", "name": "features/name", "type": "features/feature_type"}
    elif len(file) == 1:  # Cell Ranger 2 wrote one group for each genome
        (group,) = file.values()
        columns = {"id": "genes", "name": "gene_names"}
    else:
        raise InputError(f"{place} holds several genomes ({examples(file)}), which is not supported")
    features = pd.DataFrame({name: as_labels(group[path][:]) for name, path in columns.items()})
    return group, features if "type" in features else features.assign(type=_GENES)


def read_hdf5(place: Place, options: ReadOptions) -> Labelled:
    with open_hdf5(place) as file:
        group, features = _hdf5_matrix(file, place)
        chosen, names = _choose_features(features, options, place)
        feature_count, cell_count = map(int, group["shape"][:])
        # Features × cells, column by column, is cells × features, row by row.
        values = stored_sparse(group, (cell_count, feature_count), place, by_row=True)
        return Labelled(with_columns(values, chosen), as_labels(group["barcodes"][:]), names)


def _parts(features: pd.DataFrame) -> Parts:
    return {
        kind: {"feature_type": kind, "family": "poisson", "offset": "library_size"}
        for kind in features["type"].unique()
    }


def folder_parts(place: Place) -> Parts:
    files = tenx_files(place)
    return _parts(_folder_features(files[2])) if len(files) == 3 else {}


def hdf5_parts(place: Place) -> Parts:
    with open_hdf5(place) as file:
        return _parts(_hdf5_matrix(file, place)[1])
