"""Covariates that are groups."""

import numpy as np
import pytest
from batch_studies import batch_study

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_a_level_that_never_has_a_source_or_a_feature_gets_the_average(name):
    made = batch_study(effect=0.4)
    table = made.tables[name][made.batch != "a"].copy()
    table.loc[made.batch == "b", "f0"] = np.nan
    sources = made.sources(**{name: table})
    first, second = (
        gd.fit(sources, covariates=levels.to_frame("lab"))
        for levels in (made.batch, made.batch.map({"a": "y", "b": "z", "c": "x"}))
    )
    for scale in ("link", "response"):
        assert np.allclose(*(model.predict(name, scale=scale) for model in (first, second)), atol=1e-4)
    b, c = first[name]["covariate_effects"].values.T  # against a
    assert np.allclose((b + c)[1:], 0, atol=0.03) and np.allclose([b[0], c[0]], 0)


def test_only_a_covariate_that_splits_like_samples_is_warned_of():
    made = batch_study(effect=0)
    table = made.batch.to_frame("donor").assign(arm=["x", "y"] * 150)
    made.tables["gaussian"] += 2 * (table[["arm"]].to_numpy() == "x")
    (message,) = [text for text in gd.fit(made.sources(), covariates=table).warnings if "apart" in text]
    assert "'donor'" in message and "batch=" in message
