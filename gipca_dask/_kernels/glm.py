"""Gradients and Hessians of many small GLMs at once, summed over the cells of a block.

The block's link-scale values are `design @ coefficients.T`. Every result adds over blocks. Hessians are
packed lower triangles: all of a cell's are one product of its weights with the design's outer products.
"""

import numpy as np

from gipca_dask._kernels import complete, fused
from gipca_dask._kernels.cells import Cell, Cells
from gipca_dask._kernels.families import Family
from gipca_dask._kernels.products import Accumulator, outer_products

Sums = dict[str, np.ndarray]


def row_statistics(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    fixed: int,
) -> Sums:
    """For each sample's scores, which are the design's columns after the first `fixed`."""
    loadings = np.ascontiguousarray(coefficients[:, fixed:])
    if complete.applies(cells, family):
        return complete.row_statistics(cells, design, coefficients, dispersion, loadings)
    products = outer_products(loadings)
    gradient, hessian = (
        Accumulator(cells.shape[0], part.shape[1], cells.dtype) for part in (loadings, products)
    )
    shared: dict[int, np.ndarray] = {}
    for cell in cells:
        rows, columns = cell.rows, cell.columns
        cell.link(design, coefficients)
        if family.differentiate(cell, dispersion[columns]):
            if columns.start not in shared:
                shared[columns.start] = complete.row_hessian(products[columns], dispersion[columns])
            hessian.total[rows] += shared[columns.start]
        else:
            hessian.add(rows, cell.weight, products[columns])
        gradient.add(rows, cell.theta, loadings[columns])
    return {"gradient": gradient.total, "hessian": hessian.total}


def column_statistics(
    cells: Cells,
    family: Family,
    *,
    design: np.ndarray,
    coefficients: np.ndarray,
    dispersion: np.ndarray,
    inspect: bool,
    with_loss: bool = True,
) -> Sums:
    """For each feature's coefficients. `inspect` adds what a count's dispersion needs."""
    width = cells.shape[1]
    loss, inspection = np.zeros(width) if with_loss else None, np.zeros((width, 5 if inspect else 0))
    sums = {"moments": inspection[:, :3], "constants": inspection[:, 3:]}
    if loss is not None:
        sums["loss"] = loss
    if complete.applies(cells, family):
        return sums | complete.column_statistics(cells, design, coefficients, dispersion, loss)
    products = outer_products(design)
    gradient, hessian = (Accumulator(width, part.shape[1], cells.dtype) for part in (design, products))
    gapless: list[tuple[slice, slice]] = []
    for cell in cells:
        rows, columns = cell.rows, cell.columns
        cell.link(design, coefficients)
        if inspect:
            inspection[columns] += _inspect(cell, family, dispersion[columns]).T
        if family.differentiate(cell, dispersion[columns], None if loss is None else loss[columns]):
            gapless.append((rows, columns))
        else:
            hessian.add(columns, cell.weight.T, products[rows])
        gradient.add(columns, cell.theta.T, design[rows])
    complete.add_column_hessians(hessian.total, gapless, products, dispersion)
    return sums | {"gradient": gradient.total, "hessian": hessian.total}


def _inspect(cell: Cell, family: Family, size: np.ndarray) -> np.ndarray:
    sums = np.zeros((5, len(size)))
    spread = (1 / size if family.has_dispersion else 0 * size).astype(cell.x.dtype)
    fused.count_moments(cell.x, cell.theta, spread, sums[:3])
    if family.has_dispersion:
        family.add_constants(cell, size, sums[3:])
    return sums


def column_moments(
    cells: Cells, family: Family, *, design: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray
) -> Sums:
    """Each count feature's sums for its dispersion."""
    moments = np.zeros((cells.shape[1], 3))
    for cell in cells:
        cell.link(design, coefficients)
        moments[cell.columns] += _inspect(cell, family, dispersion[cell.columns])[:3].T
    return {"moments": moments}


def column_losses(
    cells: Cells, family: Family, *, design: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray
) -> Sums:
    """Each feature's loss, with the constants that make it a log-likelihood or a deviance."""
    width = cells.shape[1]
    loss, constants, count = np.zeros(width), np.zeros((width, 2)), np.zeros(width)
    for cell in cells:
        columns = cell.columns
        sums = np.zeros((2, cell.x.shape[1]))
        family.add_constants(cell, dispersion[columns], sums)
        constants[columns] += sums.T
        count[columns] += observed(cell, family).sum(axis=0)
        cell.link(design, coefficients)
        family.differentiate(cell, dispersion[columns], loss[columns])
    return {"loss": loss, "constants": constants, "count": count}


def observed(cell: Cell, family: Family) -> np.ndarray:
    seen = ~np.isnan(cell.x)
    return seen & (cell.trials > 0) if family.has_trials else seen
