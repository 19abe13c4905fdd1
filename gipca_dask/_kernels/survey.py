"""The first look at a block: check every value, and total the rows and columns."""

from collections.abc import Iterator

import numpy as np

from gipca_dask._kernels.cells import Cell, Cells, NonZeros
from gipca_dask._kernels.elementary import compiled, compiled_with_sums
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums, observed
from gipca_dask._kernels.sparse.products import line_totals

_R_MISSING_INTEGER = -(2.0**31)
_LARGEST = 1e100
_NEGATIVE = ". If the values are logged or scaled, give the raw ones, or fit these as gaussian"
LARGE = 32.0  # the logarithm of a count, even to base 2, stays below it
_ROW_TRAITS = ("squares", "probe", "nonzero", "fractional", "negative", "large")


class BadEntry(Exception):
    """Arguments: the source's number, the problem, the row's id and the column's."""


def survey(
    cells: Cells, family: Family, *, source: int, row_ids: np.ndarray, column_ids: np.ndarray
) -> tuple[Sums, Sums]:
    """Sums by row and by column. The checksum is in whole numbers, so that no chunking changes it."""
    height, width = cells.shape
    by_row, by_column = np.zeros((3, height, 2)), np.zeros((3, width, 3))
    constants, digest = np.zeros((width, 2)), np.zeros(width, np.uint64)
    row_traits, column_traits = np.zeros((height, len(_ROW_TRAITS))), np.zeros((2, width))
    row_probe, column_probe = probe(row_ids), probe(column_ids)
    lowest = -_LARGEST if family.quadratic else 0.0
    row_keys = (2 * row_ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for cell in _pieces(cells, family, lowest):
        rows, columns = cell.rows, cell.columns
        if isinstance(cell, NonZeros):
            x, (down, across) = cell.values.astype(float), cell.shape
            if not family.has_dispersion:
                constants[columns] += _constants_of_non_zeros(cell, family, x, cells.sparse_trials)
            marks, found = np.zeros(across, np.uint64), np.zeros((across, 4))
            ids = row_keys[rows], row_probe[rows], column_probe[columns]
            _describe_non_zeros(
                cell.pointers, cell.indices, x, *ids, by_row[0, rows], row_traits[rows], found, marks
            )
            by_column[0, columns, 1:] += found[:, :2]
            column_traits[:, columns] += found[:, 2:].T
            # A column of zeros gives what all the columns have in common.
            zeros, trials = (
                np.zeros((down, 1)),
                np.full(down, cells.sparse_trials) if family.has_trials else None,
            )
            offsets = None if cells.row_offsets is None else cells.row_offsets[rows]
            for role, line in enumerate([zeros, trials, offsets]):
                if line is not None:
                    shared = np.zeros((down, 2)), np.zeros((1, 3)), np.zeros(1, np.uint64)
                    _tally(zeros, line.astype(float).reshape(-1, 1), role, row_keys[rows], *shared)
                    by_row[role, rows] += across * shared[0]
                    by_column[role, columns] += shared[1]
                    marks += shared[2]
            digest[columns] += marks
            continue
        wrong = _any_outside(cell.x, lowest) or _has_bad_offset(cell, family)
        if wrong or (family.has_trials and _check_trials(cell.x, cell.trials, family.name == "bernoulli")):
            problem, i, j = _first_problem(cell, family)
            raise BadEntry(source, problem, int(row_ids[rows][i]), int(column_ids[columns][j]))
        if not family.has_dispersion:
            sums = np.zeros((2, cell.x.shape[1]))
            family.add_constants(cell, sums[0], sums)
            constants[columns] += sums.T
        probes = row_probe[rows], column_probe[columns]
        _describe(cell.x, *probes, row_traits[rows], column_traits[0, columns], column_traits[1, columns])
        offset = cell.offset
        if offset is not None and offset.shape != cell.x.shape:
            offset = cell.weight
            offset[:] = cell.offset
        for role, values in enumerate([cell.x, cell.trials if family.has_trials else None, offset]):
            if values is not None:
                totals = by_row[role, rows], by_column[role, columns], digest[columns]
                _tally(cell.x, values, role, row_keys[rows], *totals)
    return (
        {"count": by_row[0, :, 0].copy(), "total": by_row[0, :, 1].copy(), "offset": by_row[2, :, 1].copy()}
        | dict(zip(_ROW_TRAITS, row_traits.T, strict=True)),
        dict(zip(("count", "total", "squares"), by_column[0].T, strict=True))
        | {"trials": by_column[1, :, 1], "offset": by_column[2, :, 1]}
        | {"cubes": column_traits[0], "probe": column_traits[1]}
        | {"constants": constants, "checksum": digest},
    )


def _pieces(cells: Cells, family: Family, lowest: float) -> Iterator[Cell | NonZeros]:
    """Sparse tiles stay so, unless they have a gap or anything wrong."""
    offsets, trials = cells.row_offsets, cells.sparse_trials
    usable = 0 < trials <= _LARGEST and (offsets is None or np.isfinite(offsets).all())
    for piece in cells.as_held():
        if isinstance(piece, NonZeros):
            x = piece.values
            low, high = (float(x.min()), float(x.max())) if len(x) else (0.0, 0.0)
            fine = max(lowest, _R_MISSING_INTEGER + 1) <= low and high <= (
                trials if family.has_trials else _LARGEST
            )
            if not (usable and fine) or (family.name == "bernoulli" and np.any((x > 0) & (x < 1))):
                yield from piece.cells()
                continue
        yield piece


def _constants_of_non_zeros(tile: NonZeros, family: Family, x: np.ndarray, trials: float) -> np.ndarray:
    """(columns, 2). Those of a 0 are 0."""
    whole = tile.values.dtype.kind == "u" and tile.values.itemsize <= 2
    levels = np.arange(x.max(initial=0) + 1)[None] if whole else x[None]
    sums = np.zeros((2, levels.size))
    entries = Cell(tile.rows, tile.columns, levels, np.full_like(levels, trials), None, levels, levels)
    family.add_constants(entries, sums[0], sums)
    parts = (part.take(tile.values) if whole else part for part in sums)
    return np.column_stack([line_totals(tile, part, None, False) for part in parts])


@compiled
def _describe_non_zeros(
    pointers: np.ndarray,
    indices: np.ndarray,
    x: np.ndarray,
    row_keys: np.ndarray,
    row_probe: np.ndarray,
    column_probe: np.ndarray,
    by_row: np.ndarray,
    row_traits: np.ndarray,
    by_column: np.ndarray,
    digest: np.ndarray,
) -> None:
    """As `_describe` and `_tally`. `by_column` gets Σ x, Σ x², Σ x³ and Σ x · probe."""
    for i in range(len(pointers) - 1):
        total = squares = weighted = nonzero = fractional = negative = large = 0.0
        key, weight = row_keys[i] * np.uint64(3), row_probe[i]
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            value, j = x[at] + 0.0, np.uint64(indices[at])  # which makes -0 into 0
            total += value
            squares += value * value
            weighted += value * column_probe[j]
            nonzero += value != 0
            fractional += value != np.floor(value)
            negative += value < 0
            large += value > LARGE
            by_column[j, 0] += value
            by_column[j, 1] += value * value
            by_column[j, 2] += value * value * value
            by_column[j, 3] += value * weight
            digest[j] += _mixed(value, key)
        by_row[i, 1] += total
        for trait, found in enumerate((squares, weighted, nonzero, fractional, negative, large)):
            row_traits[i, trait] += found


def probe(ids: np.ndarray) -> np.ndarray:
    """A fixed, irregular weight between −1 and 1 for each id. Lines with equal weighted sums are alike."""
    return 2 * (ids.astype(float) ** 2 * 0.6180339887 % 1) - 1


@compiled_with_sums
def _describe(
    x: np.ndarray,
    row_probe: np.ndarray,
    column_probe: np.ndarray,
    by_row: np.ndarray,
    cubes: np.ndarray,
    probed: np.ndarray,
) -> None:
    """Adds up what shows values of the wrong kind: `_ROW_TRAITS`, and the columns' Σ x³ and Σ x · probe."""
    for i in range(x.shape[0]):
        squares = weighted = nonzero = fractional = negative = large = 0.0
        weight = row_probe[i]
        for j in range(x.shape[1]):
            value = x[i, j] if x[i, j] == x[i, j] else 0.0
            squares += value * value
            weighted += value * column_probe[j]
            nonzero += 1.0 if value != 0 else 0.0
            fractional += 1.0 if value != np.floor(value) else 0.0
            negative += 1.0 if value < 0 else 0.0
            large += 1.0 if value > LARGE else 0.0
            cubes[j] += value * value * value
            probed[j] += value * weight
        for trait, total in enumerate((squares, weighted, nonzero, fractional, negative, large)):
            by_row[i, trait] += total


@compiled
def _any_outside(x: np.ndarray, lowest: float) -> bool:
    found = False
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            found |= (x[i, j] < lowest) | (x[i, j] > _LARGEST) | (x[i, j] == _R_MISSING_INTEGER)
    return found


@compiled
def _check_trials(x: np.ndarray, trials: np.ndarray, binary: bool) -> bool:
    """Whether any entry is impossible. If none is, those with no trials become missing."""
    found = False
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            fine = (x[i, j] <= trials[i, j]) & (trials[i, j] <= _LARGEST)
            found |= ((x[i, j] == x[i, j]) & (not fine)) | (binary & (x[i, j] > 0) & (x[i, j] < 1))
    for i in range(0 if found else x.shape[0]):
        for j in range(x.shape[1]):
            x[i, j] = x[i, j] if trials[i, j] > 0 else np.nan
    return found


@compiled
def _mixed(value: float, key: np.uint64) -> np.uint64:
    """Checkpoints store sums of these, so they must never change. A value of 0 gives 0."""
    bits = np.float64(value).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * key
    return mixed ^ (mixed >> np.uint64(29))


@compiled_with_sums
def _tally(
    x: np.ndarray,
    values: np.ndarray,
    role: int,
    row_keys: np.ndarray,
    by_row: np.ndarray,
    by_column: np.ndarray,
    digest: np.ndarray,
) -> None:
    """Where x is observed, adds up the number of values, their sum, their squares and their checksum."""
    width = x.shape[1]
    counts, totals, squares = np.zeros(width), np.zeros(width), np.zeros(width)
    marks = np.zeros(width, np.uint64)
    for i in range(x.shape[0]):
        key = row_keys[i] * np.uint64(2 * role + 3)
        presence = _mixed(0.0 if role else 1.0, row_keys[i])
        count = total = 0.0
        for j in range(width):
            seen = x[i, j] == x[i, j]
            one = 1.0 if seen else 0.0
            value = values[i, j] if seen & (values[i, j] != 0) else 0.0  # which makes -0 into 0
            count += one
            total += value
            counts[j] += one
            totals[j] += value
            squares[j] += value * value
            marks[j] += _mixed(value, key) + (presence if seen else np.uint64(0))
        by_row[i, 0] += count
        by_row[i, 1] += total
    for j in range(width):
        by_column[j, 0] += counts[j]
        by_column[j, 1] += totals[j]
        by_column[j, 2] += squares[j]
        digest[j] += marks[j]


def _has_bad_offset(cell: Cell, family: Family) -> bool:
    suspect = cell.offset is not None and not np.isfinite(cell.offset).all()
    return suspect and bool(_bad_offsets(cell, family).any())


def _bad_offsets(cell: Cell, family: Family) -> np.ndarray:
    return observed(cell, family) & ~np.isfinite(0 if cell.offset is None else cell.offset)


def _first_problem(cell: Cell, family: Family) -> tuple[str, int, int]:
    x, trials = cell.x, cell.trials
    problems = [
        (np.isinf(x), "the value is infinite ({x:g}); write a missing value as NaN"),
        (x == _R_MISSING_INTEGER, "-2147483648 is R's code for a missing integer; write it as NaN"),
        (np.abs(x) > _LARGEST, "{x:g} is too large to be a measurement; write a missing value as NaN"),
        (
            (x < 0) & (not family.quadratic),
            f"{{x:g}} is negative, which {family.name} data cannot be{_NEGATIVE}",
        ),
        (_bad_offsets(cell, family), "the offset is not finite, where the data have {x:g}"),
    ]
    if family.name == "bernoulli":
        remedy = "for counts or proportions use the binomial family with trials"
        problems.append(((x > 0) & (x != 1), "{x:g} is neither 0 nor 1; " + remedy))
    elif family.has_trials:
        usable = (trials >= 0) & (trials <= _LARGEST)
        problems.append((~usable & (x == x), "the number of trials is {trials:g}, where the data have {x:g}"))
        problems.append((x > trials, "{x:g} successes are more than the {trials:g} trials"))
    wrong, message = next(problem for problem in problems if problem[0].any())
    i, j = np.argwhere(wrong)[0]
    return message.format(x=x[i, j], trials=trials[i, j]), i, j
