"""What the rank search minimises. Both criteria are on the scale of a deviance."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels import glm
from gipca_dask._passes.dataset import Dataset
from gipca_dask._solver import quality
from gipca_dask._solver.ascent import State
from gipca_dask._solver.baseline import pose_part
from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.problem import Problem, model_job

HIDDEN_SHARE = 0.1
# Hidden entries barely tell a joint component from its copies in each source, so near ties go to the simpler.
_PARSIMONY = HIDDEN_SHARE / 2
# About what a parameter must gain on the fitted entries to pay on new ones.
_CROSS_VALIDATION_PRICE = 2.5


@dataclass(frozen=True)
class Criterion:
    problem: Problem  # that candidates are fitted to
    hidden: Dataset | None

    @classmethod
    def on(cls, problem: Problem, rows: int, name: str, seed: int, tol: float) -> "Criterion":
        """On at most about `rows` samples of each source."""
        part, _ = problem.subsample(rows)
        if name != "cv":
            return cls(problem if part is problem else pose_part(part, part.data, tol), None)
        # The keys that chose the subsample are all small, so take their later digits.
        keys = part.keys * 2**20 % 1
        shown = part.data.hiding(0, HIDDEN_SHARE, keys, seed)
        return cls(pose_part(part, shown, tol), part.data.hiding(HIDDEN_SHARE, 1, keys, seed))

    @property
    def price(self) -> float:
        return float(np.log(self.problem.entries)) if self.hidden is None else _CROSS_VALIDATION_PRICE

    @property
    def scale(self) -> float:
        """How much the criterion moves with the deviance of the fitted entries."""
        return 1.0 if self.hidden is None else HIDDEN_SHARE

    def value(self, state: State) -> float:
        if self.hidden is None:
            return quality.bic(self.problem, state.factors.ranks, state.history["log_likelihood"][-1])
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

    def handicap(self, ranks: Ranks) -> float:
        return 0.0 if self.hidden is None else _PARSIMONY * quality.parameter_count(self.problem, ranks)
