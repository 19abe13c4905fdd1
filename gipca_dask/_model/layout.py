"""The tree of arrays that a model is, in memory and on disk. docs/model-store.md describes it."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._checkpoints.journal import Record
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._model import stored_imputation as stored
from gipca_dask._model.detection_limits import limit_variables
from gipca_dask._model.neighbourhood import design_node, neighbours_node
from gipca_dask._model.reading import reading_of
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.embedding import embed
from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.imputation.calibration import Calibration
from gipca_dask._solver.imputation.completion import Completed, Predictor
from gipca_dask._solver.likelihood import quality
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.space import Selection
from gipca_dask._sources.study import Study

Nodes = dict[str, xr.Dataset]
Variables = dict[str, Any]  # by name: the dimensions and the values
RANK_PREFIX = "individual_rank:"  # before a source's name, in the columns of `path_table`


def node_names(names: list[str]) -> dict[str, str]:
    """A source's own name where every file system can hold it, and else its number."""
    folded = [name.casefold() for name in names]
    plain = re.compile(r"(?!source_\d+$)[A-Za-z0-9][\w-]{0,63}", re.ASCII | re.IGNORECASE)
    reserved = ("sample", "component", "covariate")
    return {
        name: name
        if plain.fullmatch(name) and folded.count(folded[k]) == 1 and name not in reserved
        else f"source_{k}"
        for k, name in enumerate(names)
    }


def node_path(nodes: Nodes, group: str, name: str) -> str:
    """That of a source's node in a group, such as "sources" or "imputation"."""
    return f"/{group}/{node_names(nodes['/'].attrs['sources'])[name]}"


def build(study: Study, problem: Problem, found: Estimate, selection: Selection | None) -> Nodes:
    """Everything but the labels of the samples and features. It takes the scores over, with no copy.

    Each node is made in one step, since every `assign` goes through all of a node's variables again.
    """
    factors, history, completed = found.fitted.factors, found.fitted.history, found.relation.completed
    maps = {"embedding": (("any_axis", "dimension"), found.embedding_axes)}
    if found.fitted.mapping is not None:
        maps["scores"] = (("fixed_and_any_axis", "score"), found.fitted.mapping)
    root = _root_samples(study, factors.scores[:, : factors.ranks.joint])
    root |= _embedding(completed, found.embedding_axes, factors.scores.dtype)
    if found.firm is not None:
        root["firm"] = ("component", found.firm)
    nodes = {
        "/": xr.Dataset(
            root,
            {"component": _numbers(factors.ranks.joint)},
            {
                "sources": study.names,
                "log_likelihood": found.log_likelihood,
                "bic": quality.bic(problem, factors.ranks, found.log_likelihood),
                "converged": found.fitted.converged,
                "covariate_coding": study.covariates.coding,
            },
        ),
        "/history": xr.Dataset(
            {name: ("sweep", history[name].copy()) for name in ("log_likelihood", "objective", "settled")},
            {"sweep": _numbers(len(history))},
        ),
        "/maps": xr.Dataset(maps | stored.covariance_variables(found)),
    }
    if selection and selection.path:  # data with no room for a component leave nothing to test
        nodes["/rank_path"] = path_node(selection)
    if found.relation.neighbours:
        nodes["/neighbours"] = design_node(study)
    for k, node in enumerate(node_names(study.names).values()):
        source = nodes[f"/sources/{node}"] = _source_node(study, problem, found, k)
        nodes[f"/imputation/{node}"] = xr.Dataset(
            {
                "null": (("feature", "fixed"), problem.profiles[k].null),
                "null_dispersion": ("feature", problem.profiles[k].null_dispersion),
            }
            | stored.imputation_variables(found, k)
            | _predictions(completed, k, found.calibrations[k])
        )
        nodes[f"/uncertainty/{node}"] = _uncertainty_node(nodes["/"], source, found, k)
        if found.relation.neighbours:
            nodes[f"/neighbours/{node}"] = neighbours_node(found.relation.neighbours[k])
    return nodes


