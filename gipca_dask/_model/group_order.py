"""The order in which people expect groups: 5 before 10, and day 2 before day 14."""

import re
from collections.abc import Sequence

import pandas as pd


def group_ranks(levels: Sequence[str], series: pd.Series | None = None) -> list[int]:
    """The place of each level: as in `series` if that is an ordered categorical, and else by name."""
    order = sorted(levels, key=_natural_key)
    if series is not None and isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        declared = {str(level): place for place, level in enumerate(series.cat.categories)}
        order.sort(key=lambda level: declared.get(level, len(declared)))
    places = {level: place for place, level in enumerate(order)}
    return [places[level] for level in levels]


def _natural_key(level: str) -> list[str | float]:
    """Text and numbers in turn. A dash is a minus sign only at the start or after a space."""
    parts = re.split(r"((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)", level)
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]
