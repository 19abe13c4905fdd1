"""Gradients and Hessians of many small GLMs at once, summed over the cells of a block.

The block's link-scale values are `design @ coefficients.T`. Every result adds over blocks. Hessians are
packed lower triangles: all of a cell's are one product of its weights with the design's outer products.
Given a number of `groups`, a Hessian is instead its total weight in each group, as `curvature` describes.
With 0 groups it is left out, for a caller who knows it already.
"""

import numpy as np

from gipca_dask._kernels import complete, curvature
from gipca_dask._kernels.cells import Cell, Cells, linked
from gipca_dask._kernels.censored import Censored
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.products import Accumulator, outer_products
from gipca_dask._kernels.sparse import glm as sparse

Sums = dict[str, np.ndarray]


def row_statistics(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    fixed: int,
    weights: np.ndarray | None = None,
    groups: int | None = None,
    labels: np.ndarray | None = None,
    lengths: np.ndarray | None = None,
    stand_ins: np.ndarray | None = None,
) -> Sums:
    """For each sample's scores: gradient Σ_j c_j ℓ'_ij v_j (rows, r), and Hessian −Σ_j c_j ℓ''_ij v_j v_jᵀ.

    The scores are the design's columns after the first `fixed`, and c are the features' `weights`.
    """
    loadings = np.ascontiguousarray(coefficients[:, fixed:])
    weighted = loadings if weights is None else loadings * weights[:, None].astype(loadings.dtype)
    products = loadings[:, :0] if groups is not None else outer_products(loadings, weights)
    if sparse.applies(cells):
        model = sparse.Model.of(cells, family, design, coefficients, dispersion)
        return sparse.statistics(
            cells,
            model,
            True,
            weighted,
            products,
            sparse.Groups.of(groups, labels, lengths),
            stand_ins=stand_ins,
            weights=weights,
        )
    hessian, by_group = Accumulator(cells.shape[0], products), np.zeros((cells.shape[0], groups or 0))
    if complete.applies(cells, family) and not groups:
        onto = weighted / dispersion[:, None]
        hessian.total += complete.row_hessian(products, dispersion)
        product = complete.residual_product(cells, design, coefficients, onto, by_row=True)
        return {"gradient": product, "hessian": hessian.total}
    gradient = Accumulator(cells.shape[0], weighted)
    shared: dict[int, np.ndarray] = {}
    for cell in linked(cells, design, coefficients):
        rows, columns = cell.rows, cell.columns
        gapless = family.differentiate(cell, dispersion[columns])
        if labels is not None and lengths is not None:
            weight = _weights(cell, dispersion, gapless)
            curvature.add_column_groups(weight, labels[columns], lengths[columns], by_group[rows])
        elif gapless:
            if columns.start not in shared:
                shared[columns.start] = complete.row_hessian(products[columns], dispersion[columns])
            hessian.total[rows] += shared[columns.start]
        else:
            hessian.add(rows, cell.weight, columns)
        gradient.add(rows, cell.theta, columns)
    return {"gradient": gradient.total, "hessian": by_group if groups else hessian.total}


