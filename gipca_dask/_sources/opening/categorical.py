"""Opening a table of categories as a source."""

import copy
from dataclasses import replace

import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._io.readers.formats import is_location
from gipca_dask._sources.opening.opened import OpenedSource, Reading
from gipca_dask._sources.opening.parts import stack_samples
from gipca_dask._sources.source import CATEGORICAL, Source
from gipca_dask._sources.tables.categories import Categories, Column, check_categories
from gipca_dask._sources.tables.sample_table import SampleTable, read_sample_table

_FOR_NUMBERS = ("trials", "trials_layer", "offset", "offset_obs", "dispersion", "zero_samples", "batch")
_CHOOSING = ("top_features", "keep_features", "keep_var")


def open_categorical(name: str, source: Source, fitted: list[Column] | None = None) -> OpenedSource:
    """With the columns and levels that a model has `fitted`, or else with its own."""
    for option in (option for option in (*_FOR_NUMBERS, *_CHOOSING) if option in source.keywords()):
        advice = ". Name the columns to fit in columns=" * (option in _CHOOSING)
        raise InputError(f"{option}= does not apply to categories{advice}")
    (table, parts), left_out = _read_parts(source) if source.in_parts else (_read(source), None), []
    if fitted is None:
        cautions, whole = check_categories(table), Categories.of(table)
        categories = whole.without_empty_columns()
        if empty := [column.name for column in whole.columns if not column.levels]:
            left_out.append(f"the empty columns {examples(empty)}")
        if not categories.columns:
            raise InputError(f"it has no value in its {len(table):,} samples × {table.shape[1]:,} columns")
    else:
        wanted = table.columns.isin([column.name for column in fitted])
        categories, cautions = Categories.of(table.loc[:, wanted] if wanted.any() else table).recoded(fitted)
        if not wanted.all():
            left_out.append(f"the columns {examples(table.columns[~wanted])}, which the model does not have")
    labelled = not table.index.equals(pd.RangeIndex(len(table))) or isinstance(
        source.data, pd.DataFrame | pd.Series
    )
    reading = Reading(left_out=tuple(left_out), cautions=tuple(cautions), from_file=is_location(source.data))
    samples = table.index if labelled or source.in_parts else None
    return replace(as_opened(name, categories, samples, source.recipe(), reading), parts=parts)


def as_opened(
    name: str, categories: Categories, samples: pd.Index | None, recipe: dict | None, reading: Reading
) -> OpenedSource:
    return OpenedSource(
        name=name,
        family=CATEGORICAL,
        data=categories.indicators(),
        samples=samples,
        features=categories.features,
        trials=1.0,
        offset=None,
        library_size=False,
        dispersion="feature",
        recipe=recipe,
        reading=reading,
        categories=categories,
    )


def _read_parts(source: Source) -> tuple[pd.DataFrame, pd.Categorical]:
    tables = {}
    for key, part in source.parts().items():
        with about(f"part {key!r}"):
            tables[key] = _read(part)
    samples, parts = stack_samples({key: as_labels(table.index) for key, table in tables.items()})
    table = pd.concat([table.astype(object) for table in tables.values()], ignore_index=True, sort=True)
    return table.set_axis(samples), parts


def _read(source: Source) -> pd.DataFrame:
    options = source.renaming.given() | source.options.given()
    if not isinstance(source.data, SampleTable):
        if not is_location(source.data):
            options.pop("layouts", None)
        table = SampleTable(source.data, columns=source.columns, **options)
    elif given := [option for option in options if option != "layouts"]:
        raise InputError(f"give {given[0]}= to the SampleTable, and not to its Source")
    else:
        table = copy.copy(source.data)
        table.columns = source.columns or table.columns
    return read_sample_table(table, storage_options=source.storage_options)
