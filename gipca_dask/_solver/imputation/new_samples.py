"""Scores and predictors for samples that the model has not seen."""

from dataclasses import replace

import numpy as np

from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.estimation.spectrum import multiply
from gipca_dask._solver.estimation.steps import solve_samples
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.imputation.predictors import Encoder, Predictors, own_scores


def place(
    data: TiledData,
    fixed: np.ndarray,
    factors: Factors,
    null: Factors,
    encoders: list[Encoder],
    precision: np.ndarray,
) -> tuple[np.ndarray, Predictors]:
    """`factors.scores` hold the prior means, where the samples start."""
    scores = solve_samples(data, fixed, factors, precision, factors.scores, gain=1e-8)
    factors = replace(factors, scores=scores)
    bases = {k: encoder.basis for k, encoder in enumerate(encoders) if len(data.sources[k].rows)}
    products = multiply(data, fixed, null, bases)
    values = [
        (
            products.get(k, encoder.shift[:0]) - fixed[data.sources[k].samples] @ encoder.shift,
            own_scores(data, fixed, factors, k, encoder),
        )
        for k, encoder in enumerate(encoders)
    ]
    return scores, Predictors(data, encoders, values)
