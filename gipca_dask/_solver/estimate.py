"""The whole estimation at given ranks: start, ascend, identify, calibrate."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._solver.estimation import ascent, priors, quality, spectrum, start
from gipca_dask._solver.estimation.ascent import State
from gipca_dask._solver.estimation.identify import centre, identify, regress
from gipca_dask._solver.estimation.spectrum import Spectrum
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation import calibration
from gipca_dask._solver.imputation.calibration import Rules
from gipca_dask._solver.imputation.predictors import AXES, Encoder, Predictors, encode
from gipca_dask._solver.problem import Problem, Settings

log = logging.getLogger("gipca_dask")

# So many samples of each source fix principal axes and regressions about as well as all of them would.
SAMPLE_ROWS = 5000
_OVERSAMPLING = 10


@dataclass(frozen=True)
class Estimate:
    factors: Factors  # identified
    state: State
    score_precision: np.ndarray
    score_centre: np.ndarray  # the prior mean of the scores is fixed @ this
    explained: list[np.ndarray]
    variance_ratios: np.ndarray
    encoders: list[Encoder]
    predictors: Predictors
    rules: list[Rules]


def estimate(problem: Problem, ranks: Ranks, settings: Settings, journal: Journal) -> Estimate:
    part, kept = problem.subsample(SAMPLE_ROWS)
    spectra = _spectra(problem, part, ranks, settings.seed, journal)
    if record := journal.recall("ascent"):
        state = State.from_record(record)
    else:
        state = ascent.begin(problem, start.from_spectra(problem, spectra, ranks, settings.seed))
    for state in ascent.sweeps(problem, state, tol=settings.tol, max_iter=settings.max_iter):  # noqa: B020
        log.info("sweep %d: objective %.10g", len(state.history), state.history["objective"][-1])
        journal.record("ascent", state.to_record())

    log.info("calibrating the imputation")
    factors = identify(problem, state.factors)
    encoders, predictors = encode(problem, factors, spectra)
    return Estimate(
        factors,
        state,
        priors.learn(problem, centre(problem.fixed, factors)).on_scores,
        regress(problem.fixed, factors.scores),
        quality.explained(problem, state, factors),
        quality.poisson_variance_ratios(part, replace(factors, scores=factors.scores[kept])),
        encoders,
        predictors,
        calibration.make_rules(part, kept, factors, encoders, predictors),
    )


def _spectra(problem: Problem, part: Problem, ranks: Ranks, seed: int, journal: Journal) -> list[Spectrum]:
    if record := journal.recall("start"):
        return spectrum.from_record(record)
    log.info("finding each source's principal components")
    # A single source has nothing to be imputed from, so it needs only a start.
    least = AXES if len(problem.profiles) > 1 else 0
    sizes = {k: max(least, len(ranks.components(k)) + _OVERSAMPLING) for k in problem.sources}
    found = spectrum.decompose(
        problem, problem.null_factors(), sizes, seed=seed, sample=(part, part.null_factors())
    )
    spectra = list(found.values())
    journal.record("start", spectrum.to_record(spectra))
    return spectra
