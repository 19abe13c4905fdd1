"""What a column of a table of samples holds, whether it comes as a file's text or with a type."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.text.numbers import TRUTH, BadCell, NumberParser, is_number
from gipca_dask._sources.tables.labels import spelled

MOST_NUMBERED_GROUPS = 12
MOST_LEVELS_PER_SAMPLE = 0.75
_CODES = (-9, *(sign * (10**digits - 1) for sign in (-1, 1) for digits in range(2, 8)))
_MOST_LEVELS_COMPARED = 20_000
_CLOCK = r"\d\d?:\d\d.*"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_AND_MONTH = r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?"
_DATE = re.compile(
    rf"(\d{{4}}[-/]\d\d?[-/]\d\d?|({_DAY_AND_MONTH}|\d\d?\W+{_MONTH}\W+|{_MONTH}\W+\d\d?\W+)(\d\d){{1,2}})"
    rf"(,?[ T]{_CLOCK})?",
    re.IGNORECASE,
)
_DATE_IN_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_DATE_NAME = re.compile(r"(?<![a-z])(date|dob)|(date|datum)s?$|(?-i:Date)", re.IGNORECASE)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d\d?:\d\d:\d\d(\.\d+)?|-?\d+ days?")
_NUMBER = re.compile(r"[-+−]?(?!0\d)[\d.,][\d.,'’ ]*(e[-+]?\d+)?", re.IGNORECASE)  # 01 is a code


@dataclass(frozen=True)
class Typed:
    kind: str  # "number", "date", "duration", "flag" or "groups"
    values: pd.Series  # floats, times, or the text of groups; a gap is NaN or NaT
    # Cells that are not of the kind, such as ">89" among ages. They are gaps in `values`.
    strays: pd.Series = field(default_factory=lambda: pd.Series([], dtype=object))
    ambiguity: str = ""  # why dates or numbers were left as groups; it goes on from the column's name

    @property
    def problem(self) -> str:
        """What keeps the column from being a quantity throughout. It goes on from the column's name."""
        if self.strays.empty:
            return self.ambiguity
        return (
            f"holds {self.kind}s, but is not numeric because of {examples(self.strays.unique())}: sample "
            f"{str(self.strays.index[0])!r} has {self.strays.iloc[0]!r}. Correct or fill in such cells"
        )

    def numbers(self) -> np.ndarray:
        """Dates, from 1970, and durations are in days. Groups are no numbers."""
        values = self.values
        if self.kind == "groups":
            return np.full(len(values), np.nan)
        if self.kind in ("date", "duration"):
            origin = pd.Timestamp(0, tz=values.dt.tz) if self.kind == "date" else pd.Timedelta(0)
            values = (values - origin) / pd.Timedelta(days=1)
        return values.to_numpy(dtype=float, na_value=np.nan)


def likely_codes(column: Typed, *, as_slope: bool = False) -> list[str]:
    """Warnings about numbers that stand for dates, or for gaps as −999 does. They go on from the name.

    A spreadsheet's dates count days, so `as_slope`, where the origin does not matter, they do no harm.
    """
    values = np.unique(column.numbers()) if column.kind == "number" else np.zeros(0)
    values = values[np.isfinite(values)]
    dated = _about_dates(values[~np.isin(values, _CODES)], "" if as_slope else str(column.values.name))
    return [*dated, *_far_nines(values)]


def _about_dates(values: np.ndarray, name: str) -> list[str]:
    """`values` are distinct, and ascend."""
    if len(values) < 2:
        return []
    if values[0] // 100 != values[-1] // 100 and all(_DATE_IN_DIGITS.fullmatch(f"{x:.10g}") for x in values):
        harm = "dates without hyphens. They count as numbers, which leap at the end of each month"
    elif _DATE_NAME.search(name) and values[0] > 7_000 and 20_000 < values[-1] < 60_000:  # 1919 to 2064
        harm = "a spreadsheet's dates. They count as plain numbers, as a length of time would"
    else:
        return []
    return [f"has numbers such as {values[0]:.10g} that look like {harm}. Write dates as 2020-12-31."]


def _far_nines(values: np.ndarray) -> list[str]:
    nines = np.isin(values, _CODES)
    if (others := values[~nines]).size < 2:
        return []
    spread = np.ptp(others)
    far = (values > others[-1] + spread) | (values < (0 if others[0] >= 0 else others[0] - spread))
    return [
        f"has the value {code:g}, far from its others ({others[0]:g} to {others[-1]:g}), and it counts as a "
        "number. If it marks a gap, make it one: for a file, with missing=."
        for code in values[nines & far]
    ]


def as_text(column: pd.Series) -> pd.Series:
    """Each value in its one spelling. Blank text is a gap, and so is a gap that pandas made into text."""
    codes, distinct = pd.factorize(column)
    texts = [np.nan if (text := spelled(value)) in ("", "nan", "<NA>", "NaT") else text for value in distinct]
    return pd.Series(np.array([*texts, np.nan], dtype=object)[codes], column.index, object, column.name)


