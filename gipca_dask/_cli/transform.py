"""`gipca transform`: scores of new samples, and their missing sources, from a saved model."""

import argparse
from functools import partial
from typing import Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client
from gipca_dask._cli.flags import add_json_option, add_overwrite_option, add_storage_option, storage_options
from gipca_dask._cli.model_flags import add_covariate_options, covariates
from gipca_dask._cli.results import Results, add_result_options
from gipca_dask._cli.sample_flags import sample_keywords, sample_paths
from gipca_dask._cli.sources import add_source_option, build_sources, input_paths, specifications
from gipca_dask._cli.terminal import print_result
from gipca_dask._errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "transform",
        help="score new samples, and impute the sources that they lack",
        description="Score new samples from any of a saved model's sources. Features are matched by label.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    add_source_option(parser)
    add_covariate_options(parser)
    outputs = parser.add_argument_group("outputs (a PATH ends in .zarr, .csv, .tsv, .csv.gz or .tsv.gz)")
    outputs.add_argument("--out", metavar="PATH", help="the new samples: a model if Zarr, else their scores")
    add_result_options(outputs)
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    outputs = ("out", "scores", "embedding", "score_errors", "weights", "imputed", "interval", "draws")
    if not any(getattr(arguments, name) for name in (*outputs, "classified")):
        raise InputError("Say what to write, such as --out, --scores, --embedding, --imputed or --interval.")

    from gipca_dask._model.export import fitted_files, is_table
    from gipca_dask._model.model import load
    from gipca_dask._model.new_sources import parts_for

    model = load(arguments.model, storage_options=storage_options(arguments))
    specified = specifications(arguments, partial(parts_for, {name: model[name] for name in model}))
    results = Results(arguments)
    if arguments.out is not None:
        (results.add_scores if is_table(arguments.out) else results.add_model)(arguments.out)
    results.add_tables(model.sources)
    results.check(
        [
            arguments.model,
            *input_paths(specified),
            *input_paths(fitted_files(model)),
            *sample_paths(arguments),
        ]
    )
    sources, table = build_sources(specified, arguments), covariates(arguments)
    with cluster_client(arguments) as client:
        new = model.transform(sources, covariates=table, **sample_keywords(arguments), client=client)
        account, words = results.write(new, client)
    count = new.joint_scores.sizes["sample"]
    summary = {"samples": count, "sources": list(sources), "outputs": account}
    print_result(arguments, summary, f"Scored {count:,} samples from {', '.join(sources)}.\n{words}")
