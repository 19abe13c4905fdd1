"""The part of a model that a page has room for, and what can be read off it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gipca_dask._model.components import (
    Component,
    components_of,
    excursions,
    explained_shares,
    is_series,
    numeric_labels,
    shares_by_source,
    strengths,
    strongest,
)
from gipca_dask._model.conclusions.feature_names import (
    PARTLY_MEASURED,
    Names,
    partly_measured,
    shown_features,
)
from gipca_dask._model.conclusions.importance import ranked_sets
from gipca_dask._model.metadata import Metadata, align_metadata
from gipca_dask._model.model import Model
from gipca_dask._plots.embedding_map import umap_of
from gipca_dask._report.associations import Associations, strongest_columns
from gipca_dask._report.marks import component_marks
from gipca_dask._report.markup import Content, named, note, tag

MOST_SOURCES = 40
MOST_COMPONENTS = 120
MOST_COLUMNS = 40
MOST_LEADING = 8
NOTABLE_SHARE = 0.01  # of a source; a component that explains less of each is weak
MOST_TESTED_SAMPLES = 50_000


@dataclass(frozen=True)
class Digest:
    model: Model
    samples: pd.Index
    sources: list[str]
    components: list[Component]  # in the model's order
    ranked: list[Component]  # the same, strongest first
    explains: dict[Component, dict[str, float]]  # the share of each source that takes part
    marks: dict[Component, list[str]]
    shares: dict[str, tuple[np.ndarray, np.ndarray]]  # by source: joint and individual, per component
    positions: np.ndarray | None  # the sample labels as numbers
    peaks: dict[Component, list[int]] | None  # each component's excursions, if the samples form a series
    metadata: pd.DataFrame | None
    associations: Associations | None
    enrichment: pd.DataFrame | None
    feature_names: Names
    umap: np.ndarray | None

    @cached_property
    def leading(self) -> list[Component]:
        """The first of `ranked`, up to the tail of weak ones."""
        strong = sum(sum(self.explains[one].values()) >= NOTABLE_SHARE for one in self.ranked)
        return self.ranked[: min(max(strong, 1), MOST_LEADING)]

    @property
    def has_embedding(self) -> bool:
        return bool(self.components) and self.model.format_version > 1 and self.model.embedding.shape[1] > 1

    @cached_property
    def sets(self) -> pd.DataFrame | None:
        """The tests of the gene sets, most important first."""
        return None if self.enrichment is None else ranked_sets(self.model, self.enrichment)

    @cached_property
    def _by_key(self) -> dict[str, Component]:
        return {one.key: one for one in self.marks}

    def name(self, key: str) -> Content:
        """A component's label, with its marks."""
        one = self._by_key[key]
        return [named(one.label), [[" ", tag("span", mark, class_="badge mark")] for mark in self.marks[one]]]

    def weights(self, name: str) -> dict[Component, np.ndarray]:
        """Of a source's features, on each of the page's components that it takes part in."""
        values = self.model.weights(name).values
        return {
            one: values[:, one.place(self.model)] for one in self.components if name in self.explains[one]
        }

    def features(self, name: str, places: np.ndarray) -> list[str]:
        return shown_features(self.model, name, places, self.feature_names)

    @cached_property
    def features_note(self) -> Content:
        if not any(partly_measured(self.model, name).any() for name in self.sources):
            return ""
        return note(f"{PARTLY_MEASURED}, so its weights rest on those alone.")


def digest_model(
    model: Model,
    metadata: Metadata | None,
    enrichment: pd.DataFrame | None,
    feature_names: Names,
    survival: tuple[str, str] | None,
    stability: pd.Series | None,
    umap: bool,
) -> Digest:
    samples = model.joint_scores.get_index("sample")
    sources = model.sources[:MOST_SOURCES]
    shares = {name: explained_shares(model, name) for name in sources}
    components = strongest(
        model, [one for one in components_of(model) if one.owner in (None, *sources)], MOST_COMPONENTS
    )
    positions = numeric_labels(samples)
    peaks = None
    # Numbers that count from 0 or 1 only name the samples. Neighbours are then alike by donor or batch.
    is_axis = positions is not None and (positions.min() not in (0, 1) or (positions % 1).any())
    if positions is not None and is_axis and any(is_series(positions, c.scores(model)) for c in components):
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
            model, scores, [one.key for one in components], table.iloc[tested], MOST_COLUMNS, survival, tested
        )
    return Digest(
        model,
        samples,
        sources,
        components,
        [one for one in strengths(model) if one in components],
        shares_by_source(model),
        component_marks(model, stability),
        shares,
        positions,
        peaks,
        table,
        associations,
        enrichment,
        feature_names,
        umap_of(model) if umap else None,
    )
