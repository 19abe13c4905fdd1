"""The sums of `_kernels.glm` for sparse counts. They are exact, unless stand-ins are given.

An entry's log-likelihood is x θ − A(θ), so the data enter a gradient by one sparse product, and the Hessian
not at all. A negative binomial's is that of no success in `size` trials, plus that of x successes in x, both
at θ − log size. So it also needs θ at the non-zeros.
"""

import math
from dataclasses import dataclass

import numpy as np

from gipca_dask._kernels import fused
from gipca_dask._kernels.cells import BatchOffsets, Cells, NonZeros
from gipca_dask._kernels.constants import negative_binomial_entry
from gipca_dask._kernels.elementary import compiled
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.sparse import all_zeros
from gipca_dask._kernels.sparse.all_zeros import Groups
from gipca_dask._kernels.sparse.products import SparseProduct, add_by_line, line_totals, links

_TALLIED = 32


def applies(cells: Cells) -> bool:
    return cells.sparse


@dataclass(frozen=True)
class Model:
    """θ = left @ right.T, with every offset but the batches'. Each column has its number of trials, or 1."""

    family: Family
    dispersion: np.ndarray
    left: np.ndarray
    right: np.ndarray
    trials: np.ndarray
    width: int  # of the design, with which `left` begins

    @classmethod
    def of(
        cls, cells: Cells, family: Family, design: np.ndarray, coefficients: np.ndarray, size: np.ndarray
    ) -> "Model":
        left, right, (height, width) = [design], [coefficients], cells.shape
        if cells.row_offsets is not None:
            left, right = [*left, cells.row_offsets[:, None]], [*right, np.ones((width, 1))]
        if family.has_dispersion:
            left, right = [*left, np.ones((height, 1))], [*right, -np.log(size.astype(np.float32))[:, None]]
        rows, columns = (np.ascontiguousarray(np.hstack(side, dtype=np.float32)) for side in (left, right))
        trials = np.full(width, size if family.has_dispersion else cells.sparse_trials, np.float32)
        return cls(family, size, rows, columns, trials, design.shape[1])


