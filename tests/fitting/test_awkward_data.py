"""Inputs that have broken similar tools."""

import numpy as np
import pandas as pd
import pytest
import zarr
from oracles import assert_finite, assert_never_falls, draw, low_rank, mixed_sources, table
from scipy import sparse

import gipca_dask as gd

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning"),
]


@pytest.mark.parametrize("shrinkage", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "binomial", "bernoulli"])
@pytest.mark.slow
def test_zero_constant_duplicated_empty_and_separable_features_fit(family, shrinkage):
    random = np.random.default_rng(0)
    scores = random.normal(size=(50, 2))
    x, options = draw(random, family, low_rank(random, 50, 20, scores=scores))
    top = options.get("trials", np.ones_like(x))
    x[:, 0], x[:, 1], x[:, 3] = 0, top[:, 1], (scores[:, 0] > 0) * top[:, 3]
    x[:, 4], top[:, 4] = x[:, 5], top[:, 5]
    x[1:, 6], x[7], x[:, 2], x[40:45] = np.nan, 0, np.nan, np.nan
    other = low_rank(random, 50, 15, scores=scores) + random.normal(size=(50, 15))
    other[44] = np.nan
    if family in ("poisson", "negative_binomial"):
        options["offset"] = "library_size"
    sources = {"x": gd.Source(x, family, **options), "other": gd.Source(other, "gaussian")}
    model = gd.fit(sources, 2, 1, shrinkage=shrinkage, max_iter=80)
    assert_finite(model)
    assert_never_falls(model)
    assert abs(model.predict("x").values[:40, 0]).max() < 1e-3
    assert "1 features with no data" in str(model.warnings) and "1 samples have no data" in str(
        model.warnings
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "bernoulli"])
@pytest.mark.parametrize("ranks", [(2, 1), (None, None)])
@pytest.mark.slow
def test_a_source_with_no_variation_fits(family, ranks):
    sources = mixed_sources(0, ["gaussian"]) | {"flat": gd.Source(np.zeros((60, 8)), family)}
    model = gd.fit(sources, *ranks)
    assert_finite(model)
    assert abs(model.predict("flat")).max() < 1e-3
    assert_finite(gd.fit({"flat": sources["flat"]}, *ranks))


def test_data_without_noise_fit():
    x = low_rank(np.random.default_rng(0), 40, 20)
    for ranks in [(2, 0), (5, 0), (None, None)]:
        model = gd.fit({"x": gd.Source(x, "gaussian")}, *ranks)
        assert_finite(model)
        np.testing.assert_allclose(model.predict("x"), x, atol=1e-2)


@pytest.mark.parametrize("shrinkage", [True, False])
def test_very_sparse_counts_at_a_high_rank_fit(shrinkage):
    counts = np.random.default_rng(1).poisson(0.02, (200, 50))
    counts[:, 0] = np.arange(200) == 3
    model = gd.fit({"x": gd.Source(counts, "poisson")}, 10, 0, shrinkage=shrinkage, max_iter=100)
    assert_finite(model)
    assert model.converged or not shrinkage


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("shrinkage", [True, False])
@pytest.mark.slow
def test_the_objective_never_falls_on_overdispersed_counts(family, shrinkage):
    counts = np.random.default_rng(2).negative_binomial(0.5, 0.05, (100, 60))
    assert_never_falls(gd.fit({"x": gd.Source(counts, family)}, 20, 0, shrinkage=shrinkage, max_iter=60))


@pytest.mark.parametrize("shrinkage", [True, False])
def test_one_huge_count_does_not_overflow(shrinkage):
    counts = np.random.default_rng(3).poisson(2, (60, 40))
    counts[5, 7] = 10**7
    model = gd.fit({"x": gd.Source(counts, "poisson")}, 2, 0, shrinkage=shrinkage, max_iter=150)
    assert_finite(model)
    assert_never_falls(model)
    assert model.predict("x").values[5, 7] == pytest.approx(1e7, rel=0.01)


