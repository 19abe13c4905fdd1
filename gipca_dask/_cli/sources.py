"""`--source name=path,key=value` and a job file's sources, as `Source` objects."""

import argparse
import os
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from gipca_dask._cli.flags import named, storage_options
from gipca_dask._errors import InputError

if TYPE_CHECKING:
    from gipca_dask._sources.source import Source
    from gipca_dask._sources.tables.sample_table import SampleTable

SOURCE_FORM = "NAME=PATH,family=FAMILY[,KEY=VALUE...]"
_OF_THE_WHOLE = ("family", "batch", "top_features", "select_by", "keep_features", "keep_var")

Specification = dict[str, Any]  # `path`, and the keywords of `Source`. The path may be a dict of parts.
Splitter = Callable[..., Mapping[str, "Source"]]  # takes the path of a collection, and options


def add_source_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--source",
        action="append",
        metavar="NAME=PATH,...",
        help=f"{SOURCE_FORM}, once per source. FAMILY is gaussian, poisson, negative_binomial, binomial, "
        "bernoulli or categorical. KEY is any option of Source, such as trials, offset, censored or columns. "
        "For a source in parts, repeat its NAME with each file, and add part=PART",
    )


def add_part_option(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("--part", action="append", metavar="PART=PATH,...", help=f"{meaning}; once per part")


def flagged_parts(arguments: argparse.Namespace) -> list[tuple[str, Specification]]:
    pairs = (named(text, "--part", "PART=PATH[,KEY=VALUE...]") for text in arguments.part or [])
    return [(part, _specification(rest)) for part, rest in pairs]


def add_part(whole: Specification, part: str, specification: Specification) -> None:
    """What can only be the whole source's may be given with any of its parts."""
    if part in whole["path"]:
        raise InputError(f"Two parts are named {part!r}.")
    whole["path"][part] = own = dict(specification)
    for key, value in specification.items():
        of_the_whole = key in _OF_THE_WHOLE or (key, value) == ("offset", "library_size")
        if of_the_whole and whole.setdefault(key, own.pop(key)) != value:
            raise InputError(f"A source has one {key}, and its parts have {whole[key]!r} and {value!r}.")


def parse_source(text: str) -> tuple[str, Specification]:
    name, rest = named(text, "--source", SOURCE_FORM)
    return name, _specification(rest)


def sample_table(
    text: str | None, arguments: argparse.Namespace, columns: list[str] | None = None
) -> "SampleTable | None":
    """`PATH,KEY=VALUE,...`, as --covariates and --metadata take it."""
    from gipca_dask._sources.tables.sample_table import SampleTable

    if text is None:
        return None
    options = {"storage_options": storage_options(arguments), **_specification(text)}
    if columns:
        options["columns"] = columns
    return SampleTable(options.pop("path"), **options)


def table_paths(*texts: str | None) -> list[str]:
    return input_paths({text: _specification(text) for text in texts if text is not None})


def _specification(text: str) -> Specification:
    pieces = re.split(r",(?= *[A-Za-z][\w-]*=)", f"path={text}")
    specification: Specification = {}
    while pieces:
        # What looks like the next option belongs to a path if the file of that name exists.
        ends = range(len(pieces), 1, -1)
        end = next((end for end in ends if os.path.exists(",".join(pieces[:end]).partition("=")[2])), 1)
        key, _, value = ",".join(pieces[:end]).partition("=")
        key, pieces = key.strip().replace("-", "_"), pieces[end:]
        if key in specification:
            raise InputError(f"The option {key} is given twice.")
        specification[key] = number_or_text(value) if key in ("trials", "offset", "dispersion") else value
    return specification


def _named_sources(
    text: str, arguments: argparse.Namespace, split: Splitter | None
) -> dict[str, Specification]:
    """One source, or without a name all those of a collection such as a MuData."""
    if "=" in re.split(",|://", text)[0]:  # and not that of a URL's query
        return dict([parse_source(text)])

    from gipca_dask._sources.opening.collections import sources_from

    options = {"storage_options": storage_options(arguments), **_specification(text)}
    try:
        part = {"part": options.pop("part")} if "part" in options else {}
        path, family = options.pop("path"), options.pop("family", None)
        sources = split(path, **options) if split else sources_from(path, family, **options)
    except InputError as error:
        raise InputError(f"--source takes {SOURCE_FORM}, or a file of several sources: {error}") from error
    scratch = {"scratch": options["scratch"]} if "scratch" in options else {}
    keywords = {name: source.keywords() for name, source in sources.items()}
    return {name: {"path": one.pop("data"), **one, **scratch, **part} for name, one in keywords.items()}


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def specifications(arguments: argparse.Namespace, split: Splitter | None = None) -> dict[str, Specification]:
    """The job file's sources and the command line's, which replace those of the same name."""
    given: dict[str, Specification] = {}
    for text in arguments.source or []:
        for name, specification in _named_sources(text, arguments, split).items():
            part = specification.pop("part", None)
            if name in given and (part is None or not isinstance(given[name]["path"], dict)):
                raise InputError(
                    f"Two sources are named {name!r}. If they are its parts, give each part=PART."
                )
            if part is None:
                given[name] = specification
            else:
                add_part(given.setdefault(name, {"path": {}}), part, specification)
    found = {**(getattr(arguments, "job_sources", None) or {}), **given}
    if not found:
        raise InputError(f"There are no sources. Give each as --source {SOURCE_FORM}.")
    return found


def is_file(text: str, folder: str = "") -> bool:
    """For text that may also name a column of obs."""
    return "://" in text or os.path.isfile(os.path.join(folder, os.path.expanduser(text)))


def path_keys(specification: Specification, folder: str = "") -> list[str]:
    """The keys whose values name input files."""
    keys = ("path", "trials", "offset", "id_map", "keep_features", "batch")
    texts = {key: specification[key] for key in keys if isinstance(specification.get(key), str)}
    return [
        key
        for key, text in texts.items()
        if (key, text) != ("offset", "library_size")
        and not (key == "keep_features" and "|" in text)
        and (key != "batch" or is_file(text, folder))
    ]


def input_paths(sources: Mapping[str, Specification]) -> list[str]:
    single = [source[key] for source in sources.values() for key in path_keys(source)]
    lists = [source["path"] for source in sources.values() if isinstance(source.get("path"), list)]
    lists += [
        input_paths(source["path"]) for source in sources.values() if isinstance(source.get("path"), dict)
    ]
    return single + [path for paths in lists for path in paths]


def build_sources(sources: Mapping[str, Specification], arguments: argparse.Namespace) -> dict[str, "Source"]:
    from gipca_dask._sources.source import Source

    built = {}
    for name, specification in sources.items():
        keywords = {"storage_options": storage_options(arguments), **specification}
        if "data" in keywords:
            raise InputError(f"source {name!r}: its file is given by `path`, not by `data`.")
        try:
            built[name] = Source(keywords.pop("path"), **keywords)
        except InputError as error:
            raise InputError(f"source {name!r}: {error}") from error
    return built
