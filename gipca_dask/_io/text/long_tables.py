"""Tables with one row for each entry, as MOFA takes them and the Human Mortality Database gives them."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO

import numpy as np

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io import limits
from gipca_dask._io.matrices.labelled import Labelled, as_labels, choose, phrases
from gipca_dask._io.matrices.spool import RowSpool
from gipca_dask._io.matrices.views import spans
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text.assembly import RowFilter
from gipca_dask._io.text.cells import clean_id, is_blank
from gipca_dask._io.text.columns import Columns
from gipca_dask._io.text.known_layouts import TOTALS, matcher
from gipca_dask._io.text.layout import Layout, cells_of
from gipca_dask._io.text.lines import Line
from gipca_dask._io.text.numbers import BadCell, NumberParser
from gipca_dask._io.text.totals import without_totals

_BLOCK_ROWS = 2**16
_ENTRY = np.dtype([("sample", "i4"), ("feature", "i4"), ("value", "f8")])


def _rows(layout: Layout, body: Iterator[Line], totals: list[int]) -> Iterator[tuple[int, list[str]]]:
    """Those of the entries. The numbers of the lines that hold a spreadsheet's totals go to `totals`."""
    assert layout.columns.layout.long is not None
    sample, feature = (layout.columns.named(name)[0] for name in layout.columns.layout.long[:2])
    for line in body:
        if not is_blank(line.text) and (cells := cells_of(line, layout)) is not None:
            if layout.options.rules > 2 and _is_total(cells[sample].strip(), cells[feature].strip()):
                totals.append(line.number)
            else:
                yield line.number, cells


def _is_total(sample: str, feature: str) -> bool:
    """It lacks one of the two, and the other is absent too, or like "Total" or "P1 Total"."""
    if sample and feature:
        return False
    label = sample or feature
    return not label or any(map(matcher(TOTALS), (label, *re.split(r"\s", label))))


def views_of(layout: Layout, body: Iterator[Line]) -> list[str]:
    """The sources that a table holds, if it is a long one with a column that names them."""
    found = layout.columns.named(layout.columns.layout.views)
    rows = _rows(layout, body, []) if found else ()
    return list(dict.fromkeys(clean_id(cells[found[0]]) for _, cells in rows))


def _value_column(columns: Columns, usual: str, keys: list[int], options: ReadOptions) -> int:
    if options.value_column is None and (found := columns.named(usual)):
        return found[0]
    others = {columns.head.name(column): column for column in columns.values if column not in keys}
    return others[choose(options.value_column, others, "value_column", columns.head.where)]


def read_long(layout: Layout, body: Iterator[Line], options: ReadOptions, folder: str | None) -> Labelled:
    columns, where = layout.columns, layout.columns.head.where
    assert columns.layout.long is not None
    if options.features_in_rows:
        raise InputError(
            f"{where} is {columns.layout.name}, which names its samples: leave out features_in_rows="
        )
    sample, feature = (columns.named(name)[0] for name in columns.layout.long[:2])
    view = columns.named(columns.layout.views)[:1]
    value = _value_column(columns, columns.layout.long[2], [sample, feature, *view], options)
    parser = NumberParser(options.decimal, layout.delimiter, options.missing)
    wanted = RowFilter(columns.layout, options)
    samples: dict[str, int] = {}
    features: dict[str, int] = {}
    views: dict[str, None] = {}
    totals: list[int] = []

    def is_chosen(cells: list[str]) -> bool:
        if view:
            views[name := clean_id(cells[view[0]])] = None
            if name != (options.variable or next(iter(views))):
                return False
        return wanted.keeps(clean_id(cells[sample])) and wanted.keeps(clean_id(cells[feature]))

    rows = (row for row in _rows(layout, body, totals) if is_chosen(row[1]))
    with tempfile.SpooledTemporaryFile(limits.IN_MEMORY_BYTES, dir=folder) as file:
        while block := list(islice(rows, _BLOCK_ROWS)):
            entries = np.empty(len(block), _ENTRY)
            for field, labels, column in (("sample", samples, sample), ("feature", features, feature)):
                entries[field] = [
                    labels.setdefault(clean_id(cells[column]), len(labels)) for _, cells in block
                ]
            texts = [cells[value].replace("\t", " ") for _, cells in block]
            try:
                entries["value"] = parser.parse(texts, 1)[:, 0]
            except BadCell as error:
                raise InputError(f"{where}, line {block[error.row][0]}: {error}{error.advice}") from None
            file.write(entries.tobytes())
        if views or options.variable is not None:
            choose(options.variable, views, "variable", where)
        if not samples:
            raise InputError(f"{where} has a header and no rows")
        spool = _pivot(file, list(samples), list(features), where, folder)
    used = {sample, feature, value, *view}
    others = phrases("column", [columns.head.name(column) for column in columns.values if column not in used])
    left_out = (*others, *wanted.left_out(list(samples), where), *phrases("summary line", totals))
    table = Labelled(spool.finish(), as_labels(list(samples)), as_labels(list(features)), left_out=left_out)
    return without_totals(table, where, options.rules, long=True)[0] if options.rules > 2 else table


def _pivot(
    file: IO[bytes], samples: list[str], features: list[str], where: object, folder: str | None
) -> RowSpool:
    """The matrix of a file of entries, one band of samples at a time. An absent entry is missing."""
    width, absent, has_zeros, whole = len(features), 0, False, True
    spool = RowSpool(width, folder)
    for band in spans(len(samples), max(1, limits.TILE_ENTRIES // width)):
        values = np.full((band.stop - band.start) * width, np.nan)
        times = np.zeros(len(values), np.uint32)
        file.seek(0)
        while len(entries := np.frombuffer(file.read(_BLOCK_ROWS * _ENTRY.itemsize), _ENTRY)):
            entries = entries[(entries["sample"] >= band.start) & (entries["sample"] < band.stop)]
            places = (entries["sample"] - band.start).astype(np.int64) * width + entries["feature"]
            values[places] = entries["value"]
            np.add.at(times, places, 1)
        if times.max() > 1:
            row, column = divmod(int(times.argmax()), width)
            raise InputError(
                f"{where} has {times.max()} rows for the sample {samples[band.start + row]!r} and the "
                f"feature {features[column]!r}. Keep one, or give each its own name"
            )
        absent += int((times == 0).sum())
        has_zeros |= bool((values == 0).any())
        whole &= np.array_equal(values, np.rint(values), equal_nan=True)
        spool.append(values.reshape(-1, width))
    if absent and whole and not has_zeros:
        warnings.warn(
            f"{where} lists no zeros, and lacks {absent:,} pairs of a sample and a feature, which are "
            "read as missing. If they are counts of zero, add their rows",
            GipcaWarning,
            stacklevel=2,
        )
    return spool
