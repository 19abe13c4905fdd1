"""What a fit with no options promises, on simulations whose truth is known and on public data."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_never_falls, low_rank, rebuilt_link, scipy_log_likelihood
from scipy import stats

import gipca_dask as gd
from gipca_dask._kernels.curvature import Groups
from gipca_dask._solver.own_fits import copies, noise, subsample

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def noisy(random, shared, features, own=2, scale=0.5):
    scores = np.hstack([shared, random.normal(size=(len(shared), own))])
    return low_rank(random, len(scores), features, scale=scale, scores=scores) + random.normal(
        size=(len(scores), features)
    )


def gaussians(**tables):
    return {name: gd.Source(values, "gaussian") for name, values in tables.items()}


def ranks(model):
    return (model.joint_rank, *model.individual_ranks.values())


@pytest.fixture(scope="module")
def imperfect():
    """Two sources whose versions of one score correlate at 0.7. Each lacks a quarter of the samples."""
    random = np.random.default_rng(0)
    common = random.normal(size=(400, 1))
    wide, narrow = (
        noisy(random, common + 0.65 * random.normal(size=(400, 1)), p, scale=1) for p in (600, 25)
    )
    wide[:100], narrow[100:200] = np.nan, np.nan
    return gaussians(wide=wide, narrow=narrow), common[:, 0]


def test_the_default_keeps_the_papers_form(imperfect):
    sources, _ = imperfect
    model = gd.fit(sources)
    assert ranks(model) == (1, 3, 3) and model.converged
    assert_never_falls(model)
    for name in sources:
        np.testing.assert_allclose(model.predict(name, missing="joint"), rebuilt_link(model, name), atol=1e-9)
        has = model[name]["observed"].values
        products = model[name]["individual_scores"].values[has].T @ model.joint_scores.values[has]
        np.testing.assert_allclose(products, 0, atol=1e-6)
    expected = sum(scipy_log_likelihood(model, name, source.data) for name, source in sources.items())
    assert model.log_likelihood == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("given", [(), (1, 3), (3, 1)])
def test_a_narrow_source_has_its_say_and_incomplete_samples_are_shrunk(imperfect, given):
    sources, common = imperfect
    model = gd.fit(sources, *given)
    scores = model.joint_scores.values
    best = np.argmax(np.abs(scores[200:].T @ common[200:]) / np.linalg.norm(scores[200:], axis=0))
    if given != (3, 1):
        # Either source alone reaches 0.84, and their average 0.91.
        assert abs(np.corrcoef(scores[200:, best], common[200:])[0, 1]) > 0.88
    for rows in (slice(100), slice(100, 200)):
        assert (scores[rows].std(axis=0) < 1.15 * scores[200:].std(axis=0)).all()
    again = model.transform(sources)
    np.testing.assert_allclose(again.joint_scores, scores, atol=0.02 * scores.std())
    np.testing.assert_allclose(again.embedding, model.embedding, atol=0.02)


def test_the_embedding_joins_samples_that_have_no_source_in_common(tmp_path):
    random = np.random.default_rng(1)
    kinds = random.integers(4, size=450)
    centres = (4 * np.eye(4) - 1)[kinds]
    rna = random.poisson(np.exp(low_rank(random, 450, 200, scale=0.3, scores=centres))).astype(float)
    protein = noisy(random, centres, 15, own=0)
    rna[:150], protein[150:300] = np.nan, np.nan
    model = gd.fit({"rna": gd.Source(rna, "poisson", offset="library_size")} | gaussians(protein=protein))
    values = model.embedding.values
    assert model.embedding.dims == ("sample", "dimension") and np.isfinite(values).all()
    nearest = np.argmin(np.linalg.norm(values[:150, None] - values[150:300], axis=2), axis=1)
    assert np.mean(kinds[150:300][nearest] == kinds[:150]) > 0.95
    np.testing.assert_allclose(model.impute("rna").values[:150].sum(axis=1), 1, rtol=1e-9)
    model.save(tmp_path / "model.zarr")
    assert gd.load(tmp_path / "model.zarr").embedding.identical(model.embedding)


@pytest.mark.parametrize("seed", range(3))
def test_components_of_different_pairs_of_sources_are_kept_apart(seed):
    random = np.random.default_rng(seed)
    truth = random.normal(size=(200, 3))
    members = np.array([[1, 1, 0], [1, 1, 1], [1, 0, 1]], bool)  # source, component
    model = gd.fit(
        gaussians(
            **{name: noisy(random, truth[:, has], 100) for name, has in zip("abc", members, strict=True)}
        )
    )
    assert ranks(model) == (3, 2, 2, 2)
    likeness = np.abs(np.corrcoef(truth.T, model.joint_scores.T)[:3, 3:])
    assert likeness.max(axis=1).min() > 0.95
    np.testing.assert_array_equal(model.sharing.values[:, likeness.argmax(axis=1)], members)


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_copied_features_give_the_scores_of_the_distinct_ones(jitter):
    random = np.random.default_rng(2)
    shared = random.normal(size=(150, 2))
    wide, panel = noisy(random, shared, 80), noisy(random, shared, 10, own=0, scale=0.7)
    copied = np.tile(panel, 6) + jitter * random.normal(size=(150, 60))
    once, often = (gd.fit(gaussians(wide=wide, panel=values)) for values in (panel, copied))
    assert ranks(once) == ranks(often) == (2, 2, 0)
    assert np.abs(np.corrcoef(once.joint_scores.T, often.joint_scores.T)[:2, 2:]).max(axis=1).min() > 0.99
    assert often["panel"]["dispersion"].min() > 0.5


def test_neither_overdispersion_nor_a_shared_depth_is_joint():
    def found(seed):
        random = np.random.default_rng(seed)
        depth, sources = random.normal(0, 0.8, (200, 1)), {}
        for name in "ab":
            mean = np.exp(low_rank(random, 200, 120, scale=0.4) + depth + 1)
            counts = random.poisson(random.gamma(3, mean / 3))
            sources[name] = gd.Source(counts, "poisson", offset="library_size")
        return ranks(gd.select_ranks(sources, criterion="auto"))

    draws = np.array([found(seed) for seed in range(8)])
    assert np.count_nonzero(draws[:, 0]) <= 1  # a test may err now and then
    assert set(draws[:, 1:].ravel()) <= {2, 3}  # dividing by the library's size adds one true component


def test_the_path_shows_the_evidence_for_each_rank():
    path = gd.fit(gd.simulate(2).sources).rank_path
    assert ((path["criterion"] > 1) == path["accepted"]).all()
    assert path["accepted"].tolist() == [True, True, False] * 3


@pytest.mark.parametrize("shape", [(400, 100), (60, 900)])
def test_the_edge_is_that_of_simulated_noise(shape):
    random = np.random.default_rng(0)
    variances = random.uniform(0.1, 1, shape[1])
    tops = [np.linalg.norm(random.normal(size=shape) * np.sqrt(variances), 2) ** 2 for _ in range(40)]
    edge = noise.edge(shape[0], variances, np.ones(shape[1]))
    assert np.mean(np.array(tops) > edge) <= 0.15 and edge < 1.12 * np.median(tops)
    assert noise.edge(shape[0], np.ones(shape[1]), np.ones(shape[1])) == pytest.approx(
        noise.plain_edge(*shape), rel=2e-3
    )


def test_copies_are_counted_whatever_their_sign_and_scale():
    random = np.random.default_rng(0)
    owners = random.integers(500, size=2000)
    sketch = random.normal(size=(500, 48))[owners] * random.normal(size=(2000, 1))
    np.testing.assert_array_equal(copies.count_copies(sketch, np.ones(2000)), np.bincount(owners)[owners])
    assert copies.count_copies(random.normal(size=(2000, 48)), np.ones(2000)) is None


@pytest.mark.slow
def test_grouped_hessians_reach_the_optimum_of_exact_ones(monkeypatch):
    random = np.random.default_rng(3)
    counts = random.poisson(np.exp(low_rank(random, 700, 500, 12, scale=0.3) - 1))
    sources = {"x": gd.Source(counts, "poisson", offset="library_size")}
    grouped = gd.fit(sources, 12, 0, tol=1e-8)
    monkeypatch.setattr("gipca_dask._solver.likelihood.steps._GROUPED_RANK", 100)
    exact = gd.fit(sources, 12, 0, tol=1e-8)
    assert_never_falls(grouped)
    assert grouped.history["objective"].iloc[1] != exact.history["objective"].iloc[1]
    assert grouped.history["objective"].iloc[-1] == pytest.approx(
        exact.history["objective"].iloc[-1], abs=0.1
    )
    assert len(grouped.history) <= len(exact.history) + 5


@pytest.mark.slow
def test_a_sweep_that_falls_is_done_again_exactly(monkeypatch):
    true_groups = Groups.of

    def far_too_flat(vectors, typical, **options):
        groups = true_groups(vectors, typical, **options)
        return Groups(groups.labels, groups.lengths, groups.patterns / 30)

    monkeypatch.setattr(Groups, "of", far_too_flat)
    random = np.random.default_rng(3)
    counts = random.poisson(np.exp(low_rank(random, 600, 450, 10, scale=0.3) + 1))
    assert_never_falls(gd.fit({"x": gd.Source(counts, "poisson")}, 10, 0, tol=0, max_iter=12))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "bernoulli"])
@pytest.mark.parametrize("rank", [3, None])
def test_a_start_from_a_subsample_ends_at_the_same_fit(family, rank, monkeypatch):
    from oracles import draw

    random = np.random.default_rng(4)
    values, options = draw(random, family, low_rank(random, 1500, 60, 3, scale=0.8))
    sources = {"x": gd.Source(values, family, **options)}
    covariates = pd.DataFrame({"age": random.normal(size=1500)})
    plain = gd.fit(sources, 0, rank, covariates=covariates)
    monkeypatch.setattr(subsample, "LEAST_ROWS", 400)
    warm = gd.fit(sources, 0, rank, covariates=covariates)
    assert warm.history["objective"].iloc[0] != plain.history["objective"].iloc[0]
    assert ranks(warm) == ranks(plain) == (0, 3)
    assert float(warm.explained.sum()) == pytest.approx(float(plain.explained.sum()), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4000, 80), (80, 4000)])
def test_a_narrow_sources_hessians_by_their_weights_are_the_exact_ones(shape, monkeypatch):
    random = np.random.default_rng(7)
    sources = {"x": gd.Source(random.poisson(np.exp(low_rank(random, *shape, 12, scale=0.2))), "poisson")}
    monkeypatch.setattr(Groups, "of", lambda vectors, _, **options: Groups.singly(vectors))
    by_weights = gd.fit(sources, 12, 0, tol=0, max_iter=3)
    monkeypatch.setattr("gipca_dask._solver.likelihood.steps._GROUPED_RANK", 100)
    packed = gd.fit(sources, 12, 0, tol=0, max_iter=3)
    np.testing.assert_allclose(by_weights.history["objective"], packed.history["objective"], rtol=1e-10)


@pytest.mark.slow
def test_a_kind_of_sample_too_rare_for_the_subsample_gets_its_own_cluster(monkeypatch):
    monkeypatch.setattr(subsample, "LEAST_ROWS", 500)
    random = np.random.default_rng(5)
    rare = np.arange(12_000) % 1000 == 3
    scores = np.where(rare[:, None], 0, random.normal(size=(12_000, 3)))
    theta = low_rank(random, 12_000, 150, scale=0.4, scores=scores)
    theta[rare, :6] += 3
    model = gd.fit({"x": gd.Source(random.poisson(np.exp(theta)), "poisson", offset="library_size")})
    values = model.embedding.values
    nearest = np.argsort(np.linalg.norm(values[rare, None] - values, axis=2), axis=1)[:, 1:6]
    assert rare[nearest].mean() > 0.9


@pytest.mark.parametrize("given", [(), (5, {"italy": 10, "switzerland": 1})])
def test_the_years_that_only_italy_has_continue_the_trend(public_data, given):
    folder = public_data / "hmd_italy_switzerland"
    sources = {
        name: gd.Source(
            folder / f"{name}_deaths.csv.gz", "binomial", trials=folder / f"{name}_exposures.csv.gz"
        )
        for name in ("italy", "switzerland")
    }
    model = gd.fit(sources, *given)
    trend = model.joint_scores.to_pandas()[1].rename(int).sort_index()
    trend /= trend.std()
    assert (trend.loc[:1875] - trend.loc[1876:1885].mean()).abs().max() < 0.3
    assert trend.diff().abs().idxmax() in (1918, 1919)
    wars = model["italy"]["individual_scores"].to_pandas()[1].rename(int).abs().nlargest(4).index
    assert all(1915 <= year <= 1919 or 1940 <= year <= 1945 for year in wars)


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [[], ["IGHV", "trisomy12"]])
def test_the_two_known_axes_of_leukaemia_are_joint_components(public_data, left_out):
    names = ("drugs", "methylation", "mrna", "mutations")
    tables = {name: pd.read_csv(public_data / "cll" / f"{name}.csv.gz", index_col=0) for name in names}
    known = tables.pop("mutations")
    sources = gaussians(**tables) | {"mutations": gd.Source(known.drop(columns=left_out), "bernoulli")}
    scores, best = gd.fit(sources).joint_scores.to_pandas(), []
    for marker in ("IGHV", "trisomy12"):
        groups = [scores.loc[known.index[known[marker] == value]] for value in (0, 1)]
        areas = np.abs(stats.mannwhitneyu(*groups).statistic / len(groups[0]) / len(groups[1]) - 0.5) + 0.5
        assert areas.max() >= 0.92
        best.append(areas.argmax())
    assert best[0] != best[1]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(24))
def test_any_small_mosaic_fits_with_no_options_and_places_its_own_samples(seed):
    from oracles import assert_finite, draw

    random = np.random.default_rng(seed)
    count, sources = int(random.choice([4, 9, 30, 70])), {}
    shared = random.normal(size=(count, 2))
    for k in range(random.integers(1, 5)):
        family = random.choice(["gaussian", "poisson", "binomial", "bernoulli", "negative_binomial"])
        values, options = draw(
            random, family, low_rank(random, count, random.choice([1, 2, 7, 40]), scores=shared)
        )
        values = values.astype(float)
        values[1:][random.random(count - 1) < random.choice([0, 0.3, 0.9])] = np.nan
        if family in ("poisson", "negative_binomial") and seed % 2:
            options["offset"] = "library_size"
        sources[f"x{k}"] = gd.Source(values, family, **options)
    covariates = pd.DataFrame({"age": random.normal(size=count)}) if seed % 3 == 0 else None
    model = gd.fit(sources, covariates=covariates)
    assert_finite(model)
    assert model.converged and np.isfinite(model.embedding).all()
    assert (model.sharing.sum("source") >= 2).all()
    again = model.transform(sources, covariates=covariates)
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=0.02)
    np.testing.assert_allclose(again.embedding, model.embedding, atol=0.02)
