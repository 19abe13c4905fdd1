"""`gipca export`: the tables, tests and draws of a saved model."""

import argparse
from typing import Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client
from gipca_dask._cli.conclusions import (
    add_conclusion_options,
    add_conclusions,
    add_select_option,
    annotation_paths,
    as_asked,
)
from gipca_dask._cli.flags import (
    Countdown,
    add_json_option,
    add_overwrite_option,
    add_storage_option,
    add_time_limit_option,
    storage_options,
)
from gipca_dask._cli.results import Results, add_result_options
from gipca_dask._cli.sources import input_paths
from gipca_dask._cli.terminal import print_result
from gipca_dask._errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a saved model's scores, embedding, weights, tests or draws",
        description="Write, from a saved model, any of the outputs that `gipca fit` offers. Imputations, "
        "draws and stability read the sources from the paths that were fitted.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    outputs = parser.add_argument_group("outputs (a PATH ends in .zarr, .csv, .tsv, .csv.gz or .tsv.gz)")
    outputs.add_argument("--out", metavar="MODEL", help="save the model again, as after --rotate")
    add_result_options(outputs)
    add_conclusion_options(outputs)
    add_select_option(outputs)
    add_time_limit_option(parser)
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    results = Results(arguments, Countdown(arguments.time_limit))

    from gipca_dask._model.export import fitted_files
    from gipca_dask._model.model import load

    model = load(arguments.model, storage_options=storage_options(arguments))
    if arguments.out is not None:
        results.add_model(arguments.out)
    results.add_tables(model.sources)
    add_conclusions(results, arguments)
    if results.is_empty:
        raise InputError("Say what to write, such as --embedding, --scores or --weights.")
    results.check([arguments.model, *input_paths(fitted_files(model)), *annotation_paths(arguments)])
    with cluster_client(arguments) as client:
        account, words = results.write(as_asked(model, arguments), client)
    print_result(arguments, {"outputs": account}, words)
