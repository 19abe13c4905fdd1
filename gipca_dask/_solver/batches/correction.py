"""A source's own fit, with scores that are free of their batch."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._solver.batches.alignment import Alignment, BatchEvidence, align, reference_rows
from gipca_dask._solver.batches.mixing import mixing
from gipca_dask._solver.factors import BAND, gram
from gipca_dask._solver.likelihood import batch_effects
from gipca_dask._solver.likelihood.identify import regress
from gipca_dask._solver.own_fits.own_fit import OwnFit, OwnModel, entry_information
from gipca_dask._solver.problem import BatchPrior, Problem

# With fewer features than this beyond the components, nothing shows how much of a batch effect is technical.
_FEWEST_SPARE_FEATURES = 10
_USUAL_TECHNICAL_SHARE = 0.05
_WEAK_AXES = 8


@dataclass(frozen=True)
class Correction:
    """What takes a new sample the way that the fitted ones went.

    Its scores u are those of θ = fixed @ means.T + u @ loadings.T + effects[batch]. Corrected, they are
    alignment(u) − fixed @ centre.
    """

    means: np.ndarray  # feature, fixed
    effects: np.ndarray  # batch, feature: of make-up and technique together
    prior: BatchPrior
    information: np.ndarray  # feature: in a typical entry
    alignment: Alignment
    centre: np.ndarray  # fixed, axis
    reference: np.ndarray  # some fitted samples' aligned scores

    def of_features(self, used: np.ndarray) -> "Correction":
        prior = BatchPrior(self.prior.precision[used], self.prior.measured[:, used])
        arrays = self.means[used], self.effects[:, used], prior, self.information[used]
        return Correction(*arrays, self.alignment, self.centre, self.reference)


@dataclass(frozen=True)
class Corrected:
    correction: Correction
    effects: np.ndarray  # batch, feature: the technical part, which goes with the corrected scores
    mixing: float  # of the corrected scores


def corrected(problem: Problem, fit: OwnFit) -> tuple[OwnFit, Corrected | None]:
    """Of a lone source, whose view has the effects that were fitted with it."""
    view, prior = problem.data.sources[0], problem.profiles[0].batch_prior
    if prior is None or view.batch_effects is None:
        return fit, None
    count, batches, keys = problem.fixed.shape[1], view.batches, problem.keys
    means, loadings = np.split(fit.model.coefficients, [count], axis=1)
    information, present = (
        entry_information(problem, fit.model.factors(fit.scores)),
        prior.measured.any(axis=1),
    )
    evidence = weigh_effects(
        batch_effects.deviations(view, prior),
        prior.measured & (prior.parameters > 0),
        np.bincount(batches, minlength=len(prior.measured)),
        fit.model,
        information,
        gram(fit.scores) / len(batches),
        freedom=1 - 1 / max(present.sum(), 2),
        has_level=view.family.is_count,
    )
    alignment = align(fit.scores, fit.shrinkage, batches, keys, evidence)
    scores, rows = alignment.apply(fit.scores, batches), reference_rows(batches, keys)
    reference = scores[rows].astype(float)
    centre = regress(problem.fixed.T @ problem.fixed, problem.fixed.T.astype(scores.dtype) @ scores)
    for band in spans(len(scores), BAND):
        scores[band] -= problem.fixed[band] @ centre

    moved = view.batch_effects - (alignment.shifts * alignment.units) @ loadings.T
    technical, average = batch_effects.centred(view, prior, moved)
    coefficients = np.hstack([means + loadings @ centre.T, loadings])
    coefficients[:, 0] += average
    correction = Correction(means, view.batch_effects, prior, information, alignment, centre, reference)
    fit = replace(fit, scores=scores, model=replace(fit.model, coefficients=coefficients))
    return fit, Corrected(correction, technical, mixing(reference / fit.shrinkage, batches[rows]))


def weigh_effects(
    effects: np.ndarray,
    comparable: np.ndarray,
    sizes: np.ndarray,
    model: OwnModel,
    information: np.ndarray,
    covariance: np.ndarray,
    *,
    freedom: float,
    has_level: bool,
) -> BatchEvidence:
    """Split each batch's `effects` g (batch, feature) into what the loadings V span, and the rest.

    The first is (Vᵀ W V + prior)⁻¹ Vᵀ W g, as if g were a sample, for the `information` W in the features
    that are `comparable` between this batch and another. No make-up can cause the rest. In a batch of n
    samples, chance gives each of its dimensions `freedom` / n. `covariance` is that of the scores.
    """
    rank = len(model.precision)
    loadings = model.coefficients[:, model.coefficients.shape[1] - rank :]
    places, technical = np.zeros((len(sizes), rank)), np.zeros(len(sizes))
    panels: dict[bytes, list[int]] = {}
    for batch in np.flatnonzero(sizes).tolist():
        panels.setdefault(comparable[batch].tobytes(), []).append(batch)
    for batches in panels.values():
        used = comparable[batches[0]]
        roots = np.sqrt(information[used])[:, None]
        span, values = loadings[used] * roots, effects[batches][:, used].T * roots
        fisher = span.T @ span
        places[batches] = (np.linalg.pinv(fisher + model.precision, hermitian=True) @ span.T @ values).T
        # Where features are few, the weakest axes give way: they hold next to no make-up.
        span = span[:, : max(len(span) - has_level - _FEWEST_SPARE_FEATURES - 1, rank - _WEAK_AXES, 1)]
        span = np.hstack([span, roots]) if has_level else span
        technical[batches] = _USUAL_TECHNICAL_SHARE
        if (spare := len(span) - span.shape[1]) > _FEWEST_SPARE_FEATURES:
            rest = np.sum((values - span @ regress(span, values)) ** 2, axis=0) / spare
            excess = np.maximum(rest / freedom - 1 / sizes[batches], 0) * len(span)
            technical[batches] = excess / (np.sum(fisher * covariance) + 1e-30)
    return BatchEvidence(places, technical)
