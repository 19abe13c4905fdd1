"""The tree of arrays that a model is, in memory and on disk. docs/model-store.md describes it."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._checkpoints.journal import Record
from gipca_dask._io.matrices.matrix import Matrix
from gipca_dask._model.reading import with_reading
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.estimation import quality
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation.calibration import Rules
from gipca_dask._solver.imputation.predictors import Encoder, Predictors
from gipca_dask._solver.imputation.recalibration import Lines
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.selection import Selection
from gipca_dask._sources.study import Study

Nodes = dict[str, xr.Dataset]

_ENCODER_DIMS = {
    "basis": ("feature", "axis"),
    "shift": ("fixed", "axis"),
    "own_precision": ("factor", "other_factor"),
    "own_axes": ("factor", "own_axis"),
    "landmarks": ("landmark", "axis"),
    "bandwidth": (),
    "whitening": ("centre_and_landmark", "landmark"),
}
_RULES_DIMS = {
    "sources": ("rule", "source"),
    "weights": ("rule", "predictor", "axis"),
    "sensitivity": ("feature",),
    "to_scores": ("axis", "factor"),
}
_LINES_DIMS = dict.fromkeys(("intercept", "slope", "spread"), ("feature", "rule")) | {"explained": ("rule",)}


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


def build(study: Study, problem: Problem, found: Estimate, selection: Selection | None) -> Nodes:
    """Everything but the labels of the samples and features."""
    factors, history = found.factors, found.state.history
    log_likelihood = float(history["log_likelihood"][-1])
    nodes = {
        "/": xr.Dataset(
            coords={"component": _numbers(factors.ranks.joint)},
            attrs={
                "sources": study.names,
                "log_likelihood": log_likelihood,
                "bic": quality.bic(problem, factors.ranks, log_likelihood),
                "converged": found.state.converged,
                "covariate_coding": study.covariates.coding,
            },
        ),
        "/history": xr.Dataset(
            {name: ("sweep", history[name].copy()) for name in ("log_likelihood", "objective", "settled")},
            {"sweep": _numbers(len(history))},
        ),
        "/prior": xr.Dataset(
            {
                "precision": (("score", "other_score"), found.score_precision),
                "centre": (("fixed", "score"), found.score_centre),
            }
        ),
    }
    if selection:
        nodes["/rank_path"] = path_node(selection)
    for k, node in enumerate(node_names(study.names).values()):
        nodes[f"/sources/{node}"] = _source_node(study, factors, found.explained[k], k)
        profile, rules = problem.profiles[k], found.rules[k]
        nodes[f"/imputation/{node}"] = xr.Dataset(
            {
                "null": (("feature", "fixed"), profile.null),
                "null_dispersion": ("feature", profile.null_dispersion),
            }
            | _variables(found.encoders[k], _ENCODER_DIMS)
            | _variables(rules, _RULES_DIMS)
            | _variables(rules.lines, _LINES_DIMS)
        )
    return with_samples(nodes, study, problem.data, factors.scores, found.predictors)


def _source_node(study: Study, factors: Factors, explained: np.ndarray, k: int) -> xr.Dataset:
    source, joint, loadings = study.sources[k], factors.ranks.joint, factors.loadings(k)
    variables = {
        "mean": ("feature", factors.coefficients[k][:, 0]),
        "joint_loadings": (("feature", "component"), loadings[:, :joint]),
        "individual_loadings": (("feature", "individual_component"), loadings[:, joint:]),
        "joint_explained": ("component", explained[:joint]),
        "individual_explained": ("individual_component", explained[joint:]),
    }
    if factors.fixed > 1:
        variables["covariate_effects"] = (
            ("feature", "covariate"),
            factors.coefficients[k][:, 1 : factors.fixed],
        )
    if source.family in ("gaussian", "negative_binomial"):
        variables["dispersion"] = ("feature", factors.dispersions[k])
    coords = {"individual_component": _numbers(factors.ranks.individual[k])}
    return xr.Dataset(variables, coords, {"name": source.name, "family": source.family})


def with_samples(
    nodes: Nodes, study: Study, data: TiledData, scores: np.ndarray, predictors: Predictors
) -> Nodes:
    """Add to the parameters all that belongs to a set of samples."""
    nodes, ranks = dict(nodes), read_ranks(nodes)
    nodes["/"] = nodes["/"].assign(joint_scores=(("sample", "component"), scores[:, : ranks.joint].copy()))
    if study.covariates.coding:
        nodes["/"] = nodes["/"].assign(covariates=(("sample", "covariate"), study.covariates.values))
    for k, node in enumerate(node_names(study.names).values()):
        view, source, observed = data.sources[k], study.sources[k], predictors.present[:, k]
        individual = np.where(observed[:, None], scores[:, ranks.own(k)], np.nan)
        variables = {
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
                variables[role] = (
                    "sample",
                    np.where(observed | (attrs[role] == "sample"), by_sample, np.nan),
                )
        nodes[f"/sources/{node}"] = nodes[f"/sources/{node}"].assign(variables).assign_attrs(attrs)

        rules, absent = read_rules(nodes[f"/imputation/{node}"]), np.flatnonzero(~observed)
        chosen, predicted = rules.apply(predictors, absent)
        # With no sample to impute, trust is that of a sample which has all the other sources.
        sources = predictors.present[~observed & predictors.present.any(axis=1)]
        if not len(sources):
            sources = np.arange(len(data.sources))[None] != k
        nodes[f"/imputation/{node}"] = nodes[f"/imputation/{node}"].assign(
            absent_rule=("absent", chosen),
            absent_scores=(("absent", "axis"), predicted),
            trust=rules.trust(sources),
        )
    return nodes


def without_samples(nodes: Nodes) -> Nodes:
    return {path: node.drop_dims(["sample", "absent"], errors="ignore") for path, node in nodes.items()}


def labelled(nodes: Nodes, study: Study, features: list[pd.Index]) -> Nodes:
    nodes = dict(nodes)
    coords = {"sample": study.samples.to_numpy() if study.samples.dtype == object else study.samples}
    if study.covariates.coding:
        coords["covariate"] = np.array(study.covariates.names, dtype=object)
    nodes["/"] = nodes["/"].assign_coords(coords)
    for k, node in enumerate(node_names(study.names).values()):
        source = with_reading(nodes[f"/sources/{node}"], study.sources[k])
        nodes[f"/sources/{node}"] = source.assign_coords(feature=features[k].to_numpy())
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


def read_encoder(imputation: xr.Dataset) -> Encoder:
    return Encoder(**{name: imputation[name].values for name in _ENCODER_DIMS})


def read_rules(imputation: xr.Dataset) -> Rules:
    lines = Lines(**{name: imputation[name].values for name in _LINES_DIMS})
    return Rules(**{name: imputation[name].values for name in _RULES_DIMS}, lines=lines)


def path_node(selection: Selection) -> xr.Dataset:
    path = selection.path
    return xr.Dataset(
        {
            "joint_rank": ("candidate", [step.ranks.joint for step in path]),
            "individual_ranks": (("candidate", "source"), [step.ranks.individual for step in path]),
            "move": ("candidate", [step.move for step in path]),
            "criterion": ("candidate", [step.criterion for step in path]),
            "accepted": ("candidate", [step.accepted for step in path]),
            "samples": ("candidate", [step.samples for step in path]),
        }
    )


def path_table(node: xr.Dataset, names: list[str]) -> pd.DataFrame:
    ranks = {f"individual_rank:{name}": node["individual_ranks"].values[:, k] for k, name in enumerate(names)}
    others = {name: node[name].values.tolist() for name in ("move", "criterion", "accepted", "samples")}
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


def _variables(holder: object, dims: dict[str, Any]) -> dict[str, Any]:
    return {name: (names, getattr(holder, name)) for name, names in dims.items()}


def _numbers(count: int) -> np.ndarray:
    return np.arange(1, count + 1)
