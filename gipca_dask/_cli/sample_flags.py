"""The flags that give one value for each sample, such as its subject."""

import argparse
import re
from typing import Any

from gipca_dask._cli.sources import is_file, sample_table, table_paths

_HELP = {
    "subject": "whose sample each one is, where patients or donors gave several",
    "batch": "the technical group of each sample, whose effect is removed",
    "along": "when or where each sample was taken",
}
_OPTIONS = re.compile(r", *[A-Za-z][\w-]*=")


def add_sample_options(parser: Any) -> None:
    for name, meaning in _HELP.items():
        parser.add_argument(
            f"--{name}",
            metavar="COLUMN|TABLE",
            help=f"{meaning}: a column of the sources' obs, or a table as PATH[,columns=NAME]",
        )


def sample_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Text with no options is left to the library, which tells a column's name from a path."""
    return {
        name: sample_table(text, arguments) if _OPTIONS.search(text) else text
        for name, text in _given(arguments).items()
    }


def sample_paths(arguments: argparse.Namespace) -> list[str]:
    """The files that no output may overwrite."""
    return table_paths(arguments.covariates, *filter(is_table, _given(arguments).values()))


def is_table(text: str, folder: str = "") -> bool:
    return bool(_OPTIONS.search(text)) or is_file(text, folder)


def _given(arguments: argparse.Namespace) -> dict[str, str]:
    return {name: text for name in _HELP if (text := getattr(arguments, name)) is not None}