@pytest.mark.parametrize(
    ("family", "value", "words"),
    [
        ("gaussian", np.inf, "infinite"),
        ("poisson", -np.inf, "infinite"),
        ("poisson", -1, "negative"),
        ("negative_binomial", -0.5, "negative"),
        ("binomial", 3, "more than the 2 trials"),
        ("bernoulli", 2, "neither 0 nor 1"),
        ("gaussian", -(2**31), "R's code for a missing integer"),
        ("poisson", -(2**31), "R's code for a missing integer"),
    ],
)
def test_a_bad_value_in_the_last_chunk_is_named(family, value, words, tmp_path):
    values = table(np.ones((30, 20)))
    values.iloc[29, 19] = value
    array = values.rename_axis(index="sample", columns="feature").stack().to_xarray()
    array.sel(sample=values.index, feature=values.columns).chunk(7).to_dataset(name="x").to_zarr(
        tmp_path / "x.zarr", consolidated=False
    )
    source = gd.Source(tmp_path / "x.zarr" / "x", family, trials=2 if family == "binomial" else None)
    with pytest.raises(gd.InputError, match=f"source 'rna', sample 's29', feature 'f19': .*{words}"):
        gd.fit({"rna": source}, 1, 0)


@pytest.mark.parametrize(("role", "value"), [("trials", -1), ("trials", np.nan), ("offset", -np.inf)])
def test_bad_trials_and_offsets_are_named(role, value):
    companions = {"trials": np.full((9, 4), 5.0), "offset": np.zeros((9, 4))}
    companions[role][2, 3] = value
    with pytest.raises(gd.InputError, match=f"sample '2', feature '3': .*{role}"):
        gd.fit({"x": gd.Source(np.ones((9, 4)), "binomial", **companions)}, 1, 0)


def test_zero_trials_are_missing_entries():
    source = mixed_sources(4, ["binomial"])["binomial_0"]
    gone = np.random.default_rng(0).random(source.data.shape) < 0.2
    gone[3] = True
    as_zeros = gd.Source(np.where(gone, 0, source.data), "binomial", trials=np.where(gone, 0, source.trials))
    as_nan = gd.Source(np.where(gone, np.nan, source.data), "binomial", trials=source.trials)
    first, second = (gd.fit({"x": each}, 2, 0) for each in (as_zeros, as_nan))
    assert not first["x"]["observed"][3]
    np.testing.assert_allclose(first.impute("x"), second.impute("x"), atol=1e-10)


def test_a_model_with_all_ranks_zero_saves_and_imputes(tmp_path):
    sources = mixed_sources(5, ["gaussian", "poisson"])
    gd.fit(sources, 0, 0).save(tmp_path / "model.zarr")
    model, counts = gd.load(tmp_path / "model.zarr"), sources["poisson_1"]
    assert model.joint_scores.shape == (60, 0) and model.explained.shape == (2, 0)
    imputed = model.impute("poisson_1", counts, missing="joint").values
    np.testing.assert_allclose(imputed[5], np.nanmean(counts.data, axis=0))
    assert model.transform({"poisson_1": counts}).impute("gaussian_0").shape == (60, 25)


@pytest.mark.slow
def test_scores_follow_their_ids_however_the_sources_are_ordered(tmp_path):
    plain = {name: table(s.data).dropna() for name, s in mixed_sources(6, ["gaussian"] * 3).items()}
    named = dict(zip("zam", plain.values(), strict=True))
    model = gd.fit({name: gd.Source(frame, "gaussian") for name, frame in named.items()}, 2, 1)
    shuffled = {name: frame.sample(frac=1, random_state=k) for k, (name, frame) in enumerate(named.items())}
    gd.fit({name: gd.Source(frame, "gaussian") for name, frame in shuffled.items()}, 2, 1).save(
        tmp_path / "m.zarr"
    )
    other = gd.load(tmp_path / "m.zarr")
    assert other.sources == ["z", "a", "m"]
    assert other.joint_scores["sample"].values[:55].tolist() == shuffled["z"].index.tolist()
    order = {"sample": model.joint_scores["sample"]}
    np.testing.assert_allclose(other.joint_scores.sel(order), model.joint_scores, atol=1e-8)
    np.testing.assert_allclose(other.impute("a", shuffled["a"]).sel(order), model.impute("a"), atol=1e-8)