def _source_node(study: Study, problem: Problem, found: Estimate, k: int) -> xr.Dataset:
    source, factors, explained = study.sources[k], found.fitted.factors, found.explained[k]
    joint, loadings = factors.ranks.joint, factors.loadings(k)
    variables, attrs = _source_samples(study, problem.data, k, factors.scores[:, factors.ranks.own(k)])
    variables |= {
        "mean": ("feature", factors.coefficients[k][:, 0]),
        "joint_loadings": (("feature", "component"), loadings[:, :joint]),
        "individual_loadings": (("feature", "individual_component"), loadings[:, joint:]),
        "joint_explained": ("component", explained[:joint]),
        "individual_explained": ("individual_component", explained[joint:]),
        "sharing": ("component", found.sharing[k]),
    }
    if factors.fixed > 1:
        effects = factors.coefficients[k][:, 1 : factors.fixed]
        variables["covariate_effects"] = (("feature", "covariate"), effects)
    if source.family in ("gaussian", "negative_binomial"):
        variables["dispersion"] = ("feature", factors.dispersions[k])
    variables |= limit_variables(problem.profiles[k].family)
    variables |= depth_variables(problem.data, k, found.evidence[k].depths, found.evidence[k].noise)
    coords = {"individual_component": _numbers(factors.ranks.individual[k])}
    return xr.Dataset(variables, coords, {"name": source.name, "family": source.family} | attrs)


def _uncertainty_node(root: xr.Dataset, source: xr.Dataset, found: Estimate, k: int) -> xr.Dataset:
    """It keeps what is needed of the fitted samples, since new ones may take their place."""
    variables, places = stored.uncertainty_variables(found, k), found.evidence[k].donors.places
    for node, name in ((source, "depth"), (source, "noise"), (root, "subject")):
        if name in node:
            variables[name] = ("donor", node[name].values[places])
    variables["deviations"] = ("factor", score_deviations(root, source))
    attrs = {"samples": int(source["observed"].values.sum()), "donors_are_here": True}
    return xr.Dataset(variables, attrs=attrs)


def with_scores(nodes: Nodes, study: Study, data: TiledData, scores: np.ndarray) -> Nodes:
    """Add a set of samples to the parameters. The nodes take `scores` over, and do not copy them."""
    ranks = read_ranks(nodes)
    nodes = nodes | {"/": nodes["/"].assign(_root_samples(study, scores[:, : ranks.joint]))}
    for k, node in enumerate(node_names(study.names).values()):
        variables, attrs = _source_samples(study, data, k, scores[:, ranks.own(k)])
        nodes[f"/sources/{node}"] = nodes[f"/sources/{node}"].assign(variables).assign_attrs(attrs)
    return nodes


def _root_samples(study: Study, joint: np.ndarray) -> Variables:
    variables: Variables = {"joint_scores": (("sample", "component"), joint)}
    if study.covariates.coding:
        variables["covariates"] = (("sample", "covariate"), study.covariates.values)
    if study.subjects is not None:
        variables["subject"] = ("sample", study.subjects.numbers)
    if study.along is not None:
        variables["along"] = (("sample", "along_column"), study.along.values)
    return variables


def _source_samples(
    study: Study, data: TiledData, k: int, individual: np.ndarray
) -> tuple[Variables, dict[str, Any]]:
    """With the attributes that say how the trials and the offset were given."""
    view, source, observed = data.sources[k], study.sources[k], np.zeros(data.samples, bool)
    observed[view.samples] = True
    individual[~observed] = np.nan
    variables: Variables = {
        "individual_scores": (("sample", "individual_component"), individual),
        "observed": ("sample", observed),
    }
    attrs: dict[str, Any] = {}
    for role, given in (("trials", source.trials), ("offset", source.offset)):
        values = getattr(view.stored, role)
        if isinstance(given, float | Matrix):
            attrs[role] = given if isinstance(given, float) else "matrix"
        elif values is not None:
            attrs[role] = "library_size" if role == "offset" and source.library_size else "sample"
            by_sample = np.full(data.samples, np.nan)
            by_sample[view.stored.positions] = np.where(np.isfinite(values), values, np.nan)
            variables[role] = ("sample", np.where(observed | (attrs[role] == "sample"), by_sample, np.nan))
    return variables, attrs


def depth_variables(data: TiledData, k: int, depth: np.ndarray, noise: np.ndarray) -> Variables:
    """How well each of source k's rows is measured."""
    by_sample = np.full((2, data.samples), np.nan)
    by_sample[0, data.sources[k].samples], by_sample[1, data.sources[k].samples] = depth, noise
    return {"depth": ("sample", by_sample[0]), "noise": ("sample", by_sample[1])}


