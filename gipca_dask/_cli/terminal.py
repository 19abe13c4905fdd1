"""Results go to standard output; progress and warnings to standard error."""

import argparse
import json
import logging
import math
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gipca_dask._cli.wording import in_flags
from gipca_dask._progress import is_shown

_ERASE_LINE = "\r\x1b[K"


def print_result(arguments: argparse.Namespace, summary: Mapping[str, Any], text: str) -> None:
    """Print `summary` under `--json`, and otherwise `text`."""
    if sys.stderr.isatty():
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
    if getattr(arguments, "json", False):
        print(json.dumps(_strict(summary), indent=2, allow_nan=False))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))


def outline(facts: Mapping[str, Any], indent: str = "") -> str:
    """Nested facts as indented lines."""
    lines = []
    for key, value in facts.items():
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            lines.append(f"{indent}{key}:")
            lines += [f"{indent}  {_in_a_line(item)}" for item in value]
        elif isinstance(value, Mapping) and (len(_in_a_line(value)) > 80 or _is_nested(value)):
            lines += [f"{indent}{key}:", outline(value, indent + "  ")]
        else:
            lines.append(f"{indent}{key}: {_in_a_line(value)}")
    return "\n".join(lines)


def _is_nested(facts: Mapping[str, Any]) -> bool:
    return any(isinstance(value, Mapping) for value in facts.values())


def _in_a_line(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_in_a_line(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ("; " if any(isinstance(item, str) for item in value) else " × ").join(
            map(str, value)
        ) or "none"
    return "none" if value is None else str(value)


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


class _Progress(logging.Handler):
    """One line that is rewritten on a terminal, and a log with times anywhere else."""

    def __init__(self) -> None:
        super().__init__()
        self.on_terminal = sys.stderr.isatty()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            self.warn(message)
        elif self.on_terminal and is_shown():
            return  # the bar has the line
        elif self.on_terminal:
            width = shutil.get_terminal_size().columns - 1
            self.write(_ERASE_LINE + " ".join(message.splitlines())[:width])
        else:
            self.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}\n")

    def warn(self, message: object, *_: object) -> None:
        self.erase()
        self.write(f"gipca: warning: {in_flags(message)}\n")

    def erase(self) -> None:
        if self.on_terminal:
            self.write(_ERASE_LINE)

    def write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)


@contextmanager
def reporting_to_stderr(*, quiet: bool) -> Iterator[None]:
    logger, progress = logging.getLogger("gipca_dask"), _Progress()
    level = logger.level
    logger.addHandler(progress)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = progress.warn  # type: ignore[assignment]
            yield
    finally:
        progress.erase()
        logger.removeHandler(progress)
        logger.setLevel(level)
