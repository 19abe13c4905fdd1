"""A source once its files are open and its trials and offsets are lined up with its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.matrix import Matrix

# A number, one float64 value per row of the data, or a matrix with the data's rows and columns.
Companion = float | np.ndarray | Matrix


@dataclass(frozen=True)
class OpenedSource:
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