def is_numeral(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and is_number(text) and text != "."


def typed(column: pd.Series, *, quantity: bool = False) -> Typed:
    """Categories, and numbers that were made text, are groups, unless a `quantity` is called for."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not quantity:
        return Typed("groups", as_text(column))
    column = column.infer_objects()
    if column.dtype.kind in "Mm" or pd.api.types.is_numeric_dtype(column):
        return Typed({"M": "date", "m": "duration", "b": "flag"}.get(column.dtype.kind, "number"), column)
    text = as_text(column)
    counts = text.value_counts(sort=False)
    if counts.empty:
        return Typed("groups", text)
    if all(cell.lower() in TRUTH for cell in counts.index):
        return Typed("flag", text.str.lower().map(TRUTH))
    for kind, (recognise, parse) in _PARSERS.items():
        fitting = np.array([bool(recognise(cell)) for cell in counts.index])
        cells = counts.index[fitting]
        if not _prevail(counts, fitting) or (not quantity and _name_groups(kind, column, cells, fitting)):
            continue
        try:
            values = parse(cells).set_axis(cells).reindex(text.to_numpy()).set_axis(text.index)
        except _Ambiguous as error:
            return Typed("groups", text, ambiguity=str(error))
        return Typed(kind, values, text[text.notna().to_numpy() & values.isna().to_numpy()])
    return Typed("groups", text)


def _prevail(counts: pd.Series, fitting: np.ndarray) -> bool:
    """If most cells are of one kind, the others are mistakes or codes for a gap."""
    if any(re.fullmatch(r"0\d+", cell) for cell in counts.index[~fitting]):
        return False
    varied = fitting.sum() > max(MOST_NUMBERED_GROUPS, 2 * (~fitting).sum())
    return bool(varied or 2 * counts[fitting].sum() > counts.sum())


def _name_groups(kind: str, column: pd.Series, cells: pd.Index, fitting: np.ndarray) -> bool:
    """Whether text that could be a quantity is more likely meant as groups: "1" to "20", or "7 days"."""
    if kind == "duration":
        return len(cells) <= MOST_NUMBERED_GROUPS and not any("day" in c and ":" in c for c in cells)
    if kind != "number" or not fitting.all():
        return False
    written = pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")
    return written and len(cells) <= max(MOST_NUMBERED_GROUPS, MOST_LEVELS_PER_SAMPLE * len(column))


class _Ambiguous(ValueError):
    pass


def _numbers(cells: pd.Index) -> pd.Series:
    try:
        return pd.Series(NumberParser(None, ",", None).parse(list(cells), 1)[:, 0], dtype=float)
    except BadCell as error:
        raise _Ambiguous(
            f"holds numbers such as {error.cell!r}, whose decimal mark is unclear. Write them as 1234.5"
        ) from None


def _dates(cells: pd.Index) -> pd.Series:
    """A day after the 12th settles the order of day and month for the whole column."""
    parts = [match for cell in cells if (match := re.match(_DAY_AND_MONTH, cell))]
    day_first, month_first = (any(int(match[place]) > 12 for match in parts) for place in (1, 2))
    unclear = [match.string for match in parts if day_first == month_first and int(match[1]) != int(match[2])]
    reason = "day and month could be either way round"
    if not unclear:
        unclear, reason = [c for c in cells if not re.match(r"[^:]*\d{4}", c)], "year has only two digits"
    if unclear:
        raise _Ambiguous(f"holds dates such as {unclear[0]!r}, whose {reason}. Write them as 2020-12-31")
    dates = pd.Series(pd.NaT, cells, "datetime64[ns, UTC]")
    year_first = cells.str.match(r"\d{4}")
    for some, day_leads in ((year_first, False), (~year_first, day_first)):
        dates[some] = pd.to_datetime(
            cells[some], errors="coerce", utc=True, format="mixed", dayfirst=day_leads
        )
    return dates.dt.tz_localize(None)


_PARSERS: dict[str, tuple[Callable[[str], object], Callable[[pd.Index], pd.Series]]] = {
    "date": (_DATE.fullmatch, _dates),
    "duration": (_DURATION.fullmatch, lambda cells: pd.Series(pd.to_timedelta(cells, errors="coerce"))),
    "number": (is_numeral, _numbers),
}


def look_alike_levels(text: pd.Series) -> list[str]:
    """Warnings about groups that are probably one. Each goes on from the column's name."""
    spellings: dict[str, list[str]] = {}
    sizes = text.value_counts()
    for level in sizes.index if len(sizes) <= _MOST_LEVELS_COMPARED else ():
        # Signs have a meaning, as in ER+ and ER-, unless they only join two words.
        spellings.setdefault(re.sub(r"\s|(?<=[^\W\d])[-_.](?=\w)", "", level.casefold()), []).append(level)
    return [
        f"has the level {rare[0]!r} (sample {str(text.index[text == rare[0]][0])!r}) beside {usual!r}. They "
        "differ only in letter case or spacing, and count as different groups."
        for usual, *rare in [levels for levels in spellings.values() if len(levels) > 1][:5]
    ]
