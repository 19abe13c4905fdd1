"""The part of a model that a page has room for, and what can be read off it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gipca_dask._model.components import (
    Component,
    components_of,
    excursions,
    explained_shares,
    is_series,
    numeric_labels,
    strongest,
)
from gipca_dask._model.conclusions.feature_names import Names, renamed
from gipca_dask._model.metadata import Metadata, align_metadata
from gipca_dask._model.model import Model
from gipca_dask._report.associations import Associations, strongest_columns

MOST_SOURCES = 40
MOST_COMPONENTS = 120
MOST_COLUMNS = 40
SET_DISCOVERIES = 0.05  # the false discovery rate at which a gene set is a finding
MOST_TESTED_SAMPLES = 50_000


@dataclass(frozen=True)
class Digest:
    model: Model
    samples: pd.Index
    sources: list[str]
    components: list[Component]
    shares: dict[str, tuple[np.ndarray, np.ndarray]]  # by source: joint and individual, per component
    positions: np.ndarray | None  # the sample labels as numbers
    peaks: dict[Component, list[int]] | None  # each component's excursions, if the samples form a series
    metadata: pd.DataFrame | None
    associations: Associations | None
    enrichment: pd.DataFrame | None
    feature_names: Names

    def weights(self, name: str) -> dict[Component, np.ndarray]:
        """Of a source's features, on each of the page's components that it has."""
        values = self.model.weights(name).values
        return {one: values[:, one.place(self.model)] for one in self.components if one.owner in (None, name)}

    def features(self, name: str, places: np.ndarray) -> list[str]:
        return renamed(self.model[name].get_index("feature")[places].astype(str), self.feature_names)


def digest_model(
    model: Model, metadata: Metadata | None, enrichment: pd.DataFrame | None, feature_names: Names
) -> Digest:
    samples = model.joint_scores.get_index("sample")
    sources = model.sources[:MOST_SOURCES]
    shares = {name: explained_shares(model, name) for name in sources}
    components = strongest(
        model, [one for one in components_of(model) if one.owner in (None, *sources)], MOST_COMPONENTS
    )
    positions = numeric_labels(samples)
    peaks = None
    if positions is not None and any(is_series(positions, one.scores(model)) for one in components):
        peaks = {component: excursions(positions, component.scores(model)) for component in components}
    table = associations = None
    if metadata is not None:
        table = align_metadata(metadata, samples)
        described = np.flatnonzero(table.notna().any(axis=1))
        tested = np.random.default_rng(0).permutation(described)[:MOST_TESTED_SAMPLES]
        scores = np.empty((len(tested), len(components)))
        for place, component in enumerate(components):
            scores[:, place] = component.scores(model)[tested]
        associations = strongest_columns(
            scores, [one.key for one in components], table.iloc[tested], MOST_COLUMNS
        )
    return Digest(
        model,
        samples,
        sources,
        components,
        shares,
        positions,
        peaks,
        table,
        associations,
        enrichment,
        feature_names,
    )
