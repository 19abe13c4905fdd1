"""The flags that describe a model, shared by `fit` and `ranks`, as keywords of the library."""

import argparse
from typing import Any

from gipca_dask._cli.flags import add_time_limit_option, given, storage_options
from gipca_dask._cli.sample_flags import add_sample_options, sample_keywords
from gipca_dask._cli.sources import sample_table
from gipca_dask._errors import InputError


def add_model_options(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model (ranks that are left out are selected)")
    model.add_argument("--joint-rank", type=int, metavar="R", help="components that the sources share")
    model.add_argument(
        "--individual-rank",
        action="append",
        metavar="[NAME=]R",
        help="components of each source's own: one number for all, or NAME=R repeated, or both",
    )
    model.add_argument(
        "--no-shrinkage",
        dest="shrinkage",
        action="store_const",
        const=False,
        help="maximum likelihood; with dispersion=1 on Gaussian sources, the paper's estimator",
    )
    add_covariate_options(model)
    model.add_argument(
        "--tol",
        type=float,
        help="stop at this gain per observed entry; by default at a thousandth of the total gain, or 1e-6 "
        "with --no-shrinkage",
    )
    model.add_argument("--max-iter", type=int, metavar="N", help="the most sweeps; by default 500")
    model.add_argument("--seed", type=int, metavar="N", help="the seed of the randomised start")
    model.add_argument(
        "--criterion",
        choices=["auto", "bic", "cv"],
        help="what selects the ranks; by default auto for fit, and bic for ranks",
    )
    model.add_argument("--moves", choices=["trades", "paper"], help="the steps that the rank search tries")
    model.add_argument(
        "--max-rank",
        type=int,
        metavar="R",
        help="the cap on each selected rank; by default 50, or 20 with bic or cv",
    )
    parser.add_argument("--checkpoint", metavar="DIR", help="keep the state here; the same command resumes")
    add_time_limit_option(parser)


def add_covariate_options(parser: Any) -> None:
    parser.add_argument(
        "--covariates",
        metavar="TABLE",
        help="fixed effects, one row per sample: PATH[,KEY=VALUE...], with the reading options of a table",
    )
    parser.add_argument(
        "--covariate",
        dest="covariate_columns",
        action="append",
        metavar="COLUMN",
        help="use this column of the covariates, not all of them; repeat for more",
    )
    add_sample_options(parser)


def model_keywords(arguments: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    """For `fit` and `select_ranks` on the sources of these names."""
    if arguments.time_limit is not None and arguments.checkpoint is None:
        raise InputError("--time-limit needs --checkpoint, or the work done so far would be lost.")
    flags = ("joint_rank", "shrinkage", "tol", "max_iter", "seed", "criterion", "moves", "max_rank")
    return given(arguments, *flags, "checkpoint") | {
        "individual_ranks": _individual_ranks(arguments, names),
        "covariates": covariates(arguments),
        **sample_keywords(arguments),
        "storage_options": storage_options(arguments),
    }


def _individual_ranks(arguments: argparse.Namespace, names: list[str]) -> int | dict[str, int] | None:
    ranks = getattr(arguments, "individual_ranks", None)
    by_name = {}
    for text in arguments.individual_rank or []:
        name, equals, number = text.rpartition("=")
        if not number.isdecimal():
            raise InputError(f"--individual-rank takes R or NAME=R, with R a whole number, not {text!r}.")
        if equals:
            by_name[name] = int(number)
        else:
            ranks = int(number)
    if not by_name:
        return ranks
    return (dict.fromkeys(names, ranks) if isinstance(ranks, int) else ranks or {}) | by_name


def covariates(arguments: argparse.Namespace) -> Any:
    if arguments.covariates is None and arguments.covariate_columns:
        raise InputError("--covariate names a column of the table that --covariates gives: add that.")
    return sample_table(arguments.covariates, arguments, arguments.covariate_columns)
