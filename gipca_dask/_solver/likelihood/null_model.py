"""The first passes: check and total the data, choose a precision, and fit the null model."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels import survey as survey_kernel
from gipca_dask._kernels.glm import Sums
from gipca_dask._passes.reading import SPARSE_SHARE
from gipca_dask._passes.tiled_data import Job, SourceView, TiledData
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import batch_effects, dispersion
from gipca_dask._solver.likelihood.detection_limits import with_limits
from gipca_dask._solver.likelihood.steps import step_features
from gipca_dask._solver.problem import Problem, Profile

# Single precision is twice as fast. Its rounding averages out over many entries, unless they are huge.
_SINGLE_PRECISION_ENTRIES = 1_750_000
_SINGLE_PRECISION_TOLERANCE = 1e-8
_SINGLE_PRECISION_SIZE = 300
_NULL_PASSES = 30
_RESIZINGS = 2
_CENSORED_RESIZINGS = 4
_SMALL_BATCH_GAIN = 1e-3  # for each entry. The sweeps move the batch effects on from there.


@dataclass(frozen=True)
class Totals:
    by_row: dict[int, Sums]
    by_feature: dict[int, Sums]


def survey(data: TiledData) -> Totals:
    """Raises `BadEntry` for a value outside its family's support."""
    jobs = {
        k: Job(
            survey_kernel.survey,
            by_row={"row_ids": view.rows},
            by_column={"column_ids": np.arange(view.features)},
            whole={"source": k},
        )
        for k, view in enumerate(data.sources)
        if len(view.rows)
    }
    exact = data.with_sources([replace(view, dtype=np.dtype(float)) for view in data.sources])
    return Totals(*exact.both_ways(jobs))


def without_empty_rows(data: TiledData, totals: Totals, library_size: list[bool]) -> TiledData:
    """A row with no entry is a missing block. Library-size offsets are known from here on."""
    views = list(data.sources)
    for k, sums in totals.by_row.items():
        view, present = views[k], sums["count"] > 0
        if library_size[k]:
            # An empty library says nothing about its sample, which half a count expresses well enough.
            depth = np.where(sums["total"] > 0, sums["total"], 0.5)
            view = replace(view, stored=replace(view.stored, offset=np.log(depth)))
        complete = bool(np.all(sums["count"][present] == view.features))
        view = replace(view, rows=view.rows[present], samples=view.samples[present], complete=complete)
        views[k] = replace(view, sparse=_is_sparse(view, sums["nonzero"].sum(), totals.by_feature[k]))
    return data.with_sources(views)


def _is_sparse(view: SourceView, non_zeros: float, sums: Sums) -> bool:
    if view.family.quadratic or not view.complete or len(view.stored.matrices) > 1:
        return False
    if isinstance(trials := view.stored.trials, np.ndarray) and len(np.unique(trials[view.rows])) > 1:
        return False
    # The gradient of a feature that nearly always succeeds would be lost between two large sums.
    if view.family.has_trials and np.any(sums["total"] > 0.999 * sums["trials"]):
        return False
    return bool(non_zeros < SPARSE_SHARE * len(view.rows) * view.features)


def pose(
    data: TiledData,
    totals: Totals,
    *,
    fixed: np.ndarray,
    keys: np.ndarray,
    rules: list[str | float],
    shrinkage: bool,
    tol: float | None,
) -> Problem:
    sums = [totals.by_feature[k] for k in range(len(data.sources))]
    large = sum(part["count"].sum() for part in sums) >= _SINGLE_PRECISION_ENTRIES
    single = large and not 0 < (tol or 0) < _SINGLE_PRECISION_TOLERANCE
    data = _in_precision(
        data, [single and _counts_are_small(*pair) for pair in zip(data.sources, sums, strict=True)]
    )

    coefficients, dispersions = [], []
    for view, part, rule in zip(data.sources, sums, rules, strict=True):
        coefficients.append(np.zeros((view.features, fixed.shape[1])))
        coefficients[-1][:, 0] = _rough_means(view, part)
        known = view.family.has_dispersion and not isinstance(rule, str)
        dispersions.append(np.full(view.features, float(rule) if known else 1.0))
    for k in (k for k, view in enumerate(data.sources) if view.family.censored):
        data, shifts, variances = with_limits(data, k, sums[k])
        coefficients[k][:, 0] += shifts
        dispersions[k] = variances if isinstance(rules[k], str) else dispersions[k]
    start = Factors(Ranks(0, (0,) * len(sums)), np.zeros((data.samples, 0)), coefficients, dispersions)
    hessians = {}
    for k, view in enumerate(data.sources):
        if view.stored.batches is not None and view.batch_effects is None:
            data, start, hessians[k] = _fit_batch_effects(data, fixed, start, k, rules)
    spared = {
        k: {"loss": loss / dispersions[k], "constants": part["constants"]}
        for k, (view, part) in enumerate(zip(data.sources, sums, strict=True))
        if fixed.shape[1] == 1 and (loss := _loss_from_totals(view, part, coefficients[k][:, 0])) is not None
    }
    null, results = fit_null(data, fixed, start, [k for k in range(len(sums)) if k not in spared], rules)
    results |= spared

    profiles = [
        _profile(data.sources[k], sums[k], rules[k], null, results[k], k, hessians.get(k))
        for k in range(len(sums))
    ]
    narrow = [
        single and _noise_is_large(view, profile) if profile.family.quadratic else view.dtype == np.float32
        for view, profile in zip(data.sources, profiles, strict=True)
    ]
    return Problem(_in_precision(data, narrow), fixed, keys, profiles, shrinkage)


