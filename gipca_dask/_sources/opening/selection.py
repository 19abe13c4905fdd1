"""Keeping some features of a source: by a list, by a column of `var`, or the most informative."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.matrices.labelled import as_labels, choose, examples, text_labels
from gipca_dask._io.readers.formats import is_location
from gipca_dask._sources.opening.opened import UNKNOWN, OpenedSource, take_features
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.labels import likely_mismatch, match_labels, near_misses, plain_name
from gipca_dask._sources.tables.name_tables import listed_names, read_name_table

if TYPE_CHECKING:
    from distributed import Client


def select_features(
    opened: OpenedSource, source: Source, stager: Stager, client: "Client | None"
) -> OpenedSource:
    if source.keep_features is not None:
        with about("keep_features"):
            opened = _keep_listed(opened, source, stager)
    if source.top_features is not None:
        opened = _keep(opened, _best(opened, source, stager, client), "top_features", stager)
    return opened


def _keep(opened: OpenedSource, positions: np.ndarray, option: str, stager: Stager) -> OpenedSource:
    if not len(positions):
        raise InputError("it leaves no feature")
    if not (dropped := opened.data.shape[1] - len(positions)):
        return opened
    reading = opened.reading.noting(left_out=f"{dropped:,} features, by {option}")
    return replace(take_features(opened, positions, stager), reading=reading)


def keep_marked(opened: OpenedSource, positions: np.ndarray, stager: Stager) -> OpenedSource:
    with about("keep_var"):
        return _keep(opened, positions, "keep_var", stager)


@about("keep_var")
def marked_features(opened: OpenedSource, source: Source) -> np.ndarray:
    var = source._input().feature_table(source.options)
    column = var[choose(source.keep_var, var.columns, "column", "var")]
    marks = column.astype(object).map(lambda mark: _MARKS.get(str(mark).lower()), na_action="ignore")
    if (wrong := column[marks.isna() & column.notna()]).size:
        raise InputError(f"{source.keep_var!r} must be true or false, and has {examples(wrong.unique())}")
    assert opened.features is not None
    # By label, since `raw` has more features than `var`.
    rows = match_labels(as_labels(var.index), opened.features)
    return np.flatnonzero((rows >= 0) & marks.eq(True).to_numpy()[rows])


_MARKS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def _keep_listed(opened: OpenedSource, source: Source, stager: Stager) -> OpenedSource:
    wanted, width = source.keep_features, opened.data.shape[1]
    features = text_labels(pd.RangeIndex(width) if opened.features is None else opened.features)
    if is_location(wanted):
        wanted = listed_names(read_name_table(wanted, source.storage_options), set(map(plain_name, features)))
    elif isinstance(wanted[0], bool):
        if len(wanted) != width:
            raise InputError(f"it has {len(wanted):,} true or false values for {width:,} features")
        return _keep(opened, np.flatnonzero(wanted), "keep_features", stager)
    names = pd.Index(wanted, dtype=object).unique()
    distinct = features.unique()
    places = match_labels(distinct, names) if source.options.rules > 2 else distinct.get_indexer(names)
    absent = names[places < 0]
    if len(absent) == len(names):
        reason = likely_mismatch(names, features) or f"The source has {examples(features)}"
        raise InputError(f"none of {examples(names)} is a feature. {reason}")
    if len(absent):
        caution = f"lacks {len(absent):,} of the {len(names):,} names in keep_features: {examples(absent)}."
        caution += f" Of those, {misses}." if (misses := near_misses(distinct, names, places)) else ""
        opened = replace(opened, reading=opened.reading.noting(caution=caution))
    return _keep(
        opened, np.flatnonzero(features.isin(distinct[places[places >= 0]])), "keep_features", stager
    )


def _best(opened: OpenedSource, source: Source, stager: Stager, client: "Client | None") -> np.ndarray:
    from gipca_dask._passes.feature_ranking import Ranked, rank_features

    assert source.top_features is not None
    criterion = source.select_by or "deviance"
    if criterion == "deviance" and opened.family == UNKNOWN:
        raise InputError("selection by deviance needs the family. Give it, or set select_by=variance")
    if source.top_features >= opened.data.shape[1]:
        return np.arange(opened.data.shape[1])
    ranked = Ranked(opened.data, opened.family, opened.trials, opened.offset, opened.library_size)
    scores = rank_features(ranked, criterion, client, locally=not stager.for_workers)
    return np.sort(np.argsort(-scores, kind="stable")[: source.top_features])
