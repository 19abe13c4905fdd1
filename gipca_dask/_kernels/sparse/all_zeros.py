"""Sums over a block as if all its entries were 0. They read no data, and never leave the fastest cache.

For a few dozen GLMs at a time, and a few dozen vectors of the other side, one loop finds θ, its functions and
their products. No matrix of θ is written to memory, which makes this several times as quick as the cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from gipca_dask._kernels.cells import BatchOffsets
from gipca_dask._kernels.elementary import compiled, exp, log1p_unit
from gipca_dask._kernels.sparse.lanes import (
    LANES,
    add_to,
    aligned_zeros,
    exponentials,
    load,
    multiply_add,
    store,
    zeros,
)

_CHUNK = 32  # vectors of the other side at a time
_LONGEST_SUM = 1024  # terms in single precision
_ROOM = _CHUNK * LANES


class Groups(NamedTuple):
    """Of the other side's vectors: see `_kernels.curvature`."""

    number: int
    labels: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, number: int | None, labels: np.ndarray | None, lengths: np.ndarray | None) -> "Groups | None":
        return None if not number or labels is None or lengths is None else cls(number, labels, lengths)


@dataclass(frozen=True)
class Onto:
    """What multiplies each function of θ before it is summed: (other side, any number), or None."""

    mean: np.ndarray
    weight: np.ndarray | None = None
    loss: np.ndarray | None = None
    square: np.ndarray | None = None  # of the mean. For the logistic function only


def sums(
    own: np.ndarray,
    other: np.ndarray,
    edges: np.ndarray,
    onto: Onto,
    *,
    logistic: bool,
    groups: Groups | None = None,
    batches: BatchOffsets | None = None,
    by_row: bool = False,
) -> list[np.ndarray]:
    """f(θ) @ onto.f for the four functions f of θ = own @ other.T, then the weights' totals by group.

    The mean, the weight and the loss are all exp θ; or, if `logistic`, σ(θ), σ(θ) σ(−θ) and log(1 + exp θ).
    Sums in single precision stay within the tiles, whose `edges` are given, so the blocks do not change them.
    θ also has the effects of any `batches`, whose rows are `own` if `by_row`, and else `other`.
    """
    parts = [other[:, :0] if part is None else part for part in vars(onto).values()]
    widths = np.array([part.shape[1] for part in parts])
    # `_multiply` takes four columns at a time. Those of one function need no gaps between them.
    padded = widths + (-widths % 4 if logistic else 0)
    starts = np.append(0, np.cumsum(padded))
    right = np.zeros((len(other), starts[-1] + -starts[-1] % 4), np.float32)
    for start, part in zip(starts, parts, strict=False):
        right[:, start : start + part.shape[1]] = part
    count, labels, lengths = groups or (0, np.zeros(0), np.zeros(0))
    pieces = [np.arange(start, stop, _LONGEST_SUM) for start, stop in zip(edges, edges[1:], strict=False)]
    totals = np.empty((len(own), right.shape[1] + count))
    codes, effects = (np.zeros(0), np.zeros((0, 0))) if batches is None else (batches.codes, batches.effects)
    # In the order of their batches, the rows that are taken together have few different ones.
    order = np.argsort(codes, kind="stable") if batches is not None and by_row else slice(None)
    _sum(
        np.array(own[order], np.float32, order="C"),
        np.concatenate([other, np.zeros((3, other.shape[1]))], dtype=np.float32),
        np.concatenate([*pieces, edges[-1:]], dtype=np.int64),
        right,
        starts if logistic else starts[:0],
        labels.astype(np.int64),
        lengths.astype(np.float32),
        codes[order].astype(np.int64),
        np.ascontiguousarray(effects, np.float32),
        by_row,
        totals,
    )
    if not isinstance(order, slice):
        totals = totals[np.argsort(order)]
    found = [totals[:, start : start + width] for start, width in zip(starts, widths, strict=False)]
    return [*found, totals[:, right.shape[1] :]]


