"""What a model keeps of a categorical source: its columns, their classifier, and each sample's levels."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from gipca_dask._io.matrices.views import spans
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.stored_imputation import read_covariance, read_regression, regression_variables
from gipca_dask._solver.factors import BAND
from gipca_dask._solver.imputation.classifier import Classifier, ColumnGroup, learn_classifier
from gipca_dask._solver.imputation.subject_levels import blend, learn_weight
from gipca_dask._solver.own_scores import OwnScores
from gipca_dask._solver.relation import Relation
from gipca_dask._sources.study import Study
from gipca_dask._sources.tables.categories import Categories, Column


def with_classifiers(nodes: Nodes, study: Study, relation: Relation) -> Nodes:
    """A fit's nodes, with a classifier for each categorical source, and what that says of its samples."""
    nodes, training = dict(nodes), relation.training
    above_noise = [fit.above_noise for fit in relation.fits]
    for k, node in enumerate(layout.node_names(study.names).values()):
        if (given := study.sources[k].categories) is None:
            continue
        nodes[f"/sources/{node}"].attrs["columns"] = [asdict(column) for column in given.columns]
        indicators = _by_sample(given.columns, study, k).indicators_of(training.samples)
        fixed = study.covariates.fixed[training.samples]
        found = learn_classifier(training, k, above_noise, indicators, fixed, given.owners)
        nodes[f"/classifiers/{node}"] = xr.Dataset(
            {
                "baseline": (("fixed", "feature"), found.baseline),
                "partners": (("other_feature", "feature"), found.partners),
            },
            attrs={"groups": len(found.groups)},
        )
        for index, group in enumerate(found.groups):
            nodes[f"/classifiers/{node}/group_{index}"] = xr.Dataset(
                {
                    "features": ("axis", group.features),
                    "softmax": (("rule", "helped", "term", "axis"), group.softmax),
                }
                | regression_variables(group.regression)
            )
    return with_levels(nodes, study, relation.completed.observed, fitting=True)


def with_levels(nodes: Nodes, study: Study, observed: OwnScores, *, fitting: bool = False) -> Nodes:
    """With the samples' observed levels, and the probabilities of all levels."""
    nodes = dict(nodes)
    for k, node in enumerate(layout.node_names(study.names).values()):
        if "columns" not in (source := nodes[f"/sources/{node}"]).attrs:
            continue
        known, fixed = _by_sample(read_columns(source), study, k), study.covariates.fixed
        classifier = _read_classifier(nodes, f"/classifiers/{node}", k, known.owners)
        others = observed.present & (np.arange(len(study.names)) != k)
        chances = np.empty((len(others), len(known.owners)), nodes["/"]["joint_scores"].dtype)
        for band in spans(len(others), BAND):
            inputs = known.indicators_of(band), fixed[band], observed.side_by_side(band), others[band]
            chances[band] = classifier.probabilities(*inputs)
        if study.subjects is not None:
            path = f"/classifiers/{node}"
            nodes[path] = _blended_by_subject(nodes[path], chances, known, study.subjects.numbers, fitting)
        nodes[f"/sources/{node}"] = source.assign(
            level=(("sample", "column"), known.codes), probability=(("sample", "feature"), chances)
        )
    return nodes


def _blended_by_subject(
    node: xr.Dataset, chances: np.ndarray, known: Categories, subjects: np.ndarray, fitting: bool
) -> xr.Dataset:
    """Changes the `chances`. A fit first learns the weights, which the classifier's `node` then keeps."""
    parts = np.split(chances, np.flatnonzero(np.diff(known.owners)) + 1, axis=1)
    columns = list(zip(parts, known.codes.T, strict=True))
    if fitting:
        node = node.assign(subject_weight=("column", [learn_weight(*one, subjects) for one in columns]))
    for one, weight in zip(columns, node.get("subject_weight", ()), strict=False):
        blend(*one, subjects, float(weight))
    return node


def read_columns(source: xr.Dataset) -> list[Column]:
    return [Column(**column) for column in source.attrs["columns"]]


def _by_sample(columns: list[Column], study: Study, k: int) -> Categories:
    codes = np.full((len(study.samples), len(columns)), -1, np.int16)
    if (given := study.sources[k].categories) is not None:  # new samples may come with no table
        codes[study.positions[k]] = given.codes
    return Categories(columns, codes)


def _read_classifier(nodes: Nodes, path: str, k: int, owners: np.ndarray) -> Classifier:
    covariance = read_covariance(nodes["/maps"], list(layout.source_nodes(nodes, "imputation").values()))
    stored = (nodes[f"{path}/group_{index}"] for index in range(nodes[path].attrs["groups"]))
    groups = [
        ColumnGroup(node["features"].values, read_regression(node, covariance, k), node["softmax"].values)
        for node in stored
    ]
    return Classifier(owners, nodes[path]["baseline"].values, nodes[path]["partners"].values, groups)
