"""The first look at a block: check every value, and total the rows and columns."""

import numpy as np

from gipca_dask._kernels.cells import Cell, Cells
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums

_R_MISSING_INTEGER = -(2.0**31)
_LARGEST = 1e100


class BadEntry(Exception):
    """Arguments: the source's number, the problem, the row's id and the column's."""


def survey(
    cells: Cells, family: Family, *, source: int, row_ids: np.ndarray, column_ids: np.ndarray, checksum: bool
) -> tuple[Sums, Sums]:
    """Sums by row and by column. The checksum is in whole numbers, so that no chunking changes it."""
    height, width = cells.shape
    by_row = np.zeros((height, 2))
    totals, constants = np.zeros((width, 4)), np.zeros((width, 2))
    digest = np.zeros(width, np.uint64)
    lowest = -_LARGEST if family.quadratic else 0.0
    row_keys = (2 * row_ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for cell in cells:
        rows, columns = cell.rows, cell.columns
        if _any_outside(cell.x, lowest) or _needs_closer_look(cell, family):
            problem, i, j = _first_problem(cell, family)
            raise BadEntry(source, problem, int(row_ids[rows][i]), int(column_ids[columns][j]))
        sums = np.zeros((6, cell.x.shape[1]))
        if family.has_trials:
            cell.x[cell.trials == 0] = np.nan
        _add_totals(cell.x, cell.theta, cell.weight, sums)
        ones = np.ones(cell.x.shape[1])
        by_row[rows, 0] += cell.weight @ ones
        by_row[rows, 1] += cell.theta @ ones
        companions = [cell.trials if family.has_trials else None, cell.offset]
        for index, companion in enumerate(companions):
            if companion is not None:
                companions[index] = where_seen = np.where(cell.weight > 0, companion, 0)
                sums[2 + index] = where_seen.sum(axis=0)
        if not family.has_dispersion:
            family.add_constants(cell, ones, sums[4:])
        if checksum:
            for salt, values in enumerate([cell.theta, cell.weight, *companions]):
                if values is not None:
                    keys = row_keys[rows] * np.uint64(2 * salt + 1)
                    _add_checksum(values.view(np.uint64), keys, digest[columns])
        totals[columns] += sums[:4].T
        constants[columns] += sums[4:].T
    by_column = dict(zip(("count", "total", "trials", "offset"), totals.T, strict=True))
    return (
        {"count": by_row[:, 0], "total": by_row[:, 1]},
        by_column | {"constants": constants, "checksum": digest},
    )


@compiled
def _any_outside(x: np.ndarray, lowest: float) -> bool:
    found = False
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            found |= (x[i, j] < lowest) | (x[i, j] > _LARGEST) | (x[i, j] == _R_MISSING_INTEGER)
    return found


@compiled
def _add_totals(x: np.ndarray, filled: np.ndarray, seen: np.ndarray, sums: np.ndarray) -> None:
    count, total = sums[0], sums[1]
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            present = x[i, j] == x[i, j]
            seen[i, j] = 1.0 if present else 0.0
            filled[i, j] = x[i, j] if present else 0.0
        for j in range(x.shape[1]):
            count[j] += seen[i, j]
            total[j] += filled[i, j]


@compiled
def _add_checksum(bits: np.ndarray, row_keys: np.ndarray, digest: np.ndarray) -> None:
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            mixed = (bits[i, j] ^ (bits[i, j] >> np.uint64(32))) * row_keys[i]
            digest[j] += mixed ^ (mixed >> np.uint64(29))


def _needs_closer_look(cell: Cell, family: Family) -> bool:
    return any(wrong.any() for wrong, _ in _companion_problems(cell, family))


def _companion_problems(cell: Cell, family: Family) -> list[tuple[np.ndarray, str]]:
    x, problems = cell.x, []
    if family.name == "bernoulli":
        remedy = "for counts or proportions use the binomial family with trials"
        problems.append(((x > 0) & (x != 1), "{x:g} is neither 0 nor 1; " + remedy))
    elif family.has_trials:
        usable = (cell.trials >= 0) & (cell.trials <= _LARGEST)
        problems.append((~usable & (x == x), "the number of trials is {trials:g}, where the data have {x:g}"))
        problems.append((x > cell.trials, "{x:g} successes are more than the {trials:g} trials"))
    if cell.offset is not None and not np.isfinite(cell.offset).all():
        seen = (x == x) & (cell.trials != 0) if family.has_trials else x == x
        problems.append(
            (~np.isfinite(cell.offset) & seen, "the offset is not finite, where the data have {x:g}")
        )
    return problems


def _first_problem(cell: Cell, family: Family) -> tuple[str, int, int]:
    x = cell.x
    problems = [
        (np.isinf(x), "the value is infinite ({x:g}); write a missing value as NaN"),
        (x == _R_MISSING_INTEGER, "-2147483648 is R's code for a missing integer; write it as NaN"),
        (np.abs(x) > _LARGEST, "{x:g} is too large to be a measurement; write a missing value as NaN"),
        ((x < 0) & (not family.quadratic), f"{{x:g}} is negative, which {family.name} data cannot be"),
        *_companion_problems(cell, family),
    ]
    wrong, message = next(problem for problem in problems if problem[0].any())
    i, j = np.argwhere(wrong)[0]
    return message.format(x=x[i, j], trials=cell.trials[i, j]), i, j
