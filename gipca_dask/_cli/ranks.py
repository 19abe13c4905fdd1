"""`gipca ranks`: select the ranks, and show the path of the search."""

import argparse
import shlex
from typing import Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client
from gipca_dask._cli.flags import Countdown, add_json_option, add_storage_option, storage_options
from gipca_dask._cli.job import add_job_argument, apply_job
from gipca_dask._cli.model_flags import add_model_options, model_keywords
from gipca_dask._cli.sources import add_source_option, build_sources, specifications
from gipca_dask._cli.terminal import print_result


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "ranks",
        help="select the ranks, and show the search",
        description="Select the ranks that are not given, and print the path of the search.",
    )
    add_job_argument(parser)
    add_source_option(parser)
    add_model_options(parser)
    add_storage_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._fitting.fit import select_ranks
    from gipca_dask._model.export import Target

    by_flag = arguments.checkpoint is not None
    apply_job(arguments)
    if arguments.checkpoint is not None and not by_flag:  # that one is the fit's
        fits = Target.at(arguments.checkpoint, storage_options(arguments))
        arguments.checkpoint = fits.with_ending("-ranks").place.url
    countdown = Countdown(arguments.time_limit)
    specified = specifications(arguments)
    keywords = model_keywords(arguments, list(specified))
    sources = build_sources(specified, arguments)
    with cluster_client(arguments) as client:
        found = select_ranks(sources, **keywords, client=client, time_limit=countdown.remaining())
    flags = ["--joint-rank", str(found.joint_rank)]
    for name, rank in found.individual_ranks.items():
        flags += ["--individual-rank", f"{name}={rank}"]
    summary = {
        "joint_rank": found.joint_rank,
        "individual_ranks": found.individual_ranks,
        "path": found.path.to_dict("records"),
    }
    print_result(arguments, summary, f"{found.path.to_string(index=False)}\n\nSelected: {shlex.join(flags)}")
