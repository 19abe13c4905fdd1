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
from gipca_dask._model.batch_findings import about_batches
from gipca_dask._model.categories import with_classifiers
from gipca_dask._model.cautions.about_fit import about_fit, about_selection
from gipca_dask._model.cautions.about_imputation import about_imputation
from gipca_dask._model.cautions.about_input import about_input, about_labels, add_input_checks
from gipca_dask._model.covariate_groups import about_groups, with_unseen_levels_averaged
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
    """What `select_ranks` returns.

    Attributes
    ----------
    joint_rank
        The chosen number of joint components.
    individual_ranks
        The chosen number of each source's own components.
    path
        A table of every candidate, in the order tried.

    Examples
    --------
    >>> chosen = gd.select_ranks(sources, criterion="auto")
    >>> gd.fit(sources, chosen.joint_rank, chosen.individual_ranks).joint_rank
    2
    """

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
    """Find what the sources share and what each shows alone, and learn to impute what is missing.

    Parameters
    ----------
    sources
        A dict from each source's name to its `Source`.
    joint_rank
        The number of components that sources share. By default it is chosen from the data.
    individual_ranks
        The number of components that each source has to itself: one number for all, or a dict by source.
        Those that you leave out are chosen from the data.
    shrinkage
        True fits each source alone, with weak effects pulled towards zero, and then finds what their scores
        share. False maximises the likelihood of all sources at once. With `dispersion=1`, that is the
        estimator of Zhu, Li and Lock.
    covariates
        Things about each sample, such as age, whose effect on every feature is taken out before the
        components are found. Give a DataFrame, a table's path or a `SampleTable`.
    subject
        Whose sample each one is, where patients or donors gave several. Give a Series, a dict by sample id, a
        file of one column, or the name of a column of `obs`. Tests and `trust` then count subjects rather
        than samples, and a missing source is predicted from the subject's other samples too.
    batch
        The technical group that each sample was measured in, given like `subject`. Its effect is removed from
        the scores and the embedding. The batches may hold different kinds of sample.
    along
        When or where each sample was taken: numbers or dates, given like `subject`, or a table of up to three
        such columns. A missing source is then predicted from the sample's neighbours too.
    client
        The Dask client that does the work. By default it is the current one, or else local threads.
    checkpoint
        A folder or URL where the fit saves its state after every sweep. The same call then resumes from it.
    time_limit
        The seconds after which a fit with a checkpoint saves its state and raises `Stopped`. The signals
        SIGTERM and SIGUSR1 do the same.
    tol
        The fit stops when a sweep gains less than this for each observed entry. By default it stops when a
        sweep adds less than a thousandth to what the components have gained; without shrinkage the default is
        1e-6. `tol=0` runs exactly `max_iter` sweeps.
    max_iter
        The most sweeps to run. Reaching it gives a `ConvergenceWarning`, unless `tol` is 0.
    seed
        The seed of the random start and of any subsamples.
    criterion
        How ranks are chosen. "auto" keeps what stands above each source's noise, and calls joint what the
        sources share beyond chance. "bic" and "cv" are the searches of `select_ranks`.
    moves
        Which candidates a search by "bic" or "cv" tries: "trades" or "paper", as in `select_ranks`.
    max_rank
        The largest rank that may be chosen: by default 50 with "auto", and else 20. Reaching it gives a
        warning.
    storage_options
        Options for fsspec, such as keys, where the checkpoint or a table of samples is a URL.

    Returns
    -------
    Model
        The scores and loadings, with methods to impute, test and plot.

    Examples
    --------
    >>> import gipca_dask as gd
    >>> sources = gd.simulate(2, samples=100, features=30).sources
    >>> model = gd.fit(sources)
    >>> model.joint_scores.shape
    (100, 2)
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
            nodes = with_unseen_levels_averaged(nodes, study, problem)
            nodes["/"].attrs["warnings"] = about_fit(study, request, problem, found, selection)
            nodes["/"].attrs["warnings"] += about_imputation(nodes, study.samples)
            nodes["/"].attrs["warnings"] += about_groups(study, problem, found) + about_batches(nodes)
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
    """Choose the numbers of components, and show the candidates. `fit` does not need this step.

    Parameters
    ----------
    sources
        A dict from each source's name to its `Source`.
    joint_rank
        The number of joint components, if you want it held fixed.
    individual_ranks
        The individual ranks to hold fixed: one number for all sources, or a dict by source.
    criterion
        "bic" searches for the model with the least BIC, and "cv" for the one that best predicts a hidden
        tenth of the entries. "auto" is the rule of `fit`, which keeps what stands above the noise.
    moves
        Which candidates a search tries. "trades" screens them first, and also swaps joint components for
        individual ones. "paper" tries every model that differs by one in one rank, and nothing else.
    max_rank
        The largest rank that may be chosen: by default 50 with "auto", and else 20. Reaching it gives a
        warning.
    shrinkage
        Whether the candidates are fitted with weak effects pulled towards zero, as `fit` does by default.
    covariates
        A table of things about each sample whose effects are taken out first, as in `fit`.
    subject
        Whose sample each one is, so that repeated samples do not count as independent evidence.
    batch
        The technical group that each sample was measured in. It needs `criterion="auto"`.
    along
        When or where each sample was taken, as in `fit`.
    client
        The Dask client that does the work. By default it is the current one, or else local threads.
    checkpoint
        A folder or URL where the search saves its state. The same call then resumes from it.
    time_limit
        The seconds after which a search with a checkpoint saves its state and raises `Stopped`.
    tol
        The gain for each observed entry below which a fit stops sweeping.
    max_iter
        The most sweeps that a fit may run.
    seed
        The seed of the random start and of any subsamples.
    storage_options
        Options for fsspec, such as keys, where the checkpoint or a table of samples is a URL.

    Returns
    -------
    RankSelection
        It has `joint_rank`, `individual_ranks`, and in `path` a table of every candidate.

    Examples
    --------
    >>> chosen = gd.select_ranks(sources, criterion="auto")
    >>> chosen.joint_rank, chosen.individual_ranks
    (2, {'protein': 2, 'rna': 2})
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
            data=problem.data.with_single_precision_tiles(),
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
