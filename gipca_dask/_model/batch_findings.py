"""What a model says of its batches."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.naming import component_names
from gipca_dask._model.stored_batches import batch_nodes, fitted_levels


def sample_batches(nodes: Nodes) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(node["batch_number"].values, node["batch"].values)
        for name, node in layout.source_nodes(nodes).items()
        if "batch_number" in node
    }
    return pd.DataFrame(columns, nodes["/"].indexes["sample"])


def explained_by_batch(nodes: Nodes, components: pd.Index) -> xr.DataArray:
    """Each batch's total, split by the components' variances in it and their loadings on its features."""
    sources, batched = layout.source_nodes(nodes), batch_nodes(nodes)
    levels = pd.Index(
        sorted({level for name in batched for level in fitted_levels(nodes, name)}), dtype=object
    )
    shares = np.full((len(levels), len(sources), len(components)), np.nan)
    for name, node in batched.items():
        source = sources[name]
        loads = (node["measured"].values * node["information"].values) @ layout.read_loadings(source) ** 2
        energies = np.einsum("bcc,bc->bc", node["covariances"].values, loads)
        split = node["explained"].values[:, None] * energies / (energies.sum(axis=1, keepdims=True) + 1e-300)
        names = component_names(nodes["/"]["component"].values, None)
        names += component_names(source["individual_component"].values, name)
        table = pd.DataFrame(split, columns=names).reindex(columns=components, fill_value=0.0)
        shares[levels.get_indexer(fitted_levels(nodes, name)), list(sources).index(name)] = table.to_numpy()
    coords = {"batch": levels, "source": np.array(list(sources), dtype=object), "component": components}
    return xr.DataArray(shares, coords, ("batch", "source", "component"), name="explained")


def about_batches(nodes: Nodes) -> list[str]:
    messages = []
    for name, node in batch_nodes(nodes).items():
        measured = node["measured"].values.astype(np.float32)
        count, groups = connected_components(measured @ measured.T > 0, directed=False)
        if count > 1:
            apart = np.array(fitted_levels(nodes, name))[groups != np.bincount(groups).argmax()]
            messages.append(
                f"Source {name!r} has batches with no feature in common with the others: {examples(apart)}. "
                "Their scores cannot be compared. Check the features' names, or give them as another source."
            )
    return messages


def batch_summary(nodes: Nodes) -> dict[str, dict[str, Any]]:
    """By source, of the fit: how many batches, what their effects explained, and their mixing."""
    return {name: {"batches": node.sizes["batch"], **node.attrs} for name, node in batch_nodes(nodes).items()}
