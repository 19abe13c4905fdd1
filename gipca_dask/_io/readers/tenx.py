"""Cell Ranger's folders and HDF5 files, one feature type at a time; and other labelled .mtx files."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.arrays import open_hdf5
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose, examples
from gipca_dask._io.matrices.sparse_files import stored_sparse
from gipca_dask._io.matrices.views import with_columns
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.label_files import cell_ranger_files, fields, label_files
from gipca_dask._io.readers.matrix_market import read_matrix_market, stored_shape
from gipca_dask._io.readers.xarrays import Parts

_GENES = "Gene Expression"
_NICKNAMES = {"rna": _GENES, "adt": "Antibody Capture", "prot": "Antibody Capture", "atac": "Peaks"}
_HEADER = re.compile(
    r"(?i)|x|v1|0|index|id|name|chr(om)?|(barcode|bc|cell|sample|gene|feature|peak)s?([_. ]\D+)?"
)

Labels = dict[str, list[list[str]]]


def _is_matrix(name: str) -> bool:
    return name.removesuffix(".gz").endswith(".mtx") and not name.startswith(".")


def is_tenx_folder(place: Place) -> bool:
    return any(map(_is_matrix, place.names()))


def _matrix_file(place: Place) -> Place:
    if place.is_file():
        return place
    matrices = list(filter(_is_matrix, place.names()))
    if len(matrices) != 1:
        raise InputError(
            f"{place} holds {len(matrices)} matrices ({examples(matrices)}): give the path of one"
        )
    return place / matrices[0]


def tenx_files(place: Place) -> list[Place]:
    matrix = _matrix_file(place)
    return [matrix, *label_files(matrix).values()]


def _features(rows: list[list[str]], file: Place, options: ReadOptions) -> pd.DataFrame:
    if options.recognises_layouts and all(len(row) > 2 and (row[1] + row[2]).isdecimal() for row in rows):
        rows = [[name := f"{row[0]}:{row[1]}-{row[2]}", name, _NICKNAMES["atac"]] for row in rows]
    elif ".tsv" not in file.name:  # a third column is the type in Cell Ranger's files alone
        rows = [row[:2] for row in rows]
    # Cell Ranger 2 wrote no type, and some pipelines write the id alone.
    rows = [[*row, *[row[0], _GENES][len(row) - 1 :]][:3] for row in rows]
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
    matrix, verbatim = _matrix_file(place), not options.recognises_layouts
    by_cell_ranger = cell_ranger_files(matrix)
    files = by_cell_ranger if verbatim else label_files(matrix)
    needs_labels = bool(by_cell_ranger) or matrix != place
    if len(files) < 2 and needs_labels:
        raise InputError(
            f"{place} is incomplete: barcodes.tsv, and features.tsv or peaks.bed, must lie "
            f"beside {matrix.name}"
        )
    labels = {role: fields(file, options.rules) for role, file in files.items()}
    shape = stored_shape(matrix)
    for role, file in files.items() if options.rules > 2 else ():
        if len(labels[role]) not in shape:
            untitled = fields(file, options.rules, titled=True)
            labels[role] = untitled if {len(untitled), len(untitled) - 1} & set(shape) else labels[role]
    if "rows" in files:
        order = ("columns", "rows") if _rows_are_features(labels, options) else ("rows", "columns")
        roles = dict(zip(("samples", "features"), order, strict=True))
        files = {role: files[axis] for role, axis in roles.items()}
        labels = {role: labels[axis] for role, axis in roles.items()}
        ways = [order[0] == "columns"]
    else:
        ways = [True] if verbatim else [True, False]
    fitting = {way: fit for way in ways if files and (fit := _fitted(labels, shape, way, verbatim))}
    if not fitting:
        if files:
            _report_misfit(matrix, shape, files, labels, needs_labels)
        bare = Labelled(read_matrix_market(matrix, folder))
        return bare.transposed() if options.features_in_rows else bare
    in_rows = next(iter(fitting)) if len(fitting) == 1 or by_cell_ranger else _settled(matrix, options)
    table = _labelled(matrix, in_rows, fitting[in_rows], files, options, folder)
    return table.transposed() if verbatim and options.features_in_rows else table


def _rows_are_features(labels: Labels, options: ReadOptions) -> bool:
    """For files that are named after the axes, as alevin's and the Expression Atlas's are."""
    if options.features_in_rows is not None:
        return options.features_in_rows
    rows, columns = (labels[axis][-1][0] if labels[axis] else "" for axis in ("rows", "columns"))
    return bool(re.match("ENS[A-Z]*G", rows) or re.search("[ACGT]{8}", columns))


def _fitted(labels: Labels, shape: tuple[int, int], features_in_rows: bool, verbatim: bool) -> Labels | None:
    """The labels without their headers, if they are as many as the matrix's rows and columns."""
    lengths = dict(zip(("features", "samples"), shape if features_in_rows else shape[::-1], strict=True))
    fitted = {}
    for role, rows in labels.items():
        has_header = not verbatim and len(rows) == lengths[role] + 1 and _HEADER.fullmatch(rows[0][0])
        fitted[role] = rows[1:] if has_header else rows
    return fitted if all(len(rows) == lengths[role] for role, rows in fitted.items()) else None


def _report_misfit(
    matrix: Place, shape: tuple[int, int], files: dict[str, Place], labels: Labels, fatal: bool
) -> None:
    counts = " and ".join(f"{files[role].name} has {len(rows):,} lines" for role, rows in labels.items())
    misfit = f"{matrix} is {shape[0]:,} × {shape[1]:,}, but {counts}"
    stated = {"features": shape[0], "samples": shape[1]}
    off = [role for role, rows in labels.items() if len(rows) != stated[role]]
    if fatal and len(off) == 1 and len(labels[off[0]]) < stated[off[0]]:
        raise InputError(
            f"{matrix} has {shape[0]:,} features and {shape[1]:,} barcodes, but {counts}. "
            f"{files[off[0]].name} is truncated, or belongs to another matrix"
        )
    if fatal:
        raise InputError(f"{misfit}. They do not belong together")
    warnings.warn(f"{misfit}, so it is read without labels", GipcaWarning, stacklevel=2)


def _settled(matrix: Place, options: ReadOptions) -> bool:
    if options.features_in_rows is None and not matrix.name.startswith("cells_x_"):
        raise InputError(
            f"the labels of {matrix} fit it either way round: set features_in_rows=true or false"
        )
    return bool(options.features_in_rows)


def _labelled(
    matrix: Place,
    features_in_rows: bool,
    labels: Labels,
    files: dict[str, Place],
    options: ReadOptions,
    folder: str | None,
) -> Labelled:
    samples = as_labels([row[0] for row in labels["samples"]]) if "samples" in labels else None
    chosen = names = None
    if "features" in labels:
        chosen, names = _choose_features(
            _features(labels["features"], files["features"], options), options, matrix
        )
    return Labelled(read_matrix_market(matrix, folder, features_in_rows, chosen), samples, names)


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
    file = label_files(_matrix_file(place)).get("features")
    if file is None:
        return {}
    rows = fields(file, titled=True)
    return _parts(_features(rows[1:] if _HEADER.fullmatch(rows[0][0]) else rows, file, ReadOptions()))


def hdf5_parts(place: Place) -> Parts:
    with open_hdf5(place) as file:
        return _parts(_hdf5_matrix(file, place)[1])
