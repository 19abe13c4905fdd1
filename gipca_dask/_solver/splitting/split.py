"""The paper's form, from the sources' own scores.

Joint and individual scores are linear in a sample's row F = [fixed, filled scores]. All the algebra is
therefore done on the triangles T of F's QR decompositions, over all samples and over each source's: T M has
the same Gram matrix as the scores F M.
"""

from dataclasses import dataclass

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.factors import BAND, Ranks
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.likelihood.identify import regress, triangle
from gipca_dask._solver.own_fits.own_fit import OwnFit
from gipca_dask._solver.ranks.space import Selection, Space, Step
from gipca_dask._solver.splitting import canonical
from gipca_dask._solver.splitting.overlap import Overlap

# A fitted component of pure noise lands a little above or below the edge, more so in counts.
_CLEAR_OF_EDGE = 1.25
_FIRMLY_CLEAR = 1.5  # times that
JOINT_TEST, INDIVIDUAL_TEST = "test joint", "test individual"


@dataclass(frozen=True)
class ScoreQR:
    """The triangles of F, and the matrices that pick its columns."""

    whole: np.ndarray
    by_source: list[np.ndarray]
    fixed: np.ndarray  # F @ fixed are the mean's and the covariates' columns
    own: list[np.ndarray]  # F @ own[k] are source k's scores

    @classmethod
    def of(cls, completed: Completed, fixed: np.ndarray) -> "ScoreQR":
        observed, count = completed.observed, fixed.shape[1]
        picks = np.eye(count + len(observed.owners))
        triangles = [picks[:0]] * (1 + len(observed.scores))
        for band in spans(len(fixed), BAND):
            values = completed.rows(fixed, band)
            whole = triangle(values)
            parts = [whole, *(whole if has.all() else values[has] for has in observed.present[band].T)]
            triangles = [triangle(np.vstack(pair)) for pair in zip(triangles, parts, strict=True)]
        own = [picks[:, count:][:, columns] for columns in observed.columns]
        return cls(triangles[0], triangles[1:], picks[:, :count], own)

    def rest(self, k: int, joint: np.ndarray) -> np.ndarray:
        """What the covariates and the joint scores leave of source k's scores, over its samples."""
        return residuals(self.by_source[k], self.own[k], np.hstack([self.fixed, joint]))


