"""Signs, in the first pass's totals, that legal values do not suit their family or their offset."""

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.survey import LARGE
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.study import zero_rows

_COUNTS = ("poisson", "negative_binomial")
_LEAST_SAMPLES = 8


def suspect_values(source: OpenedSource, samples: pd.Index, rows: Sums, columns: Sums) -> list[str]:
    """Each goes on from "Source 'rna'". `samples` are the labels of `rows`."""
    messages = [zero_padding(source, samples, rows)]
    if source.family in _COUNTS:
        messages += [not_counts(source, rows, columns), _offset_not_logged(source, rows)]
    elif source.family == "gaussian":
        messages.append(_not_logged(rows, columns))
    return [message for message in messages if message]


def root_mean_squares(sums: Sums) -> np.ndarray:
    """The typical size of each sample's, or each feature's, values."""
    return np.sqrt(sums["squares"] / np.maximum(sums["count"], 1))


def _moments(columns: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the variance and the skewness of the features that vary and have a positive mean."""
    count = np.maximum(columns["count"], 1)
    mean, square, cube = (columns[name] / count for name in ("total", "squares", "cubes"))
    variance = square - mean**2
    varying = (variance > 1e-8 * square) & (mean > 0) & (variance > 1e-100)
    mean, variance, cube = mean[varying], variance[varying], cube[varying]
    return mean, variance, (cube - 3 * mean * variance - mean**3) / variance**1.5


def not_counts(source: OpenedSource, rows: Sums, columns: Sums) -> str:
    """Estimated counts are fractional too, but their totals differ, and they vary as counts do."""
    if 2 * rows["fractional"].sum() <= rows["nonzero"].sum():
        return ""
    totals = rows["total"][rows["total"] > 0]
    if len(totals) >= 3 and totals.std() < 2e-3 * totals.mean():
        sign = f"normalised: every sample sums to about {np.median(totals):,.6g}"
    elif not rows["large"].any() and _steadier_than_counts(columns, len(totals)):
        sign = f"logged or scaled: most are fractional, and none is over {LARGE:g}"
    else:
        return ""
    layers = sorted(source.reading.other_layers, key=lambda name: "count" not in name.lower())
    where = f", which may be in layer={layers[0]!r}" if layers else ""
    where += f" or in {examples(layers[1:])}" if layers[1:] else ""
    return (
        f"is fitted as {source.family} counts, but its values look {sign}. Give the raw counts{where}; "
        "or fit logged values as gaussian."
    )


def _steadier_than_counts(columns: Sums, samples: int) -> bool:
    """A count's variance is at least its mean. Their ratio has a standard error of √(2 / samples)."""
    mean, variance, _ = _moments(columns)
    if not len(mean):
        return True
    highest = np.argsort(-mean)[: max(20, len(mean) // 20)]
    return bool(np.quantile((variance / mean)[highest], 0.1) < max(0.3, 1 - 2.5 * np.sqrt(2 / samples)))


def _not_logged(rows: Sums, columns: Sums) -> str:
    """Counts vary by at least their mean, and their skewness is at least their coefficient of variation.

    Other whole numbers, such as ratings, pixel sums and genotypes, fail one of the two.
    """
    mean, variance, skewness = _moments(columns)
    if rows["negative"].any() or len(mean) < 5 or (rows["count"] > 0).sum() < _LEAST_SAMPLES:
        return ""
    if rows["fractional"].any():
        widespread = np.median(rows["large"][rows["count"] > 0]) > 0
        if len(mean) < 20 or mean.max() < 1000 or np.median(skewness) < 1 or not widespread:
            return ""
        return (
            "is fitted as gaussian, but its values are large, never negative and skewed, as they are before "
            "logarithms are taken. Take logarithms; or fit estimated counts as negative_binomial."
        )
    spread = variance / mean
    if np.median(spread) < 0.85 or spread.max() < 1.2 or np.median(skewness * mean / np.sqrt(variance)) < 0.6:
        return ""
    return (
        "is fitted as gaussian, but its values look like raw counts: whole, never negative and skewed. Use "
        'the negative_binomial or the poisson family with offset="library_size", or take logarithms.'
    )


def _offset_not_logged(source: OpenedSource, rows: Sums) -> str:
    """The log of a sample's total follows a true offset. Here it follows the offset's logarithm."""
    seen = rows["total"] > 0
    if source.offset is None or isinstance(source.offset, float) or seen.sum() < _LEAST_SAMPLES:
        return ""
    offset, depth = rows["offset"][seen] / rows["count"][seen], np.log(rows["total"][seen])
    if offset.min() <= 0:
        return ""
    as_given, logged = np.var(depth - offset), np.var(depth - np.log(offset))
    # Near 1 a number and its logarithm move alike, but only size factors are centred there.
    around_one = offset.min() < 1 < offset.max() and abs(np.log(np.median(offset))) < 0.2
    if logged >= 0.5 * depth.var() or logged >= (1.0 if around_one else 0.5) * as_given:
        return ""
    return (
        f"has offsets from {offset.min():.3g} to {offset.max():.3g} that look like size factors or library "
        'sizes. An offset is on the log scale: give their logarithms, or offset="library_size".'
    )


def zero_padding(source: OpenedSource, samples: pd.Index, rows: Sums) -> str:
    """Where samples are empty by chance, others are nearly empty. Padding leaves a gap."""
    zero, others = zero_rows(rows), rows["nonzero"] > 0
    if not zero.any() or others.sum() < 5 or source.reading.options.get("zero_samples"):
        return ""
    if source.family == "gaussian":
        nonzero = rows["nonzero"][others]
        near = (nonzero < 3) | (2 * nonzero < rows["count"][others])
    else:
        near = rows["total"][others] < 10
    if near.mean() > 0.05 or 5 * near.sum() > zero.sum():
        return ""
    return (
        f"has {zero.sum():,} samples whose values are all zero, far from the others: "
        f"{examples(samples[zero])}. They count as observed. If the zeros stand for a block that was not "
        'measured, set zero_samples="missing".'
    )
