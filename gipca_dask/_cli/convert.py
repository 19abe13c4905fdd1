"""`gipca convert`: stream an input into a labelled Zarr source."""

import argparse
from typing import Any

from gipca_dask._cli.flags import add_json_option, add_overwrite_option, add_storage_option, storage_options
from gipca_dask._cli.sources import Specification, add_part, add_part_option, flagged_parts, parse_source
from gipca_dask._cli.terminal import print_result
from gipca_dask._errors import InputError
from gipca_dask._secrets import without_secrets


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "convert",
        help="turn a table or a genomics file into a Zarr source",
        description="Stream any input that `gipca fit` takes into a labelled Zarr store that it reads fast, "
        "in bounded memory. The store is marked complete last.",
        epilog="Example: gipca convert counts.csv.gz,family=poisson,features_in_rows=true --out counts.zarr",
    )
    parser.add_argument(
        "input",
        nargs="?",
        metavar="PATH[,KEY=VALUE...]",
        help="the input, with options as in --source; none is required",
    )
    parser.add_argument("store", nargs="?", metavar="STORE", help="the Zarr store to write")
    parser.add_argument("--out", metavar="STORE", help="the same, as a flag")
    add_part_option(parser, "in place of the input, its parts, with options as in --source")
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._sources.conversion import convert, describe_store
    from gipca_dask._sources.source import Source

    if (arguments.input is None) == (arguments.part is None):
        raise InputError("Give an input, or else its parts: gipca convert --part PART=PATH ... --out STORE.")
    if (arguments.store is None) == (arguments.out is None):
        raise InputError("Name the store to write, once: gipca convert INPUT --out STORE.")
    options: Specification = {"path": {}} if arguments.part else parse_source(f"input={arguments.input}")[1]
    for part, specification in flagged_parts(arguments):
        add_part(options, part, specification)
    source = convert(
        Source(options.pop("path"), **options),
        arguments.out or arguments.store,
        overwrite=arguments.overwrite,
        storage_options=storage_options(arguments),
    )
    store = describe_store(source)
    text = (
        f"Wrote {store['samples']:,} samples × {store['features']:,} features as {store['dtype']} "
        f"({store['bytes'] / 1e6:,.1f} MB). Use it as:\n\n"
        f"--source NAME={store['out']},family={store['family'] or 'FAMILY'}"
    )
    offset = without_secrets(f",offset={options['offset']}") if "offset" in options else ""
    print_result(arguments, store, text + offset)
