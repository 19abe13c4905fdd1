"""Standard errors of the joint scores."""

import numpy as np
import xarray as xr

from gipca_dask._kernels.families import FAMILIES
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.donors import common_donors, patterns_of
from gipca_dask._model.stored_imputation import read_donors, read_own_model

_CURVATURES = 32  # donors, whose Hessians cost features × axes² each


def joint_score_errors(nodes: Nodes) -> np.ndarray:
    """(sample, component), the same for all samples that have the same sources.

    The joint scores are Σ Y_k M_k over the sources' own scores Y_k. Donors show the gaps
    G_k = (Y_k − Ŷ_k) M_k to the predictions Ŷ_k that left them out. The variance has three parts:

    - the noise in each Y_k, which is M_kᵀ E_k M_k for its covariance E_k;
    - the error in each M_k, which was learned from the other sources. As in a ridge regression, it is
      the mean of G_k², times the individual components that could leak in, over the samples;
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

    for k, part in enumerate(maps):
        everywhere += np.einsum("ij,ij->j", part, _covariance(sources[k], imputations[k], kept[k]) @ part)
        if len(maps) > 1:
            spare = _leaking_axes(sources[k], donors[k].scores)
            everywhere += gaps(np.arange(len(maps)) != k, [k])[0] * spare / kept[k].attrs["samples"]
    patterns, which = patterns_of(layout.presence(nodes))
    variances = np.tile(everywhere, (len(patterns), 1))
    for variance, pattern in zip(variances, patterns, strict=True):
        absent = np.flatnonzero(~pattern).tolist()
        while absent:
            lost, absent = gaps(pattern, absent)
            variance += lost
    return np.sqrt(variances).astype(nodes["/"]["joint_scores"].dtype)[which]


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
    family, errors = FAMILIES[source.attrs["family"]], imputation["errors"].values
    if family.has_dispersion or not errors.size:  # the information then changes little with θ, or not at all
        return errors
    own, donors, null = read_own_model(imputation), read_donors(kept), imputation["null"].values
    loadings, typical = own.coefficients[:, null.shape[1] :], kept["information"].values / own.copies
    at_null, covariances = family.information(null[:, 0], own.dispersion) + 1e-300, []
    for design in np.hstack([donors.fixed, donors.scores])[:_CURVATURES]:
        weights = typical * family.information(own.coefficients @ design, own.dispersion) / at_null
        covariances.append(np.linalg.pinv((loadings.T * weights) @ loadings + own.precision, hermitian=True))
    return np.mean(covariances, axis=0)
