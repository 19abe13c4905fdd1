"""A model of some of a fit's components.

Its tree stays whole, since the embedding, the imputation and new samples need all of it. The root's attribute
`selected` names the components that it shows.
"""

import numpy as np
import xarray as xr

from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.naming import component_names
from gipca_dask._sources.study import digest


def with_selection(nodes: Nodes, names: list[str]) -> Nodes:
    provenance = nodes["/"].attrs["provenance"]
    fingerprint = digest(np.array([provenance["fingerprint"], "selected", *names]))
    root = nodes["/"].assign_attrs(selected=names, provenance=provenance | {"fingerprint": fingerprint})
    return nodes | {"/": root}


def without_selection(nodes: Nodes) -> Nodes:
    root = nodes["/"].copy()
    root.attrs.pop("selected", None)
    return nodes | {"/": root}


def is_selected(nodes: Nodes, owner: str | None = None) -> np.ndarray:
    """For each joint component of the fit, or each individual one of `owner`."""
    numbers = nodes["/"]["component"] if owner is None else _source(nodes, owner)["individual_component"]
    names = component_names(numbers.values, owner)
    return np.isin(names, nodes["/"].attrs.get("selected", names))


def shown(nodes: Nodes, node: xr.Dataset, owner: str | None = None) -> xr.Dataset:
    """The selected part of the root, or of the node of the source `owner`."""
    if "selected" not in nodes["/"].attrs:
        return node
    own = {} if owner is None else {"individual_component": is_selected(nodes, owner)}
    return node.isel({"component": is_selected(nodes)} | own)


def with_other_scores_zero(nodes: Nodes, name: str) -> Nodes:
    """A tree whose fitted values of a source are those of the selected components."""
    if "selected" not in nodes["/"].attrs:
        return nodes
    root, source = nodes["/"], _source(nodes, name)
    path = layout.node_path(nodes, "sources", name)
    return nodes | {
        "/": root.assign(joint_scores=root["joint_scores"] * is_selected(nodes)),
        path: source.assign(individual_scores=source["individual_scores"] * is_selected(nodes, name)),
    }


def _source(nodes: Nodes, name: str) -> xr.Dataset:
    return layout.source_nodes(nodes)[name]
