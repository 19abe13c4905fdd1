"""Streaming any input into a source store."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.locations import Location, Place, StorageOptions
from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.matrices.matrix import ArrayMatrix, Matrix
from gipca_dask._io.readers.formats import is_location
from gipca_dask._io.stores.copying import write_source
from gipca_dask._io.stores.outputs import check_output, check_source_output
from gipca_dask._io.stores.scratch import Scratch
from gipca_dask._sources.opening.open_source import assemble
from gipca_dask._sources.opening.opened import UNKNOWN, OpenedSource
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.source import CATEGORICAL, Source


def convert(
    data: Any,
    out: Location,
    family: str | None = None,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Source:
    """Write `data` to a labelled Zarr store that a fit reads fast, in bounded memory; return it as a source.

    `data`, `family` and `options` are as in `Source`, or `data` is a `Source`. The store keeps the values,
    labels, trials and family, of the `top_features` alone if that is given. The offset and the dispersion
    are not stored; the source that is returned has them. `storage_options` serve the input and the output.
    With `overwrite`, a source store at `out` is replaced, but only once the new one is whole.
    """
    changes = options if family is None else {"family": family, **options}
    source = data.replace(**changes) if isinstance(data, Source) else Source(data, **changes)
    if source.family == CATEGORICAL:
        raise InputError("a table of categories needs no converting: fit it as it is")
    if source.storage_options is None:
        source = source.replace(storage_options=storage_options)
    place = Place.of(out, storage_options)
    check_source_output(out, storage_options)
    inputs = [
        value
        for value in (source.data, source.trials, source.offset, source.keep_features, source.renaming.id_map)
        if is_location(value)
    ]
    check_output(out, overwrite=overwrite, inputs=inputs, storage_options=storage_options)

    scratch = Scratch(source.scratch, source.storage_options)
    if scratch.named is None and place.is_local:
        # The system's temporary folder may be small, or held in memory.
        scratch = Scratch(os.path.dirname(place.url))
    opened = assemble("", source, Stager(scratch, for_workers=False))
    stored_family = None if opened.family == UNKNOWN else opened.family
    for caution in opened.reading.cautions:
        warnings.warn(f"The source {caution}", GipcaWarning, stacklevel=2)
    labelled = Labelled(
        opened.data,
        opened.samples,
        opened.features,
        _stored_trials(opened),
        stored_family,
        opened.reading.left_out,
        opened.variants,
    )
    write_source(labelled, place, overwrite=overwrite)
    offset = source.offset
    if source.offset_obs is not None:
        offset = opened.offset if opened.samples is None else pd.Series(opened.offset, opened.samples)
        message = f"The offset {source.offset_obs!r} is not stored. Give it again with the store's path."
        warnings.warn(message, GipcaWarning, stacklevel=2)
    return Source(
        place.url,
        stored_family,
        offset=offset,
        dispersion=source.dispersion,
        zero_samples=source.zero_samples,
        batch=source.batch,
        censored=source.censored,
        storage_options=storage_options,
    )


def _stored_trials(opened: OpenedSource) -> Matrix | float | None:
    if opened.family != "binomial":
        return None
    if isinstance(opened.trials, np.ndarray):
        return ArrayMatrix(np.broadcast_to(opened.trials[:, None], opened.data.shape))
    return opened.trials


def describe_store(source: Source) -> dict[str, Any]:
    """What the command prints of a store that it wrote."""
    opened = assemble("", source, Stager(Scratch(None), for_workers=False))
    place = Place.of(source.data, source.storage_options)
    files, path = place.resolve()
    return {
        "out": str(place),
        "samples": opened.data.shape[0],
        "features": opened.data.shape[1],
        "dtype": str(opened.data.dtype),
        "chunks": list(opened.data.chunks),
        "family": source.family,
        "bytes": int(files.du(path)),
    }
