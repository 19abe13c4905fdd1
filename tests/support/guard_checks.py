"""What the tests of the guards share: sound data, and a quick fit."""

import warnings

import numpy as np
import pandas as pd

import gipca_dask as gd

_ABOUT_THE_FIT = ("has not converged", "cannot be predicted", "overdispersed", "sequencing depth")


def frame(values, prefix="g"):
    rows, columns = values.shape
    return pd.DataFrame(values, [f"s{i}" for i in range(rows)], [f"{prefix}{j}" for j in range(columns)])


def logged_table(seed=0, samples=40, features=25, prefix="g"):
    rng = np.random.default_rng(seed)
    signal = 0.3 * rng.normal(size=(samples, 2)) @ rng.normal(size=(2, features))
    return frame(rng.normal(4, 1, features) + signal + 0.2 * rng.normal(size=signal.shape), prefix)


def raw_counts(seed=0, depth=1.0, **shape):
    means = np.exp(logged_table(seed, **shape)).mul(depth, axis=0)
    return pd.DataFrame(np.random.default_rng(seed).poisson(means), means.index, means.columns)


def quick_fit(sources, **options):
    if isinstance(sources, gd.Source):
        sources = {"x": sources}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.GipcaWarning)
        return gd.fit(sources, **{"joint_rank": 1, "individual_ranks": 0, "max_iter": 4} | options)


def about_input(model):
    """The model's warnings about its input, as one text."""
    return "\n".join(text for text in model.warnings if not any(part in text for part in _ABOUT_THE_FIT))
