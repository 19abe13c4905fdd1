"""From what the user said about a source to the matrices that the passes read."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import Place
from gipca_dask._io.matrices.labelled import Labelled, check_sample_ids, examples
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.read_options import RULES
from gipca_dask._io.readers.formats import Input, is_location
from gipca_dask._io.stores.scratch import Scratch
from gipca_dask._kernels.censored import Censored
from gipca_dask._sources.opening.categorical import open_categorical
from gipca_dask._sources.opening.collections import as_sources
from gipca_dask._sources.opening.companions import (
    Companion,
    read_companion,
    read_offset_column,
    read_trials_layer,
)
from gipca_dask._sources.opening.likely_family import family_advice
from gipca_dask._sources.opening.opened import UNKNOWN, OpenedSource, Reading, take_samples
from gipca_dask._sources.opening.parts import unite
from gipca_dask._sources.opening.selection import keep_marked, marked_features, select_features
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.source import CATEGORICAL, FAMILIES, Source, checked_family

if TYPE_CHECKING:
    from distributed import Client

_COUNTS = ("poisson", "negative_binomial")
# What a model needs to read other samples as it read these.
_REMEMBERED = (
    "layouts",
    "zero_samples",
    "censored",
    "modality",
    "layer",
    "obsm",
    "feature_type",
    "feature_ids",
    "variable",
    "trials_layer",
    "offset_obs",
)


def open_sources(sources: Any, client: "Client | None" = None, rules: int = RULES) -> list[OpenedSource]:
    """Open what `fit` takes. The client, if any, runs the selection of features."""
    named = as_sources(sources)
    for name, source in named.items():
        if source.options.rules > rules:
            named[name] = source.replace(layouts=False if rules == 1 else rules)
    return [open_source(name, source, client) for name, source in named.items()]


def open_source(name: str, source: Source, client: "Client | None" = None) -> OpenedSource:
    with about(f"source {name!r}"):
        stager = Stager(Scratch(source.scratch, source.storage_options), for_workers=True)
        return assemble(name, source, stager, client)


def assemble(name: str, source: Source, stager: Stager, client: "Client | None" = None) -> OpenedSource:
    if source.family == CATEGORICAL:
        return open_categorical(name, source)
    if source.in_parts:
        return _assemble_parts(name, source, stager, client)
    given = source._input()
    if source.family is not None:
        _check_family_options(source, source.family)  # before a long conversion
    data = stager.read(given, source.options)
    if 0 in data.values.shape:
        raise InputError(f"it is empty: {data.values.shape[0]} samples × {data.values.shape[1]} features")
    if data.samples is not None:
        turnable = source.options.features_in_rows is None and "id_column" in given.format.options
        advice = ". If the rows are features, set features_in_rows=true; if they have no ids, id_column=false"
        check_sample_ids(data.samples, advice if turnable else "")
    family = _family(source, data, stager)
    cautions: list[str] = []
    with about("trials"):
        trials = _trials(family, given, source, data, stager, cautions)
    with about("offset"):
        offset = _offset(given, source, data, stager, cautions)
    opened = OpenedSource(
        name=name,
        family=family,
        data=data.values,
        samples=data.samples,
        features=data.features,
        trials=trials,
        offset=offset,
        library_size=source.library_size,
        dispersion=source.dispersion,
        recipe=source.recipe(),
        variants=data.variants,
        reading=_reading(given, source, data, cautions),
        censored=Censored() if source.censored else None,
    )
    if source.renaming.given():
        opened = _renamed(opened, source, stager)
    if source.keep_var is not None:
        opened = keep_marked(opened, marked_features(opened, source), stager)
    opened = select_features(opened, source, stager, client)
    if opened.data is data.values and not opened.data.in_memory and isinstance(given.data, Place):
        return _with_origin(opened, given, source)
    return opened


def _assemble_parts(name: str, source: Source, stager: Stager, client: "Client | None") -> OpenedSource:
    parts, marked, stager = {}, {}, stager.for_parts()
    for key, part in source.parts().items():
        with about(f"part {key!r}"):
            parts[key] = assemble(name, part, stager, client)
            if source.keep_var is not None:
                marked[key] = marked_features(parts[key], part.replace(keep_var=source.keep_var))
    whole, targets = unite(parts, source, stager)
    opened = whole
    if marked:  # what one part marks is kept in all
        places = np.concatenate([targets[key][columns] for key, columns in marked.items()])
        opened = keep_marked(opened, np.unique(places), stager)
    opened = select_features(opened, source, stager, client)
    return (
        opened if opened.data is whole.data else replace(opened, reading=replace(opened.reading, origin=None))
    )


def _with_origin(opened: OpenedSource, given: Input, source: Source) -> OpenedSource:
    if given.data.is_local:
        source = source.replace(data=given.data.url)  # the working folder may change
    elif given.format.parsed_files is not None:
        return opened  # what is read is a copy
    return replace(opened, reading=replace(opened.reading, origin=source))


def _reading(given: Input, source: Source, data: Labelled, cautions: list[str]) -> Reading:
    is_table = "id_column" in given.format.options or isinstance(source.data, pd.DataFrame)
    return Reading(
        options={name: value for name, value in source.keywords().items() if name in _REMEMBERED},
        left_out=data.left_out,
        cautions=tuple(cautions),
        other_layers=given.other_layers(source.options),
        from_file=is_location(source.data),
        may_be_turned=is_table and source.options.features_in_rows is None,
    )


def _renamed(opened: OpenedSource, source: Source, stager: Stager) -> OpenedSource:
    rows, ids = source.renaming.apply(opened.samples, source.storage_options, source.options.rules)
    if unmatched := opened.data.shape[0] - len(rows):
        reading = opened.reading.noting(left_out=f"{unmatched:,} samples that id_pattern does not match")
        opened = replace(take_samples(opened, rows, stager), reading=reading)
    return replace(opened, samples=ids, reading=replace(opened.reading, given_ids=opened.samples))


def _family(source: Source, data: Labelled, stager: Stager) -> str:
    has_trials = source.trials is not None or source.trials_layer is not None
    if source.family is None and data.family is None:
        if stager.for_workers:
            raise InputError(
                f"give its family: {examples(FAMILIES, len(FAMILIES))}{family_advice(data.values)}"
            )
        return "binomial" if has_trials else UNKNOWN
    family = source.family or checked_family(data.family)
    if isinstance(data.trials, Matrix) and family != "binomial":
        raise InputError(f"these data are successes out of trials, so their family is binomial, not {family}")
    _check_family_options(source, family)
    return family


def _check_family_options(source: Source, family: str) -> None:
    source.replace(family=family)  # which checks the options that need no data
    one_trial = isinstance(source.trials, float) and source.trials == 1 and family == "bernoulli"
    if (source.trials is not None or source.trials_layer) and family != "binomial" and not one_trial:
        raise InputError(f"trials belong to the binomial family, and this source is {family}")
    if source.library_size and family not in _COUNTS:
        raise InputError(
            f"offset='library_size' is for {' and '.join(_COUNTS)} counts, and this source is {family}"
        )
    if source.dispersion not in ("feature", 1.0) and family not in ("gaussian", "negative_binomial"):
        raise InputError(
            f"the {family} family has no dispersion to set: only gaussian and negative_binomial do"
        )


def _trials(
    family: str, given: Input, source: Source, data: Labelled, stager: Stager, cautions: list[str]
) -> Companion | None:
    if family != "binomial":
        return 1.0 if family == "bernoulli" else None
    if source.trials is None and source.trials_layer is None:
        if data.trials is None:
            raise InputError("a binomial source needs them: a number, one for each sample, or a matrix")
        return data.trials if isinstance(data.trials, Matrix) else float(data.trials)
    if isinstance(data.trials, Matrix):
        raise InputError("these data bring their own, which count missing entries rightly: leave out trials=")
    if source.trials is None:
        return read_trials_layer(given, source, data, stager)
    return read_companion("trials", source, data, stager, cautions)


def _offset(
    given: Input, source: Source, data: Labelled, stager: Stager, cautions: list[str]
) -> Companion | None:
    if source.offset_obs is not None:
        return read_offset_column(given, source, data, stager)
    if source.offset is None or source.library_size:
        return None
    if (
        isinstance(source.offset, str)
        and source.offset.lower().startswith("lib")
        and source.offset.isidentifier()
    ):
        raise InputError(f"{source.offset!r} is not known. Did you mean 'library_size'?")
    return read_companion("offset", source, data, stager, cautions)
