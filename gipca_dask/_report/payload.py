"""The data behind the report's charts, thinned to a given number of samples and features."""

from base64 import b64encode
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import numeric_labels, shorten
from gipca_dask._plots.embedding_map import drawn_samples
from gipca_dask._plots.groups import COLOURS, shown_column
from gipca_dask._report.digest import Digest
from gipca_dask._report.markup import LONGEST_LABEL

_LONGEST_LEVEL = 60
_MOST_AXES = 4
_MOST_SWEEPS = 500
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def chart_data(digest: Digest, most_samples: int, most_features: int) -> dict[str, Any]:
    model = digest.model
    rows = _shown_samples(digest, most_samples)
    history = model.history
    history = history.iloc[np.linspace(0, len(history) - 1, min(len(history), _MOST_SWEEPS)).astype(int)]
    history = history[np.isfinite(history["objective"])]
    return {
        "palette": COLOURS,
        "samples": {
            "total": len(digest.samples),
            "labels": _labels(digest.samples[rows]),
            "order": _packed(rows + 1),
            "positions": None if digest.positions is None else _packed(digest.positions[rows]),
            "axisName": "year" if isinstance(digest.samples, pd.DatetimeIndex) else "sample",
            "isSeries": digest.peaks is not None,
        },
        "components": [
            {
                "label": shorten(component.label, LONGEST_LABEL),
                "isJoint": component.owner is None,
                "scores": _packed(component.scores(model)[rows]),
                "peaks": np.flatnonzero(np.isin(rows, (digest.peaks or {}).get(component, []))).tolist(),
            }
            for component in digest.components
        ],
        "columns": _columns(digest, rows),
        "embedding": _embedding(digest, rows),
        "opening": _opening_view(digest),
        "sources": [_source(digest, name, most_features) for name in digest.sources],
        "history": {"sweeps": history.index.tolist(), "values": history["objective"].tolist()},
    }


def _packed(values: np.ndarray) -> str:
    """Little-endian float32 in base64, which is compact and carries NaN."""
    return b64encode(np.clip(values, -_FLOAT32_MAX, _FLOAT32_MAX).astype("<f4").tobytes()).decode()


def _labels(labels: pd.Index) -> list[str]:
    return [shorten(label, LONGEST_LABEL) for label in labels.astype(str)]


def _shown_samples(digest: Digest, most: int) -> np.ndarray:
    """A random draw, plus each component's two extremes so that no outlier is thinned away."""
    total = len(digest.samples)
    if total <= most:
        return np.arange(total)
    notable = [peak for peaks in (digest.peaks or {}).values() for peak in peaks]
    for component in digest.components:
        scores = component.scores(digest.model)
        if np.isfinite(scores).any():  # new samples may all lack a source
            notable += [int(np.nanargmin(scores)), int(np.nanargmax(scores))]
    drawn = drawn_samples(total, most)
    return np.sort(pd.unique(np.concatenate([np.array(notable, dtype=int), drawn]))[:most])


def _columns(digest: Digest, rows: np.ndarray) -> list[dict[str, Any]]:
    if digest.metadata is None or digest.associations is None:
        return []
    return [_column(digest.metadata.iloc[:, position], rows) for position in digest.associations.columns]


def _column(series: pd.Series, rows: np.ndarray) -> dict[str, Any]:
    column = shown_column(series)
    levels = column.levels and [shorten(level, _LONGEST_LEVEL) for level in column.levels[: len(COLOURS) + 1]]
    name, values = shorten(column.name, LONGEST_LABEL), _packed(column.values[rows])
    return {"name": name, "levels": levels, "order": column.order, "values": values}


def _embedding(digest: Digest, rows: np.ndarray) -> dict[str, Any] | None:
    model = digest.model
    if not digest.has_embedding:
        return None
    parts = {"UMAP": digest.umap, "principal axis": model.embedding.values[:, :_MOST_AXES]}
    axes = [
        {"label": f"{name} {number}", "values": _packed(values)}
        for name, part in parts.items()
        if part is not None
        for number, values in enumerate(part[rows].T, 1)
    ]
    present = np.column_stack([model[name]["observed"].values[rows] for name in digest.sources])
    patterns, which = np.unique(present, axis=0, return_inverse=True)
    names = np.array([" + ".join(compress(digest.sources, has)) or "none" for has in patterns], dtype=object)
    return {
        "axes": axes,
        "patterns": _column(pd.Series(names[which.ravel()], name="sources measured"), np.arange(len(rows))),
    }


def _opening_view(digest: Digest) -> dict[str, int] | None:
    """The most important pair of a component and a column."""
    if (found := digest.associations) is None:
        return None
    keys = [one.key for one in digest.components]
    for link in found.links[found.links["column"].isin(found.names)].head(1).itertuples():
        return {"component": keys.index(link.component), "column": found.names.index(link.column)}
    return None


def _source(digest: Digest, name: str, most: int) -> dict[str, Any]:
    features = digest.model[name].get_index("feature")
    components = {digest.components.index(one): values for one, values in digest.weights(name).items()}
    kept = np.arange(len(features) if components else 0)
    if len(kept) > most:
        # A feature's claim is its best rank on any component, so each component keeps its own largest.
        claims = np.full(len(features), most)
        for weights in components.values():
            largest = np.argsort(-np.abs(weights), kind="stable")[:most]
            claims[largest] = np.minimum(claims[largest], np.arange(most))
        kept = np.sort(np.argsort(claims, kind="stable")[:most])
    positions = numeric_labels(features) if len(kept) == len(features) else None
    return {
        "name": shorten(name, LONGEST_LABEL),
        "total": len(features),
        "labels": _labels(pd.Index(digest.features(name, kept))),
        "positions": _packed(kept + 1 if positions is None else positions),
        "isNumeric": positions is not None,
        "loadings": [
            {"component": place, "values": _packed(weights[kept])} for place, weights in components.items()
        ],
    }
