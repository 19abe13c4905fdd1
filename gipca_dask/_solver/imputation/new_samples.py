"""Scores for samples that the model has not seen."""

from dataclasses import replace

import numpy as np

from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.batches.correction import Correction
from gipca_dask._solver.batches.new_batches import corrected_scores
from gipca_dask._solver.likelihood.steps import solve_samples
from gipca_dask._solver.own_fits.own_fit import OwnModel
from gipca_dask._solver.own_scores import OwnScores


def own_scores(
    data: TiledData,
    fixed: np.ndarray,
    keys: np.ndarray,
    models: list[OwnModel],
    corrections: dict[int, Correction],
) -> OwnScores:
    """Each source's, from its own data alone: the mode of each sample's posterior under its own model.

    A source with one of the `corrections` is then freed of its batches.
    """
    scores = []
    for k, (view, model) in enumerate(zip(data.sources, models, strict=True)):
        found = np.zeros((len(view.rows), len(model.precision)))
        if found.size:
            own = replace(view, samples=np.arange(len(found)), copies=model.copies)
            alone = replace(data, sources=[own], samples=len(found))
            theirs = fixed[view.samples]
            if k in corrections:
                found = corrected_scores(alone, theirs, keys[view.samples], model, corrections[k])
            else:
                found = solve_samples(alone, theirs, model.factors(found), model.precision, gain=1e-8)
        scores.append(found)
    return OwnScores.of(scores, [view.samples for view in data.sources], data.samples)
