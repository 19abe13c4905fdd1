"""Simulated sources with their truth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Location, absolute
from gipca_dask._simulation.draws import Factors
from gipca_dask._simulation.scenarios import RANK, SCENARIOS, TRIALS, draw_parameters
from gipca_dask._simulation.store import write_simulation
from gipca_dask._sources.source import Source

if TYPE_CHECKING:
    from distributed import Client

# Fewer leave no room for all the orthogonal scores and loadings.
_FEWEST_SAMPLES = 10
_FEWEST_FEATURES = 2 * RANK
_PARAMETER_STREAM, _MISSING_STREAM, _NOISE_STREAM = 1, 2, 3


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` returns: sources ready for `fit`, and the truth that they were drawn from.

    Attributes
    ----------
    sources
        A dict for `fit`.
    joint_scores
        The true joint scores, which are centred.
    truth
        By source, the true parameters, laid out like `model[name]`. Hidden samples have individual scores
        too.

    Examples
    --------
    >>> gd.simulate(2, samples=100, features=30)
    Simulation of 100 samples: gaussian (95 × 30), poisson (95 × 30)
    """

    joint_scores: xr.DataArray
    truth: dict[str, xr.Dataset]
    _seeds: tuple[int, int]
    sources: dict[str, Source] = field(default_factory=dict)

    @property
    def joint_rank(self) -> int:
        """The true number of joint components.

        Examples
        --------
        >>> gd.simulate().joint_rank
        2
        """
        return RANK

    @property
    def individual_ranks(self) -> dict[str, int]:
        """The true number of each source's own components.

        Examples
        --------
        >>> gd.simulate(2).individual_ranks
        {'gaussian': 2, 'poisson': 2}
        """
        return dict.fromkeys(self.truth, RANK)

    def link(self, name: str) -> xr.DataArray:
        """Every sample's true mean, on the link scale. It is computed when you use it.

        Parameters
        ----------
        name
            The name of the source.

        Examples
        --------
        >>> gd.simulate(2).link("poisson").shape
        (200, 150)
        """
        return self._labelled(name, self._factors(name).link())

    def oracle(self, name: str) -> xr.DataArray:
        """The true mean plus the joint part, on the link scale: the best possible guess for a hidden sample.

        Parameters
        ----------
        name
            The name of the source.

        Examples
        --------
        >>> gd.simulate(2).oracle("poisson").shape
        (200, 150)
        """
        return self._labelled(name, self._factors(name, individual=False).link())

    def complete(self, name: str) -> xr.DataArray:
        """The data of every sample, the hidden ones too. Binomial data are counts.

        Parameters
        ----------
        name
            The name of the source.

        Examples
        --------
        >>> int(gd.simulate(2).complete("poisson").isnull().sum())
        0
        """
        return self._labelled(name, self._draw(name).astype(float))

    def __repr__(self) -> str:
        sources = ", ".join(
            f"{name} ({int(truth['observed'].sum()):,} × {truth.sizes['feature']:,})"
            for name, truth in self.truth.items()
        )
        return f"Simulation of {self.joint_scores.sizes['sample']:,} samples: {sources}"

    def _factors(self, name: str, *, individual: bool = True) -> Factors:
        if name not in self.truth:
            raise InputError(f"The simulation has no source {name!r}. It has: {', '.join(self.truth)}.")
        truth = self.truth[name]
        rows = [np.ones(truth.sizes["sample"]), self.joint_scores.values]
        columns = [truth["mean"].values, truth["joint_loadings"].values]
        if individual:
            rows.append(truth["individual_scores"].values)
            columns.append(truth["individual_loadings"].values)
        return Factors(np.column_stack(rows), np.column_stack(columns), truth["observed"].values)

    def _draw(self, name: str, *, observed_only: bool = False) -> da.Array:
        factors = self._factors(name)
        seed = (*self._seeds, _NOISE_STREAM, list(self.truth).index(name))
        return factors.draw(self.truth[name].attrs["family"], seed, observed_only=observed_only)

    def _labelled(self, name: str, values: da.Array) -> xr.DataArray:
        coords = {axis: self.truth[name][axis] for axis in ("sample", "feature")}
        return xr.DataArray(values, coords=coords, dims=("sample", "feature"), name=name)


