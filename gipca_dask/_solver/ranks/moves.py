"""The ranks worth trying next, read from the fit and from the spectrum of its residuals.

Energies are sums of squares in units of the noise, so a component's energy is about what it takes off the
deviance. The number of moves grows with the number of sources, not with the number of their subsets.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.likelihood.identify import triangle
from gipca_dask._solver.likelihood.initial_values import common_directions
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.criteria import Bic

Move = tuple[str, Ranks]

# Energies are rough guides, so a move is tried unless it falls short by this factor.
_SLACK = 1.6
_MOST_SPLITS = 3


@dataclass(frozen=True)
class Landscape:
    """Per source: principal scores of its whole fit, of its individual part, and of its residuals."""

    criterion: Bic
    factors: Factors
    fitted: list[np.ndarray]
    individual: list[np.ndarray]
    residual: list[np.ndarray]

    @classmethod
    def of(cls, criterion: Bic, factors: Factors, residual: list[np.ndarray]) -> "Landscape":
        problem, own = criterion.problem, slice(factors.ranks.joint, None)
        whole, individual = (
            [_principal_scores(problem, factors, k, which) for k in problem.sources]
            for which in (slice(None), own)
        )
        return cls(criterion, factors, whole, individual, residual)

    @property
    def problem(self) -> Problem:
        return self.criterion.problem

    def leading(self, ranks: Ranks) -> list[np.ndarray]:
        """Each source's directions for these ranks: the fit's first, then the residuals'."""
        return [
            np.hstack([fitted, residual])[:, : len(ranks.components(k))]
            for k, (fitted, residual) in enumerate(zip(self.fitted, self.residual, strict=True))
        ]

    def price(self, samples: int, features: int) -> float:
        """Of a component with so many scores and loadings."""
        return (samples + features) * self.criterion.price

    def cost(self, k: int) -> float:
        """Of one more individual component."""
        view, rank = self.problem.data.sources[k], len(self.factors.ranks.components(k))
        return self.price(max(len(view.rows) - rank, 1), max(view.features - rank, 1))

    def gains(self, k: int) -> np.ndarray:
        """The deviance that the first 0, 1, 2, … residual components would remove together."""
        profile, energies = self.problem.profiles[k], np.cumsum([0, *_energies(self.residual[k])])
        if not profile.estimates_dispersion:
            return energies
        # The estimated noise falls with every component, which raises the worth of the next.
        entries = max(profile.counts.sum(), 1)
        return -entries * np.log1p(-np.minimum(energies / entries, 0.9))


def paper_moves(ranks: Ranks) -> Iterator[Move]:
    """Every neighbour that differs by one in one rank."""
    for name, change in (("add", 1), ("drop", -1)):
        yield f"{name} joint", ranks.shifted(change, 0)
        for row in np.eye(len(ranks.individual), dtype=int):
            yield f"{name} individual", ranks.shifted(0, change * row)


def screened_moves(land: Landscape, room: np.ndarray) -> Iterator[Move]:
    """The likeliest first. `room` is how far each individual rank may still grow."""
    ranks, sources = land.factors.ranks, land.problem.sources
    unit = np.eye(len(sources), dtype=int)
    surplus = [int(np.sum(_SLACK * _energies(land.individual[k]) < land.cost(k))) for k in sources]
    yield "drop individual", ranks.shifted(0, -np.array(surplus))
    wanted = np.minimum([_wanted(land, k) for k in sources], room)
    yield "add individual", ranks.shifted(0, wanted)
    yield from _merges(land)
    for k in sources:
        if _SLACK * land.gains(k)[:2].max() > land.cost(k):
            yield "add individual", ranks.shifted(0, unit[k])
        if _energies(land.individual[k]).min(initial=np.inf) < _SLACK * land.cost(k):
            yield "drop individual", ranks.shifted(0, -unit[k])
    if len(sources) > 1:
        yield from _joint_additions(land)
    yield from _splits(land)


def joint_is_shared(problem: Problem, factors: Factors) -> bool:
    """Whether, leaving out any one source, the others still load above the noise on every joint direction."""
    if not factors.ranks.joint:
        return True
    clear = []
    for energy, view in zip(_joint_energies(problem, factors), problem.data.sources, strict=True):
        values, axes = np.linalg.eigh(energy / _noise_energy(view.features))
        clear.append((axes * np.where(values > 1, values, 0)) @ axes.T)
    return all(np.linalg.eigvalsh(sum(clear) - own)[0] > 0.5 for own in clear)


def _noise_energy(features: int) -> float:
    """Well above what loadings on an unrelated direction pick up by chance."""
    return 2 * features + 20


