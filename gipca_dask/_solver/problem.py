"""The data to be fitted, and what is known of them before any component is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gipca_dask._io.matrices.views import spans
from gipca_dask._kernels.families import Family
from gipca_dask._passes.tiled_data import Job, SourceView, TiledData
from gipca_dask._solver.factors import BAND, Factors, Ranks

# Values this many times their noise leave single precision too few digits to converge with.
_SINGLE_PRECISION_RANGE = 3000
_FEW_ENTRIES = 100_000
_MANY_SCORES = 4_000_000


@dataclass(frozen=True)
class Settings:
    tol: float | None  # None leaves it to the estimator
    max_iter: int
    seed: int


@dataclass(frozen=True)
class BatchPrior:
    precision: np.ndarray  # feature: 1 / τ², for the variance τ² of its batch effects
    measured: np.ndarray  # batch, feature: whether there is any entry

    @property
    def parameters(self) -> np.ndarray:
        """For each feature, how many effects it has beside its mean."""
        return np.maximum(self.measured.sum(axis=0) - 1, 0)


@dataclass(frozen=True)
class Profile:
    """One source, feature by feature. The null model has means, covariates, offsets and batch effects."""

    family: Family
    dispersion_rule: str | float  # "feature", "source" or the fixed value
    counts: np.ndarray  # observed entries
    constants: np.ndarray  # the log normalising constant and the loss of a perfect fit
    null: np.ndarray
    null_loss: np.ndarray
    null_dispersion: np.ndarray
    null_information: np.ndarray  # the mean Fisher information in an entry
    sensitivity: np.ndarray  # of the linearised data to θ
    quasi: bool = False  # a Poisson or binomial feature counts less where it is overdispersed
    batch_prior: BatchPrior | None = None  # without one, any batch effects are held as they are

    @property
    def free_counts(self) -> np.ndarray:
        """The entries that the batch effects leave free."""
        return self.counts - (self.batch_prior.parameters if self.batch_prior else 0)

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.has_dispersion and isinstance(self.dispersion_rule, str)

    @property
    def estimates_size(self) -> bool:
        return self.estimates_dispersion and self.family.is_count

    @property
    def needs_moments(self) -> bool:
        """Whether its dispersion is estimated from more than its loss."""
        return self.estimates_size or (self.estimates_dispersion and self.family.censored)

    def metric(self, dispersion: np.ndarray) -> np.ndarray:
        """The weights in which loadings are measured. For a Gaussian they cancel the feature's units."""
        return 1 / dispersion if self.family.quadratic else np.ones_like(dispersion)

    def information(self, dispersion: np.ndarray) -> np.ndarray:
        if self.family.censored:  # a gap is worth less than a value
            return self.null_information * self.null_dispersion / dispersion
        return 1 / dispersion if self.family.quadratic else self.null_information


