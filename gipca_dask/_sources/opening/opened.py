"""A source once its files are open, and parts of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._io.matrices.views import transposed, with_columns
from gipca_dask._kernels.censored import Censored
from gipca_dask._sources.opening.companions import Companion
from gipca_dask._sources.opening.staging import Stager
from gipca_dask._sources.source import Source
from gipca_dask._sources.tables.categories import Categories

UNKNOWN = ""  # the family of a source that is only being converted


@dataclass(frozen=True)
class Reading:
    """How a source was read."""

    options: dict[str, Any] = field(default_factory=dict)  # those that the model remembers
    left_out: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # each goes on from "Source 'rna'"
    other_layers: tuple[str, ...] = ()  # of an AnnData
    from_file: bool = False
    may_be_turned: bool = False  # a table, of which nobody said which way round it is
    given_ids: pd.Index | None = None  # the samples' own, where options have changed them
    origin: Source | None = None  # where the values are still in the user's file, which may be saved again

    def noting(self, *, left_out: str = "", caution: str = "") -> "Reading":
        return replace(
            self,
            left_out=(*self.left_out, left_out) if left_out else self.left_out,
            cautions=(*self.cautions, caution) if caution else self.cautions,
        )


@dataclass(frozen=True)
class OpenedSource:
    """Its trials and offsets are lined up with its data."""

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
    variants: pd.DataFrame | None = None  # one row for each feature
    reading: Reading = field(default_factory=Reading)
    censored: Censored | None = None  # its likelihood, if a gap means "too low to detect"
    categories: Categories | None = None  # of a categorical source, whose data are their indicators
    parts: pd.Categorical | None = None  # of a source in parts: each row's

    @property
    def zero_samples_are_missing(self) -> bool:
        return self.reading.options.get("zero_samples") == "missing"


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
        variants=None if opened.variants is None else opened.variants.iloc[positions].reset_index(drop=True),
    )


def take_samples(opened: OpenedSource, rows: np.ndarray, stager: Stager) -> OpenedSource:
    def take(values: Any) -> Any:
        if isinstance(values, Matrix):
            return stager.settle(transposed(with_columns(transposed(values), rows)))
        return values[rows] if isinstance(values, np.ndarray | pd.Index) else values

    parts = {name: take(getattr(opened, name)) for name in ("data", "samples", "trials", "offset")}
    return replace(opened, **parts)
