"""`gipca fit`: fit a model, save it, and write what is wanted from it."""

import argparse
from typing import Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client, worker_memory
from gipca_dask._cli.conclusions import add_conclusion_options, add_conclusions, annotation_paths, as_asked
from gipca_dask._cli.flags import Countdown, add_json_option, add_overwrite_option, add_storage_option
from gipca_dask._cli.job import add_job_argument, apply_job
from gipca_dask._cli.model_flags import add_model_options, model_keywords
from gipca_dask._cli.results import Results, add_result_options
from gipca_dask._cli.sample_flags import sample_keywords, sample_paths
from gipca_dask._cli.sources import add_source_option, build_sources, input_paths, specifications
from gipca_dask._cli.terminal import outline, print_result
from gipca_dask._errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit joint and individual structure, and save the model",
        description="Fit joint and individual structure to several sources. Samples are matched by label.",
    )
    add_job_argument(parser)
    add_source_option(parser)
    add_model_options(parser)
    outputs = parser.add_argument_group("outputs (a PATH ends in .zarr, .csv, .tsv, .csv.gz or .tsv.gz)")
    outputs.add_argument("--out", metavar="MODEL", help="the Zarr store to save the model in")
    add_result_options(outputs)
    add_conclusion_options(outputs)
    parser.add_argument(
        "--dry-run", action="store_true", help="check inputs and outputs, print the sizes, and fit nothing"
    )
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    apply_job(arguments)
    countdown = Countdown(arguments.time_limit)
    specified = specifications(arguments)
    memory_limit = worker_memory(arguments)
    results = _results(arguments, list(specified), countdown)
    results.check(
        [
            *input_paths(specified),
            *sample_paths(arguments),
            *annotation_paths(arguments),
            arguments.job,
        ]
    )
    keywords = model_keywords(arguments, list(specified))
    sources = build_sources(specified, arguments)

    from gipca_dask._fitting.fit import fit, preview

    if arguments.dry_run:
        plan = preview(
            sources,
            arguments.joint_rank,
            keywords["individual_ranks"],
            covariates=keywords["covariates"],
            **sample_keywords(arguments),
            workers=arguments.workers,
            memory_limit=memory_limit,
        )
        print_result(arguments, plan, f"{outline(plan)}\nNothing was fitted or written.")
        return
    with cluster_client(arguments) as client:
        model = fit(sources, **keywords, client=client, time_limit=countdown.remaining())
        model = as_asked(model, arguments)
        account, words = results.write(model, client)
    print_result(arguments, {**model.summary(), "outputs": account}, f"{model}\n{words}")


def _results(arguments: argparse.Namespace, names: list[str], countdown: Countdown) -> Results:
    results = Results(arguments, countdown)
    if arguments.out is not None:
        results.add_model(arguments.out)
    results.add_tables(names)
    add_conclusions(results, arguments)
    if results.is_empty and not arguments.dry_run:
        raise InputError("Say where to save the model: --out model.zarr, or `model` under [output] in a job.")
    return results
