"""What the imputation of each sample is expected to be worth."""

import numpy as np

from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.stored_batches import known_shares
from gipca_dask._model.stored_imputation import read_calibration
from gipca_dask._solver.imputation.calibration import NO_TRUST

__all__ = ["NO_TRUST", "sample_trust"]


def sample_trust(nodes: Nodes, name: str) -> np.ndarray:
    """(sample,): what its pattern of sources explained of left-out samples, times its own reliability."""
    k, imputation = nodes["/"].attrs["sources"].index(name), layout.source_nodes(nodes, "imputation")[name]
    calibration, present = read_calibration(imputation), layout.presence(nodes)
    if len(calibration.explained) == 1:
        return np.full(len(present), np.nan)
    has, predictor, trust = present[:, k].copy(), layout.read_predictors(nodes)[k], np.empty(len(present))
    present[:, k] = False
    trust[has] = calibration.expected(
        predictor.choose(present[has]), predictor.relative_strength(present[has])
    )
    trust[~has] = calibration.expected(imputation["absent_rule"].values, layout.read_reliability(imputation))
    return trust * known_shares(nodes, name)
