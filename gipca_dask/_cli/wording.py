"""The library's advice, reworded for those who type flags."""

import ast
import re
from collections.abc import Callable

# What a message quotes is the user's own text, and stays as it is.
_QUOTED = r"(?<!\w)'(?:[^'\\]|\\.)*'(?!\w)"
_KEYWORDS = "joint_rank|individual_ranks|max_iter|max_rank|tol|time_limit|storage_options"
_FLAGS = rf"(?<![\w/.=-])({_KEYWORDS})(?![\w/=-]|\.\w)"
_OTHER_FLAGS = {"individual_ranks": "--individual-rank", "storage_options": "--storage-option"}


def _each_source(found: re.Match[str]) -> str:
    flags = []
    for name, advice in ast.literal_eval(f"{{{found[1]}}}").items():
        options = advice if isinstance(advice, dict) else {"family": advice}
        if advice is not None:
            flags.append(
                f"--source {name}=PATH," + ",".join(f"{key}={value}" for key, value in options.items())
            )
    return (
        "Add family= for all of them, or give each by name, with its modality= or variable=. "
        f"Their first values suggest {' '.join(flags)}"
    )


_REWORDINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"Use sources_from\(data, families=\{(.*)\}\), as their first .* leaves a source out", _each_source),
    (r"Give the sources by name: \{'rna': Source\(data, family\)\}", "Put NAME= before the path"),
    (r"give a dict or a MuData with", "give, as --source,"),
    (
        r"as in impute\(name, source\), or give (.*) by keyword",
        r"as --source NAME=PATH, or \1 as --trials or --offset",
    ),
    (r"--overwrite \(overwrite=True\)|overwrite=True \(--overwrite\)", "--overwrite"),
    (r"with feature_names=", "with --feature-names"),
    (r"pass the table as metadata=", "give the table as --metadata"),
    (r"Use scores_along,", "Use scores-along"),
    (r"^predictors= ", "--draw-predictors "),
    (r" \(min_size=\)", ""),
    (r" \(gipca_dask\.convert\)", ""),
    (r", unless it is a dict by source,", ""),
    (r"or use shrinkage", "or leave out --no-shrinkage"),
    (r" or give it a categorical type", ""),
    (r"make its sample ids the index", "name the column of ids with id_column="),
    (r"(?<=\w=)(True|False)\b", lambda found: found[1].lower()),
    (r"(?<=\w=)([\"'])(\w+)\1", r"\2"),
    (_FLAGS, lambda found: _OTHER_FLAGS.get(found[1], "--" + found[1].replace("_", "-"))),
]


def in_flags(message: object) -> str:
    text = str(message)
    for pattern, replacement in _REWORDINGS:
        quoted = [span.span() for span in re.finditer(_QUOTED, text)]
        for found in reversed(list(re.finditer(pattern, text))):
            if not any(start < found.start() < end for start, end in quoted):
                new = found.expand(replacement) if isinstance(replacement, str) else replacement(found)
                text = text[: found.start()] + new + text[found.end() :]
    return text
