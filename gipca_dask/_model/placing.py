"""New samples' scores, embedding and imputation, from a model's stored parameters."""

from collections.abc import Iterable
from dataclasses import fields, replace
from functools import partial

import numpy as np

from gipca_dask._model import layout
from gipca_dask._model.categories import with_levels
from gipca_dask._model.layout import Nodes
from gipca_dask._model.neighbourhood import places_of, read_neighbours
from gipca_dask._model.new_batches import with_new_effects
from gipca_dask._model.stored_batches import batch_nodes, read_correction
from gipca_dask._model.stored_imputation import read_calibration, read_own_model, read_supports
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.depths import measure_depth, measure_noise
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation import version_1
from gipca_dask._solver.imputation.completion import Completed
from gipca_dask._solver.imputation.new_samples import own_scores
from gipca_dask._solver.likelihood.steps import solve_samples
from gipca_dask._solver.splitting.finish import project
from gipca_dask._sources.study import Study


def place(nodes: Nodes, study: Study, data: TiledData, columns: list[np.ndarray]) -> Nodes:
    """`columns` are, for each source, the places in the model of the features that `data` has."""
    if layout.format_version(nodes) == 1:
        return _place_in_version_1(nodes, study, data, columns)
    imputations, fixed = list(layout.source_nodes(nodes, "imputation").values()), study.covariates.fixed
    models = [
        read_own_model(node.isel(feature=used)) for node, used in zip(imputations, columns, strict=True)
    ]
    corrections = {
        (k := study.names.index(name)): read_correction(node).of_features(columns[k])
        for name, node in batch_nodes(nodes).items()
    }
    observed, supports = (
        own_scores(data, fixed, study.keys(0), models, corrections),
        read_supports(imputations),
    )
    completed = Completed.of(observed, layout.read_predictors(nodes), supports, fixed)
    if "/neighbours" in nodes:
        completed = _with_neighbours(nodes, study, completed)
    if "scores" in nodes["/maps"]:
        scores = project(completed, fixed, nodes["/maps"]["scores"].values, np.dtype(float))
    else:  # the paper's estimator, which has no prior
        rank = layout.read_ranks(nodes).total
        start, flat = np.zeros((data.samples, rank)), np.zeros((rank, rank))
        scores = _most_likely(nodes, data, fixed, columns, flat, start).scores
    nodes = layout.with_own_scores(layout.with_scores(nodes, study, data, scores), completed)
    if corrections:
        nodes, data = with_new_effects(nodes, study, data, _factors(nodes, columns, scores), columns)
    return with_levels(_with_depths(nodes, data, fixed, columns, scores), study, observed)


def _with_depths(
    nodes: Nodes, data: TiledData, fixed: np.ndarray, columns: list[np.ndarray], scores: np.ndarray
) -> Nodes:
    factors = _factors(nodes, columns, scores)
    for k, (name, kept) in enumerate(layout.source_nodes(nodes, "uncertainty").items()):
        if "worth" in kept:
            depth, noise = measure_depth(data, fixed, factors, k, kept["worth"].values[columns[k]])
            if data.sources[k].family.quadratic:
                noise = measure_noise(data, fixed, factors, k, float(kept["kept_share"]))
            path = layout.node_path(nodes, "sources", name)
            nodes = nodes | {path: nodes[path].assign(layout.depth_variables(data, k, depth, noise))}
    return nodes


def _factors(nodes: Nodes, columns: list[np.ndarray], scores: np.ndarray) -> Factors:
    fitted = layout.source_nodes(nodes).values()
    coefficients, dispersions = (
        _of_features(map(read, fitted), columns)
        for read in (layout.read_coefficients, layout.read_dispersion)
    )
    return Factors(layout.read_ranks(nodes), scores, coefficients, dispersions)


def _with_neighbours(nodes: Nodes, study: Study, completed: Completed) -> Completed:
    places = places_of(study, nodes["/neighbours"], nodes["/"].attrs["provenance"]["options"]["seed"])
    observed, models = completed.observed, []
    for k, node in enumerate(layout.source_nodes(nodes, "neighbours").values()):
        new = places[observed.samples_of(k)], observed.scores[k], completed.from_others(k)
        models.append(read_neighbours(node).with_more(*new))
    return completed.with_neighbours(models, places)


def _most_likely(
    nodes: Nodes,
    data: TiledData,
    fixed: np.ndarray,
    columns: list[np.ndarray],
    precision: np.ndarray,
    centre: np.ndarray,
) -> Factors:
    """The model with the scores that maximise the joint likelihood under a Gaussian prior."""
    factors = _factors(nodes, columns, centre)
    return replace(factors, scores=solve_samples(data, fixed, factors, precision, centre, gain=1e-8))


def _of_features(arrays: Iterable[np.ndarray], columns: list[np.ndarray]) -> list[np.ndarray]:
    return [values[used] for values, used in zip(arrays, columns, strict=True)]


def _place_in_version_1(nodes: Nodes, study: Study, data: TiledData, columns: list[np.ndarray]) -> Nodes:
    fixed, prior = study.covariates.fixed, nodes["/prior"]
    factors = _most_likely(
        nodes, data, fixed, columns, prior["precision"].values, fixed @ prior["centre"].values
    )
    imputations = layout.source_nodes(nodes, "imputation").values()
    used = [node.isel(feature=places) for node, places in zip(imputations, columns, strict=True)]
    null = Factors(
        Ranks(0, (0,) * len(used)),
        fixed[:, :0],
        [node["null"].values for node in used],
        [node["null_dispersion"].values for node in used],
    )
    names = [field.name for field in fields(version_1.Encoder)]
    encoders = [version_1.Encoder(*(node[name].values for name in names)) for node in used]
    predictors = version_1.Predictors(data, fixed, factors, null, encoders)
    nodes = layout.with_scores(nodes, study, data, factors.scores)
    present = layout.presence(nodes)
    for k, (name, node) in enumerate(zip(layout.node_names(study.names).values(), imputations, strict=True)):
        choose = partial(version_1.choose, node["sources"].values, node["explained"].values)
        absent = np.flatnonzero(~present[:, k])
        chosen = choose(present[absent])
        predicted = predictors.predict(node["weights"].values, chosen, absent)
        nodes[f"/imputation/{name}"] = node.assign(
            layout.absent_variables(
                read_calibration(node), present, k, choose, predicted, chosen, np.ones(len(absent))
            )
        )
    return nodes
