"""The first look at a block: check every value, and total the rows and columns."""

import numpy as np

from gipca_dask._kernels.cells import Cell, Cells
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.glm import Sums, observed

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
        wrong = _any_outside(cell.x, lowest) or _has_bad_offset(cell, family)
        if wrong or (family.has_trials and _check_trials(cell.x, cell.trials, family.name == "bernoulli")):
            problem, i, j = _first_problem(cell, family)
            raise BadEntry(source, problem, int(row_ids[rows][i]), int(column_ids[columns][j]))
        sums = np.zeros((6, cell.x.shape[1]))
        if not family.has_dispersion:
            family.add_constants(cell, sums[0], sums[4:])
        ones, offset = np.ones(cell.x.shape[1]), cell.offset
        if offset is not None and offset.shape != cell.x.shape:
            offset = cell.weight
            offset[:] = cell.offset
        for index, values in enumerate([None, cell.x, cell.trials if family.has_trials else None, offset]):
            if values is not None or index == 0:
                _where_seen(cell.x, values, cell.theta, sums[index])
                if index < 2:
                    by_row[rows, index] += cell.theta @ ones
                if checksum:
                    _add_checksum(
                        cell.theta.view(np.uint64), row_keys[rows] * np.uint64(2 * index + 1), digest[columns]
                    )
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
def _where_seen(x: np.ndarray, values: np.ndarray | None, out: np.ndarray, sums: np.ndarray) -> None:
    """Copies the values, or 1, where x is observed and 0 elsewhere, and adds them down the columns."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            value = 1.0 if values is None else values[i, j] + 0.0  # which makes -0 into 0
            out[i, j] = value if x[i, j] == x[i, j] else 0.0
            sums[j] += out[i, j]


@compiled
def _add_checksum(bits: np.ndarray, row_keys: np.ndarray, digest: np.ndarray) -> None:
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            mixed = (bits[i, j] ^ (bits[i, j] >> np.uint64(32))) * row_keys[i]
            digest[j] += mixed ^ (mixed >> np.uint64(29))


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
        ((x < 0) & (not family.quadratic), f"{{x:g}} is negative, which {family.name} data cannot be"),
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
