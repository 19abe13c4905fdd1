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
from gipca_dask._model.reading import with_reading
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.embedding import embed
from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.factors import Factors, Ranks
from gipca_dask._solver.imputation.completion import Completed, Predictor
from gipca_dask._solver.likelihood import quality
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.space import Selection
from gipca_dask._sources.study import Study

Nodes = dict[str, xr.Dataset]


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
    factors, history, log_likelihood = found.fitted.factors, found.fitted.history, found.log_likelihood
    maps = {"embedding": (("any_axis", "dimension"), found.embedding_axes)} | stored.covariance_variables(
        found
    )
    if found.fitted.mapping is not None:
        maps["scores"] = (("fixed_and_any_axis", "score"), found.fitted.mapping)
    nodes = {
        "/": xr.Dataset(
            coords={"component": _numbers(factors.ranks.joint)},
            attrs={
                "sources": study.names,
                "log_likelihood": log_likelihood,
                "bic": quality.bic(problem, factors.ranks, log_likelihood),
                "converged": found.fitted.converged,
                "covariate_coding": study.covariates.coding,
            },
        ),
        "/history": xr.Dataset(
            {name: ("sweep", history[name].copy()) for name in ("log_likelihood", "objective", "settled")},
            {"sweep": _numbers(len(history))},
        ),
        "/maps": xr.Dataset(maps),
    }
    if selection and selection.path:  # data with no room for a component leave nothing to test
        nodes["/rank_path"] = path_node(selection)
    for k, node in enumerate(node_names(study.names).values()):
        source, profile = _source_node(study, factors, found.explained[k], k), problem.profiles[k]
        nodes[f"/sources/{node}"] = source.assign(
            limit_variables(profile.family) | {"sharing": ("component", found.sharing[k])}
        )
        nodes[f"/imputation/{node}"] = xr.Dataset(
            {
                "null": (("feature", "fixed"), profile.null),
                "null_dispersion": ("feature", profile.null_dispersion),
            }
            | stored.imputation_variables(found, k)
        )
        nodes[f"/uncertainty/{node}"] = xr.Dataset(stored.uncertainty_variables(found, k))
        nodes = with_depths(nodes, problem.data, k, found.evidence[k].depths, found.evidence[k].noise)
        if found.relation.neighbours:
            nodes["/neighbours"] = design_node(study)
            nodes[f"/neighbours/{node}"] = neighbours_node(found.relation.neighbours[k])
    if found.firm is not None:
        nodes["/"] = nodes["/"].assign(firm=("component", found.firm))
    nodes = with_scores(nodes, study, problem.data, factors.scores)
    for node in node_names(study.names).values():  # kept, since new samples take the place of these
        source, path = nodes[f"/sources/{node}"], f"/uncertainty/{node}"
        nodes[path] = nodes[path].assign(deviations=("factor", score_deviations(nodes["/"], source)))
        for name, values in [*source.items(), *nodes["/"].items()]:
            if name in ("depth", "noise", "subject"):
                nodes[path][name] = ("donor", values.values[nodes[path]["places"].values])
        nodes[path].attrs.update(samples=int(source["observed"].sum()), donors_are_here=True)
    return with_own_scores(nodes, found.relation.completed)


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


def with_scores(nodes: Nodes, study: Study, data: TiledData, scores: np.ndarray) -> Nodes:
    """Add a set of samples to the parameters. The nodes take `scores` over, and do not copy them."""
    nodes, ranks = dict(nodes), read_ranks(nodes)
    nodes["/"] = nodes["/"].assign(joint_scores=(("sample", "component"), scores[:, : ranks.joint]))
    if study.covariates.coding:
        nodes["/"] = nodes["/"].assign(covariates=(("sample", "covariate"), study.covariates.values))
    if study.subjects is not None:
        nodes["/"] = nodes["/"].assign(subject=("sample", study.subjects.numbers))
    if study.along is not None:
        nodes["/"] = nodes["/"].assign(along=(("sample", "along_column"), study.along.values))
    for k, node in enumerate(node_names(study.names).values()):
        view, source, individual = data.sources[k], study.sources[k], scores[:, ranks.own(k)]
        observed = np.zeros(data.samples, bool)
        observed[view.samples] = True
        individual[~observed] = np.nan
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
    return nodes