@dataclass(frozen=True)
class Problem:
    data: TiledData
    fixed: np.ndarray  # per sample: 1, then the covariates
    keys: np.ndarray  # per sample: a uniform draw, which decides subsamples
    profiles: list[Profile]
    shrinkage: bool
    subjects: np.ndarray | None = None  # per sample: those with one number are not independent
    positions: np.ndarray | None = None  # sample, axis: in time or space, in standard deviations

    @property
    def entries(self) -> float:
        return sum(profile.counts.sum() for profile in self.profiles)

    @property
    def is_small(self) -> bool:
        """A pass then takes milliseconds, so there is no reason to stop one short of full precision."""
        return self.entries < _FEW_ENTRIES

    @property
    def null_log_likelihood(self) -> float:
        total = 0.0
        for profile in self.profiles:
            total += profile.constants[:, 0].sum() - profile.null_loss.sum()
            if profile.family.quadratic:
                total -= profile.counts @ np.log(2 * np.pi * profile.null_dispersion) / 2
        return float(total)

    @property
    def sources(self) -> range:
        return range(len(self.profiles))

    @property
    def sample_weights(self) -> np.ndarray | None:
        """In a Gaussian source's own fit, what multiplies each sample's log-likelihood and its prior."""
        return self.data.sources[0].row_weights

    def score_type(self, rank: int) -> np.dtype:
        """The scores are the most that the driver holds, so very many are kept in single precision."""
        return np.dtype(np.float32 if self.data.samples * rank > _MANY_SCORES else np.float64)

    def null_factors(self) -> Factors:
        return Factors(
            Ranks(0, (0,) * len(self.profiles)),
            np.zeros((self.data.samples, 0)),
            [profile.null for profile in self.profiles],
            [profile.null_dispersion for profile in self.profiles],
        )

    def in_enough_precision(self, dispersions: list[np.ndarray]) -> "Problem":
        """In double precision for the Gaussian sources whose noise has turned out to be very small."""
        views = list(self.data.sources)
        for k, profile in enumerate(self.profiles):
            if profile.family.quadratic and views[k].dtype == np.float32:
                squares = profile.null[:, 0] ** 2 + profile.null_dispersion
                if np.mean(squares / dispersions[k]) > _SINGLE_PRECISION_RANGE**2:
                    views[k] = replace(views[k], dtype=np.dtype(np.float64))
        return replace(self, data=self.data.with_sources(views))

    def subsample(self, rows: int) -> tuple["Problem", np.ndarray]:
        """At least `rows` random samples of each source, where it has them. The profiles stay the whole's."""
        picks = [view.samples[np.argsort(self.keys[view.samples])[:rows]] for view in self.data.sources]
        if all(len(view.samples) <= rows for view in self.data.sources):
            return self, np.arange(self.data.samples)
        kept = np.unique(np.concatenate(picks))
        return self.of_samples(kept), kept

    def of_samples(self, kept: np.ndarray) -> "Problem":
        subjects, positions = (
            None if known is None else known[kept] for known in (self.subjects, self.positions)
        )
        return replace(
            self,
            data=self.data.subset(kept),
            fixed=self.fixed[kept],
            keys=self.keys[kept],
            subjects=subjects,
            positions=positions,
        )

    def alone(self, source: int) -> "Problem":
        """One source, with its own rows as the samples."""
        view = self.data.sources[source]
        data = replace(
            self.data, sources=[replace(view, samples=np.arange(len(view.rows)))], samples=len(view.rows)
        )
        fixed, keys = self.fixed[view.samples], self.keys[view.samples]
        return Problem(data, fixed, keys, [self.profiles[source]], self.shrinkage)

    def with_batch_effects(self, effects: np.ndarray | None) -> "Problem":
        """Of a lone source. None leaves it as it is."""
        return self if effects is None else replace(self, data=self.data.with_batch_effects(0, effects))

    def weights(self, factors: Factors, source: int) -> np.ndarray:
        return feature_weights(self.data.sources[source], factors.dispersions[source])

    def design(self, factors: Factors, source: int) -> np.ndarray:
        return design(self.data, self.fixed, factors, source)


def overdispersion(family: Family, dispersion: np.ndarray) -> np.ndarray:
    """For a family with no dispersion of its own, `dispersion` is the quasi-likelihood's factor φ ≥ 1."""
    return np.ones_like(dispersion) if family.has_dispersion else dispersion


def distinct_shares(view: SourceView) -> np.ndarray:
    """1 / the number of a feature's copies, so that together they count once."""
    return np.ones(view.features) if view.copies is None else 1 / view.copies


def feature_weights(view: SourceView, dispersion: np.ndarray) -> np.ndarray:
    """What multiplies each feature's log-likelihood in the objective."""
    return distinct_shares(view) / overdispersion(view.family, dispersion)


def design(data: TiledData, fixed: np.ndarray, factors: Factors, source: int) -> np.ndarray:
    """What multiplies a source's coefficients, for the rows that it has."""
    samples = data.sources[source].samples
    components = factors.ranks.components(source)
    rows = np.empty((len(samples), fixed.shape[1] + len(components)), factors.scores.dtype)
    for band in spans(len(samples), BAND):
        rows[band, : fixed.shape[1]] = fixed[samples[band]]
        rows[band, fixed.shape[1] :] = factors.scores.take(samples[band], axis=0).take(components, axis=1)
    return rows


def model_job(
    function: Callable[..., Any],
    dtype: np.dtype,
    rows: np.ndarray,
    factors: Factors,
    source: int,
    **options: object,
) -> Job:
    """A job for a kernel that evaluates the model on a source, whose design is `rows`."""
    by_column = {
        "coefficients": factors.coefficients[source].astype(dtype),
        "dispersion": factors.dispersions[source],
    }
    return Job(function, {"design": rows.astype(dtype, copy=False)}, by_column, options)
