"""When or where each sample was taken."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError, about
from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import as_labels, examples
from gipca_dask._sources.samples.sample_columns import SampleAxes, Sources, read_axes
from gipca_dask._sources.tables.sample_table import read_sample_table


def read_along(
    given: Any, samples: pd.Index, sources: Sources, storage_options: StorageOptions
) -> SampleAxes | None:
    if given is None:
        return None
    axes = read_axes("along", given, samples, sources, storage_options)
    if (unknown := samples[np.isnan(axes.values).any(axis=1)]).size:
        caution = (
            f"along= is missing for {len(unknown):,} samples, so they have no neighbours in it: "
            f"{examples(unknown)}."
        )
        return replace(axes, cautions=(*axes.cautions, caution))
    return axes


def along_coding(axes: SampleAxes) -> dict[str, list[Any]]:
    """What a model keeps, to measure its own and new samples in standard deviations."""
    known = axes.values[~np.isnan(axes.values).any(axis=1)]
    if not np.ptp(known, axis=0).any():
        raise InputError("along: it is the same for all the samples, so none is nearer than another")
    scales = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), 1)
    return {
        "names": [*map(str, axes.names)],
        "kinds": axes.kinds,
        "centres": known.mean(axis=0).tolist(),
        "scales": scales.tolist(),
    }


def standardised(axes: SampleAxes, coding: Mapping[str, list[Any]]) -> np.ndarray:
    """(sample, axis). Several columns are matched by name."""
    names = [*map(str, axes.names)]
    if len(names) != len(coding["names"]) or (len(names) > 1 and set(names) != set(coding["names"])):
        raise InputError(
            f"along: the model has {examples(coding['names'])}, and these samples {examples(names)}"
        )
    order = [names.index(name) for name in coding["names"]] if len(names) > 1 else [0]
    for place, kind in zip(order, coding["kinds"], strict=True):
        if axes.kinds[place] != kind:
            raise InputError(f"along: {names[place]!r} holds {axes.kinds[place]}s, and the model has {kind}s")
    return np.asarray((axes.values[:, order] - coding["centres"]) / coding["scales"])


def samples_in(given: Any) -> pd.Index:
    """The ids of samples that are known by their time or place alone."""
    if isinstance(given, Mapping) and all(map(pd.api.types.is_scalar, given.values())):
        return as_labels(pd.Index(list(given)))
    with about("along"):
        return as_labels(given.index if isinstance(given, pd.Series) else read_sample_table(given).index)
