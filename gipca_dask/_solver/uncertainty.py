"""The evidence about one source's errors, gathered at the end of a fit."""

from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._kernels.families import Family
from gipca_dask._kernels.projection import project
from gipca_dask._kernels.residuals import excess_sums, extreme_sums, moment_sums
from gipca_dask._passes.tiled_data import Job
from gipca_dask._solver.depths import measure_depth
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.own_fits.own_fit import entry_information
from gipca_dask._solver.problem import Problem, model_job, overdispersion
from gipca_dask._solver.relation import Relation

_MOST_DONORS = 1000
_SKETCH_WIDTH = 48
_SKETCH_ROWS = 1000  # the probes, not the rows, then limit its precision
_MANY_ROWS = 2000  # among more, one sample has too little weight to be worth two passes
_MOST_LEVERAGE = 0.9
_MOST_EXCESS = 1.5  # times the quasi-likelihood's factor, which is a low estimate
_LEAST_INFORMATION = 0.1  # the error of a rarer feature's fit is limited by the prior on its loadings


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
    subject_sketch: (
        np.ndarray
    )  # on the same scale, of each subject's summed residuals; empty with no subjects
    to_joint: np.ndarray  # axis, joint component: the source's term in the joint scores
    entry_spread: np.ndarray  # feature: an unseen entry's variance on the link scale, beyond its family's
    kept_share: float  # of a new sample's noise, that its residuals keep
    worth: np.ndarray  # feature, 3: see `measure_depth`
    depths: np.ndarray  # row: its information about its scores, where typical entries give 1
    noise: np.ndarray  # row: its variance, over what the likelihood takes it to be
    products: np.ndarray  # feature, factor: of its values with the scores
    extreme_products: np.ndarray  # the part of those that one extreme sample gives


def gather(
    problem: Problem, relation: Relation, whole: Factors, to_joint: np.ndarray, to_scores: list[np.ndarray]
) -> list[Evidence]:
    """For each source. `to_scores` lead from its own scores to those that it loads on."""
    part, observed = relation.part, relation.completed.observed
    factors = replace(whole, scores=whole.scores[relation.kept].astype(float))
    sketches, evidence = _sketches(part, factors), []
    for k, (view, fit) in enumerate(zip(part.data.sources, relation.fits, strict=True)):
        donors, own, joint = _donors(relation, k), fit.model, to_joint[observed.columns[k]]
        # The model's own noise, where it has one: it includes whatever the ranks leave out.
        dispersion = factors.dispersions[k] if view.family.has_dispersion else own.dispersion
        information = entry_information(
            part.alone(k), replace(own, dispersion=dispersion).factors(donors.scores)
        )
        plain = information * (quasi := overdispersion(view.family, dispersion)) + 1e-300

        loadings = own.coefficients[:, factors.fixed :]
        pull = loadings @ fit.errors * entry_information(part.alone(k), own.factors(donors.scores))[:, None]
        pull /= own.copies[:, None]
        on_own = np.einsum("ij,ij->i", pull, loadings)
        to_factors = np.hstack([joint, to_scores[k][:, joint.shape[1] :]])
        leverage = np.einsum("ij,ij->i", pull @ to_factors, factors.loadings(k)).clip(0, _MOST_LEVERAGE)
        coefficients = np.count_nonzero(factors.coefficients[k], axis=1)
        of_rows = np.minimum(coefficients / np.maximum(problem.profiles[k].counts, 1), 0.5)

        spread = _entry_spread(part, factors, k, (1 - leverage) * (1 - of_rows), plain, quasi)
        # What given ranks leave out is in the spread, and is no noise to the own fit.
        excess = np.minimum(spread, (_MOST_EXCESS * quasi - 1) / plain) * _can_be_overdispersed(view.family)
        share = on_own / (on_own.sum() + 1e-300) / plain * (plain > 1e-15)
        worth = np.column_stack([share, share / quasi, share / quasi * excess])
        depths, noise = measure_depth(problem.data, problem.fixed, whole, k, worth)
        evidence.append(
            Evidence(
                donors,
                information,
                sketches[k][:, :_SKETCH_WIDTH],
                sketches[k][:, _SKETCH_WIDTH:],
                joint,
                spread,
                float(np.mean((1 - leverage) / (1 - of_rows))),
                worth,
                depths,
                fit.noise if view.family.quadratic else noise,
                *_extremes(part, factors, k),
            )
        )
    return evidence