def _wanted(land: Landscape, k: int) -> int:
    gains = land.gains(k)
    if not land.problem.profiles[k].family.quadratic:
        # A curved link echoes the missing components in the residuals, so at most double the rank.
        gains = gains[: 1 + max(2, len(land.factors.ranks.components(k)))]
    return int(np.argmax(gains - land.cost(k) * np.arange(len(gains))))


def _merges(land: Landscape) -> Iterator[Move]:
    """Individual components of several sources that nearly coincide become joint: many, then fewer."""
    bases, views = [_unit(scores) for scores in land.individual], land.problem.data.sources
    directions = common_directions(land.problem, bases, max(basis.shape[1] for basis in bases))
    cosines = [basis.T @ _unit(directions[view.samples]) for basis, view in zip(bases, views, strict=True)]
    closeness = np.array([_energies(values) for values in cosines])
    count = int(np.sum(np.cumprod((closeness > 0.8).sum(axis=0) > 1)))
    while count > 1:
        absorbed = [
            int(np.sum(np.linalg.svd(values[:, :count], compute_uv=False) ** 2 > 0.6)) for values in cosines
        ]
        yield "merge", land.factors.ranks.shifted(count, -np.array(absorbed))
        count //= 2
    for least in (0.75, 0.55) if closeness.size else ():
        if (members := closeness[:, 0] > least).sum() > 1:
            yield "merge", land.factors.ranks.shifted(1, -members.astype(int))


def _joint_additions(land: Landscape) -> Iterator[Move]:
    """A new joint component from the residuals, or from an individual one that other sources show too."""
    problem, ranks = land.problem, land.factors.ranks
    views = problem.data.sources
    features = sum(view.features for view in views)
    direction = common_directions(problem, land.residual, 1)
    energy = sum(
        _energies(residual.T @ _unit(direction[view.samples])).sum()
        for residual, view in zip(land.residual, views, strict=True)
    )
    if _SLACK * energy > land.price(problem.data.samples, features):
        yield "add joint", ranks.shifted(1, 0)
    for k, view in enumerate(views):
        own = np.zeros((problem.data.samples, ranks.individual[k]))
        own[view.samples] = _unit(land.individual[k])
        from_others = np.vstack(
            [land.residual[j].T @ own[other.samples] for j, other in enumerate(views) if j != k]
        )
        cost = land.criterion.price * (features - view.features)
        if from_others.size and _SLACK * np.linalg.norm(from_others, 2) ** 2 > cost:
            yield "merge", ranks.shifted(1, -(np.arange(len(views)) == k).astype(int))


def _splits(land: Landscape) -> Iterator[Move]:
    """A joint component becomes an individual one in each source that loads on it enough, maybe in none."""
    if not land.factors.ranks.joint:
        return
    energies = _joint_energies(land.problem, land.factors)
    costs = np.array([land.cost(k) for k in land.problem.sources])
    relative = [energy / cost for energy, cost in zip(energies, costs, strict=True)]
    # The direction that is weakest overall, and those that are weakest without each source.
    weakest = [np.linalg.eigh(sum(relative) - own) for own in [0 * relative[0], *relative]]
    for _, axes in sorted(weakest, key=lambda pair: pair[0][0])[:_MOST_SPLITS]:
        members = np.array([_SLACK * axes[:, 0] @ energy @ axes[:, 0] > 1 for energy in relative])
        yield (
            "split" if members.any() else "drop joint",
            land.factors.ranks.shifted(-1, members.astype(int)),
        )
    yield "drop joint", land.factors.ranks.shifted(-1, 0)


def _joint_energies(problem: Problem, factors: Factors) -> list[np.ndarray]:
    """Each source's energy as a quadratic form on orthonormal joint directions."""
    joint = slice(factors.ranks.joint)
    lengths = triangle(factors.scores[:, joint])
    roots = [_weighted_loadings(problem, factors, k)[:, joint] @ lengths.T for k in problem.sources]
    return [
        root.T @ root * len(view.rows) / problem.data.samples
        for root, view in zip(roots, problem.data.sources, strict=True)
    ]


def _weighted_loadings(problem: Problem, factors: Factors, k: int) -> np.ndarray:
    information = problem.profiles[k].information(factors.dispersions[k])
    return factors.loadings(k) * np.sqrt(information)[:, None]


def _principal_scores(problem: Problem, factors: Factors, k: int, which: slice) -> np.ndarray:
    scores = problem.design(factors, k)[:, factors.fixed :][:, which]
    root = triangle(_weighted_loadings(problem, factors, k)[:, which])
    left, singular, _ = np.linalg.svd((scores - scores.mean(axis=0)) @ root.T, full_matrices=False)
    return left * singular


def _energies(scores: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", scores, scores)


def _unit(scores: np.ndarray) -> np.ndarray:
    return scores / np.sqrt(_energies(scores) + 1e-300)
