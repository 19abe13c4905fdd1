"""`gipca plot`: one figure of a saved model."""

import argparse
import inspect
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from gipca_dask._cli.conclusions import add_annotation_options, add_select_option, annotation_paths, as_asked
from gipca_dask._cli.flags import add_json_option, add_overwrite_option, add_storage_option, storage_options
from gipca_dask._cli.sources import sample_table
from gipca_dask._cli.terminal import print_result
from gipca_dask._errors import InputError

FIGURES = (
    *("presence", "explained", "explained-heatmap", "embedding", "scores", "scores-by", "scores-along"),
    *("associations", "survival", "loadings", "feature-heatmap", "feature-scatter", "enrichment"),
    *("imputed", "convergence", "rank-search"),
)
_FORMATS = ("png", "pdf", "svg")
_OPTIONS = (
    *("source", "component", "x", "y", "color", "group", "along", "top", "groups", "method"),
    *("metadata", "survival", "gene_sets", "feature_names"),
)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "plot",
        help="write one figure of a saved model",
        description="Write any figure of `model.plot`. It needs the extra `plot`. The figures of the "
        "measured or imputed values read the sources from the paths that were fitted.",
    )
    parser.add_argument("model", help="a model that `gipca fit` saved")
    parser.add_argument(
        "figure",
        type=lambda name: name.replace("_", "-"),
        choices=FIGURES,
        metavar="FIGURE",
        help=", ".join(FIGURES),
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="the .png, .pdf or .svg file to write")
    parser.add_argument(
        "--source", metavar="NAME", help="the source, for the figures of features and `imputed`"
    )
    parser.add_argument(
        "--component", action="append", metavar="NAME", help="such as joint_1; `scores-along` takes several"
    )
    parser.add_argument("--x", metavar="NAME", help="for `scores`: the component across")
    parser.add_argument("--y", metavar="NAME", help="for `scores`: the component up")
    parser.add_argument(
        "--color",
        action="append",
        metavar="COLUMN",
        help="a column of --metadata; `feature-heatmap` takes several",
    )
    parser.add_argument("--group", metavar="COLUMN", help="for `scores-by`: the column of groups")
    parser.add_argument("--along", metavar="COLUMN", help="for `scores-along`: the column of times or doses")
    parser.add_argument("--top", type=int, metavar="N", help="how many features, components or sets to show")
    parser.add_argument(
        "--groups", type=int, metavar="N", help="for `survival`: how many curves; by default 2"
    )
    parser.add_argument("--method", help="for `embedding`: umap or axes; by default UMAP if it is installed")
    parser.add_argument("--dpi", type=int, default=150, help="the pixels to an inch; by default 150")
    add_annotation_options(parser)
    add_select_option(parser)
    add_overwrite_option(parser)
    add_storage_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from gipca_dask._model.conclusions.feature_names import check_feature_names
    from gipca_dask._model.export import check_output, shown, writing_file
    from gipca_dask._model.model import load

    out, storage = arguments.out, storage_options(arguments)
    if (ending := PurePosixPath(shown(out)).suffix[1:].lower()) not in _FORMATS:
        raise InputError(f"{shown(out)} must end in .png, .pdf or .svg.")
    if not 10 <= arguments.dpi <= 1200:
        raise InputError(f"--dpi must lie between 10 and 1200, not {arguments.dpi}.")
    inputs = [arguments.model, *filter(None, annotation_paths(arguments))]
    check_output(out, overwrite=arguments.overwrite, single_file=True, inputs=inputs, storage_options=storage)
    model = as_asked(load(arguments.model, storage_options=storage), arguments)
    draw = getattr(model.plot, arguments.figure.replace("-", "_"))
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    if "metadata" in options:
        options["metadata"] = sample_table(arguments.metadata, arguments)
    if "feature_names" in options:
        options["feature_names"] = check_feature_names(arguments.feature_names, storage)
    if arguments.figure == "enrichment" and "gene_sets" in options:
        source, names = options.pop("source", None), options.pop("feature_names", None)
        options["gene_sets"] = model.enrichment(arguments.gene_sets, source, feature_names=names)
    figure = draw(**_keywords(draw, arguments.figure, options))
    with writing_file(out, overwrite=arguments.overwrite, storage_options=storage) as draft:
        figure.savefig(draft, format=ending, dpi=arguments.dpi)
    print_result(arguments, {"figure": shown(out)}, f"Wrote {shown(out)}")


def _keywords(draw: Callable[..., Any], figure: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options under the names that this figure has for them."""
    parameters = inspect.signature(draw).parameters
    aliases = {"source": "name", "component": "components", "gene_sets": "table"}
    names = {option: aliases[option] if aliases.get(option) in parameters else option for option in _OPTIONS}
    keywords = {}
    for option, name in names.items():
        flag, value = f"--{option.replace('_', '-')}", options.get(option)
        if value is None:
            if name in parameters and parameters[name].default is inspect.Parameter.empty:
                raise InputError(f"The figure {figure} needs {flag}.")
            continue
        if name not in parameters:
            raise InputError(f"The figure {figure} takes no {flag}.")
        if option in ("component", "color") and "Sequence" not in str(parameters[name].annotation):
            if len(value) > 1:
                raise InputError(f"The figure {figure} takes {flag} once.")
            value = value[0]
        keywords[name] = value
    return keywords
