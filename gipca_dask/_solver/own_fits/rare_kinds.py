"""Kinds of sample too rare for a subsample, found among the rows that its fit suits worst."""

from dataclasses import replace

import numpy as np

from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood import spectrum
from gipca_dask._solver.likelihood.identify import centre
from gipca_dask._solver.likelihood.step_control import StepControl
from gipca_dask._solver.own_fits.noise import plain_edge
from gipca_dask._solver.own_fits.subsample import Subsample, with_better_scores
from gipca_dask._solver.problem import Problem

_SUSPECTS = (200, 0.002)  # of the worst-fitted rows: the fewest, and their share
_SUSPECT_AXES = 12
_FEWEST_OF_A_KIND = 4


def with_rare_kinds(
    whole: Problem, kept: np.ndarray, factors: Factors, most: int, control: StepControl, seed: int
) -> tuple[Factors, int]:
    """The factors of all the rows with a component for each kind, and the number of kinds.

    The subsample `kept` is swept again with the worst rows in it.
    """
    worst, kinds = _find_kinds(whole, factors, seed)
    if not (count := min(kinds.shape[1], most // 4)):
        return factors, 0
    seen = Subsample.of(whole, np.union1d(kept, worst))
    wider = _widened(factors, seen.kept, worst, kinds[:, :count], most)
    wider = seen.swept(centre(seen.problem.fixed, wider), control)
    wider = seen.carried_over(whole, wider, factors.scores, ~np.isin(seen.kept, worst))
    return with_better_scores(whole, wider), count


def _find_kinds(problem: Problem, factors: Factors, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the fit suits worst, and unit scores (row, kind) for what groups of them have in common.

    A rare kind of sample is absent from a subsample, and too faint in a scree. Here it is a principal axis of
    the worst rows' standardised residuals. It counts if several rows carry it, if it stands clear of the
    other axes, and if its energy would lift the spectrum of all n rows above the noise: E > edge − n.
    """
    rows, features = problem.data.samples, problem.data.sources[0].features
    weights = problem.weights(factors, 0)
    nothing = np.zeros((features, 1))
    misfit = spectrum.products(problem.data, problem.fixed, factors, 0, nothing, True, weights, True)[
        "squares"
    ]
    worst = np.sort(np.argsort(-misfit)[: max(_SUSPECTS[0], int(_SUSPECTS[1] * rows))])
    part, theirs = problem.of_samples(worst), replace(factors, scores=factors.scores[worst])

    def product(thin: np.ndarray, by_row: bool) -> np.ndarray:
        return spectrum.multiply(part.data, part.fixed, theirs, {0: thin}, True, by_row)[0].astype(float)

    right = np.random.default_rng(seed).standard_normal((features, min(_SUSPECT_AXES, features)))
    for _ in range(3):
        left = spectrum.orthonormal(product(right * weights[:, None], True))
        right = product(left, False)
    energies, axes = np.linalg.eigh((right.T * weights) @ right)
    scores = left @ axes
    clear = energies > max(plain_edge(rows, features) - rows, 3 * energies[0])
    return worst, scores[:, clear & (np.sum(scores**4, axis=0) < 1 / _FEWEST_OF_A_KIND)][:, ::-1]


def _widened(factors: Factors, kept: np.ndarray, worst: np.ndarray, kinds: np.ndarray, most: int) -> Factors:
    """For the rows `kept`, with a new component for each kind. At the cap, the weakest make room."""
    stay, fixed = min(factors.ranks.total, most - kinds.shape[1]), factors.fixed
    scores = np.pad(factors.scores[kept].astype(float), [(0, 0), (0, kinds.shape[1])])
    scores[np.searchsorted(kept, worst), factors.ranks.total :] = kinds * np.sqrt(len(kept))
    scores = np.delete(scores, slice(stay, factors.ranks.total), axis=1)
    coefficients = np.pad(factors.coefficients[0][:, : fixed + stay], [(0, 0), (0, kinds.shape[1])])
    return Factors(Ranks(0, (scores.shape[1],)), scores, [coefficients], factors.dispersions)
