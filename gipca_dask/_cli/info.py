"""`gipca info`: what a saved model holds, and how it was made."""

import argparse
from typing import Any

from gipca_dask._cli.flags import add_json_option, add_storage_option, storage_options
from gipca_dask._cli.terminal import outline, print_result


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "info",
        help="describe a saved model",
        description="Print a saved model's summary, and the options and versions that made it.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    add_storage_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._model.model import load

    model = load(arguments.model, storage_options=storage_options(arguments))
    summary = {**model.summary(), "provenance": model.provenance}
    print_result(arguments, summary, f"{model}\n\n{outline(model.provenance)}")
