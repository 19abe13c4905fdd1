import numpy as np
import pandas as pd
import pytest
from scipy import special

import gipca_dask as gd

STAGES = ["mild", "moderate", "severe", "critical"]


def study(seed=0, samples=300):
    """Two assays, a table, and the true probabilities of its subtypes."""
    random = np.random.default_rng(seed)
    scores, ids = random.normal(size=(samples, 3)), pd.Index([f"s{i}" for i in range(samples)])
    assays = {
        name: pd.DataFrame(scores @ random.normal(size=(3, 25)) + random.normal(size=(samples, 25)), ids)
        for name in ("rna", "protein")
    }
    chances = special.softmax(scores[:, :2] @ [[3, -3, 0], [0, 0, 3]], axis=1)
    subtype = np.array(["A", "B", "C"])[(chances.cumsum(axis=1) < random.random((samples, 1))).sum(axis=1)]
    stage = pd.cut(scores[:, 2], [-9, -0.5, 0.5, 9, 99], labels=STAGES)
    table = pd.DataFrame({"subtype": subtype, "stage": stage, "smoker": random.random(samples) < 0.4}, ids)
    table["cough"] = np.where(random.random(samples) < 0.95, table["smoker"], ~table["smoker"]).astype(int)
    return {name: gd.Source(values, "gaussian") for name, values in assays.items()}, table, chances


def categorical(table, **options):
    return gd.Source(table, "categorical", **options)


@pytest.fixture(scope="module")
def fitted():
    """The first 40 samples have no row, half of the others no subtype, and 30 no word of a cough."""
    assays, table, chances = study()
    shown = table.assign(subtype=table["subtype"][170:], cough=table["cough"][:-30])[40:]
    sources = assays | {"clinical": categorical(shown)}
    return gd.fit(sources), sources, table, chances


def test_features_levels_and_their_order(fitted):
    model, sources, table, _ = fitted
    assert list(model["clinical"]["feature"].values) == [
        *("subtype=A", "subtype=B", "subtype=C", "stage=mild", "stage=moderate", "stage=severe"),
        *("smoker=False", "smoker=True", "cough=0", "cough=1"),
    ]
    found, shown = model.classify("clinical"), sources["clinical"].data
    assert found.dtypes.equals(table.dtypes) and found.index.equals(table.index)
    assert ((found[40:] == shown) | shown.isna()).all(axis=None)
    assert not model.warnings
    with pytest.raises(gd.InputError, match="'rna' is gaussian"):
        model.classify("rna")


def test_probabilities_are_near_the_true_ones(fitted):
    model, _, table, chances = fitted
    for values in (
        model.predict("clinical"),
        model.predict("clinical", missing="joint"),
        model.impute("clinical"),
    ):
        np.testing.assert_allclose(np.add.reduceat(values.values, [0, 3, 6, 8], axis=1), 1)
    predicted, found = model.predict("clinical").values, model.classify("clinical")
    for rows in (slice(40), slice(40, 170)):  # with no row, and with a gap in it
        assert np.abs(predicted[rows, :3] - chances[rows]).mean() < np.abs(chances - 1 / 3).mean() / 3
    assert (found["stage"] == table["stage"])[:40].mean() > 0.8
    # Only the table's other column can tell a cough.
    assert (found["cough"] == table["cough"])[-30:].mean() > 0.85
    assert np.abs(predicted[:40, -1] - table["cough"].mean()).max() < 0.15


def test_draws_and_intervals_follow_the_probabilities(fitted):
    model = fitted[0]
    drawn, filled = model.draw("clinical", 100, seed=1), model.impute("clinical").values
    assert drawn.dims == ("draw", "sample", "feature")
    assert (np.add.reduceat(drawn.values, [0, 3, 6, 8], axis=2) == 1).all()
    assert np.isin(drawn, [0, 1]).all()
    assert (np.abs(drawn.values.mean(axis=0) - filled) <= np.sqrt(filled * (1 - filled) / 4) + 1e-12).all()
    assert drawn.equals(model.draw("clinical", 100, seed=1))
    ends, chances = model.interval("clinical"), model.predict("clinical").values
    assert (ends["upper"].values[chances < 0.02] == 0).all() and (
        ends["upper"].values[chances > 0.3] == 1
    ).all()


def test_new_samples_after_saving(fitted, tmp_path):
    model, sources, table, _ = fitted
    model.rotate().select(top=1).save(tmp_path / "model.zarr")
    loaded = gd.load(tmp_path / "model.zarr")
    pd.testing.assert_frame_equal(loaded.classify("clinical"), model.classify("clinical"))
    assert loaded.impute("clinical").equals(model.impute("clinical"))
    again = loaded.transform(sources)
    np.testing.assert_allclose(again.predict("clinical"), model.predict("clinical"), atol=1e-3)
    np.testing.assert_allclose(again.embedding, model.embedding, atol=1e-2)
    from_rna = loaded.transform({"rna": sources["rna"].data[:40]}).classify("clinical")
    assert (from_rna["stage"] == table["stage"][:40]).mean() > 0.75

    new = pd.DataFrame(
        {"smoker": ["TRUE", "FALSE"], "stage": ["mild", "unheard"], "note": ["a", "b"]}, ["x", "y"]
    )
    with pytest.warns(gd.GipcaWarning) as caught:
        found = loaded.transform({"clinical": new}).classify("clinical")
    assert "'unheard'" in str([str(one.message) for one in caught]).replace("\\", "")
    assert found["cough"].tolist() == [1, 0] and found["stage"]["x"] == "mild"


