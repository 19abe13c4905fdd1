"""The two baselines of Zhu, Li and Lock. Both start from each source's own exponential-family PCA."""

import numpy as np

import gipca_dask as gd


def natural_parameters(sources, rank):
    """Each source's estimate from its own data, NaN in its missing rows. Gaussian data stay as they are."""
    estimates = []
    for name, source in sources.items():
        values = source.data.values
        if source.family != "gaussian":
            theta = gd.fit({name: source}, rank, 0, shrinkage=False).predict(name, scale="link").values
            values = np.where(np.isnan(values), np.nan, theta)
        estimates.append(values)
    return estimates


def epca_pca(estimates, rank, iterations=200):
    """PCA of the concatenation by alternating least squares, over the entries that exist."""
    stacked = np.hstack(estimates)
    edges = np.cumsum([0, *(part.shape[1] for part in estimates)])
    present = np.column_stack([~np.isnan(part[:, 0]) for part in estimates])
    filled = np.nan_to_num(stacked - np.nanmean(stacked, axis=0))
    scores = np.linalg.svd(filled, full_matrices=False)[0][:, :rank]
    for _ in range(iterations):
        design = np.column_stack([np.ones(len(scores)), scores])
        fits = [
            np.linalg.lstsq(design[rows], part[rows])[0]
            for part, rows in zip(estimates, present.T, strict=True)
        ]
        coefficients = np.hstack(fits)
        for pattern in np.unique(present, axis=0):
            rows, columns = (present == pattern).all(axis=1), np.repeat(pattern, np.diff(edges))
            residuals = (stacked[rows] - coefficients[0])[:, columns]
            scores[rows] = np.linalg.lstsq(coefficients[1:, columns].T, residuals.T)[0].T
    return np.hsplit(coefficients[0] + scores @ coefficients[1:], edges[1:-1])


def epca_smc(estimates):
    """Structured matrix completion of one source at a time, from the rows that have every source."""
    complete = ~np.isnan(np.hstack(estimates)).any(axis=1)
    completed = []
    for k, target in enumerate(estimates):
        others, hidden = np.hstack(estimates[:k] + estimates[k + 1 :]), np.isnan(target[:, 0])
        completed.append(target.copy())
        completed[k][hidden] = _corner(others[complete], target[complete], others[hidden])
    return completed


def _corner(top_left, top_right, bottom_left):
    """The missing corner of a matrix, by the row thresholding of Cai, Cai and Zhang (2016)."""
    left = np.linalg.svd(np.hstack([top_left, top_right]), full_matrices=False)[0]
    right = np.linalg.svd(np.vstack([top_left, bottom_left]), full_matrices=False)[2].T
    core, beside, below = left.T @ top_left @ right, left.T @ top_right, bottom_left @ right
    threshold = 2 * np.sqrt((len(top_left) + len(bottom_left)) / len(top_left))
    for rank in range(min(np.linalg.matrix_rank(top_left), *core.shape), 0, -1):
        if np.linalg.cond(core[:rank, :rank]) < 1e10:
            weights = np.linalg.solve(core[:rank, :rank].T, below[:, :rank].T).T
            if np.linalg.norm(weights, 2) <= threshold:
                return weights @ beside[:rank]
    return np.zeros((len(bottom_left), top_right.shape[1]))
