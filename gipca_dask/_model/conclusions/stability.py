"""How well each component returns when the model is fitted again to half of its samples."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gipca_dask._checkpoints.journal import Journal
from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import as_labels
from gipca_dask._model import layout
from gipca_dask._model.components import components_of
from gipca_dask._model.conclusions.rotation import rotated
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._passes.executor import open_executor
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver.estimate import estimate
from gipca_dask._solver.factors import Ranks
from gipca_dask._solver.likelihood import null_model
from gipca_dask._solver.problem import Problem, Settings
from gipca_dask._solver.ranks.shape import Shape
from gipca_dask._solver.ranks.space import Space
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.samples.alignment import align_samples
from gipca_dask._sources.samples.covariates import code_covariates
from gipca_dask._sources.samples.sample_columns import SampleGroups
from gipca_dask._sources.study import Study
from gipca_dask._sources.tables.labels import match_labels

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("gipca_dask")


def stability(
    model: Decomposition, sources: list[OpenedSource], refits: int, seed: int, client: "Client | None"
) -> np.ndarray:
    """For each component, the mean over the refits of its largest absolute correlation with one of theirs."""
    study, places = _study(model, sources)
    components, found, present = components_of(model), [], layout.presence(model._nodes)[places]
    if (subjects := layout.read_subjects(model._nodes)) is not None:
        subjects = subjects[places]
    with open_executor(client) as executor, np.errstate(under="ignore"):
        width = study.covariates.fixed.shape[1] + model.joint_rank + max(model.individual_ranks.values())
        data, _ = study.survey(executor, width)
        for done in range(refits if components else 0):
            log.info("refit %d of %d", done + 1, refits)
            # Each pair of refits splits the samples between them, which steadies the mean.
            kept = np.flatnonzero(_halves(present, subjects, study.keys(seed * 1000 + done // 2)) == done % 2)
            if not (has := present[kept].any(axis=0)).all():
                raise InputError(
                    f"too few {'samples' if subjects is None else 'subjects'} have source "
                    f"{study.names[has.argmin()]!r} to fit the model again to half of them"
                )
            refit = _refit(model, study, data.subset(kept), kept, subjects)
            rivals = {
                owner: np.hstack([refit.joint_scores.values, *own])
                for owner, own in [(None, []), *((n, [refit[n]["individual_scores"].values]) for n in model)]
            }
            found.append(
                [_best_match(one.scores(model)[places[kept]], rivals[one.owner]) for one in components]
            )
    return np.mean(found, axis=0) if found else np.zeros(0)


def _study(model: Decomposition, sources: list[OpenedSource]) -> tuple[Study, np.ndarray]:
    """With the place of each of its samples in the model."""
    samples, positions = align_samples(sources)
    places = match_labels(as_labels(model.joint_scores.indexes["sample"]), samples)
    if (places < 0).any() or len(places) != len(model.joint_scores):
        raise InputError("stability needs the sources that the model was fitted to, with the same samples")
    covariates = code_covariates(None, samples)
    if model.covariates is not None:
        covariates = replace(covariates, values=model.covariates.values[places])
    batches = {
        name: SampleGroups(node["batch"].values.tolist(), node["batch_number"].values[places], ())
        for name, node in layout.source_nodes(model._nodes).items()
        if "batch_number" in node
    }
    return Study(sources, samples, positions, covariates, batches=batches), places


def _halves(present: np.ndarray, subjects: np.ndarray | None, keys: np.ndarray) -> np.ndarray:
    """0 or 1: half of the samples or subjects of each pattern of sources, so that no rare source is lost."""
    if subjects is None:
        return np.argsort(np.lexsort((keys, *present.T))) % 2
    which = pd.factorize(subjects)[0]
    has = pd.DataFrame(present).groupby(which).any().to_numpy()
    # The sum of uniform keys, modulo 1, is uniform whatever their number.
    return _halves(has[:, np.argsort(-has.sum(axis=0))], None, np.bincount(which, keys) % 1)[which]


def _refit(
    model: Decomposition, study: Study, data: TiledData, kept: np.ndarray, subjects: np.ndarray | None
) -> Decomposition:
    options, ranks = model.provenance["options"], layout.read_ranks(model._nodes)
    given = [options["joint_rank"], *(options["individual_ranks"][name] for name in model)]
    if options["criterion"] != "auto":  # a search for each refit would take too long
        given = [ranks.joint, *ranks.individual]
    fixed, rows = study.covariates.fixed[kept], [len(view.rows) for view in data.sources]
    shape = Shape(len(kept), rows, [v.features for v in data.sources], fixed.shape[1], options["shrinkage"])
    least = Ranks(given[0] or 0, tuple(rank or 0 for rank in given[1:]))
    if objection := shape.objection(least, study.names):
        raise InputError(f"half of the samples are too few to fit the model again: {objection}")
    problem = null_model.pose(
        data,
        null_model.survey(data),
        fixed=fixed,
        keys=study.keys(options["seed"])[kept],
        rules=[source.dispersion for source in study.sources],
        shrinkage=options["shrinkage"],
        tol=options["tol"],
    )
    problem = replace(problem, subjects=None if subjects is None else subjects[kept])
    settings = Settings(options["tol"], options["max_iter"], options["seed"])
    found = estimate(problem, Space(given, options["max_rank"], shape), settings, Journal())
    bare = [replace(source, trials=None, offset=None) for source in study.sources]
    nodes = layout.build(replace(study, sources=bare), _without_companions(problem), found, None)
    nodes["/"].attrs["provenance"] = model.provenance
    return Decomposition(rotated(nodes) if model.is_rotated else nodes)


def _without_companions(problem: Problem) -> Problem:
    """A layout would list the offsets and trials of all the samples, and a refit has only some."""
    views = [replace(v, stored=replace(v.stored, trials=None, offset=None)) for v in problem.data.sources]
    return replace(problem, data=problem.data.with_sources(views))


def _best_match(scores: np.ndarray, rivals: np.ndarray) -> float:
    rows = np.isfinite(scores)
    with np.errstate(invalid="ignore", divide="ignore"):  # a component of zeros matches nothing
        correlations = pd.DataFrame(rivals[rows]).corrwith(pd.Series(scores[rows]))
    return float(np.nan_to_num(correlations.abs().to_numpy(float)).max(initial=0))