def _donors(relation: Relation, k: int) -> Donors:
    part, left_out, observed = relation.part, relation.left_out[k], relation.completed.observed
    view = part.data.sources[k]
    samples = relation.kept[view.samples]
    # The fullest samples first, so that sources have the same donors wherever they can.
    rows = np.lexsort((part.keys[view.samples], -observed.present[samples].sum(axis=1)))[:_MOST_DONORS]
    predictions = np.pad(left_out.predictions[rows].astype(np.float32), [(0, 0), (1, 0), (0, 0)])
    predictions[~left_out.included[rows]] = np.nan
    own = observed.scores[k][observed.rows[samples[rows], k]]
    return Donors(samples[rows], part.fixed[view.samples[rows]], own, predictions)


def _can_be_overdispersed(family: Family) -> bool:
    return not family.has_dispersion and family.name != "bernoulli"


def _entry_spread(
    part: Problem, factors: Factors, k: int, kept: np.ndarray, information: np.ndarray, quasi: np.ndarray
) -> np.ndarray:
    """The residual of a fitted entry is `kept` times what it would be, had the entry been left out.

    A dispersion has allowed for that once, which leaves the error of the fit: (1 / kept − 1) / information.
    A Poisson or a binomial has none, and its left-out residuals show that error and overdispersion together.
    """
    view = part.data.sources[k]
    error = (1 / kept - 1) / np.maximum(information, _LEAST_INFORMATION * (not view.family.quadratic))
    if not _can_be_overdispersed(view.family):
        return error
    job = model_job(excess_sums, view.dtype, part.design(factors, k), factors, k)
    guess = error + (quasi - 1) / np.maximum(information, _LEAST_INFORMATION)
    job = replace(job, by_column={**job.by_column, "inflation": 1 / kept, "guess": guess})
    sums = part.data.by_feature({k: job})[k]
    return np.maximum(sums["excess"], 0) / (sums["weight"] + 1 / (1 + guess) ** 2)


def _extremes(part: Problem, factors: Factors, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's products with the scores, and the part of them that one sample's excess gives.

    That is Σ e³ u / Σ e², for the excesses e of `extreme_sums`: all of a lone excess, and 1 / m of m alike.
    """
    view, null = part.data.sources[k], part.null_factors()
    scores = part.design(factors, k)[:, factors.fixed :]
    if len(scores) > _MANY_ROWS or not scores.size:
        zeros = np.zeros((view.features, scores.shape[1]), np.float32)
        return zeros, zeros
    offset = view.stored.offset[view.rows] if isinstance(view.stored.offset, np.ndarray) else 0 * view.rows
    job = model_job(moment_sums, view.dtype, part.design(null, k), null, k)
    depths = np.exp(np.clip(offset - np.median(offset), -30, 30) * view.family.is_count)
    job = replace(job, by_row={**job.by_row, "depths": depths.astype(view.dtype)})
    sums = part.data.by_feature({k: job})[k]
    mean = sums["sum"] / np.maximum(sums["count"], 1)
    moments = {"count": sums["count"], "mean": mean, "scatter": sums["squares"] - mean * sums["sum"]}
    by_row = {**job.by_row, "scores": np.ascontiguousarray(scores - scores.mean(axis=0))}
    sums = part.data.by_feature({k: Job(extreme_sums, by_row, {**job.by_column, **moments})})[k]
    extreme = sums["cubes"] / (sums["squares"][:, None] + 1e-300)
    return sums["products"].astype(np.float32), extreme.astype(np.float32)


def _sketches(part: Problem, factors: Factors) -> dict[int, np.ndarray]:
    """Rᵀ G with its rows scaled to length 1, for standardised residuals R and Gaussian G (sample, probe).

    With subjects, as many probes follow that are the same for all of a subject's samples.
    """
    (part, kept), jobs = part.subsample(_SKETCH_ROWS), {}
    factors = replace(factors, scores=factors.scores[kept])
    for k, view in enumerate(part.data.sources):
        probes = np.random.default_rng(0).standard_normal((len(view.rows), _SKETCH_WIDTH), view.dtype)
        order = np.argsort(part.keys[view.samples])
        if part.subjects is not None:
            _, first, which = np.unique(
                part.subjects[view.samples[order]], return_index=True, return_inverse=True
            )
            probes = np.hstack([probes, probes[first[which]]])
        probes = probes[np.argsort(order)]  # whatever the order of the rows
        job = model_job(
            project, view.dtype, part.design(factors, k), factors, k, standardised=True, by_row=False
        )
        jobs[k] = replace(job, by_row={**job.by_row, "onto": probes})
    sketches = {}
    for k, sums in part.data.by_feature(jobs).items():
        lengths = np.linalg.norm(sums["product"][:, :_SKETCH_WIDTH], axis=1, keepdims=True)
        sketches[k] = (sums["product"] / np.where(lengths > 0, lengths, 1)).astype(np.float32)
    return sketches
