"""`--source name=path,key=value` and a job file's sources, as `Source` objects."""

import argparse
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.options import named, storage_options
from gipca_dask._errors import InputError

if TYPE_CHECKING:
    from gipca_dask._api.source import Source

SOURCE_FORM = "NAME=PATH,family=FAMILY[,KEY=VALUE...]"

Specification = dict[str, Any]  # `path`, and the keywords of `Source`


def add_source_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source",
        action="append",
        metavar="NAME=PATH,...",
        help=f"{SOURCE_FORM}, once per source. FAMILY is gaussian, poisson, negative_binomial, binomial or "
        "bernoulli. KEY is any option of Source, such as trials, offset, dispersion or features_in_rows",
    )


def parse_source(text: str) -> tuple[str, Specification]:
    name, rest = named(text, "--source", SOURCE_FORM)
    pieces = re.split(r",(?= *[A-Za-z][\w-]*=)", f"path={rest}")
    specification: Specification = {}
    while pieces:
        # What looks like the next option belongs to a path if the file of that name exists.
        ends = range(len(pieces), 1, -1)
        end = next((end for end in ends if os.path.exists(",".join(pieces[:end]).partition("=")[2])), 1)
        key, _, value = ",".join(pieces[:end]).partition("=")
        key, pieces = key.strip().replace("-", "_"), pieces[end:]
        if key in specification:
            raise InputError(f"--source {name} gives {key} twice.")
        specification[key] = number_or_text(value) if key in ("trials", "offset", "dispersion") else value
    return name, specification


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def specifications(arguments: argparse.Namespace) -> dict[str, Specification]:
    """The job file's sources and the command line's, which replace those of the same name."""
    given: dict[str, Specification] = {}
    for name, specification in map(parse_source, arguments.source or []):
        if name in given:
            raise InputError(f"Two sources are named {name!r}.")
        given[name] = specification
    found = {**(getattr(arguments, "job_sources", None) or {}), **given}
    if not found:
        raise InputError(f"There are no sources. Give each as --source {SOURCE_FORM}.")
    return found


def path_keys(specification: Specification) -> list[str]:
    """The keys whose values name input files."""
    keys = [key for key in ("path", "trials", "offset") if isinstance(specification.get(key), str)]
    return [key for key in keys if (key, specification[key]) != ("offset", "library_size")]


def input_paths(sources: Mapping[str, Specification]) -> list[str]:
    return [source[key] for source in sources.values() for key in path_keys(source) if source[key]]


def build_sources(sources: Mapping[str, Specification], arguments: argparse.Namespace) -> dict[str, "Source"]:
    from gipca_dask._api.source import Source

    built = {}
    for name, specification in sources.items():
        keywords = {"storage_options": storage_options(arguments), **specification}
        try:
            built[name] = Source(keywords.pop("path"), **keywords)
        except InputError as error:
            raise InputError(f"source {name!r}: {error}") from error
    return built
