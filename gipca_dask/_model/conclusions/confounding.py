"""Columns of metadata whose effect a fit has removed along with its covariates or batches."""

import warnings

import numpy as np
from scipy import sparse

from gipca_dask._errors import GipcaWarning
from gipca_dask._model import layout
from gipca_dask._model.conclusions.rank_tests import indicators
from gipca_dask._model.layout import Nodes
from gipca_dask._model.metadata import Column

_CONFOUNDED = 0.5  # the share of a column's variation, beyond chance
_SMALLEST_GROUP = 5
_MOST_NAMED = 8


def warn_of_confounding(nodes: Nodes, columns: list[Column], samples: np.ndarray | slice) -> None:
    """A column that is itself a covariate or the batch was removed on purpose, and is not named."""
    root, designs = nodes["/"], []
    if "covariates" in root:
        values, names = (
            root["covariates"].values[samples],
            {str(e["name"]) for e in root.attrs["covariate_coding"]},
        )
        design = sparse.csr_array(values / (values.std(axis=0) + 1e-150))
        designs.append(("covariates", design, [column for column in columns if column.name not in names]))
    batched = [node for node in layout.source_nodes(nodes).values() if "batch_number" in node]
    for node in {node["batch_number"].values.tobytes(): node for node in batched}.values():
        labels = set(node["batch"].values)
        others = [column for column in columns if not labels <= set(column.levels or ())]
        designs.append(("batches", indicators(node["batch_number"].values[samples] + 1), others))
    found: dict[str, dict[str, str]] = {}
    for cause, design, candidates in designs:
        for column in candidates:
            share, group = _largest_share(column, design)
            if share > _CONFOUNDED:
                found.setdefault(cause, {})[column.name] = f"{share:.0%} of {column.name!r}{group}"
    for cause, shares in found.items():
        more = f" and over half of {len(shares) - _MOST_NAMED} more" * (len(shares) > _MOST_NAMED)
        warnings.warn(
            f"Some columns of the metadata are confounded with the {cause}, which explain "
            f"{', '.join([*shares.values()][:_MOST_NAMED])}{more}. The fit may have removed that part of "
            f"their effect, so a weak association does not show that there is none. Compare a fit without "
            f"the {cause}.",
            GipcaWarning,
            stacklevel=4,
        )


def _largest_share(column: Column, design: sparse.csr_array) -> tuple[float, str]:
    """The adjusted R² of a numeric column, or the largest among the indicators of its groups."""
    rows = np.flatnonzero(np.isfinite(column.values))
    if (count := len(rows)) < _SMALLEST_GROUP:
        return 0.0, ""
    values, design = column.values[rows], design[rows]
    means = design.sum(axis=0) / count
    if column.levels is None:
        products, totals = ((values - values.mean()) @ design)[None], np.array([count * values.var()])
    else:
        sizes = np.bincount(values.astype(int))
        products = (indicators(values.astype(int)).T @ design).toarray() - np.outer(sizes, means)
        totals = sizes * (1 - sizes / count) * (sizes >= _SMALLEST_GROUP)
    energies, axes = np.linalg.eigh((design.T @ design).toarray() - count * np.outer(means, means))
    real = energies > 1e-9 * count
    if (spare := count - 1 - real.sum()) < _SMALLEST_GROUP:
        return 0.0, ""
    shares = (products @ axes[:, real]) ** 2 @ (1 / energies[real]) / np.where(totals > 0, totals, np.inf)
    levels = column.levels or []
    group = f" (its group {levels[shares.argmax()]!r})" if len(levels) > 2 else ""
    return float(1 - (1 - shares.max()) * (count - 1) / spare), group
