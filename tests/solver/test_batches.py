"""`batch=` removes what technique does, and leaves what the batches' make-up does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from batch_studies import TRIALS, WIDTHS, batch_study

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.mark.parametrize("family", WIDTHS)
def test_like_samples_meet_and_a_batchs_own_kind_stays_apart(family):
    made = batch_study([family])
    model = gd.fit(made.sources(), batch=made.batch)
    others, own_kind = made.neighbours(model)
    assert made.neighbours(gd.fit(made.sources()))[0] < 0.05
    assert others > 0.5 and own_kind > 0.95 and made.carried(model) > 0.97
    objective = model.history["objective"][model.history["settled"]]
    assert np.all(np.diff(objective) > -1e-9 * np.abs(objective).max())


def test_batches_that_differ_only_in_make_up_are_left_alone():
    made = batch_study(effect=0)
    plain, model = gd.fit(made.sources()), gd.fit(made.sources(), batch=made.batch)
    for fitted in (plain, model):
        fitted.centres = fitted.embedding.to_pandas().groupby(made.batch).mean().to_numpy()
    gaps = [np.linalg.norm(fitted.centres[0] - fitted.centres[1]) for fitted in (plain, model)]
    assert gaps[1] == pytest.approx(gaps[0], rel=0.2)
    assert made.neighbours(model)[1] > 0.98
    assert model["gaussian"]["batch_effects"].std() < 0.07  # the noise in a batch's mean is 0.05
    assert model.summary()["batches"]["gaussian"]["explained"] < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_sources_that_share_only_a_batch_effect_share_nothing(seed):
    random, batch = np.random.default_rng(seed), np.arange(240) % 4
    values = {
        name: random.normal(size=(240, 2)) @ random.normal(size=(2, 30))
        + 2 * random.normal(size=(4, 30))[batch]
        + random.normal(size=(240, 30))
        for name in "xy"
    }
    sources = {name: gd.Source(x, "gaussian") for name, x in values.items()}
    model = gd.fit(sources, batch=batch)
    assert gd.fit(sources).joint_rank >= 3
    assert (model.joint_rank, model.individual_ranks) == (0, {"x": 2, "y": 2})
    assert max(model.trust.values()) < 0.03


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_with_no_components_large_effects_are_those_of_a_glm(family):
    made = batch_study([family], effect=1.5)
    predicted = gd.fit(made.sources(), 0, 0, batch=made.batch).predict(family).values
    design = pd.get_dummies(made.batch, dtype=float).to_numpy()
    for j, x in enumerate(made.tables[family].to_numpy().T[:10]):
        glm = (
            sm.GLM(np.c_[x, TRIALS - x], design, sm.families.Binomial())
            if family == "binomial"
            else sm.GLM(x, design)
        )
        assert np.allclose(
            predicted[:, j], glm.fit().fittedvalues, atol=0.06 if family == "gaussian" else 0.005
        )


def test_names_and_order_change_nothing():
    made = batch_study()
    made.tables["gaussian"] = made.tables["gaussian"][made.batch != "a"].copy()
    made.tables["gaussian"].iloc[:100, :10] = np.nan
    first = gd.fit(made.sources(), batch=made.batch)
    made.tables = {name: table.iloc[::-1] for name, table in made.tables.items()}
    second = gd.fit(made.sources(), batch=made.batch.map({"a": "z", "b": "y", "c": "10"}))
    for read in (lambda m: m.embedding, lambda m: m.impute("gaussian"), lambda m: m.predict("poisson")):
        assert np.allclose(read(first), read(second).sel(sample=read(first)["sample"]), atol=1e-4, rtol=1e-4)


def test_tiny_batches_with_no_effect_do_little_harm():
    made = batch_study(["gaussian"], effect=0)
    batch = pd.Series(np.random.default_rng(0).integers(100, size=300), made.batch.index)
    errors = [
        np.mean(
            (gd.fit(made.sources(), batch=b).predict("gaussian").values - made.clean["gaussian"].values) ** 2
        )
        for b in (None, batch)
    ]
    assert errors[1] < 1.5 * errors[0]


def test_a_covariate_keeps_its_effect_beside_the_batches():
    made, random = batch_study(["gaussian"]), np.random.default_rng(1)
    dose, slopes = random.normal(size=300) + 1.5 * (made.batch == "b"), random.normal(size=40)
    made.tables["gaussian"] += np.outer(dose, slopes)
    model = gd.fit(made.sources(), batch=made.batch, covariates=dose.to_frame("dose"))
    assert np.corrcoef(model["gaussian"]["covariate_effects"][:, 0], slopes)[0, 1] > 0.98
    assert made.carried(model) > 0.95


def test_a_cluster_and_a_resumed_fit_agree(tmp_path, light_cluster):
    made = batch_study(size=50)
    options = {"batch": made.batch, "max_iter": 3}
    expected, stops = gd.fit(made.sources(), **options), 0
    client = light_cluster(workers=2)
    while stops < 50:
        try:
            model = gd.fit(made.sources(), **options, client=client, checkpoint=tmp_path, time_limit=0)
            break
        except gd.Stopped:
            stops += 1
    assert stops > 2
    for found in (model, gd.fit(made.sources(), **options, checkpoint=tmp_path)):
        assert np.allclose(found.embedding, expected.embedding, atol=1e-6)
        assert found.batches.equals(expected.batches)
    with pytest.raises(gd.InputError, match="batches"):
        gd.fit(made.sources(), batch=made.batch.replace("c", "b"), max_iter=3, checkpoint=tmp_path)
