"""How far a model's own samples reach, and which new samples lie far beyond."""

from typing import Any

import numpy as np

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._kernels.glm import Sums
from gipca_dask._model import layout
from gipca_dask._model.cautions.suspect_values import not_counts, root_mean_squares, zero_padding
from gipca_dask._model.layout import Nodes
from gipca_dask._solver.likelihood.null_model import Totals
from gipca_dask._sources.study import Study

_FAR_SCORES = 4.0
_FAR_VALUES = 5.0
_ADVICE = "Were they normalised, logged and scaled as the fitted samples were?"


def measure_reach(nodes: Nodes, totals: Totals | None = None) -> dict[str, dict[str, Any]]:
    """By source: the longest vector of scores, and from the totals the range of the samples' sizes."""
    reach = {}
    for k, name in enumerate(layout.source_nodes(nodes)):
        reach[name] = {"scores": float(_lengths(nodes, name).max(initial=0))}
        if totals is not None:
            rows = totals.by_row[k]
            sizes = root_mean_squares(rows)[rows["count"] > 0]
            whole = not rows["fractional"].any()
            reach[name] |= {"least": float(sizes.min()), "most": float(sizes.max()), "whole": whole}
    return reach


def reach_of(nodes: Nodes) -> dict[str, dict[str, Any]]:
    """A model of format 1 did not record it, but has its scores."""
    return nodes["/"].attrs.get("reach") or measure_reach(nodes)


def _lengths(nodes: Nodes, name: str) -> np.ndarray:
    """Of each sample's joint and individual scores together; 0 where it lacks the source."""
    node = layout.source_nodes(nodes)[name]
    squares = sum(
        (scores.values**2).sum(axis=1) for scores in (nodes["/"]["joint_scores"], node["individual_scores"])
    )
    return np.sqrt(np.where(node["observed"].values, squares, 0))


def beyond_reach(reach: dict[str, dict[str, Any]], placed: Nodes, study: Study, totals: Totals) -> list[str]:
    messages = []
    for k, rows in totals.by_row.items():
        source, known = study.sources[k], reach[study.names[k]]
        samples = study.samples[study.positions[k]]
        signs = [zero_padding(source, samples, rows), _far_samples(known, placed, study, rows, k)]
        if known.get("whole") and source.family in ("poisson", "negative_binomial"):
            signs.append(not_counts(source, rows, totals.by_feature[k]))
        messages += [f"Source {source.name!r} {sign}" for sign in signs if sign]
    return messages


def _far_samples(known: dict[str, Any], placed: Nodes, study: Study, rows: Sums, k: int) -> str:
    source, positions = study.sources[k], study.positions[k]
    lengths, sizes = _lengths(placed, source.name)[positions], root_mean_squares(rows)
    far = (lengths > _FAR_SCORES * known["scores"]) & (known["scores"] > 0)
    sign = f"their scores reach {lengths.max():,.3g}, and those of the fitted samples {known['scores']:,.3g}"
    width = layout.source_nodes(placed)[source.name].sizes["feature"]
    # Shrinkage, or a rank of 0, can hide from the scores what the values show.
    if not far.any() and "most" in known and source.family == "gaussian":
        small = (sizes < known["least"] / _FAR_VALUES) & (width >= 5)
        far = ((sizes > _FAR_VALUES * known["most"]) | small) & (rows["count"] >= 0.9 * width)
        typical = np.median(sizes[far]) if far.any() else 0
        sign = (
            f"their values are about {typical:,.3g} in size, and those of the fitted samples "
            f"{known['least']:,.3g} to {known['most']:,.3g}"
        )
    if not far.any():
        return ""
    return (
        f"has {far.sum():,} new samples that lie far outside what the model has seen "
        f"({examples(study.samples[positions][far])}): {sign}. {_ADVICE}"
    )
