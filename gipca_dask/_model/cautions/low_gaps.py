"""Whether a Gaussian source's gaps are values too low to detect, and whether it was fitted so."""

import numpy as np
import xarray as xr
from scipy import stats

from gipca_dask._kernels.glm import Sums
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._solver.likelihood.null_model import Totals
from gipca_dask._sources.study import Study

_LEAST_SHARE = 0.01  # of the entries: fewer gaps do little harm
_CHANCE = 4.0  # standard errors
_STEEP = -0.3  # a rank correlation
_BLOCKS = 2.5  # times chance
_LOW = -0.2  # in the features' standard deviations
_VAGUE = 3.0  # a softness in the same units, beyond which a gap says little of its value
_PANELS = (
    "has censored=True, but its gaps come in blocks, as when samples are measured on different panels. They "
    "all count as too low to detect. Keep only the features that every sample was measured for."
)


def about_gaps(study: Study, totals: Totals, nodes: Nodes) -> list[str]:
    messages = []
    for k, (name, node) in enumerate(layout.source_nodes(nodes).items()):
        if study.sources[k].family != "gaussian":
            continue
        rows, columns = totals.by_row[k], totals.by_feature[k]
        row_gaps = len(columns["count"]) - rows["count"][rows["count"] > 0]
        if _come_in_blocks(row_gaps, columns):
            text = _PANELS if study.sources[k].censored else ""
        elif study.sources[k].censored:
            null = layout.source_nodes(nodes, "imputation")[name]["null_dispersion"].values
            text = _not_censored(row_gaps, node["softness"].values / np.sqrt(null))
        else:
            text = _censored(nodes["/"], node, row_gaps, columns)
        messages += [f"Source {name!r} {text}"] * bool(text)
    return messages


def _come_in_blocks(row_gaps: np.ndarray, columns: Sums) -> bool:
    """Were entries missed one by one, two samples would have equally many gaps with the chance 1 / √(4πv).

    v = Σ q (1 − q), over the features' shares of gaps q. Only pairs of samples that have gaps count.
    """
    share, repeats = (
        1 - columns["count"] / len(row_gaps),
        np.unique(row_gaps[row_gaps > 0], return_counts=True)[1],
    )
    pairs = repeats.sum() * (repeats.sum() - 1)
    chance = 1 / np.sqrt(4 * np.pi * (share @ (1 - share)) + 1)
    return bool(repeats @ (repeats - 1) > _BLOCKS * chance * pairs + 2 * _CHANCE)


def _not_censored(row_gaps: np.ndarray, softness: np.ndarray) -> str:
    if not row_gaps.any():
        return "has censored=True, but no gap. If a number means undetected, name it, as in missing=0."
    if np.median(softness) < _VAGUE:
        return ""
    return "has censored=True, but its gaps do not look like low values. They count nearly as random ones."


def _censored(root: xr.Dataset, node: xr.Dataset, row_gaps: np.ndarray, columns: Sums) -> str:
    seen = columns["count"] >= 3
    count, share = columns["count"][seen], 1 - columns["count"][seen] / len(row_gaps)
    if not seen.any() or share.mean() < _LEAST_SHARE:
        return ""
    mean = columns["total"][seen] / count
    deviation = np.sqrt(np.maximum(columns["squares"][seen] / count - mean**2, 0))
    # A feature's fitted values average to its mean where it is observed, so the rest is that of its gaps.
    excess = (_fitted_means(root, node) + columns["offset"] / np.maximum(columns["count"], 1))[seen] - mean
    varies = deviation > 1e-6 * np.abs(mean)
    shift = np.sum(excess[varies] / deviation[varies]) / share.sum()
    samples = row_gaps.sum() ** 2 / np.sum(row_gaps**2)  # how many the gaps are spread over
    if _falls_steeply(mean, share):
        sign = "its features of low mean have the most gaps"
    elif shift < min(_LOW, -_CHANCE / 2 / np.sqrt(samples)) and _mostly_negative(
        excess[varies & (share > 0)]
    ):
        sign = "the samples' other values are low where it has gaps"
    else:
        return ""
    return (
        f"lacks {share.mean():.0%} of its entries, and they look like values too low to detect: {sign}. They "
        "are imputed too high, with intervals that miss them. If a gap means low, set censored=True."
    )


def _fitted_means(root: xr.Dataset, node: xr.Dataset) -> np.ndarray:
    """Each feature's mean fitted value, over all the samples that have the source."""
    parts = [root[name] for name in ("covariates", "joint_scores") if name in root]
    means = [
        part.values.mean(axis=0, where=node["observed"].values[:, None])
        for part in [*parts, node["individual_scores"]]
    ]
    values = layout.read_coefficients(node) @ np.concatenate([[1.0], *means])
    if "batch_effects" in node:
        sizes = np.bincount(
            node["batch_number"].values[node["observed"].values], minlength=node.sizes["batch"]
        )
        values += np.average(node["batch_effects"].values, axis=0, weights=sizes)
    return values


def _falls_steeply(mean: np.ndarray, share: np.ndarray) -> bool:
    if not np.ptp(mean) or not np.ptp(share):
        return False
    return bool(stats.spearmanr(mean, share).statistic < min(_STEEP, -_CHANCE / np.sqrt(len(mean))))


def _mostly_negative(values: np.ndarray) -> bool:
    """By a sign test."""
    return bool(np.sign(values).sum() < -0.75 * _CHANCE * np.sqrt(len(values)))
