"""Calibration: each feature's GLM of its data on the predictions that left them out.

It turns a link-scale prediction into a mean. Its residuals give the intervals and the expected accuracy.
"""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels.censored import expected_sums
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.recalibration import recalibration_sums
from gipca_dask._passes.tiled_data import Job
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.imputation.neighbours import Kriged
from gipca_dask._solver.imputation.regression import LeftOut
from gipca_dask._solver.problem import Problem, Profile, model_job

NO_TRUST = 0.02  # below this share of deviance, an imputation is little better than the means
LEAST_EXPLAINED = 0.005  # and below this, the means take its place
_SLOPE_DEVIATION = 0.3  # of a feature's slope about its source's, and of that about 1
_INTERCEPT_DEVIATION = 2.0  # only features with hardly any counts feel it
_PASSES = 8
_LARGEST_CHANGE = 2.0
_SMALL_GAIN = 1e-3


@dataclass(frozen=True)
class Calibration:
    """By feature and pattern of sources, except `explained`, which is by pattern."""

    intercept: np.ndarray
    slope: np.ndarray
    spread: np.ndarray  # the variance on the link scale beyond the family's own
    explained: np.ndarray

    def expected(self, chosen: np.ndarray, reliability: np.ndarray) -> np.ndarray:
        """The share of deviance expected to be explained, for samples with these patterns."""
        return self.explained[self.worthwhile(chosen)] * reliability

    def with_neighbours(
        self, chosen: np.ndarray, reliability: np.ndarray, kriged: Kriged
    ) -> tuple[np.ndarray, np.ndarray]:
        """The patterns and reliabilities of samples once their neighbours count too.

        The last two patterns are for them. On left-out samples, neighbours removed the share G of what the
        other sources left. A sample whose neighbours are further off gets that much less of it.
        """
        patterns = len(self.explained) - 2 + kriged.kinds
        usual = max(self.explained[1], 0) if len(self.explained) > 3 else 0
        removed = (self.explained[patterns] - usual) / (1 - usual + 1e-300) * np.minimum(kriged.gains, 1)
        expected, helps = (
            1 - (1 - self.expected(chosen, reliability)) * (1 - removed),
            removed > LEAST_EXPLAINED,
        )
        shares = np.minimum(expected / np.where(helps, self.explained[patterns], 1), 1)
        return np.where(helps, patterns, chosen), np.where(helps, shares, reliability)

    def worthwhile(self, chosen: np.ndarray) -> np.ndarray:
        return np.where(self.explained[chosen] > LEAST_EXPLAINED, chosen, 0)


def calibrate(
    problem: Problem, left_out: list[LeftOut], loadings: list[np.ndarray], fitted: Factors
) -> list[Calibration]:
    """For each source, whose scores' `loadings` are (feature, axis). Pattern 0 gives the null model.

    Values below a limit of detection enter as the `fitted` model expects them.
    """
    found, baselines = [], dict[int, Sums]()
    for part, values in zip(left_out, loadings, strict=True):
        zeros = np.zeros((len(values), part.included.shape[1]))
        found.append(Calibration(zeros, zeros + (np.arange(zeros.shape[1]) > 0), zeros, zeros[0]))
    # A lone source that every sample has will never be imputed.
    needless = (
        len(left_out) == 1
        and len(left_out[0].included) == len(problem.keys)
        and not left_out[0].is_clear.any()
    )
    unfinished = list(problem.sources)
    for done in range(0 if needless else _PASSES):
        jobs = {
            k: _job(problem, k, left_out[k], loadings[k], found[k], baselines=done == 0) for k in unfinished
        }
        jobs = {k: _over_missed_values(problem, fitted, k, job) for k, job in jobs.items()}
        for k, sums in problem.data.by_feature(jobs).items():
            profile = problem.profiles[k]
            found[k], gain = _improve(found[k], sums, baselines.setdefault(k, sums), profile, left_out[k])
            if profile.family.quadratic or (done and gain < _SMALL_GAIN):
                unfinished.remove(k)
        if not unfinished:
            break
    return found


