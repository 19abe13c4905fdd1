"""Loadings on one scale for all features, whatever their units, depth or family."""

import numpy as np
import xarray as xr

from gipca_dask._kernels.families import FAMILIES
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes


def source_weights(nodes: Nodes, name: str) -> np.ndarray:
    """w = a / √(1/i + Σ a²), as (feature, factor), where a is a loading times the deviation of its scores.

    1/i is the variance of an entry's noise on the link scale, so w is the correlation of the feature with
    the component. It then loses the share of that correlation which a single extreme sample gives.
    """
    source = layout.source_nodes(nodes)[name]
    share: np.ndarray | float = 1.0
    if layout.format_version(nodes) > 1:
        kept = layout.source_nodes(nodes, "uncertainty")[name]
        information, deviations = kept["information"].values, kept["deviations"].values
        if "products" in kept:
            whole, extreme = kept["products"].values, kept["extreme_products"].values
            share = np.clip(1 - extreme / np.where(whole == 0, np.inf, whole), 0, 1)
    else:
        information, deviations = _rough_information(source), layout.score_deviations(nodes["/"], source)
    signal = layout.read_loadings(source) * deviations * np.sqrt(information)[:, None]
    return share * signal / np.sqrt(1 + np.einsum("ij,ij->i", signal, signal))[:, None]


def _rough_information(source: xr.Dataset) -> np.ndarray:
    """At the mean, for a model of format 1, which did not keep it."""

    def typical(role: str, otherwise: float) -> float:
        if role in source and np.isfinite(source[role].values).any():
            return float(np.nanmean(source[role].values))
        return source.attrs[role] if isinstance(source.attrs.get(role), float) else otherwise

    theta = source["mean"].values + typical("offset", 0.0)
    each = FAMILIES[source.attrs["family"]].information(theta, layout.read_dispersion(source))
    return each * typical("trials", 1.0)
