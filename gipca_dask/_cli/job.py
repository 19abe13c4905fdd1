"""A job file: the options of `gipca fit` in TOML, as docs/jobs.md describes it."""

import argparse
import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from gipca_dask._cli.flags import duration, unknown
from gipca_dask._cli.sample_flags import is_table
from gipca_dask._cli.sources import Specification, is_file, path_keys
from gipca_dask._errors import InputError

FORMAT_VERSION = 1
_ID_MAP = re.compile(r"(?<=,id_map=)[^,]+")  # among the options that follow a table's path

# By table: the kind of each key's value. A key stands for the flag of the same name.
_KINDS = {
    "model": {
        "joint_rank": "a whole number",
        "individual_ranks": "a whole number or a table of them",
        "shrinkage": "true or false",
        "covariates": "a path",
        "covariate_columns": "a list of names",
        "subject": "a column or a path",
        "batch": "a column or a path",
        "along": "a column or a path",
        "tol": "a number",
        "max_iter": "a whole number",
        "seed": "a whole number",
        "criterion": "text",
        "moves": "text",
        "max_rank": "a whole number",
    },
    "cluster": {"workers": "a whole number", "memory_limit": "a size", "scheduler": "text"},
    "run": {"checkpoint": "a path", "time_limit": "a time"},
    "output": {
        "model": "a path",
        "scores": "a path",
        "imputed": "a table of paths",
        "classified": "a table of paths",
        "intervals": "a table of paths",
        "level": "a number",
        "embedding": "a path",
        "score_errors": "a path",
        "weights": "a table of paths",
        "draws": "a table of paths",
        "draw_count": "a whole number",
        "draw_seed": "a whole number",
        "draw_predictors": "a path",
        "rotate": "true or false",
        "select_top": "a whole number",
        "survival": "a list of names",
        "associations": "a path",
        "enrichment": "a path",
        "gene_sets": "a path",
        "feature_names": "a path",
        "stability": "a path",
        "refits": "a whole number",
        "report": "a path",
        "metadata": "a path",
        "overwrite": "true or false",
    },
}
_TYPES: dict[str, tuple[tuple[type, ...], type | None]] = {  # of the value, and of its items
    "a whole number": ((int,), None),
    "a column or a path": ((str,), None),
    "a whole number or a table of them": ((int, dict), int),
    "a number": ((int, float), None),
    "true or false": ((bool,), None),
    "text": ((str,), None),
    "a path": ((str,), None),
    "a size": ((int, float, str), None),
    "a time": ((int, float, str), None),
    "a list of names": ((list,), str),
    "a table of paths": ((dict,), str),
    "a table": ((dict,), None),
}
_ARGUMENTS = {"model": "out", "intervals": "job_interval"}
_ARGUMENTS |= {key: f"job_{key}" for key in ("imputed", "classified", "weights", "draws")}


def add_job_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB.toml", help="the options in a file; flags override it")


def apply_job(arguments: argparse.Namespace) -> None:
    """Fill in from the job file, if there is one, whatever the flags left open."""
    if arguments.job is None:
        return
    try:
        settings = _settings(_read(Path(arguments.job)), os.path.dirname(os.path.abspath(arguments.job)))
    except InputError as error:
        raise InputError(f"{arguments.job}: {error}") from error
    if arguments.scheduler is not None:
        settings.update(workers=None, memory_limit=None)
    if arguments.workers is not None:
        settings.update(scheduler=None)
    if settings.pop("overwrite", False):
        arguments.overwrite = True
    for name, value in settings.items():
        if getattr(arguments, name, None) is None:
            setattr(arguments, name, value)


def _read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() != ".toml":
        raise InputError("a job file ends in .toml. Give data as --source NAME=PATH,family=FAMILY.")
    try:
        content = path.read_bytes()
        utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        hint = " Put a path with backslashes in 'single quotes'." if "\\" in text else ""
        raise InputError(f"it is not valid TOML: {error}.{hint}") from error


def _settings(job: dict[str, Any], folder: str) -> dict[str, Any]:
    version = job.pop("version", FORMAT_VERSION)
    _check_kind("version", version, "a whole number")
    if version != FORMAT_VERSION:
        raise InputError(f"it has version {version!r}, and this release reads version {FORMAT_VERSION}.")
    settings: dict[str, Any] = {}
    for table, entries in job.items():
        if table not in ("sources", "storage", *_KINDS):
            raise _unknown_key(table, ["version", "sources", "storage", *_KINDS], "the file")
        _check_kind(table, entries, "a table")
        if table == "sources":
            settings["job_sources"] = {name: _source(name, entries[name], folder) for name in entries}
        elif table == "storage":
            settings["storage"] = entries
        else:
            for key, value in entries.items():
                if key not in _KINDS[table]:
                    raise _unknown_key(key, list(_KINDS[table]), f"[{table}]")
                _check_kind(f"{table}.{key}", value, _KINDS[table][key])
                settings[_ARGUMENTS.get(key, key)] = _converted(value, _KINDS[table][key], folder)
    return settings


def _unknown_key(key: str, known: list[str], where: str) -> InputError:
    for table, kinds in _KINDS.items():
        if key in kinds:
            return InputError(f"{key!r} belongs under [{table}].")
    return unknown(key, known, f"a key of {where}")


def _check_kind(key: str, value: Any, kind: str) -> None:
    types, item_type = _TYPES[kind]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    if type(value) not in types or (item_type and any(type(item) is not item_type for item in items)):
        quoted = isinstance(value, str) and dict not in types and list not in types
        raise InputError(f"{key} must be {kind}{', without quotes' if quoted else ''}.")


def _converted(value: Any, kind: str, folder: str) -> Any:
    if kind == "a path" or (kind == "a column or a path" and is_table(value, folder)):
        return _resolved(_ID_MAP.sub(lambda found: _if_beside(found[0], folder), value), folder)
    if kind == "a table of paths":
        return {name: _resolved(path, folder) for name, path in value.items()}
    if kind == "a time":
        try:
            return duration(str(value))
        except argparse.ArgumentTypeError as error:
            raise InputError(f"{error}.") from error
    return str(value) if kind == "a size" else value


def _source(name: str, specification: Specification, folder: str) -> Specification:
    _check_kind(f"sources.{name}", specification, "a table")
    if "parts" in specification and "path" in specification:
        raise InputError(f"[sources.{name}] takes a path or parts, not both.")
    if (parts := specification.pop("parts", None)) is not None:
        _check_kind(f"sources.{name}.parts", parts, "a table")
        specification["path"] = {
            part: _source(f"{name}.parts.{part}", one if isinstance(one, dict) else {"path": one}, folder)
            for part, one in parts.items()
        }
    elif isinstance(specification.get("path"), list):
        _check_kind(f"sources.{name}.path", specification["path"], "a list of names")
        specification["path"] = [_resolved(path, folder) for path in specification["path"]]
    elif not isinstance(specification.get("path"), str):
        raise InputError(f'[sources.{name}] needs its file, as path = "...".')
    keys = path_keys(specification, folder) + ["scratch"] * isinstance(specification.get("scratch"), str)
    return specification | {key: _resolved(specification[key], folder) for key in keys}


def _if_beside(path: str, folder: str) -> str:
    """Jobs that name it from the working folder go on working."""
    return _resolved(path, folder) if is_file(path, folder) else path


def _resolved(path: str, folder: str) -> str:
    from gipca_dask._model.export import is_url, local_path

    if not path:
        raise InputError("one of its paths is empty.")
    return path if is_url(path) else os.path.join(folder, os.path.expanduser(local_path(path)))