def simulate(
    scenario: int = 1,
    *,
    samples: int = 200,
    features: int | Sequence[int] = 150,
    missing: float = 0.05,
    joint_scale: float = 1.0,
    seed: int = 0,
    noise_seed: int | None = None,
    dispersion: str | float | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
) -> Simulation:
    """Make up a study from one of the five scenarios of Zhu, Li and Lock. All true ranks are 2.

    Parameters
    ----------
    scenario
        Which sources there are. 1: gaussian_1, gaussian_2. 2: gaussian, poisson. 3: gaussian, binomial. 4:
        gaussian, poisson, binomial. 5: poisson, binomial. Binomial entries have 100 trials.
    samples
        The number of samples. At any size, the signal in each entry is as strong as in the paper.
    features
        The number of features: one number for all sources, or one for each.
    missing
        The share of samples that lack each source. No sample lacks two.
    joint_scale
        A factor on the strength of the joint components. With 0 the sources share nothing.
    seed
        The seed of the true scores and loadings.
    noise_seed
        The seed of the noise and of which samples are missing. Change it to repeat a study with the same
        truth.
    dispersion
        The `dispersion` of the Gaussian sources. The true variance is 1, which the paper's estimator takes as
        known.
    out
        A Zarr store to write the study to, piece by piece, so that it need not fit in memory. Each source
        goes to `out/<name>`, and the truth to `out/truth`. A sample that lacks a source has no row there,
        whereas in memory its row is NaN.
    overwrite
        Replace the store at `out` if it exists.
    client
        The Dask client that does the work. By default it is the current one, or else local threads.

    Returns
    -------
    Simulation
        Its `sources` are ready for `fit`.

    Examples
    --------
    >>> list(gd.simulate(4, samples=100, features=30).sources)
    ['gaussian', 'poisson', 'binomial']
    """
    if isinstance(scenario, bool) or scenario not in list(SCENARIOS):
        raise InputError(f"scenario must be one of {', '.join(map(str, SCENARIOS))}, not {scenario!r}.")
    source_count = len(SCENARIOS[scenario].sources)
    samples = _whole("samples", samples, _FEWEST_SAMPLES)
    widths = _widths(features, source_count)
    hidden_count = _hidden_count(missing, samples, source_count)
    if not isinstance(joint_scale, Real) or not 0 <= joint_scale < np.inf:
        raise InputError(f"joint_scale must be a finite number of at least 0, not {joint_scale!r}.")
    seeds = (_whole("seed", seed, 0), _whole("noise_seed", seed if noise_seed is None else noise_seed, 0))

    rng = np.random.default_rng([seeds[0], 0, _PARAMETER_STREAM])
    joint_scores, truth = draw_parameters(SCENARIOS[scenario], samples, widths, joint_scale, rng)
    shuffled = np.random.default_rng([*seeds, _MISSING_STREAM]).permutation(samples)
    for k, parameters in enumerate(truth.values()):
        observed = np.ones(samples, dtype=bool)
        observed[shuffled[k * hidden_count : (k + 1) * hidden_count]] = False
        parameters["observed"] = ("sample", observed)

    simulation = Simulation(joint_scores, truth, seeds)
    if out is not None:
        values = {name: simulation._draw(name, observed_only=True) for name in truth}
        settings = {"scenario": int(scenario), "seed": seeds[0], "noise_seed": seeds[1]}
        write_simulation(
            out, values, joint_scores, truth, settings=settings, overwrite=overwrite, client=client
        )
    for name, parameters in truth.items():
        data = _in_memory(simulation, name) if out is None else f"{absolute(out)}/{name}"
        simulation.sources[name] = _source(data, parameters.attrs["family"], dispersion)
    return simulation


def _in_memory(simulation: Simulation, name: str) -> xr.DataArray:
    table = simulation.complete(name).compute(scheduler="threads")
    table.values[~simulation.truth[name]["observed"].values] = np.nan
    return table


def _source(data: xr.DataArray | str, family: str, dispersion: str | float | None) -> Source:
    if family == "binomial":
        return Source(data, family, trials=TRIALS)
    if family == "gaussian" and dispersion is not None:
        return Source(data, family, dispersion=dispersion)
    return Source(data, family)


def _whole(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _widths(features: int | Sequence[int], source_count: int) -> list[int]:
    widths = np.ravel(features).tolist()
    if len(widths) == 1:
        widths *= source_count
    if len(widths) != source_count:
        raise InputError(f"features has {len(widths)} numbers, and this scenario has {source_count} sources.")
    return [_whole("features", width, _FEWEST_FEATURES) for width in widths]


def _hidden_count(missing: float, samples: int, source_count: int) -> int:
    if isinstance(missing, Real) and 0 <= missing < 1 and round(missing * samples) * source_count < samples:
        return int(round(missing * samples))
    raise InputError(
        f"missing must be a share from 0 to below 1/{source_count}, so that no sample lacks two sources "
        f"and some have them all, not {missing!r}."
    )
