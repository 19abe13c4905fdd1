"""`fit`, `select_ranks`, and the preview of a fit."""

import hashlib
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

from gipca_dask._checkpoints.checkpoint import open_checkpoint
from gipca_dask._checkpoints.journal import Journal
from gipca_dask._errors import ConvergenceWarning, GipcaWarning, InputError
from gipca_dask._fitting.earlier_checkpoints import reading_rules, rules_of
from gipca_dask._fitting.sizing import describe_plan
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._model import layout, stored_batches
from gipca_dask._model.categories import with_classifiers
from gipca_dask._model.cautions.about_fit import about_fit, about_selection
from gipca_dask._model.cautions.about_imputation import about_imputation
from gipca_dask._model.cautions.about_input import about_input, about_labels, add_input_checks
from gipca_dask._model.model import Model
from gipca_dask._model.prediction.fitted_sums import with_sums
from gipca_dask._model.request import IndividualRanks, Request
from gipca_dask._passes.executor import open_executor
from gipca_dask._passes.pass_log import PassLog
from gipca_dask._passes.tiled_data import TiledData
from gipca_dask._solver import estimate
from gipca_dask._solver.likelihood import null_model
from gipca_dask._solver.problem import Problem
from gipca_dask._solver.ranks.selection import select
from gipca_dask._solver.ranks.shape import Shape
from gipca_dask._solver.ranks.space import Selection, Space
from gipca_dask._sources.samples.along import along_coding, standardised
from gipca_dask._sources.study import Study
from gipca_dask._version import __version__

log = logging.getLogger("gipca_dask")

_LIBRARIES = ("dask", "numba", "numpy", "scipy", "xarray", "zarr")


@dataclass(frozen=True)
class RankSelection:
    """The chosen ranks, and in `path` every candidate in the order tried."""

    joint_rank: int
    individual_ranks: dict[str, int]
    path: pd.DataFrame


def fit(
    sources: Any,
    joint_rank: int | None = None,
    individual_ranks: IndividualRanks = None,
    *,
    shrinkage: bool = True,
    covariates: Any = None,
    subject: Any = None,
    batch: Any = None,
    along: Any = None,
    client: Client | None = None,
    checkpoint: Location | None = None,
    time_limit: float | None = None,
    tol: float | None = None,
    max_iter: int = Request.max_iter,
    seed: int = 0,
    criterion: str = Request.criterion,
    moves: str = Request.moves,
    max_rank: int | None = None,
    storage_options: StorageOptions = None,
) -> Model:
    """Split the sources into joint and individual structure, and learn to impute what is missing.

    Parameters
    ----------
    sources
        A dict from each name to its `Source`.
    joint_rank, individual_ranks
        The individual ranks are one number, or a dict by source. Ranks that are left out are selected.
    shrinkage
        Fit each source alone under learned priors, then split their scores. False maximises the joint
        likelihood instead: with `dispersion=1`, that is the estimator of Zhu, Li and Lock.
    covariates
        A table of samples, its path, or a `SampleTable`. Each column gets an effect on every feature.
    subject
        Whose sample each one is, where patients or donors gave several: a Series, a dict by sample id, a file
        of one column, or the name of a column of `obs`. Tests and `trust` then count subjects, not samples,
        and a missing source is predicted from the subject's other samples too.
    along
        When or where each sample was taken: numbers or dates, given like `subject`, or a table of up to three
        such columns. A missing source is then predicted from the sample's neighbours too.
    batch
        The technical group that each sample was measured in, in the same forms. Scores, the embedding and
        what the sources share are freed of it, while the batches may hold different kinds of sample.
    client
        By default the current Dask client, else local threads.
    checkpoint, time_limit
        A folder or URL where the state is saved after every sweep; the same call resumes from it. After
        `time_limit` seconds, or on SIGTERM or SIGUSR1, the fit saves and raises `Stopped`.
    tol, max_iter
        Stop when a sweep gains less than `tol` per observed entry, or after `max_iter` sweeps. By default a
        sweep must add a thousandth to what the components have gained; without shrinkage, 1e-6 per entry.
        `tol=0` runs exactly `max_iter` sweeps. Otherwise reaching it gives a `ConvergenceWarning`.
    seed
        Of the randomised start, and of subsamples.
    criterion, moves, max_rank
        How ranks are selected: see `select_ranks`.
    storage_options
        For fsspec, if `checkpoint` or `covariates` is a URL.
    """
    request = Request(
        joint_rank, individual_ranks, shrinkage, tol, max_iter, seed, criterion, moves, max_rank
    )
    study = _open_study(
        sources,
        request,
        covariates,
        client,
        checkpoint,
        storage_options,
        subject=subject,
        batch=batch,
        along=along,
    )
    with _running(study, request, client, checkpoint, time_limit, storage_options) as run:
        if record := run.journal.recall("result"):
            nodes = layout.from_record(record)
        else:
            problem = run.pose()
            space, selection = run.space, None
            if request.criterion != "auto" and not space.is_given:
                selection = run.select(problem)
                space = replace(space, given=[selection.ranks.joint, *selection.ranks.individual])
            elif study.earlier and any(map(run.journal.recall, ("search", "candidate"))):
                log.info("the checkpoint has a search by an earlier rule, so the ranks are chosen again")
            found = estimate.estimate(problem, space, request.settings, run.journal)
            selection = selection or found.selection
            nodes = with_classifiers(layout.build(study, problem, found, selection), study, found.relation)
            nodes = stored_batches.with_batches(nodes, study, found.batches)
            nodes["/"].attrs["warnings"] = about_fit(study, request, problem, found, selection)
            nodes["/"].attrs["warnings"] += about_imputation(nodes, study.samples)
            add_input_checks(nodes, study, run.totals)
            nodes = with_sums(nodes, study, run.totals)
            nodes["/"].attrs["provenance"] = run.provenance()
            if checkpoint is not None:
                run.journal.record("result", layout.to_record(nodes))
                run.data.log.forget()
    features = [study.features(k) for k in range(len(study.sources))]
    nodes = stored_batches.labelled(layout.labelled(nodes, study, features))
    model = Model(nodes, dict(zip(study.names, study.sources, strict=True)))
    for index, message in enumerate(model.warnings):
        warnings.warn(message, GipcaWarning if index or model.converged else ConvergenceWarning, stacklevel=2)
    return model


