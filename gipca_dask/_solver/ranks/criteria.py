"""What the rank search minimises. Every criterion is on the scale of a deviance."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels import glm
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.estimation import quality
from gipca_dask._solver.estimation.ascent import State
from gipca_dask._solver.estimation.baseline import pose_part
from gipca_dask._solver.estimation.steps import step_features
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.problem import Problem, model_job

HIDDEN_SHARE = 0.1


@dataclass(frozen=True)
class Bic:
    problem: Problem  # that candidates are fitted to

    def price(self, observations: float) -> float:
        """What a parameter must take off the deviance, when so many entries bear on it."""
        return float(np.log(self.problem.entries))

    def noise(self, fit: State | Factors) -> np.ndarray:
        """The unit in which each source's deviance is counted."""
        return np.ones(len(self.problem.profiles))

    def value(self, state: State) -> float:
        return quality.bic(self.problem, state.factors.ranks, state.history["log_likelihood"][-1])

    def movement(self, state: State) -> float:
        """About how far the value moves with the deviance of the fitted entries."""
        return 1 / self.noise(state).min()

    def handicap(self, ranks: Ranks) -> float:
        """Added to the value when two candidates are compared."""
        return 0.0


class AdaptedBic(Bic):
    """BIC, mended where real data mislead it.

    A score rests on one sample's features and a loading on one feature's samples, so that is what each is
    priced by. And a source noisier than its family allows has its deviance counted in units of that noise.
    """

    def price(self, observations: float) -> float:
        return max(float(np.log(observations)), 3.0)  # below 3, a component of pure noise would pay

    def noise(self, fit: State | Factors) -> np.ndarray:
        problem, noise = self.problem, np.ones(len(self.problem.profiles))
        fixed = [k for k in problem.sources if not problem.profiles[k].estimates_dispersion]
        if isinstance(fit, State):
            losses = [fit.losses[k] for k in fixed]
        else:
            results = step_features(problem.data, problem.fixed, fit, sources=fixed)
            losses = [results[k]["loss"] for k in fixed]
        for k, loss in zip(fixed, losses, strict=True):
            deviance = 2 * (loss.sum() - problem.profiles[k].constants[:, 1].sum())
            noise[k] = max(deviance / self._entries[k], 1)
        return noise

    def value(self, state: State) -> float:
        noise = self.noise(state)
        excess = self._entries @ (noise - 1 - np.log(noise))
        groups = quality.factor_parameters(self.problem, state.factors.ranks)
        penalty = sum(count * self.price(observations) for count, observations in groups)
        return float(-2 * state.history["log_likelihood"][-1] - excess + penalty)

    @property
    def _entries(self) -> np.ndarray:
        return np.array([profile.counts.sum() for profile in self.problem.profiles])


@dataclass(frozen=True)
class CrossValidation(Bic):
    hidden: TiledData

    def price(self, observations: float) -> float:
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

    def movement(self, state: State) -> float:
        return HIDDEN_SHARE

    def handicap(self, ranks: Ranks) -> float:
        """Hidden entries barely tell a joint component from copies of it, so near ties go to the simpler."""
        return HIDDEN_SHARE / 2 * quality.parameter_count(self.problem, ranks)


def criterion_on(problem: Problem, rows: int, name: str, seed: int, tol: float) -> Bic:
    """On at most about `rows` samples of each source."""
    part, _ = problem.subsample(rows)
    if name != "cv":
        return (Bic if name == "bic" else AdaptedBic)(
            problem if part is problem else pose_part(part, part.data, tol)
        )
    # The keys that chose the subsample are all small, so take their later digits.
    keys = part.keys * 2**20 % 1
    shown = part.data.hiding(0, HIDDEN_SHARE, keys, seed)
    return CrossValidation(pose_part(part, shown, tol), part.data.hiding(HIDDEN_SHARE, 1, keys, seed))
