"""Labelled results as CSV or TSV, a band of rows at a time, safe to open in a spreadsheet."""

import gzip
import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.views import spans

logger = logging.getLogger("gipca_dask")

TABLE_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_BAND_ENTRIES = 2_000_000
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_table(dataset: xr.Dataset, path: Path, name: str, load: Callable[[xr.Dataset], xr.Dataset]) -> None:
    """Write to `path` in the format that `name` ends in. `load` computes one band."""
    rows, columns = _axes(dataset)
    separator = _separator(name)
    # Such as `unit`, which tells counts from rates.
    notes = [key for key, values in dataset.coords.items() if values.dims == (rows,) and key != rows]
    headings = _labels(dataset, columns)
    if len(dataset.data_vars) > 1:
        headings = [f"{label}_{variable}" for label in headings for variable in dataset.data_vars]
    leading = [_labels(dataset, key) for key in (rows, *notes)]

    with _opened(path, name) as file:
        file.write(f"{_cells(map(str, [rows, *notes, *headings]), separator)}\n".encode())
        for band in spans(dataset.sizes[rows], _band_height(dataset, rows, len(headings))):
            logger.info("Writing %s: %d of %d rows", name, band.start, dataset.sizes[rows])
            loaded = load(dataset.isel({rows: band}))
            values = np.stack([part.transpose(rows, columns).values for part in loaded.values()], axis=-1)
            for position, numbers in enumerate(values, band.start):
                labels = _cells((labels[position] for labels in leading), separator)
                texts = np.where(pd.isna(numbers), "", numbers.astype(str)).ravel().tolist()
                file.write(f"{separator.join([labels, *texts])}\n".encode())


def write_frame(frame: pd.DataFrame, path: Path, name: str) -> None:
    """As `write_table`, for a table in memory, whose cells may be text."""
    lines = (f"{line}\n".encode() for line in frame_lines(frame, _separator(name)))
    with _opened(path, name) as file:
        file.writelines(lines)


def frame_lines(frame: pd.DataFrame, separator: str, digits: int | None = None) -> Iterator[str]:
    """The header, then each row. The index comes first, unless it only counts the rows."""

    def text(value: object) -> str:
        if pd.isna(value):
            return ""
        return f"{value:.{digits}g}" if digits and isinstance(value, float | np.floating) else str(value)

    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    yield _cells(map(str, frame.columns), separator)
    for row in frame.itertuples(index=False, name=None):
        yield _cells(map(text, row), separator)


def _separator(name: str) -> str:
    return "\t" if name.lower().removesuffix(".gz").endswith(".tsv") else ","


@contextmanager
def _opened(path: Path, name: str) -> Iterator[io.BufferedIOBase]:
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 6, raw, mtime=0)
        if name.lower().endswith(".gz")
        else nullcontext(raw) as file,
    ):
        yield file


def _axes(dataset: xr.Dataset) -> tuple[str, str]:
    variables = list(dataset.values())
    first = variables[0].dims
    if len(first) != 2 or any(set(v.dims) != set(first) or v.dtype.kind not in "biuf" for v in variables):
        raise InputError(
            "A table holds matrices of numbers with the same two dimensions. Write this to Zarr."
        )
    return str(first[0]), str(first[1])


def _labels(dataset: xr.Dataset, key: object) -> list[str]:
    return [str(label) for label in dataset[key].to_index().astype(str)]


def _band_height(dataset: xr.Dataset, rows: str, width: int) -> int:
    height = max(1, _BAND_ENTRIES // max(1, width))
    chunk = next(iter(dataset.values())).chunksizes.get(rows, (1,))[0]
    return height - height % chunk if 0 < chunk < height else height


def _cells(labels: Iterable[str], separator: str) -> str:
    return separator.join(_cell(label) for label in labels)


def _cell(label: str) -> str:
    if _FORMULA.match(label) and not _NUMBER.fullmatch(label):
        label = f"'{label}"  # a spreadsheet would run it
    return '"{}"'.format(label.replace('"', '""')) if re.search(r'[",;\t\r\n]', label) else label
