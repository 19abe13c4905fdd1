"""The options that say how to read a file. Each may come as text, from a command line or a job file."""

import codecs
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import suggestion

WHITESPACE = "whitespace"
# The version of the rules of reading. A rule that changes what a file gives applies from its own version on.
RULES = 3
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def flag(value: Any) -> bool:
    if str(value).lower() not in _FLAGS:
        raise ValueError("true or false")
    return _FLAGS[str(value).lower()]


def count(value: Any) -> int:
    text = str(value).removesuffix(".0")
    if not text.isdecimal():
        raise ValueError("a whole number, 0 or more")
    return int(text)


def _layouts(value: Any) -> bool | int:
    return 2 if str(value) == "2" else flag(value)


def _delimiter(value: Any) -> str:
    delimiter = _DELIMITERS.get(str(value).lower(), str(value))
    if delimiter != WHITESPACE and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError("one character, or tab, comma, semicolon, pipe, space or whitespace")
    return delimiter


def _decimal(value: Any) -> str:
    mark = {"comma": ",", "point": ".", "dot": "."}.get(str(value).lower(), str(value))
    if mark not in (".", ","):
        raise ValueError("point or comma")
    return mark


def _encoding(value: Any) -> str:
    try:
        "".encode(str(value))
        return codecs.lookup(str(value)).name
    except LookupError:
        raise ValueError("the name of an encoding, such as utf-8, cp1252 or shift_jis") from None


def _column(value: Any) -> str | bool:
    if value is True:
        raise ValueError("the name of a column, or false")
    return False if str(value).lower() == "false" else str(value)


def names(value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(str, value)) if several else tuple(str(value).split("|"))


def _option(parse: Callable[[Any], Any]) -> Any:
    return field(default=None, metadata={"parse": parse})


def parsed(name: str, value: Any, parse: Callable[[Any], Any]) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {value!r}") from None


@dataclass(frozen=True)
class ReadOptions:
    """None always means: work it out from the file."""

    format: str | None = _option(str)
    # False reads a file as it stands, as models of format 1 do: no layout or label file is recognised.
    # 2 reads it as models of format 2 do.
    layouts: bool | int | None = _option(_layouts)
    features_in_rows: bool | None = _option(flag)
    missing: tuple[str, ...] | None = _option(names)
    # Tables
    delimiter: str | None = _option(_delimiter)
    decimal: str | None = _option(_decimal)
    encoding: str | None = _option(_encoding)
    skip_lines: int | None = _option(count)
    header: bool | None = _option(flag)
    id_column: str | bool | None = _option(_column)
    drop_columns: tuple[str, ...] | None = _option(names)
    drop_rows: tuple[str, ...] | None = _option(names)
    value_column: str | None = _option(str)
    sheet: str | None = _option(str)
    # AnnData and MuData
    modality: str | None = _option(str)
    layer: str | None = _option(str)
    obsm: str | None = _option(str)
    # 10x
    feature_type: str | None = _option(str)
    feature_ids: bool | None = _option(flag)
    # xarray, NetCDF and Zarr groups; `variable` is also the view of a long table
    variable: str | None = _option(str)
    sample_dim: str | None = _option(str)
    # Bismark
    min_samples: int | None = _option(count)

    @classmethod
    def parse(cls, options: Mapping[str, Any], others: Iterable[str] = ()) -> "ReadOptions":
        """`others` are the caller's own options, for the suggestion."""
        parsers = {option.name: option.metadata["parse"] for option in fields(cls)}
        for name in options:
            if name not in parsers:
                advice = f"Did you mean {_OTHER_NAMES[name]!r}?" if name in _OTHER_NAMES else ""
                raise InputError(
                    f"unknown option {name!r}. {advice or suggestion(name, [*others, *parsers])}"
                )
        given = {name: value for name, value in options.items() if value is not None}
        return cls(**{name: parsed(name, value, parsers[name]) for name, value in given.items()})

    @property
    def recognises_layouts(self) -> bool:
        return self.layouts is not False

    @property
    def rules(self) -> int:
        """The version of the rules of reading."""
        return 1 if self.layouts is False else 2 if self.layouts == 2 else RULES

    def given(self) -> dict[str, Any]:
        """The options that are set, as JSON holds them."""
        values = {name: value for name, value in vars(self).items() if value is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def only(self, names: Iterable[str]) -> "ReadOptions":
        """The options for a file that goes with this one, such as its trials."""
        kept = {"layouts", *names}
        if "delimiter" in kept:  # it is a text table too, and men's deaths need men's exposures
            kept.add("value_column")
        return replace(ReadOptions(), **{name: getattr(self, name) for name in kept})


# What pandas, R and scanpy call the same things.
_OTHER_NAMES = {
    "sep": "delimiter",
    "transpose": "features_in_rows",
    "index_col": "id_column",
    "na_values": "missing",
    "skiprows": "skip_lines",
    "mod": "modality",
    "view": "variable",
    "n_top_genes": "top_features",
}