def select_ranks(
    sources: Any,
    joint_rank: int | None = None,
    individual_ranks: IndividualRanks = None,
    *,
    criterion: str = "bic",
    moves: str = Request.moves,
    max_rank: int | None = None,
    shrinkage: bool = True,
    covariates: Any = None,
    subject: Any = None,
    batch: Any = None,
    along: Any = None,
    client: Client | None = None,
    checkpoint: Location | None = None,
    time_limit: float | None = None,
    tol: float | None = None,
    max_iter: int = Request.max_iter,
    seed: int = 0,
    storage_options: StorageOptions = None,
) -> RankSelection:
    """Search for the ranks that are not given. The other arguments are those of `fit`.

    Parameters
    ----------
    criterion
        "auto", which `fit` uses, keeps what stands above each source's noise, and calls joint what the
        sources share beyond chance. "bic" searches for the least BIC, and "cv" for the least deviance of a
        hidden tenth of the entries.
    moves
        Of a search. "trades" screens its candidates, and also trades joint components for individual ones.
        "paper" tries every neighbour that differs by one in one rank, and nothing else.
    max_rank
        The cap on each selected rank: 50 with "auto", and else 20. Reaching it gives a warning.

    Returns
    -------
    RankSelection
        It has `joint_rank`, `individual_ranks`, and in `path` a table of every candidate.
    """
    request = Request(
        joint_rank, individual_ranks, shrinkage, tol, max_iter, seed, criterion, moves, max_rank
    )
    study = _open_study(
        sources,
        request,
        covariates,
        client,
        checkpoint,
        storage_options,
        subject=subject,
        batch=batch,
        along=along,
    )
    with _running(study, request, client, checkpoint, time_limit, storage_options) as run:
        selection = run.select(run.pose())
    for message in (*about_selection(study, request, selection), *about_input(study, run.totals)):
        warnings.warn(message, GipcaWarning, stacklevel=2)
    individual = dict(zip(study.names, selection.ranks.individual, strict=True))
    return RankSelection(
        selection.ranks.joint, individual, layout.path_table(layout.path_node(selection), study.names)
    )


