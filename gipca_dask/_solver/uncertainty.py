"""The evidence about one source's errors, gathered at the end of a fit. No part grows with the samples."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels.projection import project
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.own_fits.own_fit import entry_information
from gipca_dask._solver.problem import Problem, model_job
from gipca_dask._solver.relation import Relation

_MOST_DONORS = 1000
_SKETCH_WIDTH = 48
_SKETCH_ROWS = 1000  # the probes, not the rows, then limit its precision


@dataclass(frozen=True)
class Donors:
    """Samples that have the source, and that show how far its prediction from other sources goes wrong."""

    places: np.ndarray  # donor: its position among the fitted samples
    fixed: np.ndarray  # donor, fixed
    scores: np.ndarray  # donor, axis: its own scores
    left_out: (
        np.ndarray
    )  # donor, pattern, axis: their predictions without it; NaN where it lacks those sources


@dataclass(frozen=True)
class Evidence:
    donors: Donors
    information: np.ndarray  # feature: the Fisher information in a typical entry
    sketch: np.ndarray  # feature, probe: unit rows, whose products estimate the residuals' correlations
    to_joint: np.ndarray  # axis, joint component: the source's term in the joint scores


def gather(relation: Relation, factors: Factors, to_joint: np.ndarray) -> list[Evidence]:
    """For each source. `factors` has the scores of the relation's subsample."""
    part, kept, left_out, observed = (
        relation.part,
        relation.kept,
        relation.left_out,
        relation.completed.observed,
    )
    sketches = _sketches(part, factors)
    evidence = []
    for k, (view, fit) in enumerate(zip(part.data.sources, relation.fits, strict=True)):
        samples = kept[view.samples]
        # The fullest samples first, so that sources have the same donors wherever they can.
        rows = np.lexsort((part.keys[view.samples], -observed.present[samples].sum(axis=1)))[:_MOST_DONORS]
        predictions = np.pad(left_out[k].predictions[rows].astype(np.float32), [(0, 0), (1, 0), (0, 0)])
        predictions[~left_out[k].included[rows]] = np.nan
        own = observed.scores[k][observed.rows[samples[rows], k]]
        donors = Donors(samples[rows], part.fixed[view.samples[rows]], own, predictions)
        # The model's own noise, where it has one: it includes whatever the ranks leave out.
        noise = factors.dispersions[k] if view.family.has_dispersion else fit.model.dispersion
        information = entry_information(part.alone(k), replace(fit.model, dispersion=noise).factors(own))
        evidence.append(Evidence(donors, information, sketches[k], to_joint[observed.columns[k]]))
    return evidence


def _sketches(part: Problem, factors: Factors) -> dict[int, np.ndarray]:
    """Rᵀ G with its rows scaled to length 1, for standardised residuals R and Gaussian G (sample, probe)."""
    (part, kept), jobs = part.subsample(_SKETCH_ROWS), {}
    factors = replace(factors, scores=factors.scores[kept])
    for k, view in enumerate(part.data.sources):
        probes = np.random.default_rng(0).standard_normal((len(view.rows), _SKETCH_WIDTH), view.dtype)
        probes = probes[np.argsort(np.argsort(part.keys[view.samples]))]  # whatever the order of the rows
        job = model_job(
            project, view.dtype, part.design(factors, k), factors, k, standardised=True, by_row=False
        )
        jobs[k] = replace(job, by_row={**job.by_row, "onto": probes})
    sketches = {}
    for k, sums in part.data.by_feature(jobs).items():
        lengths = np.linalg.norm(sums["product"], axis=1, keepdims=True)
        sketches[k] = (sums["product"] / np.where(lengths > 0, lengths, 1)).astype(np.float32)
    return sketches