def with_own_scores(nodes: Nodes, completed: Completed) -> Nodes:
    """Add what the samples' own scores give: their embedding, and predicted scores in absent sources."""
    embedding = _embedding(completed, nodes["/maps"]["embedding"].values, nodes["/"]["joint_scores"].dtype)
    nodes = nodes | {"/": nodes["/"].assign(embedding)}
    for k, node in enumerate(node_names(nodes["/"].attrs["sources"]).values()):
        imputation = nodes[path := f"/imputation/{node}"]
        variables = _predictions(completed, k, stored.read_calibration(imputation))
        if format_version(nodes) == 2:
            del variables["absent_reliability"], variables["absent_likeness"]
        nodes[path] = imputation.assign(variables)
    return nodes


def _embedding(completed: Completed, axes: np.ndarray, dtype: np.dtype) -> Variables:
    values = embed(completed, axes, dtype)
    return {
        "embedding": (("sample", "dimension"), values),
        "dimension": ("dimension", _numbers(values.shape[1])),
    }


def _predictions(completed: Completed, k: int, calibration: Calibration) -> Variables:
    present, predictor, likeness = completed.observed.present, completed.predictors[k], completed.likeness[k]
    absent = present[~present[:, k]]
    chosen, reliability = predictor.choose(absent), predictor.relative_strength(absent) * likeness
    if completed.kriged:
        chosen, reliability = calibration.with_neighbours(chosen, reliability, completed.kriged[k])
    predicted = completed.predicted.scores[k]
    variables = absent_variables(calibration, present, k, predictor.choose, predicted, chosen, reliability)
    return variables | {
        "absent_reliability": ("absent", reliability),
        "absent_likeness": ("absent", likeness),
    }


def absent_variables(
    calibration: Calibration,
    present: np.ndarray,
    k: int,
    choose: Callable[[np.ndarray], np.ndarray],
    predicted: np.ndarray,
    chosen: np.ndarray,
    reliability: np.ndarray,
) -> Variables:
    """Source k's imputation, for the samples that lack it. `choose` gives the patterns of sets of sources."""
    imputed = present[~present[:, k]].any(axis=1) | (chosen > 0)
    expected = calibration.expected(chosen, reliability)[imputed]
    if not imputed.any():  # trust is then that of a sample which has all the other sources
        expected = calibration.expected(choose(np.arange(present.shape[1])[None] != k), np.ones(1))
    return {
        "absent_rule": ("absent", calibration.worthwhile(chosen)),
        "absent_scores": (("absent", "axis"), predicted),
        "trust": ((), float(expected.mean()) if len(calibration.explained) > 1 else np.nan),
    }


def score_deviations(root: xr.Dataset, source: xr.Dataset) -> np.ndarray:
    """The root mean squares of the joint scores, then of a source's individual scores."""
    columns = [*root["joint_scores"].values.T, *source["individual_scores"].values.T]
    known = (column[np.isfinite(column)].astype(float) for column in columns)
    return np.array([np.sqrt(values @ values / max(len(values), 1)) for values in known])


def format_version(nodes: Nodes) -> int:
    """A model keeps its format when it is saved again, or given new samples."""
    return 1 if "/maps" not in nodes else 3 if "covariance" in nodes["/maps"] else 2


def presence(nodes: Nodes) -> np.ndarray:
    """(sample, source)"""
    return np.column_stack([node["observed"].values for node in source_nodes(nodes).values()])


def read_fixed(nodes: Nodes) -> np.ndarray:
    """(sample, 1 + covariate): ones, then the covariates."""
    root = nodes["/"]
    covariates = [root["covariates"].values] if "covariates" in root else []
    return np.hstack([np.ones((root.sizes["sample"], 1)), *covariates])


def read_subjects(nodes: Nodes) -> np.ndarray | None:
    return nodes["/"]["subject"].values if "subject" in nodes["/"] else None


def without_samples(nodes: Nodes) -> Nodes:
    bare = {path: node.drop_dims(["sample", "absent"], errors="ignore") for path, node in nodes.items()}
    return {
        path: node.assign_attrs(donors_are_here=False) if "donor" in node.dims else node
        for path, node in bare.items()
    }


