"""Gathering a table's rows into a matrix, less the rows and totals that are not data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import Labelled, phrases, suggestion
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.matrices.views import with_columns
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.stores.copying import OccasionalLog
from gipca_dask._io.text import known_layouts as known
from gipca_dask._io.text.columns import Columns, rows_are_features
from gipca_dask._io.text.known_layouts import matcher
from gipca_dask._io.text.totals import without_totals


class RowFilter:
    """Decides by its id whether a row is data, before its cells are parsed."""

    def __init__(self, layout: known.KnownLayout, options: ReadOptions) -> None:
        features = known.FEATURE_ROWS if rows_are_features(layout, options) else ""
        names = (known.COUNTERS, known.CODES, layout.rows, features) if options.recognises_layouts else ()
        self._is_summary = matcher(*names)
        self._unwanted = dict.fromkeys(options.drop_rows or ())
        self._dropped: dict[str, None] = {}
        self._below_counters = False
        self.flagged = 0

    def rejects(self, label: str) -> bool:
        return label in self._unwanted or self._is_summary(label) is not None

    def keeps(self, label: str) -> bool:
        # A total below the counters includes them, so the rows that remain could never prove it.
        counted = self._below_counters and matcher(known.TOTALS)(label) is not None
        if counted or self.rejects(label):
            self._below_counters |= label not in self._unwanted and bool(matcher(known.COUNTERS)(label))
            self._dropped[label] = None
            return False
        return True

    def left_out(self, kept: Sequence[object], where: object) -> tuple[str, ...]:
        for label in self._unwanted:
            if label not in self._dropped:
                raise InputError(f"{where} has no row {label!r}. {suggestion(label, map(str, kept))}")
        return (
            *phrases("summary row", [label for label in self._dropped if label not in self._unwanted]),
            *phrases("row", list(self._unwanted)),
            *[f"the rows flagged as decoys or contaminants ({self.flagged:,})"] * bool(self.flagged),
        )


def without_counters(table: Labelled) -> Labelled:
    """For matrices that are no table of text: those features that count unassigned reads are left out."""
    if table.features is None or table.features.dtype != object:
        return table
    is_counter = matcher(known.COUNTERS, known.CODES)
    found = np.array([is_counter(name) is not None for name in table.features], bool)
    if not found.any():
        return table
    return replace(
        table,
        values=with_columns(table.values, np.flatnonzero(~found)),
        features=table.features[~found],
        left_out=(*table.left_out, *phrases("summary feature", list(table.features[found]))),
    )


class Assembly:
    def __init__(self, columns: Columns, options: ReadOptions, folder: str | None) -> None:
        self.columns, self.options, self.where = columns, options, columns.head.where
        self.rows = RowFilter(columns.layout, options)
        self.ids: list[str] = []
        self.noted: list[list[str]] = [[] for _ in columns.layout.noted]
        self._spool = RowSpool(len(columns.values), folder)
        self._progress = OccasionalLog(f"Reading {self.where}")

    def append(self, ids: list[str], block: np.ndarray) -> None:
        self._spool.append(block)
        self.ids += ids
        self._progress.report(f"{len(self.ids):,} rows")

    def finish(self, ids: pd.Index | None) -> Labelled:
        """The table with its samples in rows. `ids` are the labels of all the rows that were appended."""
        if not self.ids:
            raise InputError(f"{self.where} has a header and no rows")
        labels, layout = self.columns.labels, self.columns.layout
        table = Labelled(
            self._spool.finish(),
            ids,
            None if labels is None else pd.Index(labels, dtype=object),
            left_out=(*self.columns.left_out, *self.rows.left_out(self.ids, self.where)),
        )
        table, rows = without_totals(table, self.where, self.options.rules)
        table = table.transposed() if layout.features_in_rows else table
        if layout.finish is not None:
            table = layout.finish(
                table, [[cells[row] for row in rows] if cells else [] for cells in self.noted]
            )
        turned = layout.features_in_rows != rows_are_features(layout, self.options)
        return table.transposed() if turned else table