def pose_part(problem: Problem, data: TiledData, tol: float | None) -> Problem:
    """The same problem on a subsample of its rows or entries."""
    rules = [profile.dispersion_rule for profile in problem.profiles]
    return pose(
        data,
        survey(data),
        fixed=problem.fixed,
        keys=problem.keys,
        rules=rules,
        shrinkage=problem.shrinkage,
        tol=tol,
    )


def fit_null(
    data: TiledData,
    fixed: np.ndarray,
    start: Factors,
    sources: list[int],
    rules: list[str | float] | None = None,
) -> tuple[Factors, dict[int, Sums]]:
    """Newton's method on the fixed effects.

    With `rules`, the first passes estimate the counts' sizes and the censored sources' variances too, and
    the last gives their constants.
    """
    null = replace(start, coefficients=list(start.coefficients), dispersions=list(start.dispersions))
    sized = [k for k in sources if data.sources[k].family.is_count and data.sources[k].family.has_dispersion]
    sized += [k for k in sources if data.sources[k].family.censored]
    results: dict[int, Sums] = {}
    for done in range(1, _NULL_PASSES + 1):
        results |= step_features(data, fixed, null, sources=sources, inspect=sized if rules else ())
        unfinished = []
        for k in sources:
            view, result = data.sources[k], results[k]
            early = done <= (_CENSORED_RESIZINGS if view.family.censored else _RESIZINGS)
            resizing = rules is not None and k in sized and isinstance(rules[k], str) and early
            size = result["loss"] if view.family.quadratic else len(view.rows)
            if done < _NULL_PASSES and (resizing or _would_gain(view, result["promise"], size, done)):
                unfinished.append(k)
                null.coefficients[k] = null.coefficients[k] + result["step"]
                if rules is not None and resizing and view.family.censored:
                    null.dispersions[k] = dispersion.censored_variances(
                        result["moments"], null.dispersions[k], start.dispersions[k], fixed.shape[1], rules[k]
                    )
                elif rules is not None and resizing:
                    null.dispersions[k] = dispersion.sizes(result["moments"], 0.0, rules[k])
        if not (sources := unfinished):
            break
    return null, results


def _fit_batch_effects(
    data: TiledData, fixed: np.ndarray, start: Factors, k: int, rules: list[str | float]
) -> tuple[TiledData, Factors, np.ndarray]:
    """Under a vague prior, in turns with any covariates. Also returns their Hessians (batch, feature).

    The covariates come first, and so keep whatever cannot be told from a batch effect.
    """
    view = data.sources[k]
    has_covariates, null = fixed.shape[1] > 1, start
    exact = view.family.quadratic and not view.family.censored
    if has_covariates or (view.family.is_count and view.family.has_dispersion):
        null = fit_null(data, fixed, start, [k], rules)[0]
    data = data.with_batch_effects(k, np.zeros((view.batch_count, view.features)))
    for done in range(_NULL_PASSES):
        sums = batch_effects.batch_sums(data, fixed, null, k)
        prior = batch_effects.vague_prior(
            view, sums[1], null.dispersions[k] if view.family.quadratic else 1.0
        )
        data, null, promise = batch_effects.improve(data, fixed, null, k, prior, sums)
        if exact and not has_covariates:
            break
        size = float(len(view.rows) * view.features)
        if has_covariates:
            found = step_features(data, fixed, null, sources=[k])[k]
            null.coefficients[k] += found["step"]
            if exact:  # the variances are not known yet, so the loss is the measure
                promise, size = float(np.mean(found["promise"] / (found["loss"] + 1e-300))), 1e-3
        if promise < _SMALL_BATCH_GAIN * size and (done or not has_covariates):
            break
    return data, null, sums[1]


