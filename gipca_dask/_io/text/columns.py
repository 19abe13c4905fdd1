"""Which of a table's columns holds its ids, which hold values, and which are not data."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile

from gipca_dask._errors import GipcaWarning, InputError
from gipca_dask._io.matrices.labelled import choose, examples, phrases
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text import known_layouts as known
from gipca_dask._io.text import quantities
from gipca_dask._io.text.cells import CELLS_JUDGED, name_pattern
from gipca_dask._io.text.known_layouts import KnownLayout, matcher
from gipca_dask._io.text.numbers import is_number

_ID_NAME = re.compile(r"(sample|gene|barcode)([ _.]?(id|name))?|id$", re.IGNORECASE)
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]


@dataclass(frozen=True)
class Head:
    """The first rows of a table, as text."""

    where: object
    width: int
    names: list[str] | None
    cells: Callable[[int], list[str]]  # of one column
    mixed: bool = False  # it may have columns of text
    typed: bool = False  # the file says which columns are numbers, as Parquet does

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""


@dataclass(frozen=True)
class Columns:
    head: Head
    layout: KnownLayout
    ids: int | None
    values: list[int]
    labels: list[str] | None  # of the values
    blank: list[int]  # left by trailing delimiters
    left_out: tuple[str, ...]
    picked: bool = False  # by value_column=, from a wide table

    def named(self, name: str) -> list[int]:
        matches = matcher(name)
        return (
            [column for column, label in enumerate(self.head.names or []) if matches(label)] if name else []
        )


def assign_columns(head: Head, options: ReadOptions, layout: KnownLayout | None = None) -> Columns:
    """`layout` is what the lines above the table have shown it to be."""
    names = head.names or []
    unwanted = {choose(name, names, "column", head.where) for name in options.drop_columns or ()}
    dropped = {column for column, name in enumerate(names) if name in unwanted}
    blank = [column for column, name in enumerate(names) if not name and not any(head.cells(column))]
    kept = sorted(set(range(head.width)) - dropped - set(blank))
    layout = layout or _layout_of(head, kept, options)
    if layout.refusal:
        raise refusal(layout, head.where)
    recognise = options.recognises_layouts and bool(names)

    numbering = _row_numbers(head, kept, bool(options.id_column)) if recognise else []
    ids = None if layout.long else _id_column(head, kept, numbering, layout, options)
    numbering = [column for column in numbering if column != ids]
    if ids is not None and recognise:
        _warn_of_dropped_ids(head, ids, dropped)
    others = [column for column in kept if column != ids and column not in numbering]
    values = _value_columns(head, others, layout, options)
    picked = {}
    if options.rules > 2 and names and not (head.mixed or layout.long or layout.values or layout.finish):
        picked = quantities.holding(options.value_column or "", values)
        if picked or rows_are_features(layout, options):
            values = picked or _one_quantity(values, head.where)
    left_out = (
        *["the row numbers"] * bool(numbering),
        *phrases("annotation column", [names[column] for column in sorted(set(others) - set(values))]),
        *phrases("column", [names[column] for column in sorted(dropped - {ids})]),
    )
    labels = list(values.values()) if names else None
    return Columns(head, layout, ids, list(values), labels, blank, left_out, bool(picked))


def refusal(layout: KnownLayout, where: object) -> InputError:
    return InputError(f"{where} is {layout.name}, {layout.refusal}")


def _layout_of(head: Head, kept: list[int], options: ReadOptions) -> KnownLayout:
    if head.mixed or head.names is None:
        return known.PLAIN
    if head.names[:6] == _FEATURE_COUNTS and not head.typed:  # the one that layouts=false knows too
        return known.FEATURE_COUNTS
    # Whoever drops the columns that mark a layout has taken its reading into their own hands.
    return known.by_columns([head.names[at] for at in kept], options.rules)


def rows_are_features(layout: KnownLayout, options: ReadOptions) -> bool:
    return layout.features_in_rows if options.features_in_rows is None else options.features_in_rows


def _value_columns(
    head: Head, columns: list[int], layout: KnownLayout, options: ReadOptions
) -> dict[int, str]:
    """The label of each column that is data."""
    for pattern in layout.values:
        if found := {at: match[1] for at in columns if (match := re.fullmatch(pattern, head.name(at)))}:
            return found
    annotation = [layout.annotation, layout.ids, layout.flags]
    if options.recognises_layouts and not head.mixed:
        annotation += [known.ANNOTATION, known.CODES, known.COUNTERS]
        if layout.features_in_rows or options.features_in_rows:
            placed = known.position(known.CHROMOSOME, head.names or []) is not None
            annotation += [known.FEATURE_ANNOTATION, known.PLACES * placed]
    is_annotation = matcher(*annotation)
    return {column: head.name(column) for column in columns if not is_annotation(head.name(column))}


def _one_quantity(names: dict[int, str], where: object) -> dict[int, str]:
    """The columns of samples, where a table may have several for each: a value and its p-value."""
    found = quantities.quantities_of(names)
    qualifying, paired = quantities.about_the_values(found), quantities.paired(found)
    measures = [quantity for quantity in paired if quantity not in qualifying]
    if len(measures) > 1:
        shown = examples((names[next(iter(found[quantity]))] for quantity in measures), 10)
        named = next(filter(None, measures))
        raise InputError(
            f"{where} has several columns for each sample, which hold different quantities: {shown}. Name "
            f"one, as in value_column={named!r}, or leave the others out with drop_columns="
        )
    for quantity in qualifying:
        del found[quantity]
    kept = {at: names[at] for at in sorted(at for places in found.values() for at in places)}
    if measures:
        kept |= {at: owner or names[at] for at, owner in found[measures[0]].items()}
    usual = max(found, key=lambda quantity: len(found[quantity]), default="")
    others = [name for name in found.get("", {}).values() if not matcher(known.TOTALS)(name)]
    # Samples come in series: alpha_1 and alpha_2 are no annotation beside beta_1 and beta_2.
    if usual and len(found[usual]) > 2 and others and _is_distinct(list(map(name_pattern, others))):
        warnings.warn(
            f"{len(found[usual]):,} columns of {where} are named {usual!r}, and {len(others):,} that are "
            f"not are read as samples too: {examples(others)}. If they are annotation, set "
            f"value_column={usual!r}",
            GipcaWarning,
            stacklevel=2,
        )
    return kept


def _is_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"0|[1-9]\d*", cell) for cell in cells)


def _is_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def counts_rows(cells: list[str]) -> bool:
    cells = [cell.removesuffix(".0") for cell in cells]
    return any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))


def could_be_ids(cells: list[str]) -> bool:
    return _is_distinct(cells) and not all(map(is_number, cells))


def _row_numbers(head: Head, kept: list[int], ids_are_given: bool) -> list[int]:
    """Those that a frame was saved with, which have gaps if it was filtered. They may yet be the ids."""
    unnamed, named = matcher(known.UNNAMED), matcher(known.ROW_NUMBERS, known.IDS * ids_are_given)
    found: list[int] = []
    for column in kept[:CELLS_JUDGED]:
        if unnamed(head.name(column)):
            cells = head.cells(column)
            # A row of units or notes among them does not make them names.
            numbers = [cell for cell in cells if _is_whole([cell.removesuffix(".0")])]
            leading = column in kept[: len(found) + 1]
            if 2 * len(numbers) > len(cells) and _is_distinct(numbers) and (leading or counts_rows(numbers)):
                found.append(column)
        elif named(head.name(column)) and len(cells := head.cells(column)) > 2 and counts_rows(cells):
            found.append(column)
    return found


def _id_column(
    head: Head, kept: list[int], numbering: list[int], layout: KnownLayout, options: ReadOptions
) -> int | None:
    if isinstance(options.id_column, str):
        return (head.names or []).index(choose(options.id_column, head.names or [], "column", head.where))
    if options.id_column is False or not kept:
        return None
    if (at := known.position(layout.ids, [head.name(column) for column in kept[:CELLS_JUDGED]])) is not None:
        return kept[at]
    if leading := list(takewhile(numbering.__contains__, kept)):
        others = [column for column in kept if column not in numbering]
        if (found := _ids_behind_numbers(head, others, rows_are_features(layout, options))) is not None:
            return found
        return next((column for column in leading if not counts_rows(head.cells(column))), leading[0])
    if (found := _named_as_ids(head, kept, options.recognises_layouts)) is not None:
        return found
    begins_with_ids = (
        _begins_with_typed_ids(head, kept) if head.typed else head.mixed or _begins_with_ids(head, kept)
    )
    return kept[0] if begins_with_ids else None


def _ids_behind_numbers(head: Head, columns: list[int], may_repeat: bool) -> int | None:
    for column in columns[:CELLS_JUDGED]:
        if matcher(known.IDS)(head.name(column)):
            cells = head.cells(column)
            text = not all(map(is_number, cells))
            whole = all(map(str.isdecimal, cells))
            if (_is_distinct(cells) and (text or whole)) or (
                text and column == columns[0] and not head.mixed
            ):
                return column
    for column in [] if head.mixed else columns[:CELLS_JUDGED]:
        cells = head.cells(column)
        if 2 * sum(map(is_number, cells)) < len(cells) and (may_repeat or _is_distinct(cells)):
            return column
    return None


def _named_as_ids(head: Head, kept: list[int], numeric_too: bool) -> int | None:
    """A column of distinct texts, called something like "sample", that need not come first."""
    first = head.name(kept[0])
    if not first or _ID_NAME.search(first):
        return None
    numeric_too = numeric_too and not matcher(known.IDS)(first) and not could_be_ids(head.cells(kept[0]))
    for column in kept[1:]:
        if _ID_NAME.fullmatch(head.name(column)):
            cells = head.cells(column)
            if could_be_ids(cells) or (numeric_too and _is_whole(cells) and _is_distinct(cells)):
                return column
    return None


def _named_like_the_rest(head: Head, kept: list[int]) -> bool:
    return len({name_pattern(head.name(column)) for column in kept[:CELLS_JUDGED]}) == 1


def _rises(cells: list[str]) -> bool:
    return len(cells) >= 8 and all(int(a) < int(b) for a, b in pairwise(cells))


def _begins_with_ids(head: Head, kept: list[int]) -> bool:
    cells = head.cells(kept[0])
    name = None if head.names is None else head.names[kept[0]]
    if name == "" or not all(map(is_number, cells)) or any(re.match(r"0\d", cell) for cell in cells):
        return True
    if len(kept) == 1:
        return False
    counted = all(cell.isdecimal() for cell in cells)
    if name is None:
        if counted and _rises(cells):
            raise InputError(
                f"{head.where} has no header, and its first column rises as ids do. "
                "Add a header that names it, or set id_column=false"
            )
        return False
    if _named_like_the_rest(head, kept):
        return False
    if counted:
        return True
    raise InputError(
        f"{head.where}: the first column, {name!r}, holds numbers such as {cells[0]!r}, which could be "
        f"ids or values. Set id_column={name} or id_column=false"
    )


def _begins_with_typed_ids(head: Head, kept: list[int]) -> bool:
    """Typed tables are often saved without ids, so a first column of whole numbers needs more evidence."""
    cells, name = head.cells(kept[0]), head.name(kept[0])
    if (
        not all(map(is_number, cells))
        or matcher(known.UNNAMED)(name)
        or any(re.match(r"0\d", c) for c in cells)
    ):
        return True
    if len(kept) == 1 or not _is_whole(cells) or _named_like_the_rest(head, kept):
        return False
    if (
        matcher(known.IDS, known.CODES)(name)
        or _ID_NAME.search(name)
        and _is_distinct(cells)
        or _rises(cells)
    ):
        return True
    if not _is_distinct(cells):
        return False
    if not head.mixed and not any(_is_whole(head.cells(column)) for column in kept[1:CELLS_JUDGED]):
        return True
    warnings.warn(
        f"the first column of {head.where}, {name!r}, holds distinct whole numbers, and is read as data. "
        f"If they are ids, set id_column={name}; if not, id_column=false",
        GipcaWarning,
        stacklevel=2,
    )
    return False


def _warn_of_dropped_ids(head: Head, ids: int, dropped: set[int]) -> None:
    if not matcher(known.UNNAMED, known.ROW_NUMBERS)(head.name(ids)) or not counts_rows(head.cells(ids)):
        return
    for column in sorted(dropped - {ids}):
        if could_be_ids(head.cells(column)):
            warnings.warn(
                f"the rows of {head.where} are named by their numbers, since {head.name(column)!r} is "
                f"dropped. If that column holds the ids, set id_column={head.name(column)}",
                GipcaWarning,
                stacklevel=2,
            )
            return