def preview(
    sources: Any,
    joint_rank: int | None = None,
    individual_ranks: IndividualRanks = None,
    *,
    covariates: Any = None,
    workers: int | None = None,
    memory_limit: int | None = None,
    **columns: Any,
) -> dict[str, Any]:
    """The shapes, the overlap of the samples, and the tiles and memory to expect, without a pass."""
    request = Request(joint_rank, individual_ranks)
    study = _open_study(sources, request, covariates, None, None, None, **columns)
    for message in about_labels(study):
        warnings.warn(message, GipcaWarning, stacklevel=2)
    return describe_plan(study, request, workers, memory_limit)


def _open_study(
    sources: Any,
    request: Request,
    covariates: Any,
    client: Client | None,
    checkpoint: Location | None,
    storage_options: StorageOptions,
    **columns: Any,
) -> Study:
    rules = rules_of(checkpoint, storage_options)
    study = Study.open(sources, covariates, client, storage_options, rules=rules, **columns)
    if study.batches:
        request.check_batches(study.names)
    _checked_shape(study, request, [len(rows) for rows in study.positions])
    return study


def _checked_shape(study: Study, request: Request, rows: list[int]) -> Shape:
    features = [source.data.shape[1] for source in study.sources]
    shape = Shape(len(study.samples), rows, features, study.covariates.fixed.shape[1], request.shrinkage)
    if objection := shape.objection(request.least_ranks(study.names), study.names):
        raise InputError(objection)
    return shape


@dataclass(frozen=True)
class _Run:
    """A fit or a search, once the first pass has checked the data."""

    study: Study
    request: Request
    journal: Journal
    data: TiledData
    totals: null_model.Totals
    shape: Shape

    def pose(self) -> Problem:
        with self.data.log.stage("null"):
            problem = null_model.pose(
                self.data,
                self.totals,
                fixed=self.study.covariates.fixed,
                keys=self.study.keys(self.request.seed),
                rules=[source.dispersion for source in self.study.sources],
                shrinkage=bool(self.request.shrinkage),
                tol=self.request.tol,
            )
        subjects, along = self.study.subjects, self.study.along
        return replace(
            problem,
            subjects=subjects.numbers if subjects else None,
            positions=standardised(along, along_coding(along)) if along else None,
        )

    @property
    def space(self) -> Space:
        return Space(self.request.given_ranks(self.study.names), self.request.cap, self.shape)

    def select(self, problem: Problem) -> Selection:
        request, space = self.request, self.space
        if request.criterion == "auto":
            return estimate.select(problem, space, request.settings, self.journal)
        return select(
            problem, space, request.criterion, request.moves == "trades", request.settings, self.journal
        )

    def provenance(self) -> dict[str, Any]:
        options = self.request.as_json(self.study.names)
        identity = json.dumps([options, self.study.identity(), self.study.checksums(self.totals)])
        libraries = {name: import_module(name).__version__ for name in _LIBRARIES}
        return {
            "options": options,
            "versions": {"gipca-dask": __version__, **libraries},
            "fingerprint": hashlib.sha256(identity.encode()).hexdigest()[:32],
        }


@contextmanager
def _running(
    study: Study,
    request: Request,
    client: Client | None,
    checkpoint: Location | None,
    time_limit: float | None,
    storage_options: StorageOptions,
) -> Iterator[_Run]:
    identity = request.as_json(study.names) | study.identity() | reading_rules(study)
    identity |= request.first_defaults() if study.earlier else {}
    with (
        open_checkpoint(
            checkpoint, identity, time_limit=time_limit, storage_options=storage_options
        ) as journal,
        open_executor(client, journal.poll) as executor,
        np.errstate(under="ignore"),
    ):
        data, totals = study.survey(executor, request.coefficients(study))
        study.check_presence(data)
        study.check_batches(data, fitting=True)
        shape = _checked_shape(study, request, [len(view.rows) for view in data.sources])
        journal.confirm(study.checksums(totals))
        if checkpoint is not None:
            entries = sum(len(view.rows) * view.features for view in data.sources)
            data = replace(data, log=PassLog(journal, entries))
        yield _Run(study, request, journal, data, totals, shape)