def column_statistics(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    inspect: bool,
    with_loss: bool = True,
    weights: np.ndarray | None = None,
    groups: int | None = None,
    labels: np.ndarray | None = None,
    lengths: np.ndarray | None = None,
    stand_ins: np.ndarray | None = None,
) -> Sums:
    """For each feature's coefficients: gradient Σ_i ℓ'_ij z_i (columns, r), and Hessian −Σ_i ℓ''_ij z_i z_iᵀ.

    `inspect` adds what a count's dispersion needs. A Gaussian's rows may have `weights`, which multiply
    their terms in the gradient, the Hessian and the loss.
    """
    width = cells.shape[1]
    loss, inspection = np.zeros(width) if with_loss else None, np.zeros((width, 5 if inspect else 0))
    products = design[:, :0] if groups is not None else outer_products(design, weights)
    hessian = Accumulator(width, products)
    sums = {"moments": inspection[:, :3], "constants": inspection[:, 3:], "hessian": hessian.total}
    if sparse.applies(cells):
        model, members = (
            sparse.Model.of(cells, family, design, coefficients, dispersion),
            sparse.Groups.of(groups, labels, lengths),
        )
        return sums | sparse.statistics(
            cells, model, False, design, products, members, with_loss, inspect, stand_ins
        )
    if loss is not None:
        sums["loss"] = loss
    if complete.applies(cells, family) and not groups:
        whole = (slice(0, len(design)), slice(0, width))
        complete.add_column_hessians(hessian.total, [whole], products, dispersion)
        return sums | {
            "gradient": complete.column_gradient(cells, design, coefficients, dispersion, loss, weights)
        }
    gradient = Accumulator(width, design if weights is None else design * weights[:, None])
    by_group = np.zeros((groups or 0, width))
    gapless_cells: list[tuple[slice, slice]] = []
    for cell in linked(cells, design, coefficients):
        rows, columns = cell.rows, cell.columns
        if inspect:
            inspection[columns] += _inspect(cell, family, dispersion[columns]).T
        if isinstance(family, Censored) and loss is not None and weights is not None:
            loss[columns] += family.loss_beyond_squares(cell, dispersion[columns], weights[rows])
        fused_loss = None if loss is None or weights is not None else loss[columns]
        gapless = family.differentiate(cell, dispersion[columns], fused_loss)
        if loss is not None and weights is not None:
            loss[columns] += complete.column_squares(cell.theta, weights[rows]) * dispersion[columns] / 2
        if labels is not None and lengths is not None:
            weight = _weights(cell, dispersion, gapless)
            curvature.add_row_groups(weight, labels[rows], lengths[rows], by_group[:, columns])
        elif gapless:
            gapless_cells.append((rows, columns))
        else:
            hessian.add(columns, cell.weight.T, rows)
        gradient.add(columns, cell.theta.T, rows)
    complete.add_column_hessians(hessian.total, gapless_cells, products, dispersion)
    return sums | {"gradient": gradient.total} | ({"hessian": by_group.T} if groups else {})


def _weights(cell: Cell, variance: np.ndarray, gapless: bool) -> np.ndarray:
    if gapless:
        cell.weight[:] = 1 / variance[cell.columns]
    return cell.weight


def _inspect(cell: Cell, family: Family, size: np.ndarray) -> np.ndarray:
    sums = np.zeros((5, len(size)))
    family.add_moments(cell, size, sums[:3])
    if family.has_dispersion:
        family.add_constants(cell, size, sums[3:])
    return sums


def column_moments(
    cells: Cells, family: Family, *, design: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray
) -> Sums:
    """Each count feature's sums for its dispersion."""
    if sparse.applies(cells) and family.name == "poisson":
        model = sparse.Model.of(cells, family, design, coefficients, dispersion)
        return {"moments": sparse.poisson_moments(cells, model)}
    moments = np.zeros((cells.shape[1], 3))
    for cell in linked(cells, design, coefficients):
        moments[cell.columns] += _inspect(cell, family, dispersion[cell.columns])[:3].T
    return {"moments": moments}


def column_losses(
    cells: Cells, family: Family, *, design: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray
) -> Sums:
    """Each feature's loss, with the constants that make it a log-likelihood or a deviance."""
    width = cells.shape[1]
    loss, constants, count = np.zeros(width), np.zeros((width, 2)), np.zeros(width)
    for cell in linked(cells, design, coefficients):
        columns = cell.columns
        sums = np.zeros((2, cell.x.shape[1]))
        family.add_constants(cell, dispersion[columns], sums)
        constants[columns] += sums.T
        count[columns] += observed(cell, family).sum(axis=0)
        family.differentiate(cell, dispersion[columns], loss[columns])
    return {"loss": loss, "constants": constants, "count": count}


def observed(cell: Cell, family: Family) -> np.ndarray:
    seen = ~np.isnan(cell.x)
    return seen & (cell.trials > 0) if family.has_trials else seen
