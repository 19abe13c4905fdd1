"""The two passes of a sweep: one Newton step for every sample, and one for every feature."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gipca_dask._kernels import glm, newton
from gipca_dask._kernels.curvature import Groups
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.systems import Systems
from gipca_dask._passes.tiled_data import Job, SourceView, TiledData
from gipca_dask._solver.factors import Factors, gram
from gipca_dask._solver.likelihood.stand_ins import stand_ins
from gipca_dask._solver.problem import design, feature_weights, model_job, overdispersion

# Curvature that is added to a step but not to the objective. It slows to a halt the coefficients whose
# maximum lies at infinity, such as the mean of a feature that is always 0.
_JITTER = 1e-8
_MOST_STEPS = 100
_GROUPED_RANK = 10
# A feature's GLM sums over many like samples, so the worst case that limits its step is far off. A sample's
# rests on a few rare features with large loadings, and does overshoot.
_BOLDNESS = 2.0
_GROUPED_ENTRIES = 250_000
_MOST_PATTERN_ENTRIES = 4_000_000  # every solving task gets them


def row_job(data: TiledData, fixed: np.ndarray, factors: Factors, source: int) -> Job:
    view, rows = data.sources[source], design(data, fixed, factors, source)
    job = model_job(glm.row_statistics, view.dtype, rows, factors, source, fixed=factors.fixed)
    return replace(
        job, by_column={**job.by_column, "weights": feature_weights(view, factors.dispersions[source])}
    )


def step_samples(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    *,
    precision: np.ndarray,
    centre: np.ndarray | None = None,
    relaxation: float = 1.0,
    typical: list[np.ndarray] | None = None,
) -> Sums:
    """Each sample's step (H + precision)⁻¹ (gradient − precision (u − centre)) for all its scores u.

    The steps are (samples, total rank). Given each feature's `typical` information, the Hessians of a lone
    source may be approximate.
    """
    components = [factors.ranks.components(k) for k in range(len(data.sources))]
    jobs, bounds, patterns = {}, [], None
    ridge = precision.copy()
    for k, view in enumerate(data.sources):
        bound = None
        if len(components[k]) and len(view.rows):
            jobs[k], loadings = row_job(data, fixed, factors, k), factors.loadings(k)
            weights = jobs[k].by_column["weights"]
            alone = len(data.sources) == 1 and len(view.rows) == data.samples
            if alone and _shares_hessian(view):
                ridge += loadings.T @ (loadings * (weights / factors.dispersions[k])[:, None])
                jobs[k], patterns = _grouped(jobs[k], None, view.dtype)
            elif alone and typical is not None and is_worth_grouping(loadings.shape, len(view.rows)):
                groups = _groups(loadings, typical[k] * weights)
                groups = replace(groups, lengths=groups.lengths * weights)
                jobs[k], patterns = _grouped(jobs[k], groups, view.dtype, by_row=False)
            if view.stand_ins and typical is not None:
                chosen = stand_ins(loadings.astype(view.dtype), typical[k] * weights, *view.stand_ins[1])
                jobs[k] = replace(jobs[k], by_column={**jobs[k].by_column, "stand_ins": chosen})
            if not view.family.quadratic:
                bound = newton.StepBound.of(loadings, components[k])
                ridge[components[k], components[k]] += _JITTER * np.mean(loadings**2, axis=0)
        bounds.append(bound)
    excess = factors.scores if centre is None else factors.scores - centre
    if not jobs:
        return {"step": np.zeros_like(excess), "promise": np.zeros(len(excess))}
    systems = Systems.of(ridge, patterns, min(data.sources[k].dtype for k in jobs))
    options = {"systems": systems, "components": components, "bounds": bounds, "relaxation": relaxation}
    by_row = {"excess": excess, "numbers": np.arange(len(excess), dtype=np.int32)}
    found = data.by_sample(jobs, Job(newton.row_steps, by_row, whole=options | {"prior": precision}))
    return found | {"step": np.require(found["step"], requirements="W")}


def step_features(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    *,
    precisions: list[np.ndarray] | None = None,
    sources: Iterable[int] | None = None,
    inspect: Iterable[int] = (),
    relaxation: float = 1.0,
    with_loss: bool = True,
    exact: bool = True,
) -> dict[int, Sums]:
    """Each feature's Newton step for all its coefficients, (features, fixed + rank), and its loss before it.

    The loadings have a Gaussian prior with the source's entry of `precisions`, in the source's metric.
    """
    jobs, finishes = {}, {}
    for k in range(len(data.sources)) if sources is None else sources:
        view, rows = data.sources[k], design(data, fixed, factors, k)
        jobs[k] = model_job(
            glm.column_statistics, view.dtype, rows, factors, k, inspect=k in inspect, with_loss=with_loss
        )
        if (weights := view.row_weights) is not None:
            jobs[k] = replace(jobs[k], by_row={**jobs[k].by_row, "weights": weights.astype(view.dtype)})
        ridge = np.zeros((rows.shape[1],) * 2)
        if precisions is not None:
            ridge[factors.fixed :, factors.fixed :] = precisions[k]
        dispersion, bound, patterns, boldness = factors.dispersions[k], None, None, 1.0
        scale = 1 / dispersion if view.family.quadratic else overdispersion(view.family, dispersion)
        pull = -(factors.coefficients[k] @ ridge) * scale[:, None]
        if _shares_hessian(view):
            ridge += gram(rows, weights)
            jobs[k], patterns = _grouped(jobs[k], None, view.dtype)
        elif not exact and is_worth_grouping(rows.shape, view.features):
            typical = _depths(view) if weights is None else weights
            # The basis of several covariates may be an accident of their levels' names.
            groups = _groups(jobs[k].by_row["design"], typical, any_basis=factors.fixed > 2)
            groups = groups if weights is None else replace(groups, lengths=groups.lengths * weights)
            jobs[k], patterns = _grouped(jobs[k], groups, view.dtype, by_row=True)
            boldness = 1.0 if view.family.quadratic or len(patterns) == len(rows) else _BOLDNESS
        if view.stand_ins and not exact:
            scores = jobs[k].by_row["design"][:, factors.fixed :]
            chosen = stand_ins(scores, _depths(view), *view.stand_ins[0])
            jobs[k] = replace(jobs[k], by_row={**jobs[k].by_row, "stand_ins": chosen})
        if not view.family.quadratic:
            bound = newton.StepBound.of(rows, np.arange(rows.shape[1]))
            jitter, known = np.diag(np.sum(bound.root**2, axis=1)), slice(factors.fixed)
            if factors.fixed > 1:  # in full, so that it does not depend on how groups are coded
                jitter[known, known] = bound.root[known] @ bound.root[known].T
            ridge += _JITTER * jitter / len(rows)
        options = {"bound": bound, "relaxation": relaxation, "boldness": boldness}
        finishes[k] = Job(
            newton.column_steps,
            by_column={"pull": pull, "ridge_scale": scale, "numbers": np.arange(len(pull), dtype=np.int32)},
            whole=options | {"systems": Systems.of(ridge, patterns, view.dtype)},
        )
    return data.by_feature(jobs, finishes)


def is_worth_grouping(vectors: tuple[int, ...], systems: int) -> bool:
    """Whether exact Hessians, from (count, rank) vectors for each of the systems, would dominate a pass."""
    count, rank = vectors
    return rank >= _GROUPED_RANK and systems > 48 and count * systems > _GROUPED_ENTRIES


def _groups(vectors: np.ndarray, typical: np.ndarray, *, any_basis: bool = False) -> Groups:
    count, rank = vectors.shape
    few = count <= 2 * rank + 1 or (count <= 8 * rank and count * rank**2 < 2 * _MOST_PATTERN_ENTRIES)
    return Groups.singly(vectors) if few else Groups.of(vectors, typical, any_basis=any_basis)


def _shares_hessian(view: SourceView) -> bool:
    return view.family.quadratic and view.complete and not view.mask and view.stored.offset is None


def _grouped(
    job: Job, groups: Groups | None, dtype: np.dtype, by_row: bool = False
) -> tuple[Job, np.ndarray]:
    """The job that totals its weights by group, and the groups' patterns. No groups means no Hessians."""
    if groups is None:
        return replace(job, whole={**job.whole, "groups": 0}), np.zeros((0, 0))
    # Leverages are tiny, and the weights of a Gaussian may be too: keep their products within float32.
    unit = groups.lengths.mean()
    members = {"labels": groups.labels, "lengths": (groups.lengths / unit).astype(dtype)}
    rows, columns = (members, {}) if by_row else ({}, members)
    whole = {**job.whole, "groups": len(groups.patterns)}
    return Job(
        job.function, {**job.by_row, **rows}, {**job.by_column, **columns}, whole
    ), groups.patterns * unit


def _depths(view: SourceView) -> np.ndarray:
    """Each row's typical information, up to a factor."""
    offset = view.stored.offset
    if view.family.name == "poisson" and isinstance(offset, np.ndarray):
        return np.exp(offset[view.rows] - offset[view.rows].max())
    return np.ones(len(view.rows))


def solve_samples(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    precision: np.ndarray,
    centre: np.ndarray | None = None,
    *,
    gain: float,
    average: bool = False,
) -> np.ndarray:
    """The scores (samples, total rank) that maximise ℓ − (u − centre)ᵀ precision (u − centre) / 2.

    Ends with a step that promised less than `gain` to every sample, or to the `average` one.
    """
    exact = all(view.family.quadratic and not view.family.censored for view in data.sources if len(view.rows))
    for _ in range(_MOST_STEPS):
        result = step_samples(data, fixed, factors, precision=precision, centre=centre)
        factors = replace(factors, scores=factors.scores + result["step"])
        if exact or (np.mean if average else np.max)(result["promise"]) < gain:
            break
    return factors.scores
