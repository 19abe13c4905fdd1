"""The last step of calibration: each feature's GLM of its data on the predictions that left them out.

It turns a link-scale prediction into a mean. Its residuals give the intervals and the expected accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.recalibration import recalibration_sums
from gipca_dask._passes.dataset import Job
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.problem import Problem, model_job

_SLOPE_DEVIATION = 0.3  # of a feature's slope about its source's, and of that about 1
_INTERCEPT_DEVIATION = 2.0  # only features with hardly any counts feel it
_PASSES = 8
_LARGEST_CHANGE = 2.0


@dataclass(frozen=True)
class LeftOut:
    """A source's left-out predictions under each rule."""

    predictions: np.ndarray  # row, rule, axis
    included: np.ndarray  # row, rule
    loadings: np.ndarray  # feature, axis


@dataclass(frozen=True)
class Lines:
    """By feature and rule, except `explained`, which is by rule."""

    intercept: np.ndarray
    slope: np.ndarray
    spread: np.ndarray  # the variance on the link scale beyond the family's own
    explained: np.ndarray


def fit_lines(problem: Problem, null: Factors, left_out: dict[int, LeftOut]) -> dict[int, Lines]:
    lines, baselines = {}, {}
    for k, part in left_out.items():
        zeros = np.zeros((len(part.loadings), part.included.shape[1]))
        lines[k] = Lines(zeros, zeros + 1, zeros, zeros[0])
    unfinished = list(left_out)
    for done in range(_PASSES):
        jobs = {k: _job(problem, null, k, left_out[k], lines[k], baselines=done == 0) for k in unfinished}
        for k, sums in problem.data.by_feature(jobs).items():
            baselines.setdefault(k, sums)
            quadratic = problem.profiles[k].family.quadratic
            counts = np.maximum(problem.profiles[k].counts / problem.profiles[k].counts.max(), 1e-9)
            entries = counts[:, None] * left_out[k].included.sum(axis=0)
            lines[k], gain = _improve(lines[k], sums, baselines[k], entries, quadratic)
            if quadratic or (done and gain < 1e-4):
                unfinished.remove(k)
        if not unfinished:
            break
    return lines


def _job(problem: Problem, null: Factors, k: int, left_out: LeftOut, lines: Lines, baselines: bool) -> Job:
    dtype = problem.data.sources[k].dtype
    job = model_job(recalibration_sums, dtype, problem.design(null, k), null, k, baselines=baselines)
    by_row = {"predictions": left_out.predictions.astype(dtype), "included": left_out.included}
    by_column = {
        "loadings": left_out.loadings.astype(dtype),
        "intercept": lines.intercept,
        "slope": lines.slope,
        "spread": np.maximum(lines.spread, 0),
    }
    return replace(job, by_row={**job.by_row, **by_row}, by_column={**job.by_column, **by_column})


def _improve(
    lines: Lines, sums: Sums, baseline: Sums, entries: np.ndarray, quadratic: bool
) -> tuple[Lines, float]:
    """One Newton step on the quasi-likelihood. Also returns its largest gain, as a share of the deviance."""
    excess_noise = np.maximum(sums["squares"] / (sums["h00"] + 1e-300), 1e-12 if quadratic else 1)
    g0, g1, h00, h01, h11 = (sums[name] / excess_noise for name in ("g0", "g1", "h00", "h01", "h11"))
    intercept_precision = 1e-300 if quadratic else _INTERCEPT_DEVIATION**-2
    g0, h00 = g0 - intercept_precision * lines.intercept, h00 + intercept_precision
    information = np.maximum(h11 - h01**2 / h00, 0)
    evidence = g1 - h01 * g0 / h00 + information * lines.slope
    precision = _SLOPE_DEVIATION**-2
    reliance = precision / (precision + information)
    shared = ((reliance * evidence).sum(axis=0) + precision) / (
        (reliance * information).sum(axis=0) + precision
    )
    slope = np.maximum((evidence + precision * np.maximum(shared, 0)) / (information + precision), 0)
    tilt = slope - lines.slope
    shift = (g0 - h01 * tilt) / h00
    if not quadratic:
        change = np.abs(shift + tilt * h01 / h00) + 2 * np.abs(tilt) * np.sqrt(information / h00)
        length = np.minimum(1, _LARGEST_CHANGE / (change + 1e-300))
        shift, tilt = shift * length, tilt * length

    curvature = sums["h00"] * shift**2 + 2 * sums["h01"] * shift * tilt + sums["h11"] * tilt**2
    gain = sums["g0"] * shift + sums["g1"] * tilt - curvature / 2
    # What fitting the lines themselves gains on these very rows would not carry over to new ones.
    optimism = excess_noise * (1 - reliance) * (sums["h00"] > 0)
    loss = sums["loss"] - gain if quadratic else sums["loss"]
    null_deviance = np.maximum((baseline["null_loss"] - baseline["perfect"]).sum(axis=0), 1e-300)
    explained = (baseline["null_loss"] - loss - optimism).sum(axis=0) / null_deviance
    if quadratic:
        weight = sums["h00"] / entries
        spread = (2 * np.maximum(loss, 0) / np.maximum(entries - 1, 1) - 1) / np.where(
            weight > 0, weight, np.inf
        )
    else:
        spread = np.maximum(sums["excess"], 0) / (sums["excess_weight"] + 1)
    improved = Lines(lines.intercept + shift, lines.slope + tilt, spread, explained)
    return improved, float(np.max(np.abs(gain.sum(axis=0)) / null_deviance))
