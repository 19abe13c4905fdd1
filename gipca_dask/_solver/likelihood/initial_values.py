"""Starting values: scores from the sources' spectra, and loadings from a few Newton steps on them."""

from dataclasses import replace

import numpy as np

from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import priors
from gipca_dask._solver.likelihood.identify import centre, regress
from gipca_dask._solver.likelihood.steps import step_features
from gipca_dask._solver.problem import Problem

# From zero, a count's first Newton steps are cut short, and would leave its source too light.
FIRST_STEPS = 2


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
    for _ in range(FIRST_STEPS if curved else 0):
        precisions = gentle_priors(problem, factors)
        results = step_features(
            problem.data, problem.fixed, factors, precisions=precisions, sources=curved, with_loss=False
        )
        moved = [
            values + results[k]["step"] if k in curved else values
            for k, values in enumerate(factors.coefficients)
        ]
        factors = replace(factors, coefficients=moved)
    return factors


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


def gentle_priors(problem: Problem, factors: Factors) -> list[np.ndarray]:
    """Loadings that start at zero look like noise, and the full prior would hold them back."""
    return [0.05 * precision for precision in priors.learn(problem, factors).on_loadings]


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
