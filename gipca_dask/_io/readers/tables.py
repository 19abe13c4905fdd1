"""Tables in text and in Excel workbooks: as matrices of numbers, or as frames of any columns."""

from dataclasses import replace

import pandas as pd

from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.refusals import refuse_text
from gipca_dask._io.readers.side_tables import read_typed
from gipca_dask._io.readers.workbooks import sheet_lines
from gipca_dask._io.readers.xarrays import Parts
from gipca_dask._io.text.lines import open_lines
from gipca_dask._io.text.tables import read_numbers, view_parts


def read_text(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    if options.recognises_layouts and options.format is None:
        refuse_text(place)
    with open_lines(place, options.encoding) as lines:
        return read_numbers(lines, options, place, folder)


def read_text_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    with open_lines(place, options.encoding) as lines:
        return read_typed(lines, options, place)


def text_parts(place: Place) -> Parts:
    with open_lines(place) as lines:
        return view_parts(lines, ReadOptions(), place)


def _as_tabs(options: ReadOptions) -> ReadOptions:
    return replace(options, delimiter="\t", decimal=".")


def read_excel(place: Place, options: ReadOptions, folder: str | None) -> Labelled:
    with sheet_lines(place, options) as lines:
        return read_numbers(lines, _as_tabs(options), place, folder)


def read_excel_frame(place: Place, options: ReadOptions) -> pd.DataFrame:
    with sheet_lines(place, options) as lines:
        return read_typed(lines, _as_tabs(options), place)


def excel_parts(place: Place) -> Parts:
    with sheet_lines(place, ReadOptions()) as lines:
        return view_parts(lines, _as_tabs(ReadOptions()), place)
