"""How long the steps of the ascent are, and when it stops. All of it is read from the history of sweeps."""

from dataclasses import dataclass

import numpy as np

from gipca_dask._solver.problem import Problem

PAPER_TOLERANCE = 1e-6
# With no tolerance given, a sweep must add this share to what the components have gained so far.
_SMALL_SHARE = 1e-3
# Where the signal dwarfs the noise, that could be a weak component on its way in. So it is at most this share
# of the noise's edge, and this much per entry unless the samples are many, however few entries each has.
_SHARE_OF_EDGE, _SMALL_GAIN, _MANY_SAMPLES = 0.1, 2e-4, 15_000
_ROUNDING = 1e-9


@dataclass(frozen=True)
class StepControl:
    tol: float | None  # the least gain per observed entry; None for a share of the gain so far
    max_iter: int
    exact: bool = True  # else Hessians are approximate where that is much quicker
    # Dispersions are fixed once they change by less than this share, or after so many sweeps.
    settled_change: float = 0.01
    settling_sweeps: int = 20

    def is_flat(self, problem: Problem, history: np.ndarray) -> bool:
        if len(history) < 2 or not history["settled"][-1]:
            return False
        gain = abs(history["objective"][-1] - history["objective"][-2])
        return bool(gain < self.least_gain(problem, history["log_likelihood"][-1]))

    def least_gain(self, problem: Problem, log_likelihood: float) -> float:
        if self.tol is not None:
            return self.tol * problem.entries
        edge = sum((len(view.rows) ** 0.5 + view.features**0.5) ** 2 for view in problem.data.sources)
        share = _SMALL_SHARE * (log_likelihood - problem.null_log_likelihood)
        by_entry = _SMALL_GAIN * problem.entries if problem.data.samples < _MANY_SAMPLES else np.inf
        return max(min(share, by_entry, _SHARE_OF_EDGE * edge), PAPER_TOLERANCE * problem.entries)

    def sweeps_left(self, problem: Problem, history: np.ndarray) -> int:
        """A guess, for a progress bar: until the gains, falling at their recent rate, are small enough."""
        room, gains = self.max_iter - len(history), np.abs(np.diff(history["objective"][-4:])) + 1e-300
        if self.tol == 0 or len(gains) < 2:
            return room if self.tol == 0 else min(room, 8)
        rate = np.clip((gains[-1] / gains[0]) ** (1 / (len(gains) - 1)), 0.1, 0.9)
        ratio = self.least_gain(problem, history["log_likelihood"][-1]) / gains[-1]
        return int(min(room, max(0, np.ceil(np.log(ratio) / np.log(rate))) + 1))

    def has_converged(self, problem: Problem, history: np.ndarray) -> bool:
        return bool(history["relaxation"][-1] == 1) and self.is_flat(problem, history)

    def relaxation(self, history: np.ndarray) -> float:
        """Young's factor ω = 2 / (1 + √(1 − ρ²)) for successive over-relaxation.

        The steps shrink by a factor λ each sweep, the root of the ratio of their promised gains. At the
        current ω, that gives the rate of plain steps as ρ² = (λ + ω − 1)² / (λ ω²).
        """
        # Quick fits judge the rate a sweep sooner, unless moving dispersions blur it.
        watched = 2 if not self.exact and history["settled"][-2:].all() else 3
        if len(history) < watched:
            return 1.0
        used = history["relaxation"]
        if used[-1] == 1 and used[-2] > 1:  # a plain sweep that did not finish the fit
            return float(used[-2])
        current = float(used[-1])
        if np.any(used[-watched:] != current):
            return current
        promise = np.maximum(history["promise"][-3:][used[-3:] == current], 1e-300)
        rate = min(np.sqrt(np.min(promise[1:] / promise[:-1])), 0.995)
        if rate < (0.3 if len(history) > 2 else 0.5) or rate < (current - 1) ** 0.75:
            return current
        plain_rate = min((rate + current - 1) ** 2 / (rate * current**2), 1.0)
        # An approximate Hessian may overshoot by itself, so it leaves less room below 2.
        return float(min(2 / (1 + np.sqrt(1 - plain_rate)), current + 0.4, 1.85 if self.exact else 1.4))


def has_fallen(history: np.ndarray) -> bool:
    if len(history) < 2 or not history["settled"][-1]:
        return False
    before, after = history["objective"][-2:]
    return not after >= before - _ROUNDING * abs(before)


def realigning_pays(history: np.ndarray) -> bool:
    """It costs half a sweep. Go on while its gains count, and else try it now and then."""
    tried = np.flatnonzero(~np.isnan(history["realigned"]))
    if not len(tried):
        return len(history) >= 2
    latest = history[tried[-1]]
    return bool(latest["realigned"] > latest["promise"] / 5 or len(history) - tried[-1] >= 6)
