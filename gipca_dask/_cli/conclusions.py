"""The outputs that draw conclusions from a fitted model, which `fit` and `export` share."""

import argparse
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.flags import given, storage_options
from gipca_dask._cli.results import Results
from gipca_dask._cli.sources import sample_table, table_paths
from gipca_dask._errors import InputError, import_extra

if TYPE_CHECKING:
    from gipca_dask._model.model import Model


def add_annotation_options(parser: Any) -> None:
    parser.add_argument(
        "--metadata",
        metavar="TABLE",
        help="sample annotations to compare the scores with: PATH[,KEY=VALUE...], read as other tables are",
    )
    parser.add_argument(
        "--survival",
        nargs=2,
        metavar=("TIME", "EVENT"),
        help="the columns of --metadata that hold a censored time",
    )
    parser.add_argument("--gene-sets", metavar="FILE", help="sets of features to test: GMT, GMX or a table")
    parser.add_argument(
        "--feature-names", metavar="TABLE", help="two columns: the features' ids, and their names in the sets"
    )
    parser.add_argument(
        "--rotate",
        action="store_true",
        default=None,
        help="rotate the components, so that each loads on few features, before anything is written",
    )
    parser.add_argument(
        "--select-top",
        type=int,
        metavar="N",
        help="keep the N strongest joint components, and N of each source's",
    )


def add_select_option(parser: Any) -> None:
    """For commands that begin with a model, whose components have their names already."""
    parser.add_argument(
        "--select", nargs="+", metavar="NAME", help="keep only these components, such as joint_1"
    )


def add_conclusion_options(parser: Any) -> None:
    parser.add_argument(
        "--associations", metavar="TABLE", help="write the tests of each component against --metadata"
    )
    parser.add_argument(
        "--enrichment", metavar="TABLE", help="write the tests of each component against --gene-sets"
    )
    parser.add_argument(
        "--stability",
        metavar="TABLE",
        help="write how well each component returns in refits to random halves",
    )
    parser.add_argument("--refits", type=int, metavar="N", help="for --stability; by default 6")
    parser.add_argument("--report", metavar="PAGE", help="write the findings as one HTML page")
    add_annotation_options(parser)


def annotation_paths(arguments: argparse.Namespace) -> list[str | None]:
    return [*table_paths(arguments.metadata), arguments.gene_sets, arguments.feature_names]


def as_asked(model: "Model", arguments: argparse.Namespace) -> "Model":
    model, names = model.rotate() if arguments.rotate else model, getattr(arguments, "select", None)
    if names and arguments.select_top is not None:
        raise InputError("Give --select or --select-top, not both.")
    keeps_all = names is None and arguments.select_top is None
    return model if keeps_all else model.select(names, top=arguments.select_top)


def _check_combination(arguments: argparse.Namespace) -> None:
    if arguments.metadata and not (arguments.report or arguments.associations):
        raise InputError(
            "--metadata is for the report: add --report or --associations. "
            "For fixed effects, use --covariates."
        )
    if arguments.gene_sets and not (arguments.report or arguments.enrichment):
        raise InputError("--gene-sets needs somewhere to go: add --enrichment or --report.")
    if arguments.feature_names and not (arguments.report or arguments.enrichment):
        raise InputError("--feature-names is for --enrichment or --report: add one of them.")
    for flag, needed in (
        ("associations", "metadata"),
        ("survival", "metadata"),
        ("enrichment", "gene_sets"),
        ("refits", "stability"),
    ):
        if getattr(arguments, flag) is not None and getattr(arguments, needed) is None:
            raise InputError(f"--{flag} needs --{needed.replace('_', '-')}.")
    for flag, count in given(arguments, "refits", "select_top").items():
        if count < 1:
            raise InputError(f"--{flag.replace('_', '-')} must be at least 1, not {count}.")


def add_conclusions(results: Results, arguments: argparse.Namespace) -> None:
    """Their inputs are read now, and not after a long fit."""
    from gipca_dask._model.conclusions.feature_names import check_feature_names
    from gipca_dask._model.conclusions.gene_sets import read_gene_sets
    from gipca_dask._model.conclusions.survival import read_survival
    from gipca_dask._model.export import stamp
    from gipca_dask._sources.tables.sample_table import check_readable, read_sample_table

    _check_combination(arguments)
    storage, table = storage_options(arguments), sample_table(arguments.metadata, arguments)
    on_metadata = ""
    if table is not None:
        check_readable(table)
        on_metadata = (
            f" on metadata {stamp(table.data, storage)}{arguments.metadata.removeprefix(table.data)}"
        )
    if (survival := arguments.survival) is not None:
        import_extra("statsmodels", "survival", "Testing survival")
        read_survival(read_sample_table(table), survival)
        on_metadata += f" with survival {survival}"
    sets = read_gene_sets(arguments.gene_sets, storage) if arguments.gene_sets else None
    names = check_feature_names(arguments.feature_names, storage)
    files = given(arguments, "gene_sets", "feature_names")
    on_sets = "".join(f" with {key} {stamp(path, storage)}" for key, path in files.items())

    if arguments.associations and table is not None:
        results.add_frame(
            arguments.associations,
            f"associations{on_metadata}",
            lambda m: m.associations(table, survival=survival),
        )
    if arguments.enrichment and sets is not None:
        results.add_frame(
            arguments.enrichment, f"enrichment{on_sets}", lambda m: m.enrichment(sets, feature_names=names)
        )
    if arguments.stability:
        results.add_stability(arguments.stability)
    if arguments.report:
        results.add_report(
            arguments.report,
            f"report{on_metadata}{on_sets}" + " with stability" * bool(arguments.stability),
            table,
            gene_sets=sets,
            feature_names=names,
            survival=survival,
            stability=arguments.stability,
        )
