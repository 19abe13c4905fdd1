"""What users of a labelled cohort would do instead: PCA or MOFA, on normalised values."""

import contextlib
import io

import numpy as np
import pandas as pd
from labelled_cohorts import COUNTS
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.linear_model import RidgeCV


def normalised(cohort, name):
    """Centred, with gaps at 0: logs of counts at the median depth, proportions, or standardised values."""
    table, family = cohort.tables[name].dropna(how="all").astype(float), cohort.families[name]
    if family in COUNTS:
        depths = table.sum(axis=1).clip(lower=1)
        table = np.log1p(table.div(depths / depths.median(), axis=0))
    elif family == "binomial":
        table = table / cohort.trials[name].loc[table.index].replace(0, np.nan).to_numpy()
    table = table - table.mean()
    return (table / (table.std(ddof=0) + 1e-9) if family == "gaussian" else table).fillna(0)


def _with_unit_variance(table):
    return table / np.sqrt((table.to_numpy() ** 2).sum() / len(table))


def principal_scores(cohort, name, most=30):
    values = normalised(cohort, name)
    scores = PCA(min(most, *values.shape), random_state=0).fit_transform(values.to_numpy())
    return _with_unit_variance(pd.DataFrame(scores, values.index))


def pca(cohort):
    """30 components a source, at equal variance. An absent block is regressed on those that a sample has."""
    blocks = {
        name: principal_scores(cohort, name).reindex(cohort.samples).to_numpy() for name in cohort.tables
    }
    present = np.column_stack([~np.isnan(block[:, 0]) for block in blocks.values()])
    filled = [np.nan_to_num(block) for block in blocks.values()]
    for pattern in np.unique(present[present.any(axis=1)], axis=0):
        inputs = np.hstack([block for block, has in zip(blocks.values(), pattern, strict=True) if has])
        asked = (present == pattern).all(axis=1)
        for k in np.flatnonzero(~pattern):
            if (known := present[:, pattern].all(axis=1) & present[:, k]).sum() > 5:
                ridge = RidgeCV(np.logspace(-2, 3, 11) * pattern.sum()).fit(inputs[known], filled[k][known])
                filled[k][asked] = ridge.predict(inputs[asked]).reshape(asked.sum(), -1)
    return pd.DataFrame(np.hstack(filled), cohort.samples)


def mofa(cohort, factors=15):
    """mofapy2 in its fast mode and single precision, with the sources at equal variance."""
    from mofapy2.run.entry_point import entry_point

    views = [[normalised(cohort, name).reindex(cohort.samples).to_numpy()] for name in cohort.tables]
    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_options(scale_views=True, use_float32=True)
        run.set_data_matrix(views, likelihoods=["gaussian"] * len(views))
        run.set_model_options(factors=factors, spikeslab_weights=False, ard_weights=True)
        run.set_train_options(convergence_mode="fast", seed=1, quiet=True)
        run.build()
        run.run()
    return pd.DataFrame(run.model.nodes["Z"].getExpectation(), cohort.samples)


def log_pca(counts, rank):
    """scanpy's recipe for sparse counts: 10,000 counts a cell, log(1 + x), and ARPACK."""
    values = counts.astype(np.float32)
    depths = np.repeat(values.sum(axis=1), np.diff(values.indptr))
    values.data = np.log1p(1e4 * values.data / depths)
    return PCA(rank, svd_solver="arpack", random_state=0).fit_transform(values)


def lsi(counts, rank):
    """The usual recipe for chromatin: log(1 + 10,000 × TF-IDF), ARPACK, and no first component."""
    values = counts.astype(np.float32)
    rarity = (counts.shape[0] / np.maximum(values.sum(axis=0), 1)).astype(np.float32)
    depths = np.repeat(values.sum(axis=1), np.diff(values.indptr))
    values.data = np.log1p(1e4 * values.data / depths * rarity[values.indices])
    return TruncatedSVD(rank + 1, algorithm="arpack", random_state=0).fit_transform(values)[:, 1:]
