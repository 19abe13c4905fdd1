"""`gipca impute`: one source of a saved model, with its gaps filled."""

import argparse
from typing import Any

from gipca_dask._cli.cluster import add_cluster_options, cluster_client
from gipca_dask._cli.flags import (
    Countdown,
    add_json_option,
    add_overwrite_option,
    add_storage_option,
    add_time_limit_option,
    given,
    storage_options,
    unknown,
)
from gipca_dask._cli.results import Results, add_level_option
from gipca_dask._cli.sources import (
    add_part_option,
    build_sources,
    flagged_parts,
    input_paths,
    number_or_text,
    parse_source,
)
from gipca_dask._cli.terminal import print_result
from gipca_dask._errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "impute",
        help="write a source with its missing samples and entries filled",
        description="Keep a source's observed values and fill in the rest. A Zarr output can be resumed.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    parser.add_argument(
        "--source",
        required=True,
        metavar="NAME[=PATH,...]",
        help="the source to impute; add its path and options, as for `gipca fit`, if its file has moved",
    )
    add_part_option(parser, "a part of the source whose file has moved, with any options that have changed")
    parser.add_argument("--out", required=True, metavar="PATH", help=".zarr, .csv, .tsv, .csv.gz or .tsv.gz")
    parser.add_argument(
        "--missing",
        choices=["calibrated", "joint"],
        help="how to predict the samples that lack the source; joint is the paper's rule",
    )
    parser.add_argument("--trials", type=number_or_text, metavar="X", help="for them: a number or a table")
    parser.add_argument("--offset", type=number_or_text, metavar="X", help="likewise, on the link scale")
    parser.add_argument("--intervals", action="store_true", help="write prediction intervals instead")
    parser.add_argument("--corrected", action="store_true", help="take the batch effects out of the values")
    add_level_option(parser)
    add_time_limit_option(parser)
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=run, resumable=True)


def run(arguments: argparse.Namespace) -> None:
    if arguments.level is not None and not arguments.intervals:
        raise InputError("--level is the coverage of prediction intervals: add --intervals.")
    if arguments.intervals and arguments.missing == "joint":
        raise InputError("Prediction intervals are always calibrated: leave out --missing joint.")
    results = Results(arguments, Countdown(arguments.time_limit))

    from gipca_dask._model.export import fitted_files
    from gipca_dask._model.model import load

    model = load(arguments.model, storage_options=storage_options(arguments))
    name, files = arguments.source, fitted_files(model)
    companions = given(arguments, "trials", "offset")
    inputs = [arguments.model, *input_paths(files), *input_paths({name: companions})]
    if name not in model.sources and "=" in name:
        name, moved = parse_source(name)
        files[name] = moved
        inputs += input_paths({name: moved})
    if name not in model.sources:
        raise unknown(name, model.sources, "a source of this model")
    for part, moved in flagged_parts(arguments):
        if not isinstance(parts := files.setdefault(name, {"path": {}})["path"], dict):
            raise InputError(f"Source {name!r} is not in parts. Give its file as --source {name}=PATH.")
        if "part" in model[name] and part not in (known := sorted(set(model[name]["part"].values) - {""})):
            raise unknown(part, known, f"a part of {name!r}")
        files[name] = files[name] | {"path": parts | {part: parts.get(part, {}) | moved}}
        inputs += input_paths({part: moved})

    source = build_sources({name: files[name]}, arguments)[name] if name in files else None
    companions |= given(arguments, "corrected")
    if arguments.intervals:
        results.add_interval(arguments.out, name, source=source, **companions)
    else:
        keywords = companions | given(arguments, "missing")
        results.add_array(
            arguments.out, f"imputation of {name}", lambda _: model.impute(name, source, **keywords)
        )
    results.check(inputs)
    with cluster_client(arguments) as client:
        account, words = results.write(model, client)
    print_result(arguments, {"source": name, "outputs": account}, words)
