"""Varimax rotation of a model's components, which changes no fitted value."""

import numpy as np
from scipy.linalg import block_diag

from gipca_dask._model import layout
from gipca_dask._model.cautions.out_of_range import measure_reach, reach_of
from gipca_dask._model.layout import Nodes
from gipca_dask._model.selection import is_selected
from gipca_dask._model.weights import source_weights
from gipca_dask._solver.factors import times
from gipca_dask._solver.likelihood.identify import leading_signs
from gipca_dask._sources.study import digest

_MOST_STEPS = 500
_SETTLED = 1e-8
_PRODUCTS = ("products", "extreme_products")  # with the scores, so they turn as those do


def varimax(weights: np.ndarray) -> np.ndarray:
    """The orthogonal R that maximises the variances of the columns of (weights @ R)² (Kaiser, 1958).

    The rows of `weights` (feature, component) are not normalised, which would magnify features of pure noise.
    """
    rotation, value = np.eye(weights.shape[1]), 0.0
    for _ in range(_MOST_STEPS):
        turned = weights @ rotation
        squares = turned * turned
        left, singular, right = np.linalg.svd(weights.T @ (turned * (squares - squares.mean(axis=0))))
        if singular.sum() <= value * (1 + _SETTLED):
            break
        rotation, value = left @ right, singular.sum()
    return rotation


def rotated(nodes: Nodes) -> Nodes:
    """Scores S become S T, and loadings L become L T⁻ᵀ, with T = D⁻¹ R N.

    D holds the scores' deviations, so that the rotation R keeps them uncorrelated, and the diagonal N gives
    the loadings unit length again.
    """
    sources, kept = layout.source_nodes(nodes), layout.source_nodes(nodes, "uncertainty")
    names, rank = list(sources), layout.read_ranks(nodes).joint
    weights = {name: source_weights(nodes, name) for name in names}
    sharing = np.array([sources[name]["sharing"].values for name in names])
    if "firm" in nodes["/"]:  # a marginal component does not mix with a firm one
        sharing = np.vstack([sharing, nodes["/"]["firm"].values])

    def turn(owners: list[str], part: slice, takes_part: np.ndarray) -> np.ndarray:
        loadings = np.vstack([_in_metric(nodes, name)[:, part] for name in owners])
        selected = np.append(is_selected(nodes), is_selected(nodes, owners[0]))  # the others do not mix
        deviations = (kept[owners[0]]["deviations"].values * selected)[part]
        return _turn([weights[name][:, part] for name in owners], loadings, deviations, takes_part)

    joint = turn(names, slice(rank), sharing)
    own = {
        name: turn([name], slice(rank, None), np.ones((1, weights[name].shape[1] - rank), bool))
        for name in names
    }
    result = dict(nodes)
    result["/"] = nodes["/"].assign(joint_scores=_times(nodes, "/", "joint_scores", joint))
    if "scores" in nodes["/maps"]:
        result["/maps"] = nodes["/maps"].assign(
            scores=_times(nodes, "/maps", "scores", block_diag(joint, *own.values()))
        )
    for name, node in layout.node_names(names).items():
        result |= _turned_source(nodes, node, joint, own[name])
    provenance, lengths = nodes["/"].attrs["provenance"], measure_reach(result)
    result["/"] = result["/"].assign_attrs(
        rotated=True,
        provenance={**provenance, "fingerprint": digest(np.array([provenance["fingerprint"], "rotated"]))},
        reach={name: reach | lengths[name] for name, reach in reach_of(nodes).items()},
    )
    return result


def _turn(
    weights: list[np.ndarray], loadings: np.ndarray, deviations: np.ndarray, sharing: np.ndarray
) -> np.ndarray:
    """T for components that may mix where they have the same column of `sharing` (source, component)."""
    turn = np.eye(len(deviations))
    real = deviations > 1e-9 * deviations.max(initial=0)
    for pattern in {tuple(column) for column in sharing.T[real]}:
        group = np.flatnonzero(real & np.equal(sharing.T, pattern).all(axis=1))
        if len(group) < 2:
            continue
        stacked = np.vstack([part[:, group] for part, used in zip(weights, pattern, strict=False) if used])
        rotation = varimax(stacked)
        rotation *= leading_signs(stacked @ rotation)
        lengths = np.linalg.norm(loadings[:, group] * deviations[group] @ rotation, axis=0) + 1e-150
        order = np.argsort(-lengths, kind="stable")
        turn[np.ix_(group, group)] = (rotation * lengths / deviations[group, None])[:, order]
    return turn


def _in_metric(nodes: Nodes, name: str) -> np.ndarray:
    """The loadings in the units in which they have length 1."""
    source = layout.source_nodes(nodes)[name]
    noise = layout.read_dispersion(source)[:, None] if source.attrs["family"] == "gaussian" else 1.0
    return layout.read_loadings(source) / np.sqrt(noise)


def _times(nodes: Nodes, path: str, name: str, matrix: np.ndarray) -> tuple[tuple, np.ndarray]:
    variable = nodes[path][name]
    return variable.dims, times(variable.values, matrix)


def _turned_source(nodes: Nodes, node: str, joint: np.ndarray, own: np.ndarray) -> Nodes:
    source, imputation, kept = (f"/{group}/{node}" for group in ("sources", "imputation", "uncertainty"))
    both = block_diag(joint, own)
    deviations = np.linalg.norm(nodes[kept]["deviations"].values[:, None] * both, axis=0)
    changes = {"individual_scores": _times(nodes, source, "individual_scores", own)}
    for kind, turn, spread in zip(
        ("joint", "individual"), (joint, own), np.split(deviations, [len(joint)]), strict=True
    ):
        dims, loadings = changes[f"{kind}_loadings"] = _times(
            nodes, source, f"{kind}_loadings", np.linalg.inv(turn).T
        )
        # Components that were mixed share their deviance out anew, by their sums of squares.
        energies, mixed = spread**2 * (nodes[kept]["information"].values @ loadings**2), turn != 0
        mixed = (mixed.T @ mixed).astype(float)
        shares = mixed @ nodes[source][f"{kind}_explained"].values * energies / (mixed @ energies + 1e-300)
        changes[f"{kind}_explained"] = (dims[1:], shares)
    turned = {}
    if (batches := nodes.get(f"/batches/{node}")) is not None:
        covariances = batches["covariances"].copy(data=both.T @ batches["covariances"].values @ both)
        turned[f"/batches/{node}"] = batches.assign(covariances=covariances)
    return turned | {
        source: nodes[source].assign(changes),
        imputation: nodes[imputation].assign(to_scores=_times(nodes, imputation, "to_scores", both)),
        kept: nodes[kept]
        .assign(to_joint=_times(nodes, kept, "to_joint", joint), deviations=("factor", deviations))
        .assign({name: _times(nodes, kept, name, both) for name in _PRODUCTS if name in nodes[kept]}),
    }
