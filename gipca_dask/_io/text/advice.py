"""Errors about text among a table's numbers. They name all of it, with options that give the right table."""

from collections import Counter
from collections.abc import Sequence

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.read_options import ReadOptions
from gipca_dask._io.text import known_layouts as known
from gipca_dask._io.text.cells import name_pattern
from gipca_dask._io.text.columns import Columns, could_be_ids, counts_rows
from gipca_dask._io.text.numbers import MISSING, is_number

_MOST_NAMED = 60
_ABOUT_LONG = (
    "it looks like a long table, with a row for each measurement. If so, call three of its columns sample, "
    "feature and value, with one row for each pair; or pivot it"
)


def is_text(cells: Sequence[str], options: ReadOptions) -> bool:
    """Mostly words. One word among numbers, such as "nd", more likely marks a missing value."""
    markers = options.missing or ()
    filled = [cell for cell in map(str.strip, cells) if cell.lower() not in MISSING and cell not in markers]
    words = [cell for cell in filled if not is_number(cell)]
    return 2 * len(words) > len(filled) and (len(words) == len(filled) or len(set(words)) > 1)


def _neighbours(labels: Sequence[str], text: list[int]) -> list[int]:
    """Numbers in a margin of annotation: between the text and the edge, or next to it and named apart."""
    numeric = sorted(set(range(len(labels))) - set(text))
    patterns = Counter(name_pattern(labels[at]) for at in numeric).most_common(1)
    usual = patterns[0][0] if patterns and patterns[0][1] >= max(3, 0.7 * len(numeric)) else None
    is_trait = known.matcher(known.SAMPLE_TRAITS, known.FEATURE_ANNOTATION, known.PLACES)

    def is_odd(at: int) -> bool:
        return bool(is_trait(labels[at])) or usual not in (None, name_pattern(labels[at]))

    found: set[int] = set()
    for inwards in (range(len(labels)), range(len(labels))[::-1]):
        depth = max(
            (step + 1 for step, at in enumerate(inwards[: len(labels) // 3]) if at in text), default=0
        )
        while depth < len(labels) and (inwards[depth] in text or is_odd(inwards[depth])):
            depth += 1
        if not set(inwards[:depth]).isdisjoint(text) and depth < len(labels):
            found |= {at for at in inwards[:depth] if usual is None or is_odd(at)}
    return sorted(found - set(text))


def _dropping(kind: str, labels: Sequence[str], text: list[int], already: Sequence[str] | None) -> str:
    """What holds text, and the option that leaves it out."""
    beside = _neighbours(labels, text)
    found = f"the {kind}s {{}} hold text" if len(text) > 1 else f"the {kind} {{}} holds text"
    found = found.format(examples((labels[at] for at in text), _MOST_NAMED))
    if len(text) > _MOST_NAMED:
        return f"{found}: {len(text):,} in all. Only numbers can be fitted"
    if beside:
        named = examples((labels[at] for at in beside), _MOST_NAMED)
        found += f", and the numbers of {named} look like annotation too"
    unwanted = dict.fromkeys([*(already or ()), *(labels[at] for at in sorted(text + beside))])
    return f"{found}. If that is not data, set drop_{kind}s={'|'.join(unwanted)!r}"


def text_columns(columns: Columns, options: ReadOptions) -> list[int]:
    """Their places among the columns of values."""
    return [at for at, column in enumerate(columns.values) if is_text(columns.head.cells(column), options)]


def about_columns(columns: Columns, text: list[int], options: ReadOptions) -> str:
    head = columns.head
    if head.names is None:
        numbers = ", ".join(str(columns.values[at] + 1) for at in text[:_MOST_NAMED])
        return f"there is text in column {numbers}. Add a header, and name what is not data in drop_columns="
    names = [head.name(column) for column in columns.values]
    if columns.ids is None or counts_rows(head.cells(columns.ids)):
        # To drop the ids would pair the samples by their row numbers.
        for at in text:
            if could_be_ids(head.cells(columns.values[at])) and options.id_column is None:
                return (
                    f"there is text in {examples((names[at] for at in text), _MOST_NAMED)}, and the rows "
                    f"have no ids but their numbers. If {names[at]!r} names them, set id_column={names[at]!r}"
                )
    dropping = _dropping("column", names, text, options.drop_columns)
    return f"{_ABOUT_LONG}. Otherwise, {dropping}" if _seems_long(columns, text) else dropping


def _seems_long(columns: Columns, text: list[int]) -> bool:
    """Its ids repeat; or its one column of numbers stands beside a word that has yet to change."""
    keys = [columns.values[at] for at in text[:_MOST_NAMED]] + [columns.ids] * (columns.ids is not None)
    cells = [columns.head.cells(column) for column in keys if column is not None]
    rows, ids = len(cells[0]), cells[-1]
    few_numbers = len(columns.values) - len(text) <= _MOST_NAMED
    sorted_by_another = len(columns.values) - len(text) == 1 and len(set(cells[0])) == 1
    return few_numbers and len(cells) > 1 and rows > 3 and (2 * len(set(ids)) <= rows or sorted_by_another)


def about_rows(ids: Sequence[str], text: list[int], options: ReadOptions) -> str:
    return _dropping("row", ids, text, options.drop_rows)
