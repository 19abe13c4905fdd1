"""Finding a sample or a feature that is not data, whatever it is called."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._kernels.families import FAMILIES
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.survey import probe
from gipca_dask._model import layout
from gipca_dask._model.cautions.suspect_values import root_mean_squares
from gipca_dask._model.naming import component_title
from gipca_dask._solver.likelihood.null_model import Totals
from gipca_dask._sources.study import Study

# Features differ in abundance by nature, so it takes more to make one suspect.
_GAP = {"sample": 10.0, "feature": 30.0}
_OWNING = {"sample": 2 / 3, "feature": 0.9}  # of a component's sum of squares
_LEAST_FOR_A_SCALE = 8
_MOST_OFF_SCALE = 10
_LEAST_CARRIED = 0.2
_ADVICE = "If it is not data, leave it out with drop_columns= or drop_rows=."


@dataclass(frozen=True)
class _Side:
    """A source's samples, or its features."""

    noun: str
    labels: pd.Index
    sums: Sums
    across: Sums  # the other side's
    energy: np.ndarray  # (labels, components): the square of each one's part in each component


def about_intruders(study: Study, totals: Totals, nodes: layout.Nodes) -> list[str]:
    """Each sample or feature is named once, for the plainest sign."""
    messages = []
    for k, (name, node) in enumerate(layout.source_nodes(nodes).items()):
        rows, columns, positions = totals.by_row[k], totals.by_feature[k], study.positions[k]
        scores = np.hstack([nodes["/"]["joint_scores"].values, node["individual_scores"].values])[positions]
        scores[rows["count"] == 0] = 0
        loadings = layout.read_loadings(node)
        sides = (
            _Side("sample", study.samples[positions], rows, columns, scores**2),
            _Side("feature", study.features(k), columns, rows, _information(node, columns) * loadings**2),
        )
        for side in sides:
            named: set[int] = set()
            for found, sign in _signs(side, node):
                if not named.issuperset(found):
                    messages.append(f"Source {name!r} has {sign}. {_ADVICE}")
                named.update(found)
    return messages


def _information(node: xr.Dataset, columns: Sums) -> np.ndarray:
    """A column of each feature's Fisher information at its mean."""
    family = FAMILIES[node.attrs["family"]]
    exposure = columns["trials" if family.has_trials else "count"]
    level = family.link(columns["total"], exposure)
    return (family.information(level, layout.read_dispersion(node)) * exposure)[:, None]


def _signs(side: _Side, node: xr.Dataset) -> Iterator[tuple[list[int], str]]:
    def named(found: list[int]) -> str:
        some = f"{len(found)} {side.noun}s" if len(found) > 1 else f"a {side.noun}"
        return f"{some}, {examples(side.labels[found], _MOST_OFF_SCALE)},"

    if found := _sum_of_the_rest(side):
        yield found, f"{named(found)} whose values are the sums of the other {side.noun}s'"
    family = FAMILIES[node.attrs["family"]]
    sizes = root_mean_squares(side.sums)
    # A sample of counts may well be shallow, and a feature in small units.
    small_too = family.quadratic and side.noun == "sample" and len(side.across["count"]) >= _LEAST_FOR_A_SCALE
    for word, power in (("larger", 1), ("smaller", -1))[: 1 + small_too]:
        found, gap = _beyond_a_gap(sizes, power, _GAP[side.noun])
        if found and not family.has_trials:
            yield found, f"{named(found)} whose values are {gap:,.0f} times {word} than any other's"
    for index, component, share, explained in _carriers(side, node):
        yield (
            [index],
            f"{named([index])} that carries {component}: it makes up {share:.0%} of that component, which "
            f"explains {explained:.0%} of the deviance",
        )


def _sum_of_the_rest(side: _Side) -> list[int]:
    """Such a line is half of the totals t across it: it has half their sum, norm and projection."""
    totals, sums = side.across["total"], side.sums
    norm = np.linalg.norm(totals) / 2
    if len(totals) < 5 or (sums["squares"] > 0).sum() < 4 or not norm:
        return []
    # A constant is half of constant totals without being a sum.
    if np.ptp(totals) <= 1e-9 * norm:
        return []
    errors = [
        np.sqrt(sums["squares"]) - norm,
        (sums["total"] - totals.sum() / 2) / np.sqrt(len(totals)),
        sums["probe"] - probe(np.arange(len(totals))) @ totals / 2,
    ]
    return np.flatnonzero(np.abs(errors).max(axis=0) < 2e-3 * norm).tolist()


def _beyond_a_gap(sizes: np.ndarray, power: int, least: float) -> tuple[list[int], float]:
    """The few largest, or with a power of −1 smallest, if the next is `least` times further in."""
    positive = np.flatnonzero(sizes > 0)
    if len(positive) < _LEAST_FOR_A_SCALE:
        return [], 1.0
    order = positive[np.argsort(-power * sizes[positive])][: 1 + min(_MOST_OFF_SCALE, len(positive) // 4)]
    gaps = (sizes[order[:-1]] / sizes[order[1:]]) ** power
    if not (wide := np.flatnonzero(gaps >= least)).size:
        return [], 1.0
    return order[: wide[-1] + 1].tolist(), float(gaps[wide[-1]])


def _carriers(side: _Side, node: xr.Dataset) -> Iterator[tuple[int, str, float, float]]:
    """Those that make up most of a component, and through such components much of the source's deviance.

    Each comes with its main component, its share of that, and what that explains.
    At high ranks one tumour or gene may truly own a weak component, so the weak ones do not count.
    """
    explained = np.concatenate([node["joint_explained"].values, node["individual_explained"].values])
    shares = side.energy / np.maximum(side.energy.sum(axis=0), 1e-300)
    owners, largest = shares.argmax(axis=0), shares.max(axis=0)
    carried = np.where(largest > _OWNING[side.noun], largest * explained, 0)
    least = max(_LEAST_CARRIED, 5 / (side.sums["count"] > 0).sum())
    joint = node["joint_explained"].size
    for index in np.unique(owners):
        own = np.where(owners == index, carried, 0)
        if own.sum() >= least:
            main = int(own.argmax())
            yield int(index), component_title(main, joint), float(largest[main]), float(explained[main])
