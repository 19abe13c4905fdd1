"""From what the user said about a source to the matrices that the passes read."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.matrices.labelled import Labelled, check_sample_ids, examples
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import with_columns
from gipca_dask._io.readers.formats import Input
from gipca_dask._io.stores.scratch import Scratch
from gipca_dask._sources.collections import as_sources
from gipca_dask._sources.companions import Companion, read_companion, read_offset_column, read_trials_layer
from gipca_dask._sources.source import FAMILIES, Source, checked_family
from gipca_dask._sources.staging import Stager

if TYPE_CHECKING:
    from distributed import Client

_COUNTS = ("poisson", "negative_binomial")
UNKNOWN = ""  # the family of a source that is only being converted


@dataclass(frozen=True)
class OpenedSource:
    """A source once its files are open and its trials and offsets are lined up with its data."""

    name: str
    family: str
    data: Matrix
    samples: pd.Index | None  # unique; None when the rows have no labels
    features: pd.Index | None  # may repeat
    trials: Companion | None  # set for binomial and Bernoulli sources, and only for them
    offset: Companion | None
    library_size: bool  # the offset is the log of each row's total, which the first pass finds
    dispersion: str | float  # "feature", "source" or a positive number
    recipe: dict[str, Any] | None  # JSON keywords of a `Source` that reads the same files; no secrets


def open_sources(sources: Any, client: "Client | None" = None) -> list[OpenedSource]:
    """Open what `fit` takes. The client, if any, runs the selection of features."""
    return [open_source(name, source, client) for name, source in as_sources(sources).items()]


def open_source(name: str, source: Source, client: "Client | None" = None) -> OpenedSource:
    with about(f"source {name!r}"):
        stager = Stager(Scratch(source.scratch, source.storage_options), for_workers=True)
        return assemble(name, source, stager, client)


def assemble(name: str, source: Source, stager: Stager, client: "Client | None" = None) -> OpenedSource:
    given = Input.of(source.data, source.options.format, source.storage_options)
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
    with about("trials"):
        trials = _trials(family, given, source, data, stager)
    with about("offset"):
        offset = _offset(given, source, data, stager)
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
    )
    return opened if source.top_features is None else _select(opened, source, stager, client)


def _family(source: Source, data: Labelled, stager: Stager) -> str:
    has_trials = source.trials is not None or source.trials_layer is not None
    if source.family is None and data.family is None:
        if stager.for_workers:
            raise InputError(f"give its family: {examples(FAMILIES, len(FAMILIES))}")
        return "binomial" if has_trials else UNKNOWN
    family = source.family or checked_family(data.family)
    if isinstance(data.trials, Matrix) and family != "binomial":
        raise InputError(f"these data are successes out of trials, so their family is binomial, not {family}")
    _check_family_options(source, family)
    return family


def _check_family_options(source: Source, family: str) -> None:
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


def _trials(family: str, given: Input, source: Source, data: Labelled, stager: Stager) -> Companion | None:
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
    return read_companion(source.trials, source, data, stager)


def _offset(given: Input, source: Source, data: Labelled, stager: Stager) -> Companion | None:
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
    return read_companion(source.offset, source, data, stager)


def _select(opened: OpenedSource, source: Source, stager: Stager, client: "Client | None") -> OpenedSource:
    from gipca_dask._passes.feature_ranking import Ranked, rank_features

    assert source.top_features is not None
    criterion = source.select_by or "deviance"
    if criterion == "deviance" and opened.family == UNKNOWN:
        raise InputError("selection by deviance needs the family. Give it, or set select_by=variance")
    if source.top_features >= opened.data.shape[1]:
        return opened
    ranked = Ranked(opened.data, opened.family, opened.trials, opened.offset, opened.library_size)
    scores = rank_features(ranked, criterion, client, locally=not stager.for_workers)
    chosen = np.sort(np.argsort(-scores, kind="stable")[: source.top_features])
    return take_features(opened, chosen, stager)


def take_features(opened: OpenedSource, positions: np.ndarray, stager: Stager | None = None) -> OpenedSource:
    """Some features of a source, in the given order. With a stager they are copied, to be read many times."""

    def take(matrix: Matrix) -> Matrix:
        chosen = with_columns(matrix, positions)
        return chosen if stager is None else stager.settle(chosen)

    return replace(
        opened,
        data=take(opened.data),
        features=pd.Index(positions) if opened.features is None else opened.features[positions],
        trials=take(opened.trials) if isinstance(opened.trials, Matrix) else opened.trials,
        offset=take(opened.offset) if isinstance(opened.offset, Matrix) else opened.offset,
    )