def statistics(
    cells: Cells,
    model: Model,
    by_row: bool,
    onto: np.ndarray,
    products: np.ndarray,
    groups: Groups | None = None,
    with_loss: bool = False,
    inspect: bool = False,
    stand_ins: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """For each row or column: the gradient ℓ' @ onto; and the Hessian −ℓ'' @ products, or by `groups`.

    Columns can also have their loss and, for a negative binomial, what `inspect` adds in `_kernels.glm`.
    With `stand_ins`, [mass, vector] for each line of the other side, the zeros are summed over those alone.
    The vectors replace the scores or loadings, with which `onto` ends, there multiplied by any `weights`.
    """
    sized = model.family.has_dispersion
    own, other = (model.left, model.right) if by_row else (model.right, model.left)
    ones = np.ones(cells.shape[0], np.float32)
    own_trials, scale = (ones, model.trials[:, None]) if by_row else (model.trials, ones[:, None])
    lines: np.ndarray | slice = slice(None)
    edges, vectors, slopes = cells.tile_edges[1 if by_row else 0], other, onto
    if stand_ins is not None:
        lines, rank = np.flatnonzero(stand_ins[:, 0]), stand_ins.shape[1] - 1
        edges, vectors, slopes = np.searchsorted(lines, edges), other[lines], onto[lines]
        scale, moved = scale[lines] * stand_ins[lines, :1], stand_ins[lines, 1:]
        vectors[:, model.width - rank : model.width] = moved
        slopes[:, -rank:] = moved if weights is None else moved * weights[lines, None]
    bends = products[lines]
    if np.any(scale != 1):  # else spare a copy, which for exact Hessians is large
        slopes, bends = slopes * scale, bends * scale
    zero = all_zeros.sums(
        own,
        vectors,
        edges,
        all_zeros.Onto(
            np.hstack([slopes, scale]) if inspect else slopes,
            np.hstack([bends, scale]) if inspect else bends,
            scale if with_loss else None,
            scale if inspect else None,
        ),
        logistic=sized or model.family.has_trials,
        groups=groups and Groups(groups.number, groups.labels[lines], groups.lengths[lines] * scale[:, 0]),
        batches=cells.batches,
        by_row=by_row,
    )
    if np.any(own_trials != 1):
        zero = [part * own_trials[:, None] for part in zero]
    mean, weight, loss, square, by_group = zero
    found = {
        "gradient": -mean[:, : onto.shape[1]],
        "hessian": by_group if groups else weight[:, : products.shape[1]],
    }
    if with_loss:
        found["loss"] = loss[:, 0]
    if inspect:
        squares = square[:, 0] * own_trials
        found["moments"] = np.column_stack([squares - weight[:, -1], squares, mean[:, -1]])
        found["constants"] = np.zeros((len(own), 2))
    if sized:
        _add_negative_binomial(cells, model, by_row, onto, products, groups, found)
        return found
    # The loss needs Σ x θ. The design, which `onto` is for columns, begins the other side.
    observed = SparseProduct(cells.shape, other if with_loss else onto, by_row)
    for tile in cells.non_zeros() if observed.total.size else ():
        observed.add(tile, x := tile.values.astype(np.float32, copy=False))
        if with_loss and cells.batches is not None:
            found["loss"][tile.columns] -= line_totals(tile, x * _effects(tile, cells.batches), None, False)
    found["gradient"] += observed.total[:, : onto.shape[1]]
    if with_loss:
        found["loss"] -= np.einsum("ij,ij->i", observed.total, own)
    return found


def row_weights(cells: Cells, model: Model, worth: np.ndarray) -> np.ndarray:
    """−ℓ'' @ worth[:, :2]. For a Poisson, ℓ''² @ worth[:, 2] is added to the second column."""
    total = statistics(cells, model, True, worth[:, :0], worth[:, :2])["hessian"]
    if (used := np.flatnonzero(worth[:, 2])).size:
        edges, onto = np.searchsorted(used, cells.tile_edges[1]), all_zeros.Onto(worth[used, 2:])
        sides, batches = (2 * model.left, model.right[used]), _scaled(cells.batches, 2, used)
        total[:, 1:] += all_zeros.sums(*sides, edges, onto, logistic=False, batches=batches, by_row=True)[0]
    return total


def poisson_moments(cells: Cells, model: Model) -> np.ndarray:
    """Σ (x − μ)² − μ, Σ μ² and Σ μ, (columns, 3)."""
    ones = all_zeros.Onto(np.ones((cells.shape[0], 1)))
    means, squares = (
        all_zeros.sums(
            power * model.right,
            model.left,
            cells.tile_edges[0],
            ones,
            logistic=False,
            batches=_scaled(cells.batches, power),
        )[0][:, 0]
        for power in (1, 2)
    )
    excess = squares - means
    for tile in cells.non_zeros():
        x, mean = tile.values.astype(np.float32), np.exp(np.minimum(_links(cells, tile, model), 40))
        excess[tile.columns] += line_totals(tile, x * (x - 2 * mean), None, False)
    return np.column_stack([excess, squares, means])


def poisson_by_batch(cells: Cells, model: Model, batches: BatchOffsets) -> dict[str, np.ndarray]:
    """The gradient Σ (x − μ) and the Hessian Σ μ over each batch's rows: (columns, batch)."""
    ones = np.ones(cells.shape[0])
    groups, nothing = Groups(len(batches.effects), batches.codes, ones), all_zeros.Onto(model.left[:, :0])
    sides = model.right, model.left, cells.tile_edges[0]
    means = all_zeros.sums(*sides, nothing, logistic=False, groups=groups, batches=batches)[-1]
    gradient = -np.ascontiguousarray(means)
    for tile in cells.non_zeros():
        x, members = tile.values.astype(np.float32, copy=False), (batches.codes[tile.rows], ones[tile.rows])
        add_by_line(tile.pointers, tile.indices, x, *members, gradient[tile.columns], False)
    return {"gradient": gradient, "hessian": means}


def _scaled(
    batches: BatchOffsets | None, factor: int, columns: np.ndarray | slice = slice(None)
) -> BatchOffsets | None:
    return batches and BatchOffsets(batches.codes, factor * batches.effects[:, columns])


def _links(cells: Cells, tile: NonZeros, model: Model) -> np.ndarray:
    theta = links(tile, model.left, model.right)
    return theta if cells.batches is None else theta + _effects(tile, cells.batches)


def _effects(tile: NonZeros, batches: BatchOffsets) -> np.ndarray:
    """At the non-zeros."""
    found = np.empty(len(tile.indices), np.float32)
    _look_up(
        tile.pointers, tile.indices, batches.codes[tile.rows], batches.effects, tile.columns.start, found
    )
    return found


@compiled
def _look_up(
    pointers: np.ndarray,
    indices: np.ndarray,
    codes: np.ndarray,
    effects: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    for i in range(len(codes)):
        row = effects[codes[i], first:]
        for at in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            out[at] = row[np.uint64(indices[at])]


def _add_negative_binomial(
    cells: Cells,
    model: Model,
    by_row: bool,
    onto: np.ndarray,
    products: np.ndarray,
    groups: Groups | None,
    found: dict[str, np.ndarray],
) -> None:
    """What the non-zeros add to the sums that were `found` for zeros."""
    gradient, hessian = (SparseProduct(cells.shape, thin, by_row) for thin in (onto, products))
    for tile in cells.non_zeros():
        kept, summed = (tile.rows, tile.columns) if by_row else (tile.columns, tile.rows)
        x, slope = tile.values.astype(np.float32)[None], _links(cells, tile, model)[None]
        if "moments" in found:
            _add_inspection(tile, x[0], slope[0], model.dispersion[kept], found)
        weight, loss = np.empty_like(x), np.zeros(x.size) if "loss" in found else None
        fused.binomial(x, slope, x, weight, loss)
        gradient.add(tile, slope[0])
        hessian.add(tile, weight[0])
        if groups:
            members = groups.labels[summed], groups.lengths[summed].astype(float)
            add_by_line(tile.pointers, tile.indices, weight[0], *members, found["hessian"][kept], by_row)
        if loss is not None:
            found["loss"][kept] += line_totals(tile, loss, None, by_row)
    found["gradient"] += gradient.total
    if not groups:
        found["hessian"] += hessian.total


def _add_inspection(
    tile: NonZeros,
    x: np.ndarray,
    theta: np.ndarray,
    size: np.ndarray,
    found: dict[str, np.ndarray],
) -> None:
    """Of the moments, only the squared residual ((x − μ) d)² depends on x, where d = 1 / (1 + μ / size)."""
    odds = np.exp(np.minimum(theta, 40))
    damped = x / (1 + odds)
    excess = damped * (damped - 2 * size.astype(np.float32)[tile.indices] * odds / (1 + odds))
    found["moments"][tile.columns, 0] += line_totals(tile, excess, None, False)
    _add_constants(tile.indices, x, size, found["constants"][tile.columns])


@compiled
def _add_constants(indices: np.ndarray, x: np.ndarray, size: np.ndarray, sums: np.ndarray) -> None:
    """A column repeats its small counts, so tally them and take each logarithm once."""
    tally = np.zeros((len(size), _TALLIED), np.int32)
    for at in range(len(x)):
        j, count = indices[at], np.float64(x[at])
        if count < _TALLIED and int(count) == count:
            tally[j, int(count)] += 1
        else:
            constant, perfect = negative_binomial_entry(count, size[j], np.log(size[j]), math.lgamma(size[j]))
            sums[j, 0] += constant
            sums[j, 1] += perfect
    for j in range(len(size)):
        log, log_gamma = np.log(size[j]), math.lgamma(size[j])
        for whole in range(1, _TALLIED):
            if tally[j, whole]:
                constant, perfect = negative_binomial_entry(np.float64(whole), size[j], log, log_gamma)
                sums[j, 0] += tally[j, whole] * constant
                sums[j, 1] += tally[j, whole] * perfect