def _loss_from_totals(view: SourceView, sums: Sums, means: np.ndarray) -> np.ndarray | None:
    """The null model's loss at a dispersion of 1, where the totals give it, which spares a pass.

    Σn · log(1 + exp θ) − Σx · θ for a binomial, and Σ(x − mean)² / 2 for a Gaussian, unless large means
    cancel the digits.
    """
    shifted = view.stored.offset is not None or view.batch_effects is not None
    if shifted or view.family.is_count or view.family.censored:
        return None
    if view.family.has_trials:
        misses = np.maximum(sums["trials"] - sums["total"], 0)
        return sums["total"] * np.logaddexp(0, -means) + misses * np.logaddexp(0, means)
    squares = sums["squares"] - sums["total"] ** 2 / np.maximum(sums["count"], 1)
    return squares / 2 if np.all(sums["squares"] <= 1e4 * squares) else None


def _would_gain(view: SourceView, promise: np.ndarray, size: np.ndarray | int, done: int) -> bool:
    if view.family.censored:
        return bool(promise.mean() > 1e-7 * len(view.rows))
    if view.family.quadratic:
        return done == 1 and bool(np.any(promise > 1e-12 * size))
    return bool(promise.mean() > 1e-7 * size)


def _in_precision(data: TiledData, single: list[bool]) -> TiledData:
    types = [np.dtype(np.float32 if narrow else np.float64) for narrow in single]
    return data.with_sources([replace(v, dtype=t) for v, t in zip(data.sources, types, strict=True)])


def _counts_are_small(view: SourceView, sums: Sums) -> bool:
    sizes = sums["trials" if view.family.has_trials else "total"] / np.maximum(sums["count"], 1)
    return not view.family.quadratic and np.sqrt(np.mean(sizes**2)) < _SINGLE_PRECISION_SIZE


def _noise_is_large(view: SourceView, profile: Profile) -> bool:
    """Against the means, and within the range of single precision."""
    deviation = np.sqrt(
        dispersion.total_variances(profile.null_loss * profile.null_dispersion, profile.counts, profile.null)
    )
    scales = np.concatenate([deviation, np.sqrt(profile.null_dispersion)])
    means = profile.null[:, 0] + (0 if view.batch_effects is None else view.batch_effects)
    return bool(np.all(np.abs(means) < 200 * deviation) and np.all((scales > 1e-6) & (scales < 1e6)))


def _rough_means(view: SourceView, sums: Sums) -> np.ndarray:
    family, counts = view.family, sums["count"]
    means = family.link(sums["total"], sums["trials"] if family.has_trials else counts)
    offset = view.stored.offset
    if family.is_count and isinstance(offset, np.ndarray):
        offset = offset[view.rows]
        return means - offset.max() - np.log(np.mean(np.exp(offset - offset.max())))
    return means - sums["offset"] / np.maximum(counts, 1)


def _profile(
    view: SourceView,
    sums: Sums,
    rule: str | float,
    null: Factors,
    result: Sums,
    k: int,
    batch_hessian: np.ndarray | None,
) -> Profile:
    family, counts, loss = view.family, sums["count"], result["loss"]
    coefficients, spread = null.coefficients[k], null.dispersions[k]
    prior, free = None, counts
    if batch_hessian is not None:
        free = counts - np.maximum(np.sum(batch_hessian > 0, axis=0) - 1, 0)
        units = spread if family.quadratic else np.ones(view.features)
        if family.quadratic and not family.censored:
            units = dispersion.total_variances(loss * spread, free, coefficients)
            batch_hessian = batch_hessian * spread / units
        prior = batch_effects.learn_prior(view, batch_hessian, units)
    if family.quadratic and isinstance(rule, str) and not family.censored:
        spread = dispersion.total_variances(loss, free, coefficients)
        if rule == "source":
            spread = np.full_like(spread, max(2 * loss.sum() / free.sum(), spread.min()))
        loss = loss / spread
    exposure = sums["trials"] if family.has_trials else counts
    level = family.link(sums["total"], exposure)
    information = family.information(level, spread) * exposure / len(view.rows)
    if family.censored:
        information = result["moments"][:, 1] / spread / len(view.rows)
    sensitivity = family.sensitivity(level, exposure / np.maximum(counts, 1), spread)
    constants = result["constants"] if result["constants"].size else sums["constants"]
    return Profile(
        family,
        rule,
        counts,
        constants,
        coefficients,
        loss,
        spread,
        information,
        sensitivity,
        batch_prior=prior,
    )
