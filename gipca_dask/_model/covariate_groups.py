"""What covariates that are groups need after a fit."""

from collections.abc import Iterator

import numpy as np

from gipca_dask._model.layout import Nodes, node_path
from gipca_dask._solver.covariate_groups import level_weights, mixing_of_levels, with_average_levels
from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.problem import Problem
from gipca_dask._sources.study import Study

# A fall in the mixing counts from this size, and from this many of its standard errors, about 1 / √n.
_LEAST_FALL, _DEVIATIONS = 0.1, 3.0


def with_unseen_levels_averaged(nodes: Nodes, study: Study, problem: Problem) -> Nodes:
    nodes = dict(nodes)
    for entry, columns, levels in _groups(study):
        for k, (name, view) in enumerate(zip(study.names, problem.data.sources, strict=True)):
            if "levels" not in entry or (
                view.complete and len(np.unique(levels[view.samples])) > levels.max()
            ):
                continue
            options = columns, np.array(entry["centres"]), level_weights(problem, k, levels)
            source = nodes[where := node_path(nodes, "sources", name)]
            fixed = np.column_stack([source["mean"].values, source["covariate_effects"].values])
            fixed = with_average_levels(fixed, *options)
            nodes[where] = source.assign(
                mean=source["mean"].copy(data=fixed[:, 0]),
                covariate_effects=source["covariate_effects"].copy(data=fixed[:, 1:]),
            )
            for group, key in (("imputation", "null"), ("imputation", "coefficients"), ("batches", "means")):
                if (node := nodes.get(where := node_path(nodes, group, name))) is not None:
                    moved = node[key].copy(data=with_average_levels(node[key].values, *options))
                    nodes[where] = node.assign({key: moved})
    return nodes


def about_groups(study: Study, problem: Problem, found: Estimate) -> list[str]:
    messages = []
    for entry, columns, levels in _groups(study):
        falls = []
        for k, (view, fit) in enumerate(zip(problem.data.sources, found.relation.fits, strict=True)):
            without, adjusted = mixing_of_levels(problem.alone(k), fit, columns, levels[view.samples])
            if min(without, 1) - adjusted > max(_LEAST_FALL, _DEVIATIONS / len(view.rows) ** 0.5):
                falls.append((adjusted - without, study.names[k], min(without, 1), adjusted))
        if falls:
            _, name, without, adjusted = min(falls)
            messages.append(
                f"Covariate {entry['name']!r} drives like samples apart: in source {name!r}, the mixing of "
                f"its groups falls from {without:.2f} to {adjusted:.2f}, where 1 is as if at random. The "
                "groups hold different mixes of samples, and a covariate forces their means together. If it "
                "is a donor, a lab or another batch, give it as batch= instead."
            )
    return messages


def _groups(study: Study) -> Iterator[tuple[dict, slice, np.ndarray]]:
    """Each covariate of levels or of two values: its coding, its columns of `fixed`, each sample's level."""
    start = 0
    for entry in study.covariates.coding:
        count = len(entry["centres"])
        values, start = study.covariates.values[:, start : start + count], start + count
        if count and ("levels" in entry or len(np.unique(values)) == 2):
            indicators = values + entry["centres"] > 0.5 if "levels" in entry else values > 0
            yield entry, slice(1 + start - count, 1 + start), indicators @ np.arange(1, count + 1)
