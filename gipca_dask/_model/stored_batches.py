"""A source's batches in a model's tree.

The source's node has the `batch_effects` of the batches that have its data, and each sample's `batch_number`
among them, or −1. The fitted batches come first. What only they have is in a node of the group `batches`.
"""

from typing import Any

import numpy as np
import xarray as xr

from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes, node_path
from gipca_dask._model.stored_imputation import read_calibration
from gipca_dask._solver.batches.account import BatchAccount
from gipca_dask._solver.batches.alignment import Alignment
from gipca_dask._solver.batches.correction import Correction
from gipca_dask._solver.batches.local_shifts import LocalShifts
from gipca_dask._solver.problem import BatchPrior
from gipca_dask._sources.samples.sample_columns import SampleGroups
from gipca_dask._sources.study import Study

_DIMS = {
    Correction: {
        "means": ("feature", "fixed"),
        "effects": ("batch", "feature"),
        "information": ("feature",),
        "centre": ("fixed", "axis"),
        "reference": ("reference_sample", "axis"),
    },
    BatchPrior: {"precision": ("feature",), "measured": ("batch", "feature")},
    Alignment: {"units": ("axis",), "shifts": ("batch", "axis")},
    LocalShifts: {"centres": ("cluster", "axis"), "shifts": ("batch", "cluster", "axis")}
    | dict.fromkeys(("sharpness", "partitions", "rounds"), ("cluster",)),
}
_PREFIXES = {Correction: "", BatchPrior: "", Alignment: "", LocalShifts: "local_"}


def with_batches(nodes: Nodes, study: Study, accounts: dict[int, BatchAccount]) -> Nodes:
    """Add a fit's batches."""
    nodes = dict(nodes)
    for k, account in accounts.items():
        name, correction = study.names[k], account.correction
        variables: dict[str, Any] = {
            "explained": ("batch", account.explained),
            "covariances": (("batch", "factor", "other_factor"), account.covariances),
            "variances": ("feature", _variances(nodes, study.names, accounts, k)),
            "sensitivity": ("feature", account.sensitivity),
        }
        for holder in (correction, correction.prior, correction.alignment, correction.alignment.local):
            prefix, dims = _PREFIXES[type(holder)], _DIMS[type(holder)]
            variables |= {prefix + key: (names, getattr(holder, key)) for key, names in dims.items()}
        attrs = {"explained": float(account.share), "mixing": min(account.mixing, 1.0)}
        measured = correction.prior.measured
        nodes[node_path(nodes, "batches", name)] = xr.Dataset(variables, attrs=attrs).isel(
            batch=measured.any(axis=1)
        )
        imputation = node_path(nodes, "imputation", name)
        nodes[imputation] = nodes[imputation].assign(null=(("feature", "fixed"), account.null))
        nodes = with_effects(nodes, name, study.batches[name], account.effects, measured)
    return nodes


def _variances(nodes: Nodes, names: list[str], accounts: dict[int, BatchAccount], k: int) -> np.ndarray:
    """A source with one batch borrows the others' batch variance, in a Gaussian's own units of variance."""

    def units(j: int) -> np.ndarray | float:
        is_gaussian = nodes[node_path(nodes, "sources", names[j])].attrs["family"] == "gaussian"
        return (
            nodes[node_path(nodes, "imputation", names[j])]["null_dispersion"].values if is_gaussian else 1.0
        )

    known = [j for j, account in accounts.items() if np.isfinite(account.variances).all()]
    if k in known:
        return accounts[k].variances
    typical = [np.median(accounts[j].variances / units(j)) for j in known]
    return np.full(len(accounts[k].variances), np.mean(typical) if known else 0.0) * units(k)


def with_effects(
    nodes: Nodes, name: str, batches: SampleGroups, effects: np.ndarray, measured: np.ndarray
) -> Nodes:
    """`effects` and `measured` are (level of `batches`, feature). Levels with no data are left out."""
    kept, where = measured.any(axis=1), node_path(nodes, "sources", name)
    numbers = np.full(len(batches.levels) + 1, -1, np.int32)
    numbers[np.flatnonzero(kept)] = np.arange(kept.sum())
    source = (
        nodes[where]
        .drop_dims("batch", errors="ignore")
        .assign(
            batch_effects=(("batch", "feature"), effects[kept]),
            batch_measured=(("batch", "feature"), measured[kept]),
            batch_number=("sample", numbers[batches.codes]),
        )
        .assign_coords(batch=np.array([batches.levels[at] for at in np.flatnonzero(kept)], str))
    )
    return _with_less_trust(nodes | {where: source}, name)


def _with_less_trust(nodes: Nodes, name: str) -> Nodes:
    """`trust` is the mean over the samples that lack the source and have another."""
    where = node_path(nodes, "imputation", name)
    imputation, absent = nodes[where], ~nodes[node_path(nodes, "sources", name)]["observed"].values
    expected = read_calibration(imputation).expected(
        imputation["absent_rule"].values, layout.read_reliability(imputation)
    )
    kept = (expected @ known_shares(nodes, name)[absent]) / expected.sum() if expected.any() else 1.0
    return nodes | {where: imputation.assign(trust=imputation["trust"] * kept)}


def known_shares(nodes: Nodes, name: str) -> np.ndarray:
    """For each sample, the share of its deviance that is not that of batch effects which are unknown."""
    batches, _, variances = effects_table(nodes, name)
    if (node := batch_nodes(nodes).get(name)) is None:
        return np.ones(len(batches))
    return 1 / (1 + variances @ node["sensitivity"].values)[batches]


def labelled(nodes: Nodes) -> Nodes:
    """With the batches' names as objects, which a store can hold and a checkpoint cannot."""
    return {
        where: node.assign_coords(batch=node["batch"].values.astype(object))
        if "batch" in node.coords
        else node
        for where, node in nodes.items()
    }


def batch_nodes(nodes: Nodes) -> dict[str, xr.Dataset]:
    """By name, for the sources that have batches."""
    paths = {name: node_path(nodes, "batches", name) for name in nodes["/"].attrs["sources"]}
    return {name: nodes[path] for name, path in paths.items() if path in nodes}


def fitted_levels(nodes: Nodes, name: str) -> list[str]:
    levels = layout.source_nodes(nodes)[name]["batch"].values
    return levels[: batch_nodes(nodes)[name].sizes["batch"]].tolist()


def read_correction(node: xr.Dataset) -> Correction:
    def arrays(kind: type) -> dict[str, Any]:
        return {key: node[_PREFIXES[kind] + key].values for key in _DIMS[kind]}

    alignment = Alignment(local=LocalShifts(**arrays(LocalShifts)), **arrays(Alignment))
    return Correction(prior=BatchPrior(**arrays(BatchPrior)), alignment=alignment, **arrays(Correction))


def effects_table(nodes: Nodes, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sample's row in two tables (batch, feature): the effects, and their variances where unknown.

    The last row, −1, is that of an unknown batch. It is the only one if the source has no batches.
    """
    source = nodes[node_path(nodes, "sources", name)]
    if "batch_effects" not in source:
        nothing = np.zeros((1, source.sizes["feature"]))
        return np.full(source.sizes["sample"], -1, np.int32), nothing, nothing
    effects, measured = (
        np.pad(source[key].values, [(0, 1), (0, 0)]) for key in ("batch_effects", "batch_measured")
    )
    return source["batch_number"].values, effects, ~measured * batch_nodes(nodes)[name]["variances"].values
