"""What a source shows of itself, from its own data alone: the inputs of calibrated imputation."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.estimation import priors
from gipca_dask._solver.estimation.identify import triangle
from gipca_dask._solver.estimation.spectrum import Spectrum
from gipca_dask._solver.estimation.steps import solve_samples
from gipca_dask._solver.factors import Factors
from gipca_dask._solver.problem import Problem

AXES = 64
_LANDMARKS = 128


class Inputs(NamedTuple):
    principal: np.ndarray
    own: np.ndarray  # scores under the source's likelihood, on the axes so strong that it fixes them alone
    curved: np.ndarray  # closeness to landmark samples, through which a regression can bend


@dataclass(frozen=True)
class Encoder:
    """Turns a source's data into its `Inputs`."""

    basis: np.ndarray
    shift: np.ndarray
    own_precision: np.ndarray
    own_axes: np.ndarray
    landmarks: np.ndarray  # principal scores
    bandwidth: np.ndarray
    whitening: np.ndarray

    def curved(self, principal: np.ndarray) -> np.ndarray:
        """Nyström features of a Laplace kernel, centred on the landmarks."""
        return _closeness(principal, self.landmarks, self.bandwidth) @ self.whitening[1:] - self.whitening[0]


class Predictors:
    """Every source's inputs. They are centred, and 0 for a sample that lacks the source."""

    def __init__(
        self, data: TiledData, encoders: list[Encoder], scores: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        """`scores` are each source's principal and own scores."""
        self._encoders, self._scores = encoders, scores
        self._rows = np.full((data.samples, len(scores)), -1, np.int32)
        for k, view in enumerate(data.sources):
            self._rows[view.samples, k] = np.arange(len(view.samples))
        self.present = self._rows >= 0

    def of(self, samples: np.ndarray) -> list[Inputs]:
        inputs = []
        for rows, encoder, (principal, own) in zip(
            self._rows[samples].T, self._encoders, self._scores, strict=True
        ):
            stored = rows[rows >= 0]
            parts = (principal[stored], own[stored], encoder.curved(principal[stored]))
            inputs.append(Inputs(*(np.zeros((len(samples), part.shape[1])) for part in parts)))
            for whole, part in zip(inputs[-1], parts, strict=True):
                whole[rows >= 0] = part
        return inputs


def _closeness(principal: np.ndarray, landmarks: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(principal, landmarks) / bandwidth)


def _kernel(landmarks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bandwidth; and the features' centre, above the matrix that makes them."""
    if not len(landmarks):
        return np.array(1.0), np.zeros((1, 0))
    bandwidth = np.array(np.median(cdist(landmarks, landmarks)) or 1.0)
    closeness = _closeness(landmarks, landmarks, bandwidth)
    values, axes = np.linalg.eigh(closeness)
    whitening = (axes / np.sqrt(np.maximum(values, 0) + 1e-4)) @ axes.T
    return bandwidth, np.vstack([closeness.mean(axis=0) @ whitening, whitening])


def own_scores(data: TiledData, fixed: np.ndarray, factors: Factors, k: int, encoder: Encoder) -> np.ndarray:
    view, components = data.sources[k], factors.ranks.components(k)
    if not encoder.own_axes.shape[1] or not len(view.rows):
        return np.zeros((len(view.rows), encoder.own_axes.shape[1]))
    alone = [v if v is view else replace(v, rows=v.rows[:0], samples=v.samples[:0]) for v in data.sources]
    precision = np.zeros((factors.ranks.total,) * 2)
    precision[np.ix_(components, components)] = encoder.own_precision
    centre = np.where(np.isin(np.arange(data.samples), view.samples)[:, None], 0, factors.scores)
    scores = solve_samples(
        data.with_sources(alone), fixed, factors, precision, centre, gain=1.0, typical=True
    )
    return scores[np.ix_(view.samples, components)] @ encoder.own_axes


def encode(problem: Problem, factors: Factors, spectra: list[Spectrum]) -> tuple[list[Encoder], Predictors]:
    precisions = priors.learn(replace(problem, shrinkage=True), factors).on_source_scores
    encoders, scores, lone = [], [], len(spectra) == 1  # a lone source predicts nothing
    for k, spectrum in enumerate(spectra):
        axes = precisions[k][:, :0] if lone else _strong_axes(problem, factors, k, spectrum)
        principal = spectrum.scores[:, :AXES]
        landmarks = principal[
            np.argsort(problem.keys[problem.data.sources[k].samples])[: 0 if lone else _LANDMARKS]
        ]
        basis, shift = spectrum.basis[:, :AXES], spectrum.shift[:, :AXES]
        encoders.append(Encoder(basis, shift, precisions[k], axes, landmarks, *_kernel(landmarks)))
        scores.append((principal, own_scores(problem.data, problem.fixed, factors, k, encoders[k])))
    return encoders, Predictors(problem.data, encoders, scores)


def _strong_axes(problem: Problem, factors: Factors, k: int, spectrum: Spectrum) -> np.ndarray:
    """The fit's principal axes that stand well clear of the noise, and of whatever the fit leaves out."""
    profile, scores = problem.profiles[k], problem.design(factors, k)[:, factors.fixed :]
    rank = scores.shape[1]
    if profile.family.quadratic or not rank:
        return np.zeros((rank, 0))
    root = triangle(factors.loadings(k) * np.sqrt(profile.null_information)[:, None]).T
    _, singular, right = np.linalg.svd(triangle(scores) @ root, full_matrices=False)
    energies = np.pad(spectrum.energies, (0, rank + 1))
    clear = (singular**2 > 10 * (len(scores) + len(profile.counts))).sum()
    return root @ right[: min(clear, (energies[:rank] > 3 * energies[rank]).sum())].T