def labelled(nodes: Nodes, study: Study, features: list[pd.Index]) -> Nodes:
    nodes = dict(nodes)
    coords = {"sample": study.samples.to_numpy() if study.samples.dtype == object else study.samples}
    if study.covariates.coding:
        coords["covariate"] = np.array(study.covariates.names, dtype=object)
    nodes["/"] = nodes["/"].assign_coords(coords)
    for k, node in enumerate(node_names(study.names).values()):
        source = nodes[path := f"/sources/{node}"]
        variables, account = reading_of(source, study.sources[k], study.positions[k])
        variables["feature"] = ("feature", features[k].to_numpy())
        nodes[path] = xr.Dataset({**source.variables, **variables}, attrs=source.attrs | {"reading": account})
        nodes[f"/imputation/{node}"] = nodes[f"/imputation/{node}"].assign_attrs(
            recipe=study.sources[k].recipe
        )
    return nodes


def source_nodes(nodes: Nodes, group: str = "sources") -> dict[str, xr.Dataset]:
    return {name: nodes[f"/{group}/{node}"] for name, node in node_names(nodes["/"].attrs["sources"]).items()}


def read_ranks(nodes: Nodes) -> Ranks:
    individual = (node.sizes["individual_component"] for node in source_nodes(nodes).values())
    return Ranks(nodes["/"].sizes["component"], tuple(individual))


def read_coefficients(source: xr.Dataset) -> np.ndarray:
    names = ("mean", "covariate_effects", "joint_loadings", "individual_loadings")
    return np.column_stack([source[name].values for name in names if name in source])


def read_dispersion(source: xr.Dataset) -> np.ndarray:
    return source["dispersion"].values if "dispersion" in source else np.ones(source.sizes["feature"])


def read_predictors(nodes: Nodes) -> list[Predictor]:
    return stored.read_predictors(nodes["/maps"], list(source_nodes(nodes, "imputation").values()))


def read_reliability(imputation: xr.Dataset) -> np.ndarray:
    """For the samples that lack a source, the share of their pattern's accuracy that they can expect."""
    if "absent_reliability" in imputation:
        return imputation["absent_reliability"].values
    return np.ones(imputation.sizes["absent"])


def read_loadings(source: xr.Dataset) -> np.ndarray:
    """(feature, factor): the joint loadings, then the individual ones."""
    return np.hstack([source["joint_loadings"].values, source["individual_loadings"].values])


def path_node(selection: Selection) -> xr.Dataset:
    path, sources = selection.path, len(selection.ranks.individual)
    individual = np.array([step.ranks.individual for step in path], int).reshape(-1, sources)
    return xr.Dataset(
        {
            "joint_rank": ("candidate", [step.ranks.joint for step in path]),
            "individual_ranks": (("candidate", "source"), individual),
            "move": ("candidate", [step.move for step in path]),
            "criterion": ("candidate", [step.criterion for step in path]),
            "accepted": ("candidate", [step.accepted for step in path]),
            "samples": ("candidate", [step.samples for step in path]),
        }
        | ({"firm": ("candidate", [step.firm for step in path])} if path and path[0].firm is not None else {})
    )


def path_table(node: xr.Dataset, names: list[str]) -> pd.DataFrame:
    ranks = {RANK_PREFIX + name: node["individual_ranks"].values[:, k] for k, name in enumerate(names)}
    others = {
        name: node[name].values.tolist()
        for name in ("move", "criterion", "accepted", "samples", "firm")
        if name in node
    }
    return pd.DataFrame({"joint_rank": node["joint_rank"].values} | ranks | others).rename_axis("candidate")


def to_record(nodes: Nodes) -> Record:
    outline = {}
    arrays: Record = {}
    for path, node in nodes.items():
        variables = {}
        for name, variable in node.variables.items():
            arrays[key := f"array_{len(arrays)}"] = variable.values
            variables[name] = (variable.dims, key)
        outline[path] = (variables, node.attrs)
    return arrays | {"outline": np.array(json.dumps(outline))}


def from_record(record: Record) -> Nodes:
    return {
        path: xr.Dataset({name: (dims, record[key]) for name, (dims, key) in variables.items()}, attrs=attrs)
        for path, (variables, attrs) in json.loads(str(record["outline"])).items()
    }


def _numbers(count: int) -> np.ndarray:
    return np.arange(1, count + 1)