@pytest.mark.slow
def test_unusual_names_survive_saving(tmp_path):
    random = np.random.default_rng(7)
    features = ["IFN-γ", "x" * 120, "TP53", "TP53", "NA", ""]
    names = ["a/b", "γ" * 120, "sample", "RNA", "rna", "..", "source_1", "joint_scores"]
    frame = pd.DataFrame(random.normal(size=(20, 6)), [f"é {i}" for i in range(20)], features)
    model = gd.fit({name: gd.Source(frame + random.normal(size=(20, 6)), "gaussian") for name in names}, 1, 1)
    model.save(tmp_path / "m.zarr")
    loaded = gd.load(tmp_path / "m.zarr")
    assert loaded.sources == names and str(loaded) == str(model)
    for name in names:
        assert loaded[name].identical(model[name])
        assert loaded[name]["feature"].values.tolist() == features
    np.testing.assert_array_equal(loaded.impute("a/b", frame), frame)


@pytest.mark.parametrize("shape", [(200_000, 5), (5, 200_000)])
@pytest.mark.slow
def test_very_tall_and_very_wide_data_need_nothing_quadratic(shape):
    random = np.random.default_rng(8)
    sources = {name: gd.Source(random.poisson(3, shape).astype(np.uint8), "poisson") for name in "ab"}
    model = gd.fit(sources, 1, 1, max_iter=2)
    assert np.isfinite(model.predict("a").mean())


def test_small_integer_types_and_sparse_indexes_give_the_right_totals(tmp_path):
    counts = np.random.default_rng(9).integers(0, 256, (40, 600)).astype(np.uint8)
    counts[counts < 100] = 0
    packed = sparse.csr_array(counts)
    packed.indptr, packed.indices = packed.indptr.astype(np.int64), packed.indices.astype(np.int64)
    stored = zarr.create_array(tmp_path / "x.zarr", data=counts, chunks=(7, 130))
    models = [
        gd.fit({"x": gd.Source(data, "poisson", offset="library_size")}, 1, 0, max_iter=3)
        for data in (counts.astype(float), counts, packed, stored)
    ]
    for model in models:
        np.testing.assert_allclose(np.exp(model["x"]["offset"]), counts.sum(axis=1, dtype=np.int64))
        assert model.log_likelihood == pytest.approx(models[0].log_likelihood, rel=1e-12)
        np.testing.assert_array_equal(model.impute("x"), counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint_rank": 60}, "joint rank 60 is too large"),
        ({"individual_ranks": 26}, "'gaussian_0'.*26 is too large for its 25 features"),
        ({"joint_rank": 40, "individual_ranks": 15}, "too large together; its 55 samples"),
        ({"joint_rank": -1}, "joint_rank must be a whole number"),
        ({"joint_rank": 1.5}, "joint_rank must be a whole number"),
        ({"individual_ranks": {"poison_1": 1}}, "Did you mean 'poisson_1'"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"criterion": "aic"}, "criterion must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.fit(mixed_sources(0, ["gaussian", "poisson"]), **options)


def test_sources_that_overlap_only_in_rows_of_nan_are_refused():
    first, second = np.ones((2, 10, 3))
    first[5:], second[:5] = np.nan, np.nan
    with pytest.raises(gd.InputError, match="no sample in common"):
        gd.fit({"a": gd.Source(first, "gaussian"), "b": gd.Source(second, "gaussian")}, 1, 0)
    with pytest.raises(gd.InputError, match="'b' has no observed value"):
        gd.fit({"a": gd.Source(first, "gaussian"), "b": gd.Source(second * np.nan, "gaussian")}, 1, 0)


def test_large_data_whose_noise_is_tiny_beside_their_means_converge():
    random = np.random.default_rng(0)
    truth = 150 + random.normal(size=(2000, 3)) @ random.choice([-0.6, 0.6], size=(3, 900))
    model = gd.fit({"x": gd.Source(random.normal(truth, 1e-3), "gaussian")}, 3, 0, max_iter=20)
    assert model.converged
    # Three components absorb the noise of 3 · (2000 + 900) entries, and the means that of 900.
    expected = 1e-3 * np.sqrt((3 * 2900 + 900) / truth.size)
    assert np.std(model.predict("x").values - truth) == pytest.approx(expected, rel=0.03)
