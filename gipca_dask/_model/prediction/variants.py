"""Finding a model's features, and its variants, among those of other data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import VARIANT_COLUMNS, as_labels, examples
from gipca_dask._model.prediction.known_values import places
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.opening.variants import flipped, match_variants, spelled_variants


def match_features(opened: OpenedSource, fitted: xr.Dataset) -> tuple[OpenedSource, np.ndarray]:
    """The source, counting the model's alleles; and where it has each of the model's features, or −1."""
    features = as_labels(fitted.indexes["feature"])
    known = "counted_allele" in fitted
    if opened.variants is None or not known:
        stored = places(opened.features, opened.data.shape[1], features, "features")
        return _noting(opened, _unchecked(opened, known, features)), stored
    wanted = pd.DataFrame({name: fitted[name].values for name in VARIANT_COLUMNS})
    stored, swapped, differing = match_variants(opened.variants, opened.features, wanted, features)
    if (stored < 0).all():
        raise InputError(
            f"none of its variants has the position and the alleles of one of the model's. It has "
            f"{examples(spelled_variants(opened.variants))}, and the model has "
            f"{examples(spelled_variants(wanted))}. Are they of the same genome build?"
        )
    if differing.any():
        opened = _noting(
            opened,
            f"has {differing.sum():,} variants whose alleles or positions are not the model's: "
            f"{examples(features[differing])}. They are taken as missing.",
        )
    flips = np.zeros(opened.data.shape[1], bool)
    flips[stored[swapped]] = True
    return flipped(opened, flips), stored


def _noting(opened: OpenedSource, caution: str) -> OpenedSource:
    return replace(opened, reading=opened.reading.noting(caution=caution))


def _unchecked(opened: OpenedSource, known: bool, features: pd.Index) -> str:
    if known:
        return "does not name its alleles. Its values are taken to count the model's counted_allele."
    if opened.variants is not None:
        return (
            "holds genotypes, and the model does not record its alleles, so swapped ones cannot be found. "
            "Make sure that the same alleles are counted as in the fit, or fit again."
        )
    if opened.features is None and opened.reading.from_file and features.dtype == object:
        return "has no feature names, so its columns are paired by position with the model's features."
    return ""