def with_depths(nodes: Nodes, data: TiledData, k: int, depth: np.ndarray, noise: np.ndarray) -> Nodes:
    """Add how well each of source k's rows is measured."""
    path, variables = f"/sources/{[*node_names(nodes['/'].attrs['sources']).values()][k]}", {}
    for name, values in (("depth", depth), ("noise", noise)):
        variables[name] = ("sample", np.full(data.samples, np.nan))
        variables[name][1][data.sources[k].samples] = values
    return nodes | {path: nodes[path].assign(variables)}


def with_own_scores(nodes: Nodes, completed: Completed) -> Nodes:
    """Add what the samples' own scores give: their embedding, and predicted scores in absent sources."""
    nodes, present = dict(nodes), completed.observed.present
    embedding = embed(completed, nodes["/maps"]["embedding"].values, nodes["/"]["joint_scores"].dtype)
    nodes["/"] = nodes["/"].assign(embedding=(("sample", "dimension"), embedding))
    nodes["/"] = nodes["/"].assign_coords(dimension=_numbers(embedding.shape[1]))
    for k, node in enumerate(node_names(nodes["/"].attrs["sources"]).values()):
        path, predictor, likeness = f"/imputation/{node}", completed.predictors[k], completed.likeness[k]
        calibration, absent = stored.read_calibration(nodes[path]), present[~present[:, k]]
        chosen, reliability = predictor.choose(absent), predictor.relative_strength(absent) * likeness
        if completed.kriged:
            chosen, reliability = calibration.with_neighbours(chosen, reliability, completed.kriged[k])
        predicted = completed.predicted.scores[k]
        nodes[path] = with_absent(nodes[path], present, k, predictor.choose, predicted, chosen, reliability)
        if format_version(nodes) > 2:
            nodes[path] = nodes[path].assign(
                absent_reliability=("absent", reliability), absent_likeness=("absent", likeness)
            )
    return nodes


def with_absent(
    imputation: xr.Dataset,
    present: np.ndarray,
    k: int,
    choose: Callable[[np.ndarray], np.ndarray],
    predicted: np.ndarray,
    chosen: np.ndarray,
    reliability: np.ndarray,
) -> xr.Dataset:
    """Source k's imputation, for the samples that lack it. `choose` gives the patterns of sets of sources."""
    calibration, imputed = (
        stored.read_calibration(imputation),
        present[~present[:, k]].any(axis=1) | (chosen > 0),
    )
    expected = calibration.expected(chosen, reliability)[imputed]
    if not imputed.any():  # trust is then that of a sample which has all the other sources
        expected = calibration.expected(choose(np.arange(present.shape[1])[None] != k), np.ones(1))
    return imputation.assign(
        absent_rule=("absent", calibration.worthwhile(chosen)),
        absent_scores=(("absent", "axis"), predicted),
        trust=float(expected.mean()) if len(calibration.explained) > 1 else np.nan,
    )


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
        source = with_reading(nodes[f"/sources/{node}"], study.sources[k], study.positions[k])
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


def read_predictors(nodes: Nodes) -> list[Predictor]:
    return stored.read_predictors(nodes["/maps"], list(source_nodes(nodes, "imputation").values()))


def read_reliability(imputation: xr.Dataset) -> np.ndarray:
    """For the samples that lack a source, the share of their pattern's accuracy that they can expect."""
    return (
        imputation["absent_reliability"].values
        if "absent_reliability" in imputation
        else np.ones(imputation.sizes["absent"])
    )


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
    ranks = {f"individual_rank:{name}": node["individual_ranks"].values[:, k] for k, name in enumerate(names)}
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
