"""Standard errors of the joint scores."""

import numpy as np
import xarray as xr

from gipca_dask._kernels.families import FAMILIES
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.donors import common_donors
from gipca_dask._model.stored_imputation import read_covariance, read_donors, read_own_model
from gipca_dask._solver.own_scores import distinct_sets, rows_by_set

_CURVATURES = 32  # donors, whose Hessians cost features × axes² each
_DEPTH_RATIO = 2.0  # between the depths at which they are inverted


def joint_score_errors(nodes: Nodes) -> np.ndarray:
    """(sample, component). In format 2 they are the same for all samples that have the same sources.

    The joint scores are Σ Y_k M_k over the sources' own scores Y_k. Donors show the gaps
    G_k = (Y_k − Ŷ_k) M_k to the predictions Ŷ_k that left them out. The variance has three parts:

    - the noise in each Y_k, which is M_kᵀ E_k M_k for its covariance E_k;
    - the error in each M_k, which was learned from the other sources. As in a ridge regression, it is
      the mean of G_k², times the individual components that could leak in, over the samples. Three or
      more sources add to G_k², as far as their pairs have different samples in common;
    - the mean square of Σ G_k over the sources that the sample lacks.
    """
    groups = ("sources", "imputation", "uncertainty")
    sources, imputations, kept = (list(layout.source_nodes(nodes, group).values()) for group in groups)
    donors, predictors = [*map(read_donors, kept)], layout.read_predictors(nodes)
    maps, everywhere = [node["to_joint"].values for node in kept], np.zeros(nodes["/"].sizes["component"])

    def gaps(pattern: np.ndarray, absent: list[int]) -> tuple[np.ndarray, list[int]]:
        """The mean square, for as many of the sources as have donors in common; and the other sources."""
        found = common_donors(donors, predictors, pattern, absent[0], absent)
        total = sum((donors[k].scores[rows] - guess) @ maps[k] for k, (rows, guess) in found.items())
        return np.mean(np.square(total), axis=0), [k for k in absent if k not in found]

    noises = [_Noise(*three) for three in zip(sources, imputations, kept, strict=True) if "depth" in three[2]]
    present = layout.presence(nodes)
    for k, part in enumerate(maps):
        if noises:
            everywhere += noises[k].variances(part).sum(axis=0).mean(axis=0)
        else:
            everywhere += np.sum(part * (_covariance(sources[k], imputations[k], kept[k]) @ part), axis=0)
        if len(maps) > 1:
            spare = _leaking_axes(sources[k], donors[k].scores)
            misfit = gaps(np.arange(len(maps)) != k, [k])[0]
            if noises:
                misfit += np.var(donors[k].scores @ part, axis=0) * _unevenness(present, k)
            everywhere += misfit * spare / kept[k].attrs["samples"]
    patterns, which = distinct_sets(present)
    variances = np.tile(everywhere, (len(patterns), 1))
    for variance, pattern in zip(variances, patterns, strict=True):
        absent = np.flatnonzero(~pattern).tolist()
        while absent:
            lost, absent = gaps(pattern, absent)
            variance += lost
    variances = _by_depth(nodes, variances[which], noises, maps) if noises else variances[which]
    return np.sqrt(variances).astype(nodes["/"]["joint_scores"].dtype)


def _unevenness(present: np.ndarray, k: int) -> float:
    """The relative variance of how many other sources k's samples have, by which its sums weigh them."""
    partners = present[present[:, k]].sum(axis=1) - 1
    partners = partners[partners > 0]
    return float(partners.var() / partners.mean() ** 2) if len(partners) else 0.0


def _leaking_axes(source: xr.Dataset, scores: np.ndarray) -> float:
    """The individual rank, times the (λ / (λ + mean λ))² of a typical component that a ridge lets through."""
    variances, rank = scores.var(axis=0), source.sizes["individual_component"]
    if not rank or not variances.any():
        return 0.0
    strong = np.sort(variances)[::-1][: rank + int(source["sharing"].sum())]
    return rank * float(np.mean((strong / (strong + variances.mean())) ** 2))


def _covariance(source: xr.Dataset, imputation: xr.Dataset, kept: xr.Dataset) -> np.ndarray:
    """E (axis, axis): the mean over some donors of (Lᵀ W L + prior)⁻¹, with the information W at their fit.

    That of the null model would promise too much wherever proportions come near 0 or 1.
    """
    hessians = _hessians(source, imputation, kept)[0]
    return np.linalg.pinv(hessians + imputation["precision"].values, hermitian=True).mean(axis=0)


