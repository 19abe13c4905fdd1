"""F tests of components' ranks on one column: for independent samples, for patterns, and for subjects.

`y` is (sample, component), centred and of length 1. `x` is (sample, q): a column's ranks, or the indicators
of all its groups but one, so that xᵀx is diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

_TINY = 1e-300


@dataclass(frozen=True)
class Test:
    ratio: np.ndarray  # F, by component; NaN where nothing can be tested
    freedom: np.ndarray | float
    spare: np.ndarray | float  # the denominator's degrees of freedom

    @property
    def p_value(self) -> np.ndarray:
        return special.fdtrc(self.freedom, self.spare, self.ratio)


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """(sample, group), for codes from 0."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def plain_test(share: np.ndarray, freedom: int, samples: int) -> Test:
    """From the `share` of y that x explains."""
    spare = samples - freedom - 1
    return Test(share / freedom / np.maximum((1 - share) / spare, 1e-16), freedom, spare)


def pattern_test(y: np.ndarray, fitted: np.ndarray, leverage: np.ndarray, patterns: np.ndarray) -> Test:
    """Each pattern p has a variance s²_p of its own, which makes this Welch's test where x is the pattern.

    F = Σ fitted² / Σ_p a_p s²_p, where a_p sums its samples' `leverage` on the centred x.
    """
    members, squares = indicators(patterns).T, (y - fitted) ** 2
    spare = members @ (1 - leverage - 1 / len(y))
    # One imagined sample with the pooled variance serves the patterns that have only one or two.
    variances = (members @ squares + squares.sum(axis=0) / spare.sum()) / (spare[:, None] + 1)
    parts = (members @ leverage)[:, None] * variances + _TINY
    freedom = 1 / (1 / np.maximum(spare, 1) @ (parts / parts.sum(axis=0)) ** 2)
    return Test(np.sum(fitted**2, axis=0) / parts.sum(axis=0), leverage.sum(), freedom)


def subject_test(y: np.ndarray, x: sparse.csr_array, subjects: np.ndarray) -> Test:
    """A regression with a level for each subject, whose errors come from how far the subjects disagree.

    The evidence U = U_b + U_w is that between the subjects' means, and that within subjects. With the
    information A, F = Uᵀ A⁻¹ U / tr(A⁻¹ V), where V estimates the variance of U: from the residuals of the
    means, and from those of each subject's term in U_w. The degrees of freedom are Satterthwaite's. With
    equal subjects, that is the F test of their means for a column that belongs to them, and the paired t test
    or Greenhouse and Geisser's for a column that each has alike.
    """
    members = indicators(subjects).T.tocsr()
    sizes = np.bincount(subjects)
    x_means, y_means = (members @ x).toarray() / sizes[:, None], members @ y / sizes[:, None]
    # A subject with very many samples must not outvote the others.
    votes = np.minimum(1, np.median(sizes[sizes > 1]) / sizes)[:, None]
    within = _Within((members @ x**2).toarray() * votes, x_means * np.sqrt(sizes[:, None] * votes))
    found = []
    for values, means in zip(y.T, y_means.T, strict=True):
        deviations = values - means[subjects]
        terms = (members @ (x * deviations[:, None])).toarray() * votes
        noise = deviations @ deviations / (len(y) - len(sizes))
        level = max(means.var(ddof=1) - noise * np.mean(1 / sizes), 0)
        weights = 1 / (1 / sizes + level / (noise + 1e-9 * level + _TINY))
        found.append(_both_strata(within, terms, x_means, means, weights) if means[0] == means[0] else _NONE)
    return Test(*np.transpose(found))


_NONE = (np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class _Within:
    """Subject g has the information A_g = diag(squares_g) − sums_g sums_gᵀ. Both are (subject, q)."""

    squares: np.ndarray
    sums: np.ndarray

    def total(self) -> np.ndarray:
        return np.diag(self.squares.sum(axis=0)) - self.sums.T @ self.sums

    def times(self, slopes: np.ndarray) -> np.ndarray:
        return self.squares * slopes - self.sums * (self.sums @ slopes)[:, None]

    def traces(self, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """tr(M A_g) and tr((M A_g)²), for the `inverse` M."""
        turned = self.sums @ inverse
        lengths = np.sum(turned * self.sums, axis=1)
        second = np.sum((self.squares @ inverse**2 - 2 * turned**2) * self.squares, axis=1) + lengths**2
        return np.maximum(self.squares @ np.diag(inverse) - lengths, 0), np.maximum(second, 0)


def _both_strata(
    within: _Within, terms: np.ndarray, x_means: np.ndarray, y_means: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """F and its two degrees of freedom. `terms` (subject, q) sum to U_w, and `weights` are the means'."""
    roots = np.sqrt(weights)
    design = (x_means - np.average(x_means, axis=0, weights=weights)) * roots[:, None]
    response = (y_means - np.average(y_means, weights=weights)) * roots
    between, evidence = design.T @ design, design.T @ response + terms.sum(axis=0)
    inverse = np.linalg.pinv(between + within.total(), 1e-13, hermitian=True)
    slopes = inverse @ evidence
    if (spare := len(weights) - 1 - np.sum(inverse * between)) < 0.5:
        return _NONE
    of_means = inverse @ between * np.sum((response - design @ slopes) ** 2) / spare

    # Residuals are scaled up by their leverage, as Bell and McCaffrey do.
    shares, squared = within.traces(inverse)
    leverage = np.minimum(squared / (shares + 1e-12), 1 - 1e-9)
    residuals = (terms - within.times(slopes)) / np.sqrt(1 - leverage)[:, None]
    of_terms, crossed = inverse @ (residuals.T @ residuals), shares * leverage / (1 - leverage)
    scatter = (shares @ shares + crossed @ (crossed.sum() - crossed)) / (shares.sum() ** 2 + _TINY)

    if not (total := np.trace(both := of_means + of_terms)) > 1e-20 * (slopes @ evidence):
        return 1e20 if slopes @ evidence > 1e-20 else np.nan, len(slopes), spare
    freedom, part = total**2 / np.sum(both * both.T), np.trace(of_means) / total
    return (
        slopes @ evidence / total,
        freedom,
        1 / (part**2 / spare + (1 - part) ** 2 * min(scatter, 1) / freedom),
    )
