"""Whose sample each sample is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._io.locations import StorageOptions
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._sources.samples.sample_columns import Sources, read_groups


@dataclass(frozen=True)
class Subjects:
    names: list[str]
    numbers: np.ndarray  # sample: a place in `names`, or a number of its own beyond them
    cautions: tuple[str, ...]


def read_subjects(
    given: Any, samples: pd.Index, sources: Sources, storage_options: StorageOptions
) -> Subjects | None:
    if given is None:
        return None
    groups = read_groups("subject", given, samples, sources, storage_options)
    unknown, cautions = groups.codes < 0, groups.cautions
    if unknown.any():
        cautions += (
            f"subject= is missing for {unknown.sum():,} samples, so each is taken for a subject of its own: "
            f"{examples(samples[unknown])}.",
        )
    numbers = np.where(unknown, len(groups.levels) - 1 + np.cumsum(unknown), groups.codes)
    return Subjects(groups.levels, numbers.astype(np.int64), cautions)
