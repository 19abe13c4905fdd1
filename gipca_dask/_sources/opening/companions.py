"""Lining trials and offsets up with their data, by label."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import Labelled, check_sample_ids, choose, comparable, examples
from gipca_dask._io.matrices.matrix import Matrix, dense
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.readers.formats import Input, is_location
from gipca_dask._io.readers.memory import read_frame
from gipca_dask._io.readers.xarrays import samples_come_second
from gipca_dask._io.stores.copying import in_memory, rearranged
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.labels import likely_mismatch, match_labels

# A number, one float64 value per row of the data, or a matrix with the data's rows and columns.
Companion = float | np.ndarray | Matrix

# Tables that belong together were saved in the same way.
_SHARED_OPTIONS = {"layouts", "features_in_rows", "delimiter", "decimal", "encoding", "missing"}


def read_companion(
    role: str, source: Source, data: Labelled, stager: Stager, cautions: list[str]
) -> Companion:
    """The source's "trials" or its "offset". What deserves a warning is added to `cautions`."""
    value = getattr(source, role)
    if isinstance(value, float):
        return value
    given = Input.of(value, None, source.storage_options)
    shared = _SHARED_OPTIONS & {"layouts", *given.format.options}
    if isinstance(value, xr.DataArray) and set(value.dims) == set(getattr(source.data, "dims", ())):
        # The names of the dimensions settle the order, which labels cannot if there are none.
        given, shared = Input.of(value.transpose(*source.data.dims)), shared | {"sample_dim"}
    elif isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] == _feature_dim(source):
        raise InputError(f"expected one value for each sample, and {value.dims[0]!r} runs over the features")
    companion = stager.read(given, source.options.only(shared))
    if source.options.features_in_rows and companion.values.shape[0] == 1 < data.values.shape[0]:
        # One value for each sample is a column, whatever the data's layout.
        companion = companion.transposed()
    if is_location(value) and data.samples is not None and _lacks_labels(companion.samples, data.samples):
        cautions.append(f"is paired by position with its {role}, whose file has no sample ids.")
    return line_up(companion, data, stager)


def _feature_dim(source: Source) -> Hashable | None:
    if not isinstance(source.data, xr.DataArray) or source.data.ndim != 2:
        return None
    turned = samples_come_second(source.data.dims, source.options) or source.options.features_in_rows
    return source.data.dims[0 if turned else 1]


def read_trials_layer(given: Input, source: Source, data: Labelled, stager: Stager) -> Companion:
    if "layer" in given.format.options:
        options = replace(source.options, layer=source.trials_layer, obsm=None)
    elif "variable" in given.format.options:
        options = replace(source.options, variable=source.trials_layer)
    else:
        raise InputError(f"trials_layer= does not apply to {given.format.title}")
    return line_up(stager.read(given, options), data, stager)


def read_offset_column(given: Input, source: Source, data: Labelled, stager: Stager) -> Companion:
    if "obsm" not in given.format.options:
        raise InputError(f"offset_obs= does not apply to {given.format.title}")
    obs = given.sample_table(ReadOptions(modality=source.options.modality))
    return line_up(read_frame(obs[choose(source.offset_obs, obs.columns, "column", "obs")]), data, stager)


def line_up(companion: Labelled, data: Labelled, stager: Stager) -> Companion:
    if _is_turned(companion, data):
        companion = companion.transposed()
    (height, width), (sample_count, feature_count) = companion.values.shape, data.values.shape
    by_sample = width == 1
    if (height != sample_count and _lacks_labels(companion.samples, data.samples)) or (
        width != feature_count and not by_sample and _lacks_labels(companion.features, data.features)
    ):
        found = f"{height:,} values" if by_sample else f"the shape {height:,} × {width:,}"
        raise InputError(
            f"expected a number, one value for each of the {sample_count:,} samples, or a "
            f"{sample_count:,} × {feature_count:,} matrix; found {found}"
        )
    if companion.samples is not None:
        check_sample_ids(companion.samples)
    rows = _positions(companion.samples, data.samples, sample_count, "samples")
    if by_sample:
        return dense(in_memory(companion.values).values)[rows, 0].astype(np.float64)
    columns = _positions(companion.features, data.features, feature_count, "features")
    lined_up = rearranged(companion.values, rows, columns, stager.scratch.local_folder)
    return lined_up if lined_up is companion.values else stager.settle(lined_up)


def _is_unlabelled(labels: pd.Index | None) -> bool:
    return labels is None or (labels.dtype.kind == "i" and labels.equals(pd.RangeIndex(len(labels))))


def _lacks_labels(own: pd.Index | None, wanted: pd.Index | None) -> bool:
    """Row numbers are labels only beside other numbers: pandas gives them to whatever has none."""
    if own is None or wanted is None:
        return True
    return _is_unlabelled(own) and wanted.dtype.kind != "i" and not _covers(own, wanted)


def _covers(own: pd.Index | None, wanted: pd.Index | None) -> bool:
    if own is None or wanted is None:
        return False
    own, wanted = comparable([own, wanted])
    return bool(wanted.isin(own).all())


def _is_turned(companion: Labelled, data: Labelled) -> bool:
    """Whether the labels show that the companion's samples are in its columns."""
    if _is_unlabelled(companion.features):
        return False
    return not _covers(companion.samples, data.samples) and _covers(companion.features, data.samples)


def _positions(own: pd.Index | None, wanted: pd.Index | None, count: int, axis: str) -> np.ndarray:
    if own is None or wanted is None or _lacks_labels(own, wanted):
        return np.arange(count)
    positions = match_labels(own, wanted)
    if (absent := wanted[positions < 0]).size:
        reason = likely_mismatch(wanted, own) or f"Those found are {examples(own)}"
        raise InputError(f"{len(absent):,} of the {count:,} {axis} are absent: {examples(absent)}. {reason}")
    return positions
