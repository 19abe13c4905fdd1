"""Parquet, as one file or a folder of parts. Its ids and annotation follow the rules of text tables."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, import_extra
from gipca_dask._io import limits
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled, as_labels, phrases
from gipca_dask._io.matrices.matrix import dense
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.memory import frame_values
from gipca_dask._io.readers.workbooks import tab_line
from gipca_dask._io.readers.xarrays import Parts
from gipca_dask._io.text import advice
from gipca_dask._io.text.assembly import Assembly, RowFilter
from gipca_dask._io.text.cells import clean_id
from gipca_dask._io.text.columns import Columns, Head, assign_columns
from gipca_dask._io.text.known_layouts import PLAIN, UNNAMED, by_columns, matcher
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.tables import read_numbers, view_parts

_HEAD_ROWS = 120
_AS_TEXT: dict[str, Any] = {"delimiter": "\t", "decimal": ".", "header": True}


def parquet_files(place: Place) -> list[Place]:
    """One file, or the parts in a folder that Dask or Spark wrote."""
    if place.is_file():
        return [place]
    names = [name for name in place.names() if name.endswith(".parquet") and name[0] not in "._"]
    return [place / name for name in sorted(names, key=lambda name: (len(name), name))]


class _Table:
    """The batches of rows, with the index that pandas stored among the columns."""

    def __init__(self, place: Place, options: ReadOptions) -> None:
        self.place, self.options = place, options
        self._parquet = import_extra("pyarrow.parquet", "tables", f"Reading {place}")
        with parquet_files(place)[0].open() as file:
            self.schema = self._parquet.read_schema(file)
        stated = (self.schema.pandas_metadata or {}).get("index_columns", [])
        self.index = [name for name in stated if isinstance(name, str)]
        # pandas saves a RangeIndex, such as a run of years, in the metadata alone.
        self.ranges = [
            range(one["start"], one["stop"], one["step"]) for one in stated if isinstance(one, dict)
        ]
        self.range_is_named = any(isinstance(one, dict) and one.get("name") for one in stated)
        leading = self.index if options.recognises_layouts else []
        self.names = leading + [name for name in self.schema.names if name not in leading]
        batches = self._batches()
        if (first := next(batches, None)) is None:
            raise InputError(f"{place} has no rows")
        self.top = first.iloc[:_HEAD_ROWS].copy()
        self.batches = chain([first], batches)

    def _batches(self) -> Iterator[pd.DataFrame]:
        for part in parquet_files(self.place):
            with part.open() as file:
                table = self._parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
                if sorted(table.schema_arrow.names) != sorted(self.names):
                    raise InputError(f"the parts of {self.place} have different columns")
                for batch in table.iter_batches(max(1, limits.TILE_ENTRIES // 2 // len(self.names))):
                    yield batch.replace_schema_metadata().select(self.names).to_pandas()

    def lines(self) -> Iterator[Line]:
        frames = (
            zip(*(_as_text(column) for _, column in batch.items()), strict=True) for batch in self.batches
        )
        rows = chain([self.names], chain.from_iterable(frames))
        return (tab_line(number, row) for number, row in enumerate(rows, start=1))

    def labels(self, ids: list[np.ndarray], rows: int) -> pd.Index | None:
        if not ids:
            stated = self.ranges and len(self.ranges[0]) == rows and self.ranges[0] != range(rows)
            return pd.Index(self.ranges[0]) if stated and self.options.id_column is not False else None
        labels = as_labels(np.concatenate(ids))
        tidy = labels.dtype == object and self.options.recognises_layouts
        return as_labels(labels.map(clean_id)) if tidy else labels

    def columns(self, *, mixed: bool) -> Columns:
        top, options = self.top, self.options
        head = Head(
            self.place, len(self.names), self.names, lambda at: _as_text(top.iloc[:, at]), mixed, True
        )
        ids = self._stated_ids() if options.id_column is None else options.id_column
        columns = assign_columns(head, replace(options, id_column=ids))
        if options.id_column is not False and (mixed or not options.recognises_layouts):
            return columns
        labels = dict(zip(columns.values, columns.labels or [], strict=True))
        levels = [labels.pop(column) for column in columns.values if self.names[column] in self.index]
        left_out = (*columns.left_out, *phrases("index level", levels))
        return replace(columns, values=list(labels), labels=list(labels.values()), left_out=left_out)

    def _stated_ids(self) -> str | bool | None:
        """The column of ids where the file settles it, False where it has none, and otherwise None."""
        open_to_rules = self.options.recognises_layouts
        if self.index:
            return None if open_to_rules and matcher(UNNAMED)(self.index[0]) else self.index[0]
        if "string" in str(self.schema.types[0]):
            return None if open_to_rules else self.names[0]
        return None if open_to_rules and not self.range_is_named else False


def _as_text(column: pd.Series) -> list[str]:
    cells = column.astype(object).where(column.notna(), "")
    return [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip() for cell in cells]


def read_parquet(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    stored = _Table(place, options)
    columns = stored.columns(mixed=False)
    layout = columns.layout
    needs_single_cells = layout.long or layout.flags or layout.noted or layout.missing
    if needs_single_cells or options.variable or options.value_column:
        return read_numbers(stored.lines(), replace(options, **_AS_TEXT), place, folder)
    if not columns.values:
        raise InputError(f"{place} has ids and no values")
    table, ids = Assembly(columns, options, folder), []
    for batch in stored.batches:
        batch.index += len(table.ids) + 1  # for messages
        names = [""] * len(batch)
        if columns.ids is not None:
            batch.index = _as_text(batch.iloc[:, columns.ids])
            kept = [table.rows.keeps(name) for name in batch.index]
            batch = batch if all(kept) else batch[kept]
            names = list(batch.index)
            ids.append(batch.iloc[:, columns.ids].to_numpy())
        table.append(names, _numbers(batch.iloc[:, columns.values], columns, options))
    return table.finish(stored.labels(ids, len(table.ids)))


def _numbers(frame: pd.DataFrame, columns: Columns, options: ReadOptions) -> np.ndarray:
    try:
        return dense(frame_values(frame, f" (in {columns.head.where})"))
    except InputError as error:
        text = advice.text_columns(columns, options)
        remedy = (
            advice.about_columns(columns, text, options) if text else "if it is not data, set drop_columns="
        )
        raise InputError(f"{error}; {remedy}") from None


def read_parquet_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    stored = _Table(place, options)
    columns = stored.columns(mixed=True)
    whole = pd.concat(stored.batches, ignore_index=True)
    ids = [] if columns.ids is None else [whole.iloc[:, columns.ids].to_numpy()]
    labels = stored.labels(ids, len(whole))
    table = whole.iloc[:, columns.values]
    if labels is None:
        return table
    wanted = RowFilter(PLAIN, options)
    kept = [wanted.keeps(str(label)) for label in labels]
    wanted.left_out(list(labels), place)
    return table.set_axis(labels)[kept]


def parquet_parts(place: Place) -> Parts:
    stored = _Table(place, ReadOptions())
    return view_parts(stored.lines(), ReadOptions(**_AS_TEXT), place) if by_columns(stored.names).long else {}
