"""The part of a model that a page has room for, and what can be read off it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gipca_dask._model.components import (
    Component,
    components_of,
    excursions,
    explained_shares,
    numeric_labels,
)
from gipca_dask._model.metadata import Metadata, align_metadata
from gipca_dask._model.model import Model
from gipca_dask._report.associations import Associations, associate

MOST_SOURCES = 40
MOST_COMPONENTS = 120
MOST_COLUMNS = 40
MOST_TESTED_SAMPLES = 50_000
_LONGEST_SERIES = 2000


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


def digest_model(model: Model, metadata: Metadata | None) -> Digest:
    samples = model.joint_scores.get_index("sample")
    sources = model.sources[:MOST_SOURCES]
    shares = {name: explained_shares(model, name) for name in sources}
    components = _strongest_components(model, shares)
    positions = numeric_labels(samples)
    peaks = None
    if positions is not None and any(_is_series(positions, one.scores(model)) for one in components):
        peaks = {component: excursions(positions, component.scores(model)) for component in components}
    table = associations = None
    if metadata is not None:
        table = align_metadata(metadata, samples)
        described = np.flatnonzero(table.notna().any(axis=1))
        tested = np.random.default_rng(0).permutation(described)[:MOST_TESTED_SAMPLES]
        scores = np.empty((len(tested), len(components)))
        for place, component in enumerate(components):
            scores[:, place] = component.scores(model)[tested]
        associations = associate(scores, table.iloc[tested], MOST_COLUMNS)
    return Digest(model, samples, sources, components, shares, positions, peaks, table, associations)


def _strongest_components(model: Model, shares: dict[str, tuple[np.ndarray, np.ndarray]]) -> list[Component]:
    def strength(component: Component) -> float:
        if component.owner is None:
            return sum(joint[component.number - 1] for joint, _ in shares.values())
        return shares[component.owner][1][component.number - 1]

    candidates = [one for one in components_of(model) if one.owner is None or one.owner in shares]
    kept = set(sorted(candidates, key=strength, reverse=True)[:MOST_COMPONENTS])
    return [component for component in candidates if component in kept]


def _is_series(positions: np.ndarray, scores: np.ndarray) -> bool:
    """Whether neighbours are alike. Years are such labels; patient numbers are not."""
    series = scores[np.argsort(positions)]
    series = series[np.isfinite(series)]
    if len(series) < 20 or len(positions) > _LONGEST_SERIES:
        return False
    return bool(np.mean(np.diff(series) ** 2) < 0.6 * series.var())