def residuals(rows: np.ndarray, responses: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    return responses - predictors @ regress(rows @ predictors, rows @ responses)


@dataclass(frozen=True)
class Split:
    joint: np.ndarray  # F @ joint are the joint scores
    individual: list[np.ndarray]
    loads: np.ndarray  # source, joint component: whether it has loadings there
    tested: np.ndarray  # F @ tested are orthonormal scores that span what is shared beyond chance
    firm: int  # how many of them, from the first, lie far beyond it
    selection: Selection

    def mapping(self, k: int) -> np.ndarray:
        """To the scores that source k loads on."""
        return np.hstack([self.joint[:, self.loads[k]], self.individual[k]])

    def is_shared(self, qr: ScoreQR, joint: np.ndarray, *, firmly: bool = False) -> np.ndarray:
        """Whether most of each of the scores F @ joint lies among the components that beat chance."""
        scores = qr.whole @ residuals(qr.whole, joint, qr.fixed)
        span = qr.whole @ self.tested[:, : self.firm if firmly else None]
        return np.sum((span.T @ scores) ** 2, axis=0) > np.sum(scores**2, axis=0) / 2


def split(qr: ScoreQR, overlap: Overlap, fits: list[OwnFit], space: Space, seed: int) -> Split:
    """What the sources share beyond chance is joint. What is left of each, above its noise, is its own."""
    given, least = space.given[0], space.least
    found = canonical.find_joint(
        overlap, [fit.above_noise for fit in fits], 0 if given == 0 else space.most_joint, seed
    )
    sharing = canonical.taking_part(overlap, found.weights)
    weights = canonical.without_weak_axes(overlap, found.weights)
    weights = canonical.by_precision(overlap, weights, sharing, [fit.errors for fit in fits])
    joint = np.vstack([np.zeros((qr.fixed.shape[1], weights.shape[1])), weights])
    if (lacking := least.joint - joint.shape[1]) > 0:
        joint = np.hstack([joint, _strongest_rest(qr, joint, least.individual, lacking)])
    joint = _orthonormal(qr.whole, residuals(qr.whole, joint, qr.fixed))
    tested = joint[:, : weights.shape[1]]
    if given is not None and lacking < 0:
        # Keep what explains most of the sources' deviance, each counting alike.
        gains = [qr.whole @ own @ fit.gains for own, fit in zip(qr.own, fits, strict=True)]
        carried = np.hstack([part / (np.linalg.norm(part) + 1e-300) for part in gains]).T @ qr.whole @ joint
        joint = joint @ _principal(carried)[0][:, :given]

    if given is not None:  # these components will be rotated, so a source has loadings on all or on none
        takes_part = canonical.taking_part(overlap, joint[qr.fixed.shape[1] :]).any(axis=1, keepdims=True)
        sharing = np.repeat(takes_part, given, axis=1)

    ranks = Ranks(joint.shape[1], least.individual)
    path = [
        Step(
            Ranks(count, least.individual),
            JOINT_TEST,
            float(evidence),
            count <= ranks.joint,
            overlap.samples,
            count <= found.firm,
        )
        for count, evidence in enumerate(found.evidence if given is None else [], 1)
    ]
    individual = []
    for k, fit in enumerate(fits):
        axes, evidence = _individual_axes(qr, k, joint[:, sharing[k]], fit, free=space.given[1 + k] is None)
        if space.given[1 + k] is None:
            for value in [*evidence, 0.0][: space.most_individual(k, int(sharing[k].sum()))]:
                more = ranks.shifted(0, np.eye(len(fits), dtype=int)[k])
                path.append(
                    Step(
                        more,
                        INDIVIDUAL_TEST,
                        float(value),
                        bool(value > 1),
                        space.shape.rows[k],
                        bool(value > _FIRMLY_CLEAR),
                    )
                )
                if not value > 1:
                    break
                ranks = more
        individual.append(_padded(axes, ranks.individual[k]))
    too_few = tuple(np.flatnonzero(found.too_few).tolist()) if given is None else ()
    return Split(joint, individual, sharing, tested, found.firm, Selection(ranks, path, too_few))


def _individual_axes(
    qr: ScoreQR, k: int, joint: np.ndarray, fit: OwnFit, *, free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes of source k's rest, and each one's energy over what noise could give.

    A rank that is `free` takes what stands above the noise, and a given one what explains most deviance.
    """
    rows, strengths = qr.by_source[k], fit.gains
    if free:
        strengths = fit.strengths @ _principal(rows @ qr.own[k] @ fit.strengths)[0][:, : fit.above_noise]
    rest = qr.rest(k, joint) @ strengths
    axes, energies = _principal(rows @ rest)
    return rest @ axes, energies / _CLEAR_OF_EDGE


def _strongest_rest(qr: ScoreQR, joint: np.ndarray, individual: tuple[int, ...], count: int) -> np.ndarray:
    """For a given joint rank above the evidence: the principal axes of what the other components leave."""
    rests = []
    for k, rank in enumerate(individual):
        rest = qr.rest(k, joint)
        rests.append(rest @ _principal(qr.by_source[k] @ rest)[0][:, rank:])
    rest = residuals(qr.whole, np.hstack(rests), np.hstack([qr.fixed, joint]))
    return _padded(rest @ _principal(qr.whole @ rest)[0], count)


def _principal(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energies, axes = np.linalg.eigh(values.T @ values)
    return axes[:, ::-1], np.maximum(energies[::-1], 0)


def _padded(axes: np.ndarray, count: int) -> np.ndarray:
    """Data of lower rank than the model leave some components at 0."""
    return np.pad(axes[:, :count], [(0, 0), (0, max(0, count - axes.shape[1]))])


def _orthonormal(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Gram–Schmidt on the scores rows @ axes, so that the best supported components stay as they are."""
    done = np.zeros_like(axes)
    for index, axis in enumerate(axes.T):
        for _ in range(2):
            axis = axis - done @ ((rows @ done).T @ (rows @ axis))
        if (length := np.linalg.norm(rows @ axis)) > 1e-7 * np.linalg.norm(rows @ axes[:, index]) + 1e-100:
            done[:, index] = axis / length
    return done
