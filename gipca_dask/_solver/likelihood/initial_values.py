"""Starting values: scores from the sources' spectra, and loadings from a few Newton steps on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gipca_dask._kernels.glm import Sums
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import priors
from gipca_dask._solver.likelihood.identify import centre, regress
from gipca_dask._solver.likelihood.steps import step_features
from gipca_dask._solver.problem import Problem

# From zero, a count's first Newton steps are cut short, and would leave its source too light.
_FIRST_STEPS = 2
_WHOLE_STEP = 1.5  # the largest change in θ that a typical feature's step may make


def from_directions(
    problem: Problem, earlier: Factors, leading: list[np.ndarray], ranks: Ranks, seed: int
) -> Factors:
    """`with_scores`, and first loadings for the sources that had none."""
    factors = with_scores(problem, earlier, leading, ranks, seed)
    curved = [
        k
        for k, view in enumerate(problem.data.sources)
        if not view.family.quadratic and len(ranks.components(k)) and not len(earlier.ranks.components(k))
    ]
    return first_loadings(problem, factors, curved, exact=True)[0] if curved else factors


def first_loadings(
    problem: Problem, factors: Factors, sources: Sequence[int], *, exact: bool
) -> tuple[Factors, list[np.ndarray] | None]:
    """The factors after the first Newton steps of these sources' coefficients.

    Unless they are `exact`, the steps end at one that is short enough to be taken whole, which is returned.
    """
    # Dispersions are fixed after a few sweeps, so those that are estimated need all of these steps.
    hasty = all(p.family.quadratic or not (p.quasi or p.estimates_dispersion) for p in problem.profiles)
    for _ in range(_FIRST_STEPS):
        results = pending_steps(problem, factors, sources, exact=exact)
        steps = [
            results[k]["step"] if k in results else 0 * old for k, old in enumerate(factors.coefficients)
        ]
        if (
            hasty
            and not exact
            and all(np.median(found["change"]) < _WHOLE_STEP for found in results.values())
        ):
            return factors, steps
        factors = factors.moved(steps)
    return factors, None


def with_scores(
    problem: Problem, earlier: Factors, leading: list[np.ndarray], ranks: Ranks, seed: int
) -> Factors:
    """Split each source's leading directions into joint and individual scores, keeping `earlier`'s fit."""
    views = problem.data.sources
    scores = np.zeros((problem.data.samples, ranks.total))
    joint = common_directions(problem, [_by_reliability(part) for part in leading], ranks.joint)
    scores[:, : joint.shape[1]] = joint
    for k, view in enumerate(views):
        present = joint[view.samples]
        rest = leading[k] - present @ regress(present, leading[k])
        own = rest @ np.linalg.eigh(rest.T @ rest)[1][:, ::-1][:, : ranks.individual[k]]
        scores[view.samples, ranks.own(k).start : ranks.own(k).start + own.shape[1]] = own
    return _rebase(problem, earlier, ranks, _with_no_empty_column(scores, seed))


def pending_steps(
    problem: Problem, factors: Factors, sources: Sequence[int], *, exact: bool, fitted: bool = False
) -> dict[int, Sums]:
    """Loadings that start at zero look like noise, and the full prior would hold them back."""
    strength = 1.0 if fitted else 0.05
    precisions = [strength * precision for precision in priors.learn(problem, factors).on_loadings]
    return step_features(
        problem.data,
        problem.fixed,
        factors,
        precisions=precisions,
        sources=sources,
        with_loss=False,
        exact=exact,
    )


def common_directions(problem: Problem, bases: list[np.ndarray], count: int) -> np.ndarray:
    """The directions among the samples that come closest to all the sources' bases, best first."""
    stacked = np.zeros((problem.data.samples, sum(basis.shape[1] for basis in bases)))
    present, start = np.zeros(problem.data.samples), 0
    for view, basis in zip(problem.data.sources, bases, strict=True):
        stacked[view.samples, start : start + basis.shape[1]] = basis
        present[view.samples] += basis.shape[1] > 0
        start += basis.shape[1]
    axes = np.linalg.eigh(stacked.T @ stacked)[1][:, ::-1]
    return stacked @ axes[:, :count] / np.maximum(present, 1)[:, None]


def _rebase(problem: Problem, factors: Factors, ranks: Ranks, scores: np.ndarray) -> Factors:
    """New scores, with the coefficients that keep as much of the old fit as they can."""
    scores = scores / np.maximum(np.sqrt(np.mean(scores**2, axis=0)), 1e-300)
    moved = replace(factors, ranks=ranks, scores=scores)
    coefficients = [
        factors.coefficients[k] @ regress(problem.design(moved, k), problem.design(factors, k)).T
        for k in problem.sources
    ]
    return centre(problem.fixed, replace(moved, coefficients=coefficients), problem.sample_weights)


def _by_reliability(scores: np.ndarray) -> np.ndarray:
    """Nearly unit columns. Stronger ones stay a little longer, which breaks ties."""
    energies = np.einsum("ij,ij->j", scores, scores)
    return scores / np.sqrt(energies + 0.1 * energies.min(initial=np.inf) + 1e-12 * energies.sum() + 1e-300)


def _with_no_empty_column(scores: np.ndarray, seed: int) -> np.ndarray:
    """Data of lower rank than the model leave components with nothing to start from."""
    lengths = np.linalg.norm(scores, axis=0)
    empty = lengths <= 1e-9 * lengths.max(initial=0)
    scores[:, empty] = np.random.default_rng(seed).standard_normal((len(scores), int(empty.sum())))
    return scores
