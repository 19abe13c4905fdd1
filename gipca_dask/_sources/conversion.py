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
from gipca_dask._sources.samples.sample_columns import read_groups
from gipca_dask._sources.source import CATEGORICAL, LIBRARY_SIZE, Source


def convert(
    data: Any,
    out: Location,
    family: str | None = None,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> Source:
    """Copy a source into a Zarr store, which fits read fast. It need not fit in memory.

    The store keeps the values, labels, trials and family. It does not keep the offset or the dispersion, but
    the source that is returned has them.

    Parameters
    ----------
    data
        A `Source`, or any data that a `Source` takes.
    out
        The path or URL of the new store.
    family
        The kind of values, as in `Source`. The store records it.
    overwrite
        Replace a source store at `out`. The old one stays until the new one is whole.
    storage_options
        Options for fsspec, such as keys, for both the input and the output.
    **options
        Other arguments of `Source`. With `top_features`, only those features are stored.

    Returns
    -------
    Source
        The new store, ready for `fit`.

    Examples
    --------
    >>> stored = gd.convert(sources["rna"], "rna.zarr")
    >>> stored.family
    'poisson'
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
        for one in (source, *source.parts().values())
        for value in (one.data, one.trials, one.offset, one.keep_features, one.renaming.id_map)
        if is_location(value)
    ]
    check_output(out, overwrite=overwrite, inputs=inputs, storage_options=storage_options)

    scratch = Scratch(source.scratch, source.storage_options)
    if scratch.named is None and place.is_local:
        # The system's temporary folder may be small, or held in memory.
        scratch = Scratch(os.path.dirname(place.url))
    opened = assemble("", source, Stager(scratch, for_workers=False))
    if source.in_parts and isinstance(opened.offset, Matrix):
        raise InputError("a store keeps no matrix of offsets. Convert each part, and fit those as the parts")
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
    offset, batch = _not_stored(source, opened)
    write_source(labelled, place, overwrite=overwrite)
    return Source(
        place.url,
        stored_family,
        offset=offset,
        dispersion=source.dispersion,
        zero_samples=source.zero_samples,
        batch=batch,
        censored=source.censored,
        storage_options=storage_options,
    )


def _not_stored(source: Source, opened: OpenedSource) -> tuple[Any, Any]:
    """The offset and the batches that make the store the same source, though it has no parts and no obs."""
    offset, batch, lost = source.offset, None if source.batch is False else source.batch, []
    if source.in_parts:
        offset = LIBRARY_SIZE if opened.library_size else opened.offset
    if isinstance(opened.offset, np.ndarray) and (
        source.in_parts or source.offset_obs is not None or source.renaming.given()
    ):
        offset = opened.offset if opened.samples is None else pd.Series(opened.offset, opened.samples)
        lost += ["the parts' offsets"] * source.in_parts
    if source.offset_obs is not None and not source.in_parts:
        lost.append(f"the offsets in {source.offset_obs!r}")
    if source.in_parts and source.batch is None:
        batch, lost = pd.Series(opened.parts, opened.samples), [*lost, "the parts as batches"]
    elif isinstance(batch, str) and opened.samples is not None:  # it may name a column of obs
        groups = read_groups("batch", batch, opened.samples, {"input": source}, source.storage_options)
        batch = pd.Series(np.array([*groups.levels, None], object)[groups.codes], opened.samples)
    if lost:
        message = f"The store does not keep {', nor '.join(lost)}. Give them again with the store's path."
        warnings.warn(message, GipcaWarning, stacklevel=3)
    return offset, batch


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