def test_labels_that_nothing_predicts_get_their_frequencies():
    assays, table, _ = study(1, 120)
    with pytest.warns(gd.GipcaWarning, match="cannot be predicted"):
        model = gd.fit(assays | {"labels": categorical(table["smoker"][:80])})
    assert np.abs(model.predict("labels")[80:, 1] - table["smoker"][:80].mean()).max() < 0.15


def test_a_wide_table_lends_a_gap_only_its_real_partners():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(3, size=(100, 50))).add_prefix("c")
    table["c1"], gaps = table["c0"], random.random(table.shape) < 0.1
    model = gd.fit({"table": categorical(table.mask(gaps))})
    assert (model.classify("table")["c0"] == table["c0"])[gaps[:, 0] & ~gaps[:, 1]].all()
    assert model.predict("table").values[:, 6:][gaps.repeat(3, axis=1)[:, 6:]].std() < 0.08


def test_labels_are_carried_to_another_batch_and_have_no_batch_effects():
    assays, table, _ = study(6, 200)
    batch = pd.Series(np.arange(200) // 100, table.index)
    rna = assays["rna"].data + np.outer(batch, np.random.default_rng(0).normal(0, 3, 25))
    model = gd.fit(
        {"rna": gd.Source(rna, "gaussian"), "labels": categorical(table["stage"][:100])}, batch=batch
    )
    assert "batch_effects" not in model["labels"]
    assert (model.classify("labels")["stage"] == table["stage"])[100:].mean() > 0.75
    new = model.transform({"rna": rna[100:], "labels": table["stage"][100:110]}, batch=batch)
    assert (new.classify("labels")["stage"] == table["stage"][100:]).mean() > 0.75


def test_what_belongs_to_a_subject_is_carried_to_its_other_samples():
    assays, table, _ = study(7, 120)
    subject = pd.Series(np.arange(120) // 3, table.index)
    table = table[["stage"]].assign(arm=np.random.default_rng(0).choice(["x", "y"], 40).repeat(3))
    shown = table[np.arange(120) % 3 > 0]
    model = gd.fit(assays | {"labels": categorical(shown)}, subject=subject)
    for one in (model, model.transform(assays | {"labels": shown}, subject=subject)):
        right = (one.classify("labels") == table)[::3].mean()
        assert right["arm"] == 1 and right["stage"] > 0.7
        np.testing.assert_allclose(one.predict("labels").sum("feature"), 2)


def test_a_covariate_helps_to_classify():
    assays, table, _ = study(2, 150)
    model = gd.fit(
        assays | {"labels": categorical(table[["cough", "stage"]][:100])}, covariates=table[["smoker"]]
    )
    assert (model.classify("labels")["cough"] == table["cough"])[100:].mean() > 0.85


def test_a_table_alone_with_constant_and_empty_columns():
    table = study(3, 80)[1].assign(site="here", unused=None)
    model = gd.fit({"clinical": categorical(table.assign(cough=table["cough"][10:]))})
    assert model.summary()["sources"]["clinical"]["left_out"] == ["the empty columns 'unused'"]
    assert (model.classify("clinical")["cough"] == table["cough"])[:10].mean() > 0.7
    assert (model.predict("clinical").sel(feature="site=here") == 1).all()


@pytest.mark.parametrize(
    ("values", "what"),
    [
        ([f"TCGA-{i}" for i in range(60)], "ids or free text"),
        ([f"patient {i // 2}" for i in range(60)], "ids or free text"),
        (["none"] * 45 + [f"seen again after {i} days" for i in range(15)], "ids or free text"),
        (np.arange(60) + 1000, "ids or measurements"),
        (np.arange(60) % 15 / 7, "measurements"),
        (pd.date_range("2020-01-01", periods=15).repeat(4), "dates"),
    ],
)
def test_what_is_no_category_is_refused_by_name(values, what):
    assays, table, _ = study(4, 60)
    with pytest.raises(gd.InputError, match=f"source 'clinical': column 'odd' holds {what}.*columns="):
        gd.fit(assays | {"clinical": categorical(table.assign(odd=values))})


def test_suspect_input_is_named(tmp_path):
    table = study(5, 60)[1]
    table.to_csv(path := tmp_path / "clinical.csv")
    for data in (table, path):
        with pytest.raises(gd.InputError, match='family="categorical"'):
            gd.fit({"clinical": gd.Source(data, "gaussian")})
    with pytest.raises(gd.InputError, match="top_features= does not apply.*columns="):
        gd.fit({"clinical": categorical(table, top_features=2)})
    path.write_text(path.read_text().replace(",1\n", ",#DIV/0!\n", 1))
    with pytest.warns(gd.GipcaWarning, match="'#DIV/0!' among the numbers in column 'cough'"):
        gd.fit({"clinical": categorical(path)})
    with pytest.warns(gd.GipcaWarning, match="column 'subtype' has the level 'a'"):
        gd.fit({"clinical": categorical(table.assign(subtype=["a", *table["subtype"][1:]]))})


@pytest.mark.slow
def test_a_cluster_and_a_checkpoint_change_nothing(fitted, cluster, tmp_path):
    model, sources, *_ = fitted
    with pytest.raises(gd.Stopped):
        gd.fit(sources, checkpoint=tmp_path, time_limit=0)
    for _ in range(2):  # the second time it is finished
        resumed = gd.fit(sources, client=cluster, checkpoint=tmp_path)
        np.testing.assert_allclose(resumed.predict("clinical"), model.predict("clinical"), atol=1e-5)
        pd.testing.assert_frame_equal(resumed.classify("clinical"), model.classify("clinical"))
    gd.write(resumed.draw("clinical", 2), tmp_path / "draws.zarr", client=cluster)
    assert resumed.stability(2).max() > 0.9
