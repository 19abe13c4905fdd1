"""What the rank search minimises. Every criterion is on the scale of a deviance."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels import glm
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.likelihood import quality
from gipca_dask._solver.likelihood.ascent import State
from gipca_dask._solver.likelihood.null_model import pose_part
from gipca_dask._solver.problem import Problem, model_job

HIDDEN_SHARE = 0.1


@dataclass(frozen=True)
class Bic:
    problem: Problem  # that candidates are fitted to

    @property
    def price(self) -> float:
        """What a parameter must take off the deviance."""
        return float(np.log(self.problem.entries))

    def value(self, state: State) -> float:
        return quality.bic(self.problem, state.factors.ranks, state.history["log_likelihood"][-1])

    @property
    def movement(self) -> float:
        """About how far the value moves with the deviance of the fitted entries."""
        return 1.0

    def handicap(self, ranks: Ranks) -> float:
        """Added to the value when two candidates are compared."""
        return 0.0


@dataclass(frozen=True)
class CrossValidation(Bic):
    hidden: TiledData

    @property
    def price(self) -> float:
        return 2.5  # about what must be gained on the fitted entries to gain anything on new ones

    def value(self, state: State) -> float:
        factors, total = state.factors, 0.0
        jobs = {
            k: model_job(glm.column_losses, view.dtype, self.problem.design(factors, k), factors, k)
            for k, view in enumerate(self.hidden.sources)
        }
        for k, sums in self.hidden.by_feature(jobs).items():
            # A feature that is constant but for a hidden entry would outweigh all the others.
            profile = self.problem.profiles[k]
            varies = profile.null_loss - profile.constants[:, 1] > 1e-3
            deviance = 2 * (sums["loss"] - sums["constants"][:, 0])
            if profile.family.quadratic:
                deviance += sums["count"] * np.log(2 * np.pi * factors.dispersions[k])
            total += deviance[varies].sum()
        return float(total)

    @property
    def movement(self) -> float:
        return HIDDEN_SHARE

    def handicap(self, ranks: Ranks) -> float:
        """Hidden entries barely tell a joint component from copies of it, so near ties go to the simpler."""
        return HIDDEN_SHARE / 2 * quality.parameter_count(self.problem, ranks)


def criterion_on(problem: Problem, rows: int, name: str, seed: int, tol: float | None) -> Bic:
    """On at most about `rows` samples of each source."""
    part, _ = problem.subsample(rows)
    if name != "cv":
        return Bic(problem if part is problem else pose_part(part, part.data, tol))
    # The keys that chose the subsample are all small, so take their later digits.
    keys = part.keys * 2**20 % 1
    shown = part.data.hiding(0, HIDDEN_SHARE, keys, seed)
    return CrossValidation(pose_part(part, shown, tol), part.data.hiding(HIDDEN_SHARE, 1, keys, seed))