def _job(
    problem: Problem, k: int, left_out: LeftOut, loadings: np.ndarray, current: Calibration, baselines: bool
) -> Job:
    dtype, null = problem.data.sources[k].dtype, problem.null_factors()
    job = model_job(recalibration_sums, dtype, problem.design(null, k), null, k, baselines=baselines)
    by_row = {"predictions": left_out.predictions, "included": left_out.included}
    by_column = {
        "loadings": loadings.astype(dtype, copy=False),
        "intercept": current.intercept,
        "slope": current.slope,
        "spread": np.maximum(current.spread, 0),
    }
    return replace(job, by_row={**job.by_row, **by_row}, by_column={**job.by_column, **by_column})


def _over_missed_values(problem: Problem, fitted: Factors, k: int, job: Job) -> Job:
    if not problem.profiles[k].family.censored:
        return job
    model = model_job(expected_sums, problem.data.sources[k].dtype, problem.design(fitted, k), fitted, k)
    by_row, by_column = (
        {**own, **{f"fitted_{name}": values for name, values in theirs.items()}}
        for own, theirs in ((job.by_row, model.by_row), (job.by_column, model.by_column))
    )
    return Job(expected_sums, by_row, by_column, {**job.whole, "kernel": job.function})


def _improve(
    current: Calibration, sums: Sums, baseline: Sums, profile: Profile, left_out: LeftOut
) -> tuple[Calibration, float]:
    """One Newton step on the quasi-likelihood. Also returns its largest gain, as a share of the deviance."""
    quadratic = profile.family.quadratic
    noise = (
        np.maximum(sums["squares"] / (sums["h00"] + 1e-300), 1e-12 if quadratic else 1)
        * left_out.design_effect
    )
    shift, tilt, freedom = _step(current, {name: values / noise for name, values in sums.items()}, quadratic)
    curvature = sums["h00"] * shift**2 + 2 * sums["h01"] * shift * tilt + sums["h11"] * tilt**2
    gain = sums["g0"] * shift + sums["g1"] * tilt - curvature / 2

    loss = sums["loss"] - gain if quadratic else sums["loss"]
    # What the intercepts and slopes gain on the very rows that they were fitted to would not carry over to
    # new ones. The null model has that gain too, as far as its rows are the same.
    beyond_null = 1 - np.minimum(left_out.included.sum(axis=0) / profile.counts.max(), 1)
    saved = baseline["null_loss"] - loss - noise * (freedom + beyond_null * (sums["squares"] > 0))
    deviance = np.maximum((baseline["null_loss"] - baseline["perfect"]).sum(axis=0), 1e-300)
    explained = saved.sum(axis=0) / deviance * left_out.is_clear

    if quadratic:
        variance = profile.null_dispersion[:, None]
        entries = sums["h00"] * variance
        spread = (
            np.where(entries > 1.5, 2 * np.maximum(loss, 0) / np.maximum(entries - 1, 1) - 1, 0) * variance
        )
    else:
        spread = np.maximum(sums["excess"], 0) / (sums["excess_weight"] + 1)
    improved = Calibration(current.intercept + shift, current.slope + tilt, spread, explained)
    return improved, float(np.max(np.abs(gain.sum(axis=0)) / deviance))


def _step(current: Calibration, sums: Sums, quadratic: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changes in the intercepts and the slopes, and each slope's degrees of freedom."""
    prior = 1e-300 if quadratic else _INTERCEPT_DEVIATION**-2
    g0, h00, h01 = sums["g0"] - prior * current.intercept, sums["h00"] + prior, sums["h01"]
    information = np.maximum(sums["h11"] - h01**2 / h00, 0)
    evidence = sums["g1"] - h01 * g0 / h00 + information * current.slope
    # Where the predictions leave little unexplained, they leave little room for wrong slopes.
    precision = _SLOPE_DEVIATION**-2 / np.clip(1 - current.explained, 1e-3, 1)
    reliance = precision / (precision + information)
    shared = ((reliance * evidence).sum(axis=0) + precision) / (
        (reliance * information).sum(axis=0) + precision
    )
    tilt = (
        np.maximum((evidence + precision * np.maximum(shared, 0)) / (information + precision), 0)
        - current.slope
    )
    shift = (g0 - h01 * tilt) / h00
    shift[:, 0] = tilt[:, 0] = 0  # the null model has seen every row, and not only these
    if not quadratic:
        change = np.abs(shift + tilt * h01 / h00) + 2 * np.abs(tilt) * np.sqrt(information / h00)
        length = np.minimum(1, _LARGEST_CHANGE / (change + 1e-300))
        shift, tilt = shift * length, tilt * length
    return shift, tilt, 1 - reliance