def _hessians(source: xr.Dataset, imputation: xr.Dataset, kept: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Lᵀ W L as (donor, axis, axis), and the depth that each has."""
    family, own = FAMILIES[source.attrs["family"]], read_own_model(imputation)
    if family.has_dispersion:  # the information then changes little with θ, or not at all
        return np.linalg.pinv(imputation["errors"].values[None], hermitian=True) - own.precision, np.ones(1)
    donors, null = read_donors(kept), imputation["null"].values
    loadings, typical = own.coefficients[:, null.shape[1] :], kept["information"].values / own.copies
    worth = kept["worth"].values[:, 0] * own.copies * own.dispersion if "worth" in kept else 0 * typical
    at_null, hessians, depths = family.information(null[:, 0], own.dispersion) + 1e-300, [], []
    for design in np.hstack([donors.fixed, donors.scores])[:_CURVATURES]:
        weights = typical * family.information(own.coefficients @ design, own.dispersion) / at_null
        hessians.append((loadings.T * weights) @ loadings)
        depths.append(weights @ worth)
    return np.array(hessians), np.array(depths)


class _Noise:
    """A source's E = C (ν d H + P) C with C = (d H + P)⁻¹, for a sample of depth d and noise ν.

    H is a donor's Hessian at depth 1, and P the prior's precision. E is interpolated between some depths.
    """

    def __init__(self, source: xr.Dataset, imputation: xr.Dataset, kept: xr.Dataset) -> None:
        self._source, self._kept = source, kept
        steps = _steps(np.append(source["depth"].values, kept["depth"].values))
        self._steps = np.arange(np.floor(np.nanmin(steps)), np.nanmax(steps) + 1)
        (hessians, depths), prior = _hessians(source, imputation, kept), imputation["precision"].values
        parts = []
        for step in self._steps:
            scaled = hessians * (_DEPTH_RATIO**step / (depths + 1e-12))[:, None, None]
            inverse = np.linalg.pinv(scaled + prior, hermitian=True)
            parts.append([np.mean(inverse @ middle @ inverse, axis=0) for middle in (scaled, prior)])
        self._parts = np.array(parts)  # step, the data's and the prior's, axis, axis

    def variances(self, mapping: np.ndarray, samples: np.ndarray | None = None) -> np.ndarray:
        """The two parts of diag(Mᵀ E M) as (2, sample, component), for some samples or for the donors."""
        node, rows = (self._kept, slice(None)) if samples is None else (self._source, samples)
        logs = np.log(np.maximum(np.sum(self._parts @ mapping * mapping, axis=2), 1e-300))
        steps = _steps(node["depth"].values[rows])
        data, prior = (
            np.exp([np.interp(steps, self._steps, column) for column in part.T]).reshape(-1, len(steps)).T
            for part in logs.swapaxes(0, 1)
        )
        if self._source.attrs["family"] == "gaussian":  # its own fit's variances are the geometric mean's
            data /= np.exp(np.log(self._kept["noise"].values).mean())
        return np.stack([data * node["noise"].values[rows, None], prior])


def _steps(depths: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(depths, 1e-6)) / np.log(_DEPTH_RATIO)


def _by_depth(nodes: Nodes, typical: np.ndarray, noises: list[_Noise], maps: list[np.ndarray]) -> np.ndarray:
    """The `typical` variances, with each sample's own noise in place of the donors'.

    Noise in a source reaches the scores through the predictions of the absent sources too.
    """
    model = read_covariance(nodes["/maps"], list(layout.source_nodes(nodes, "imputation").values()))
    for pattern, samples in rows_by_set(layout.presence(nodes)):
        seen, whole = pattern[model.owners], np.vstack(maps)
        whole[seen] += model.slopes(seen, ~seen) @ whole[~seen]
        used = [(noises[k], whole[model.owners == k]) for k in np.flatnonzero(pattern)]
        usual = sum(noise.variances(mapping).sum(axis=0).mean(axis=0) for noise, mapping in used)
        parts = np.array([noise.variances(mapping, samples) for noise, mapping in used])
        # The sources' noise is independent, but their priors all pull a joint score the same way.
        own = parts[:, 0].sum(axis=0) + np.sqrt(parts[:, 1]).sum(axis=0) ** 2 if used else 0
        typical[samples] = np.maximum(typical[samples] - usual, 0) + own
    return typical
