"""Tables in text, in Excel workbooks and in Parquet: as matrices of numbers, or as frames of any columns."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose
from gipca_dask._io.matrices.matrix import dense
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.memory import frame_values
from gipca_dask._io.stores.copying import Progress
from gipca_dask._io.text.lines import Line, open_lines
from gipca_dask._io.text.tables import read_mixed, read_numbers


def read_text(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    with open_lines(place, options.encoding) as lines:
        return read_numbers(lines, options, place, folder)


def read_text_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    with open_lines(place, options.encoding) as lines:
        return read_mixed(lines, options, place)


@contextmanager
def _sheet_lines(place: Place, options: ReadOptions) -> Iterator[Iterator[Line]]:
    """A sheet as lines of text, so that titles, ids and missing values follow the same rules."""
    openpyxl = import_extra("openpyxl", "tables", f"Reading {place}")
    with place.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # they are about styles
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(f"{place} expands past the limit of {limits.MAX_WORKBOOK_BYTES >> 30} GiB")
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        try:
            sheets = {sheet.title: sheet for sheet in workbook.worksheets}
            filled = [title for title, sheet in sheets.items() if _has_cells(sheet)]
            title = choose(options.sheet, sheets if options.sheet else filled, "sheet", place)
            yield _as_lines(sheets[title])
        finally:
            workbook.close()


def _has_cells(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs misstate them
    return any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row)


def _as_lines(sheet: Any) -> Iterator[Line]:
    """A sheet leaves out the empty cells that end a row, so a first look finds the width."""
    width = max((len(row) for row in sheet.iter_rows(values_only=True)), default=0)
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        text = io.StringIO()
        cells = [_cell_text(cell) for cell in row] + [""] * (width - len(row))
        csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
        yield Line(number, text.getvalue()[:-1])


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def _as_tabs(options: ReadOptions) -> ReadOptions:
    return replace(options, delimiter="\t", decimal=".")


def read_excel(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    with _sheet_lines(place, options) as lines:
        return read_numbers(lines, _as_tabs(options), place, folder)


def read_excel_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    with _sheet_lines(place, options) as lines:
        return read_mixed(lines, _as_tabs(options), place)


def parquet_files(place: Place) -> list[Place]:
    """One file, or the parts in a folder that Dask or Spark wrote."""
    if place.is_file():
        return [place]
    names = [name for name in place.names() if name.endswith(".parquet") and name[0] not in "._"]
    return [place / name for name in sorted(names, key=lambda name: (len(name), name))]


def _parquet_frames(place: Place, options: ReadOptions) -> Iterator[pd.DataFrame]:
    """Batches of rows. Without ids, their index has the name None and counts from 0."""
    parquet = import_extra("pyarrow.parquet", "tables", f"Reading {place}")
    for part in parquet_files(place):
        with part.open() as file:
            table = parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
            schema = table.schema_arrow
            id_column = _parquet_ids(schema, options, place)
            dropped = [choose(name, schema.names, "column", place) for name in options.drop_columns or ()]
            if options.id_column is False:
                dropped += _stored_index(schema)
            kept = [name for name in schema.names if name not in dropped]
            rows = max(1, limits.TILE_ENTRIES // 2 // len(kept))
            for batch in table.iter_batches(rows, columns=kept if dropped else None):
                frame = batch.replace_schema_metadata().to_pandas()
                yield frame if id_column is None else frame.set_index(id_column)


def _stored_index(schema: Any) -> list[str]:
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]


def _parquet_ids(schema: Any, options: ReadOptions, place: Place) -> str | None:
    if options.id_column is not None:
        return choose(options.id_column, schema.names, "column", place) if options.id_column else None  # type: ignore[arg-type]
    if stored := _stored_index(schema):
        return stored[0]
    return schema.names[0] if "string" in str(schema.types[0]) else None


def _stated_range(place: Place, rows: int) -> pd.Index | None:
    """pandas saves a RangeIndex, such as a run of years, in the metadata alone."""
    import pyarrow.parquet

    with parquet_files(place)[0].open() as file:
        stated = (pyarrow.parquet.read_schema(file).pandas_metadata or {}).get("index_columns", [])
    ranges = [range(one["start"], one["stop"], one["step"]) for one in stated if isinstance(one, dict)]
    return pd.Index(ranges[0]) if ranges and len(ranges[0]) == rows and ranges[0] != range(rows) else None


def read_parquet(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    spool, features, ids = None, pd.Index([]), []
    progress = Progress(f"Reading {place}")
    for frame in _parquet_frames(place, options):
        if spool is None:
            spool, features = RowSpool(frame.shape[1], folder), frame.columns
        if not frame.columns.equals(features):
            raise InputError(f"the parts of {place} have different columns")
        if frame.index.name is None:
            frame.index += spool.shape[0] + 1
        else:
            ids.append(frame.index.to_numpy())
        spool.append(
            dense(frame_values(frame, f" (in {place}). If the column is not data, set drop_columns="))
        )
        progress.report(f"{spool.shape[0]:,} rows")
    if spool is None:
        raise InputError(f"{place} has no rows")
    samples = as_labels(np.concatenate(ids)) if ids else _stated_range(place, spool.shape[0])
    return Labelled(spool.finish(), None if options.id_column is False else samples, as_labels(features))


def read_parquet_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    frames = list(_parquet_frames(place, options))
    if not frames:
        raise InputError(f"{place} has no rows")
    table = pd.concat(frames, ignore_index=frames[0].index.name is None)
    years = _stated_range(place, len(table)) if table.index.name is None else None
    return table if years is None else table.set_axis(years)
