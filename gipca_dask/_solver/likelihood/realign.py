"""A third kind of step, for the direction in which the two blocks crawl.

A source is indifferent to which of its components are joint and which its own: the other sources decide
that. But if it is the more informative, it resists every step that moves the scores or the loadings alone.
This step adds a source's individual scores to the others, and changes its loadings so that it feels nothing.
"""

from dataclasses import replace

import numpy as np

from gipca_dask._kernels import newton
from gipca_dask._kernels.glm import Sums
from gipca_dask._kernels.products import outer_products
from gipca_dask._passes.tiled_data import Job
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import priors
from gipca_dask._solver.likelihood.steps import row_job
from gipca_dask._solver.problem import Problem

_MOST_UNKNOWNS = 1000


def movable_sources(ranks: Ranks) -> list[int]:
    if not ranks.joint or len(ranks.individual) < 2:
        return []
    return [k for k, rank in enumerate(ranks.individual) if 0 < rank * (ranks.total - rank) <= _MOST_UNKNOWNS]


def realign(problem: Problem, factors: Factors) -> tuple[Factors, float]:
    """One pass, then a Newton step for the source that promises most. Also returns that promise."""
    ranks, data, movable = factors.ranks, problem.data, movable_sources(factors.ranks)
    jobs, finishes = {}, {}
    for j, view in enumerate(data.sources):
        if others := {k: ranks.own(k) for k in movable if k != j}:
            jobs[j] = row_job(data, problem.fixed, factors, j)
            finishes[j] = Job(
                _weigh_by_scores, {"scores": factors.scores[view.samples]}, whole={"others": others}
            )
    sums = data.by_row(jobs, finishes)
    precisions = priors.learn(problem, factors).on_source_scores
    steps = {k: _newton_step(factors, sums, precisions, k) for k in movable}
    k = max(steps, key=lambda k: steps[k][1])
    mixing, promise = steps[k]

    change = factors.scores[:, ranks.own(k)] @ mixing
    largest = 0.0
    for j, view in enumerate(data.sources):
        if j != k and not view.family.quadratic:
            bound = newton.StepBound.of(factors.loadings(j), ranks.components(j))
            largest = max(largest, bound.largest_change(change[view.samples]).max())
    length = float(newton.step_lengths(np.array(largest), 1.0))
    coefficients = list(factors.coefficients)
    coefficients[k] = coefficients[k].copy()
    joint = factors.loadings(k)[:, : ranks.joint]
    coefficients[k][:, factors.fixed + ranks.joint :] -= length * joint @ mixing[:, : ranks.joint].T
    return replace(
        factors, scores=factors.scores + length * change, coefficients=coefficients
    ), length * promise


def _weigh_by_scores(sums: Sums, *, scores: np.ndarray, others: dict[int, slice]) -> Sums:
    """On a worker: reduces a band's gradients and Hessians to small moments of each other source's scores."""
    moments = {}
    for k, own in others.items():
        moments[f"gradient {k}"] = (scores[:, own].T @ sums["gradient"])[None]
        moments[f"hessian {k}"] = (outer_products(scores[:, own]).T @ sums["hessian"])[None]
    return moments


def _newton_step(
    factors: Factors, sums: dict[int, Sums], precisions: list[np.ndarray], k: int
) -> tuple[np.ndarray, float]:
    """How much of each of source k's individual scores to add to each score."""
    ranks = factors.ranks
    own, rank = factors.scores[:, ranks.own(k)], ranks.individual[k]
    gram = own.T @ factors.scores
    gradient, hessian = np.zeros((rank, ranks.total)), np.zeros((rank, ranks.total, rank, ranks.total))
    for j in sums.keys() - {k}:
        used = ranks.components(j)
        gradient[:, used] += sums[j][f"gradient {k}"].sum(axis=0) - gram[:, used] @ precisions[j]
        curvature = sums[j][f"hessian {k}"].sum(axis=0)[_unpacking(rank)][:, :, _unpacking(len(used))]
        curvature += np.multiply.outer(gram[:, ranks.own(k)], precisions[j])
        hessian[np.ix_(np.arange(rank), used, np.arange(rank), used)] += curvature.transpose(0, 2, 1, 3)
    # Source k's own scores have no curvature here, and so stay as they are.
    system = hessian.reshape(gradient.size, gradient.size)
    diagonal = np.diag(system)
    system[np.diag_indices_from(system)] = np.where(diagonal > 0, diagonal * (1 + 1e-6), 1)
    scale = 1 / np.sqrt(np.diag(system))
    step = np.linalg.solve(system * scale * scale[:, None], gradient.ravel() * scale) * scale
    return step.reshape(gradient.shape), float(step @ gradient.ravel()) / 2


def _unpacking(rank: int) -> np.ndarray:
    high, low = np.maximum.outer(range(rank), range(rank)), np.minimum.outer(range(rank), range(rank))
    return high * (high + 1) // 2 + low
