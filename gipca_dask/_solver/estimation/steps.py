"""The two passes of a sweep: one Newton step for every sample, and one for every feature."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gipca_dask._kernels import glm, newton
from gipca_dask._kernels.glm import Sums
from gipca_dask._passes.tiled_data import Job, TiledData
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.problem import design, model_job

# Curvature that is added to a step but not to the objective. It slows to a halt the coefficients whose
# maximum lies at infinity, such as the mean of a feature that is always 0.
_JITTER = 1e-8
_MOST_STEPS = 100


def row_job(data: TiledData, fixed: np.ndarray, factors: Factors, source: int) -> Job:
    rows = design(data, fixed, factors, source)
    return model_job(
        glm.row_statistics, data.sources[source].dtype, rows, factors, source, fixed=factors.fixed
    )


def step_samples(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    *,
    precision: np.ndarray,
    pull: np.ndarray,
    relaxation: float = 1.0,
) -> Sums:
    """Each sample's step for all its scores. The prior has curvature `precision` and gradient `pull`."""
    components = [factors.ranks.components(k) for k in range(len(data.sources))]
    jobs, reaches = {}, []
    ridge = precision.copy()
    for k, view in enumerate(data.sources):
        reach = None
        if len(components[k]) and len(view.rows):
            jobs[k] = row_job(data, fixed, factors, k)
            if not view.family.quadratic:
                reach = newton.Reach.of(factors.loadings(k), components[k])
                ridge[components[k], components[k]] += _JITTER * np.mean(factors.loadings(k) ** 2, axis=0)
        reaches.append(reach)
    if not jobs:
        return {"step": np.zeros_like(pull), "promise": np.zeros(len(pull))}
    options = {"ridge": ridge, "components": components, "reaches": reaches, "relaxation": relaxation}
    options["precision"] = min(data.sources[k].dtype for k in jobs)
    return data.by_sample(jobs, Job(newton.row_steps, by_row={"pull": pull}, whole=options))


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
) -> dict[int, Sums]:
    """Each feature's step for all its coefficients, and its loss before the step."""
    jobs, finishes = {}, {}
    for k in range(len(data.sources)) if sources is None else sources:
        view, rows = data.sources[k], design(data, fixed, factors, k)
        jobs[k] = model_job(
            glm.column_statistics, view.dtype, rows, factors, k, inspect=k in inspect, with_loss=with_loss
        )
        ridge = np.zeros((rows.shape[1],) * 2)
        if precisions is not None:
            ridge[factors.fixed :, factors.fixed :] = precisions[k]
        scale = 1 / factors.dispersions[k] if view.family.quadratic else np.ones(view.features)
        pull = -(factors.coefficients[k] @ ridge) * scale[:, None]
        reach = None
        if not view.family.quadratic:
            reach = newton.Reach.of(rows, np.arange(rows.shape[1]))
            ridge += np.diag(_JITTER * np.einsum("ij,ij->j", rows, rows) / len(rows))
        finishes[k] = Job(
            newton.column_steps,
            by_column={"pull": pull, "ridge_scale": scale},
            whole={"ridge": ridge, "reach": reach, "relaxation": relaxation, "precision": view.dtype},
        )
    return data.by_feature(jobs, finishes)


def solve_samples(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    precision: np.ndarray,
    centre: np.ndarray,
    *,
    gain: float,
    typical: bool = False,
) -> np.ndarray:
    """The best scores given the loadings and a Gaussian prior.

    Ends with a step that promised less than `gain` to every sample, or to the `typical` one.
    """
    exact = all(view.family.quadratic for view in data.sources if len(view.rows))
    for _ in range(_MOST_STEPS):
        pull = (centre - factors.scores) @ precision
        result = step_samples(data, fixed, factors, precision=precision, pull=pull)
        factors = replace(factors, scores=factors.scores + result["step"])
        if exact or (np.mean if typical else np.max)(result["promise"]) < gain:
            break
    return factors.scores
