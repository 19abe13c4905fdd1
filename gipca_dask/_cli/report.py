"""`gipca report`: a saved model as one HTML page."""

import argparse
from typing import Any

from gipca_dask._cli.conclusions import add_annotation_options, add_select_option, as_asked
from gipca_dask._cli.flags import add_json_option, add_overwrite_option, add_storage_option, storage_options
from gipca_dask._cli.sources import sample_table
from gipca_dask._cli.terminal import print_result


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "report",
        help="write a model's findings and charts as one HTML page",
        description="Write one HTML page that works offline: the findings in plain words, then scores, "
        "loadings and the fit. It needs the saved model only.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    parser.add_argument("--out", required=True, metavar="PAGE", help="the HTML file to write")
    add_annotation_options(parser)
    add_select_option(parser)
    parser.add_argument(
        "--stability",
        metavar="TABLE",
        help="mark unstable components, by what `gipca export --stability` wrote",
    )
    parser.add_argument("--umap", action="store_true", help="show the embedding as a UMAP too")
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._model.export import check_output, shown
    from gipca_dask._model.model import load
    from gipca_dask._report import write_report

    options = storage_options(arguments)
    check_output(
        arguments.out,
        overwrite=arguments.overwrite,
        single_file=True,
        inputs=[arguments.model],
        storage_options=options,
    )
    model = load(arguments.model, storage_options=options)
    write_report(
        as_asked(model, arguments),
        arguments.out,
        sample_table(arguments.metadata, arguments),
        arguments.overwrite,
        gene_sets=arguments.gene_sets,
        feature_names=arguments.feature_names,
        survival=arguments.survival,
        stability=arguments.stability,
        umap=arguments.umap,
        storage_options=options,
    )
    print_result(arguments, {"report": shown(arguments.out)}, f"Wrote {shown(arguments.out)}")
