"""A competitive test of feature sets that allows for the correlation between their features."""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, stats

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._model import layout
from gipca_dask._model.conclusions.associations import false_discovery_rates
from gipca_dask._model.conclusions.feature_names import Names, names_of, renamed
from gipca_dask._model.conclusions.gene_sets import Sets, membership, sets_of, why_unmatched
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._sources.tables.labels import plain_name, warn_of_near_misses
from gipca_dask._sources.tables.name_tables import NameTable

log = logging.getLogger("gipca_dask")

_LEADING = 5
_FEW_MATCHED = 0.05  # of the features or of the sets' members, whichever are fewer


def enrich(
    model: Decomposition, given: Sets | NameTable, sources: list[str], names: Names, min_size: int
) -> pd.DataFrame:
    labels = {name: renamed(model[name].indexes["feature"], names) for name in sources}
    aliases = {name: names_of(model[name].indexes["feature"], names) for name in sources}
    sets = sets_of(given, {plain_name(one) for own in aliases.values() for each in own for one in each})
    known, tables, matched = len(set().union(*sets.values())), [], {}
    for name in sources:
        members = membership(sets, aliases[name])
        matched[name], sizes = len(np.unique(members.indices)), np.diff(members.indptr)
        log.info("%s: %d of %d features are in the gene sets", name, matched[name], len(labels[name]))
        if not (tested := np.flatnonzero((sizes >= min_size) & (sizes <= len(labels[name]) - 2))).size:
            continue
        if matched[name] < _FEW_MATCHED * min(known, len(labels[name])):
            warnings.warn(
                f"Source {name!r} has only {matched[name]:,} of its {len(labels[name]):,} features in the "
                f"gene sets. {why_unmatched(sets, {name: labels[name]})}",
                GipcaWarning,
                stacklevel=3,
            )
        else:
            own = (plain_name(one) for each in aliases[name] for one in each)
            warn_of_near_misses(
                set().union(*sets.values()), own, f"the names in {name!r} and in the gene sets"
            )
        chosen = pd.Series({key: len(members) for key, members in sets.items()}).iloc[tested]
        tables.append(_table(model, name, members[tested], chosen, np.array(labels[name], dtype=object)))
    if not tables:
        count = sum(matched.values())
        raise InputError(
            f"no gene set can be tested: the sets hold {count:,} of the features, and none has at least "
            f"{min_size} (min_size=), but not all, of a source's. {why_unmatched(sets, labels)}"
            if count
            else f"no feature is in any gene set. {why_unmatched(sets, labels)}"
        )
    table = pd.concat(tables, ignore_index=True)
    table.insert(len(table.columns) - 1, "fdr", false_discovery_rates(table["p_value"].to_numpy(float)))
    table = table.sort_values("p_value", kind="stable", ignore_index=True)
    table.attrs["matched"] = matched
    return table


def _table(
    model: Decomposition, name: str, members: sparse.csr_array, sizes: pd.Series, labels: np.ndarray
) -> pd.DataFrame:
    weights = model.weights(name)
    values, count = weights.values, weights.shape[1]
    effect, shift, p_values = _compare(values, _levels(model, name), members)
    leading = []
    for own, signs in zip(np.split(members.indices, members.indptr[1:-1]), np.sign(shift), strict=True):
        order = np.argsort(-values[own] * signs, axis=0, kind="stable")[:_LEADING]
        leading += [", ".join(column) for column in labels[own[order]].T]
    return pd.DataFrame(
        {
            "source": name,
            "component": np.tile(weights["component"].values, len(sizes)),
            "gene_set": np.repeat(sizes.index, count),
            "size": np.repeat(sizes.to_numpy(), count),
            "matched": np.repeat(np.diff(members.indptr), count),
            "effect": effect.ravel(),
            "direction": np.where(shift.ravel() < 0, "down", "up"),
            "p_value": p_values.ravel(),
            "leading": leading,
        }
    )


