"""Predictions of a categorical source, in which the levels of a column exclude each other."""

from dataclasses import replace
from functools import cached_property

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError, about
from gipca_dask._kernels import intervals
from gipca_dask._model.categories import read_columns
from gipca_dask._model.prediction.filler import Filler, as_source
from gipca_dask._sources.opening.categorical import as_opened, open_categorical
from gipca_dask._sources.opening.opened import OpenedSource, Reading
from gipca_dask._sources.tables.categories import Categories

# Draws are seeded by band, so the bands must not follow the workers' memory.
_BAND_ENTRIES = 500_000
_NO_VALUES = np.zeros((0, 0))


class CategoricalFiller(Filler):
    """The model keeps the samples' levels and their probabilities, so no file is read unless one is given."""

    def predict(self, scale: str, missing: str) -> xr.DataArray:
        """The link scale and missing="joint" give what the components say, and not the classifier."""
        values = super().predict(scale, missing)
        if scale == "link":
            return values
        if missing == "joint":
            whole = values.data.rechunk(self._chances.chunks)
            return values.copy(data=whole.map_blocks(_normalised, self._starts, meta=_NO_VALUES))
        return values.copy(data=self._chances)

    def impute(self, missing: str) -> xr.DataArray:
        predicted = self.predict("response", missing)
        return predicted.copy(data=self._in_gaps(predicted.data))

    def classify(self) -> pd.DataFrame:
        known, parts = self._known, np.split(self._fitted["probability"].values, self._starts[1:], axis=1)
        likeliest = np.column_stack([part.argmax(axis=1) for part in parts])
        table = replace(known, codes=np.where(known.codes < 0, likeliest, known.codes)).table()
        return table.set_axis(self._root.indexes["sample"]).rename_axis(columns="column")

    def interval(self, level: float) -> xr.Dataset:
        ends = super().interval(level)
        bounds = (self._chances.map_blocks(_bound, level, end, meta=_NO_VALUES) for end in (0, 1))
        return ends.copy(data=dict(zip(ends, bounds, strict=True)))

    def draw(self, count: int, seed: int, narrow: dict[int, np.ndarray], extra: np.ndarray) -> xr.DataArray:
        if extra.size:
            raise InputError(
                "Draws of categories take no predictors. Fit those as a source, or as columns of this one."
            )
        one, shape = self.impute("calibrated"), self._chances.shape
        luck = da.random.default_rng(seed).random(
            (count, shape[0], len(self._starts)), chunks=(1, self._chances.chunks[0], -1)
        )
        drawn = da.blockwise(
            _drawn,
            "dsf",
            self._chances,
            "sf",
            luck,
            "dsc",
            self._starts,
            None,
            concatenate=True,
            meta=_NO_VALUES,
        )
        values = one.expand_dims(draw=np.arange(1, count + 1))
        return values.copy(data=self._in_gaps(drawn)).assign_attrs(seed=seed)

    @cached_property
    def _known(self) -> Categories:
        return Categories(read_columns(self._fitted), self._fitted["level"].values)

    @cached_property
    def _starts(self) -> np.ndarray:
        """Each column's first feature."""
        return np.unique(self._known.owners, return_index=True)[1]

    @cached_property
    def _chances(self) -> da.Array:
        chunks = (max(1, _BAND_ENTRIES // len(self._features)), -1)
        return da.from_array(self._fitted["probability"].values, chunks).astype(float)

    def _in_gaps(self, values: da.Array) -> da.Array:
        known = self.observed().data.rechunk(self._chances.chunks)
        return da.where(da.isnan(known), values, known)

    def _open(self) -> tuple[OpenedSource, np.ndarray]:
        if self._source is None or isinstance(self._source, OpenedSource):
            origin = {"data": self._root.attrs["provenance"]["fingerprint"]}
            opened = as_opened(self._name, self._known, self._samples, origin, Reading())
        else:
            with about(f"source {self._name!r}"):
                source = as_source(self._source, self._fitted)
                opened = open_categorical(self._name, source, self._known.columns)
        return opened, np.arange(len(self._features))


def _normalised(chances: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.hstack(
        [part / part.sum(axis=1, keepdims=True) for part in np.split(chances, starts[1:], axis=1)]
    )


def _bound(chances: np.ndarray, level: float, end: int) -> np.ndarray:
    return intervals.proportion(chances, np.zeros_like(chances), np.ones(1), level)[end]


def _drawn(chances: np.ndarray, luck: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """One level of each column, from a uniform draw for each: `luck` is (1, sample, column)."""
    drawn = []
    for part, uniform in zip(np.split(chances, starts[1:], axis=1), luck[0].T, strict=True):
        chosen = np.sum(part[:, :-1].cumsum(axis=1) <= uniform[:, None], axis=1)
        drawn.append(chosen[:, None] == np.arange(part.shape[1]))
    return np.hstack(drawn).astype(float)[None]
