"""The flags that several commands share."""

import argparse
import difflib
import json
import re
import time
from collections.abc import Iterable
from typing import Any

from gipca_dask._errors import InputError


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_overwrite_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def add_storage_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage-option",
        action="append",
        metavar="KEY=VALUE",
        help="passed to fsspec for every URL, such as endpoint_url=... or anon=true; repeat for more",
    )


def add_time_limit_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit",
        type=duration,
        metavar="TIME",
        help="save the state and exit with status 75 after this long: 3600 (seconds), 90m, 2h or 1:30:00",
    )


def storage_options(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """What `--storage-option` gave, over what a job file gave."""
    options = dict(getattr(arguments, "storage", None) or {})
    for given in arguments.storage_option or []:
        key, equals, value = given.partition("=")
        if not (key and equals):
            raise InputError("--storage-option takes KEY=VALUE.")  # not echoed: it may be a secret
        options[key] = _storage_value(key, value)
    return options or None


def _storage_value(key: str, text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not text.startswith(("{", "[")):
        return int(text) if text.isdecimal() and key.endswith(("port", "size", "timeout")) else text
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(f"The storage option {key} begins like JSON and is not valid JSON.") from None


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that the user set, so that every default stands once, in the library."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name, None) is not None}


def named(text: str, flag: str, form: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value) or "://" in name:
        raise InputError(f"{flag} takes {form}, not {text!r}.")
    return name, value


def unknown(word: str, known: Iterable[str], what: str) -> InputError:
    """The error for a word that is not among the known ones, with the likeliest meant."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    advice = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
    return InputError(f"{word!r} is not {what}. {advice}")


def duration(text: str) -> float:
    """Seconds."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if amount := re.fullmatch(r"(\d+\.?\d*(?:e-?\d+)?|\.\d+) ?([smhd]?)", text):
        return float(amount[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[amount[2]]
    raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 3600 (seconds), 90m, 2h or 1:30:00")


class Countdown:
    """One time limit for all the stages of a command, from its start."""

    def __init__(self, seconds: float | None) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds

    def remaining(self) -> float | None:
        return None if self._end is None else max(0.0, self._end - time.monotonic())