@dataclass(frozen=True)
class _Level:
    """How the features vary between samples, or between subjects."""

    share: np.ndarray  # component: how far its weights rest on this level
    variances: np.ndarray  # component: of its sums over a unit, where independent samples give 1
    sketch: np.ndarray  # feature, probe: the same for the residuals, as a square root
    freedom: int


def _levels(model: Decomposition, name: str) -> list[_Level]:
    kept = layout.source_nodes(model._nodes, "uncertainty")[name]
    ones = np.ones(kept.sizes["factor"])
    samples = _Level(ones, ones, kept["sketch"].values, max(kept.attrs["samples"] - len(ones) - 1, 1))
    if "subject" not in kept or not 1 < len(np.unique(kept["subject"])) < kept.sizes["donor"]:
        return [samples]
    scores = kept["scores"].values @ layout.source_nodes(model._nodes, "imputation")[name]["to_scores"].values
    groups = pd.DataFrame(scores := scores - scores.mean(axis=0)).groupby(kept["subject"].values)
    sizes = groups.size().to_numpy()
    variances = np.sum(groups.sum().to_numpy() ** 2, axis=0) / (np.sum(scores**2, axis=0) + 1e-300)
    share = np.clip((variances - 1) / (sizes @ sizes / sizes.sum() - 1), 0, 1)  # the intraclass correlation
    subjects = _Level(share, variances, kept["subject_sketch"].values, max(len(sizes) - 2, 1))
    return [replace(samples, share=1 - share), subjects]


def _compare(
    weights: np.ndarray, levels: list[_Level], members: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set's mean weight and mean rank less the other features', and a p-value: (set, component).

    The test is a t test of the weights' ranks, whose variance is inflated as in CAMERA (Wu and Smyth, 2012).
    For the contrast a of a set with the rest, the factor is aᵀ C a / Σ a²ⱼ Cⱼⱼ, and at least 1. C is the
    features' correlation matrix less the tested component: the other `weights` (feature, component), and the
    residuals' sketch. With subjects it is a mean over the two `levels`, by their shares.
    """
    total, inside = len(weights), np.diff(members.indptr)[:, None]

    def means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = members @ values
        return sums / inside, (values.sum(axis=0) - sums) / (total - inside)

    def contrast(values: np.ndarray) -> np.ndarray:
        return np.subtract(*means(values))

    def if_independent(within: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        return within / inside + beyond / (total - inside)

    effect, unexplained = contrast(weights), np.maximum(1 - np.sum(weights**2, axis=1, keepdims=True), 0)
    together, apart = [], []
    for level in levels:
        residuals = level.sketch * np.sqrt(unexplained)
        together.append(level.share * _others(effect**2 * level.variances, contrast(residuals)))
        apart.append(level.share * if_independent(*means(_others(weights**2 * level.variances, residuals))))
    whole = np.sum(apart, axis=0) + 1e-300
    inflation = np.maximum(np.sum(together, axis=0) / whole, 1)
    scatter = sum((part / whole) ** 2 / level.freedom for part, level in zip(apart, levels, strict=True))

    ranks = stats.rankdata(weights, axis=0) / total
    within, beyond = (square - mean**2 for square, mean in zip(means(ranks**2), means(ranks), strict=True))
    pooled = (inside * within + (total - inside) * beyond) / (total - 2)
    # Well-measured features reach further both ways, so a set of them varies more than the rest.
    variance = inflation * if_independent(np.maximum(within, pooled), pooled)
    freedom = 1 / (1 / levels[0].sketch.shape[1] + scatter + 1 / (total - 2))
    shift = contrast(ranks)
    return effect, shift, 2 * stats.t.sf(np.abs(shift) / np.sqrt(np.maximum(variance, 1e-12)), freedom)


def _others(squares: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """For each column of `squares`, the sum of the other columns and of the squared `residuals`."""
    return (squares.sum(axis=1) + np.sum(residuals**2, axis=1))[:, None] - squares