@compiled
def _sum(
    own: np.ndarray,
    other: np.ndarray,
    edges: np.ndarray,
    right: np.ndarray,
    starts: np.ndarray,
    labels: np.ndarray,
    lengths: np.ndarray,
    codes: np.ndarray,
    effects: np.ndarray,
    by_row: bool,
    totals: np.ndarray,
) -> None:
    """`starts` are those of each function's columns in `right`, if the functions differ."""
    rank, width, outputs = own.shape[1], right.shape[1], totals.shape[1]
    coefficients, values = aligned_zeros(rank * LANES), aligned_zeros(4 * _ROOM)
    partial, total = aligned_zeros(outputs * LANES), np.zeros(outputs * LANES)
    table, present = aligned_zeros(max(len(effects), 1) * LANES), np.zeros(LANES, np.int64)
    for first in range(0, len(own), LANES):
        used = min(LANES, len(own) - first)
        kinds = _look_up(codes, effects, by_row, first, used, table, present)
        for lane in range(used):
            for k in range(rank):
                coefficients[k * LANES + lane] = own[first + lane, k]
        for piece in range(len(edges) - 1):
            for top in range(edges[piece], edges[piece + 1], _CHUNK):
                count = min(_CHUNK, edges[piece + 1] - top)
                _multiply(other, top * rank, rank, 1, count, rank, coefficients, 0, values, 0, False)
                for i in range(count if len(codes) else 0):
                    if not by_row:
                        add_to(values, i * LANES, load(table, codes[top + i] * LANES, LANES))
                    for kind in range(kinds):
                        effect, mask = (
                            present[kind] * effects.shape[1] + top + i,
                            load(table, kind * LANES, LANES),
                        )
                        store(
                            values,
                            i * LANES,
                            multiply_add(effects, effect, mask, load(values, i * LANES, LANES)),
                        )
                if len(starts):
                    _logistic(values, starts[3] > starts[2], starts[4] > starts[3])
                    for f in range(4):
                        at, many = starts[f], starts[f + 1] - starts[f]
                        place = top * width + at
                        _multiply(right, place, 1, width, many, count, values, f * _ROOM, partial, at, True)
                else:
                    for place in range(0, count * LANES, LANES):
                        store(values, place, exponentials(load(values, place, LANES)))
                    _multiply(right, top * width, 1, width, width, count, values, 0, partial, 0, True)
                weights = _ROOM if len(starts) else 0
                for i in range(count if len(labels) else 0):
                    place, weight = (
                        (width + labels[top + i]) * LANES,
                        load(values, weights + i * LANES, LANES),
                    )
                    store(partial, place, multiply_add(lengths, top + i, weight, load(partial, place, LANES)))
            for index in range(len(total)):
                total[index] += partial[index]
                partial[index] = 0
        for lane in range(used):
            for k in range(outputs):
                totals[first + lane, k] = total[k * LANES + lane]
        for index in range(len(total)):
            total[index] = 0


@compiled
def _look_up(
    codes: np.ndarray,
    effects: np.ndarray,
    by_row: bool,
    first: int,
    used: int,
    table: np.ndarray,
    present: np.ndarray,
) -> int:
    """Fill the `table` for the lanes from `first` on. For columns it gets each batch's effects.

    For rows it gets a mask of the lanes of each batch that is `present` among them, whose number is returned.
    """
    kinds = 0
    for lane in range(used if len(codes) else 0):
        if not by_row:
            for batch in range(len(effects)):
                table[batch * LANES + lane] = effects[batch, first + lane]
            continue
        if not kinds or codes[first + lane] != present[kinds - 1]:
            store(table, kinds * LANES, zeros(LANES))
            present[kinds] = codes[first + lane]
            kinds += 1
        table[(kinds - 1) * LANES + lane] = 1
    return kinds


@numba.njit(forceinline=True)
def _multiply(
    left: np.ndarray,
    start: int,
    down: int,
    along: int,
    height: int,
    terms: int,
    right: np.ndarray,
    source: int,
    out: np.ndarray,
    row: int,
    adding: bool,
) -> None:
    """Row `row` + i of `out` gets Σ_t left[start + i · down + t · along] · (row t of `right`, from `source`).

    Rows have `LANES` entries. The `height` is rounded up to a multiple of 4.
    """
    for i in range(0, height, 4):
        a = b = c = d = zeros(LANES)
        at = start + i * down
        for t in range(terms):
            vector = load(right, source + t * LANES, LANES)
            a, b = multiply_add(left, at, vector, a), multiply_add(left, at + down, vector, b)
            c, d = multiply_add(left, at + 2 * down, vector, c), multiply_add(left, at + 3 * down, vector, d)
            at += along
        at = (row + i) * LANES
        if adding:
            add_to(out, at, a)
            add_to(out, at + LANES, b)
            add_to(out, at + 2 * LANES, c)
            add_to(out, at + 3 * LANES, d)
        else:
            store(out, at, a)
            store(out, at + LANES, b)
            store(out, at + 2 * LANES, c)
            store(out, at + 3 * LANES, d)


@compiled
def _logistic(values: np.ndarray, with_loss: bool, with_square: bool) -> None:
    """From θ in the first quarter of `values`, the four functions in its quarters."""
    zero, one = np.float32(0), np.float32(1)
    for i in range(_ROOM):
        values[_ROOM + i] = exp(-abs(values[i]))
    if with_loss:
        for i in range(_ROOM):
            values[2 * _ROOM + i] = log1p_unit(values[_ROOM + i]) + (values[i] if values[i] > zero else zero)
    for i in range(_ROOM):
        likely = one / (one + values[_ROOM + i])
        unlikely = values[_ROOM + i] * likely
        values[i], values[_ROOM + i] = likely if values[i] > zero else unlikely, likely * unlikely
    if with_square:
        for i in range(_ROOM):
            values[3 * _ROOM + i] = values[i] * values[i]
