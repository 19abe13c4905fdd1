import numpy as np
import pytest
from oracles import low_rank, mixed_sources

import gipca_dask as gd
from gipca_dask._solver.ranks import selection

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def ranks(found):
    return (found.joint_rank, *found.individual_ranks.values())


@pytest.mark.parametrize("criterion", ["bic", "cv", "auto"])
@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
@pytest.mark.slow
def test_the_scenarios_ranks_are_found(scenario, criterion):
    found = gd.select_ranks(gd.simulate(scenario, missing=0.1, seed=7).sources, criterion=criterion)
    assert set(ranks(found)) == {2}


@pytest.mark.parametrize("criterion", ["bic", "cv", "auto"])
def test_noise_has_no_components_and_independent_sources_none_in_common(criterion):
    random = np.random.default_rng(0)
    noise = {
        "a": gd.Source(random.normal(size=(150, 80)), "gaussian"),
        "b": gd.Source(random.poisson(1, (150, 80)), "poisson"),
        "c": gd.Source(random.binomial(1, 0.2, (150, 80)), "bernoulli"),
    }
    assert ranks(gd.select_ranks(noise, criterion=criterion)) == (0, 0, 0, 0)
    assert ranks(gd.select_ranks(gd.simulate(2, joint_scale=0).sources, criterion=criterion)) == (0, 2, 2)


def test_the_papers_moves_change_one_rank_at_a_time_and_end_at_a_local_minimum():
    sources = gd.simulate(1, dispersion=1).sources
    found = gd.select_ranks(sources, moves="paper", shrinkage=False)
    accepted = found.path[found.path["accepted"]]
    assert ranks(found) == (2, 2, 2)
    assert (accepted.filter(like="rank").diff().abs().sum(axis=1)[1:] == 1).all()
    assert accepted["criterion"].iloc[-1] == found.path["criterion"].min()
    assert accepted["criterion"].iloc[-1] == pytest.approx(gd.fit(sources, 2, 2, shrinkage=False).bic, abs=5)


@pytest.mark.slow
def test_given_ranks_stay_fixed_and_the_path_is_saved(tmp_path):
    model = gd.fit(gd.simulate(4).sources, individual_ranks={"poisson": 2})
    assert ranks(model) == (2, 2, 2, 2)
    assert (model.rank_path["individual_rank:poisson"] == 2).all()
    model.save(tmp_path / "m.zarr")
    assert gd.load(tmp_path / "m.zarr").rank_path.equals(model.rank_path)
    assert ranks(gd.select_ranks(gd.simulate(1).sources, 0)) == (0, 4, 4)


def test_the_cap_is_kept_and_reported():
    with pytest.warns(gd.GipcaWarning, match="cap of 1"):
        assert ranks(gd.select_ranks(gd.simulate(1).sources, max_rank=1)) == (1, 1, 1)


def test_six_sources_take_few_candidates():
    sources = mixed_sources(1, ["gaussian", "poisson", "binomial"] * 2, samples=200, features=150)
    found = gd.select_ranks(sources)
    assert ranks(found) == (2, 1, 1, 1, 1, 1, 1) and len(found.path) < 32


def test_many_components_of_equal_strength_are_found():
    random = np.random.default_rng(2)
    x = low_rank(random, 200, 150, 14, scale=1) + random.normal(size=(200, 150))
    assert ranks(gd.select_ranks({"x": gd.Source(x, "gaussian")})) == (0, 14)


def test_the_default_finds_what_sources_share_imperfectly_and_bic_does_not():
    random = np.random.default_rng(3)
    common = random.normal(size=(150, 1))
    sources = {}
    for name in "ab":
        signal = low_rank(random, 150, 300, scale=1, scores=common + 0.4 * random.normal(size=(150, 1)))
        sources[name] = gd.Source(signal + random.normal(size=signal.shape), "gaussian")
    assert ranks(gd.select_ranks(sources)) == (0, 1, 1)
    assert ranks(gd.fit(sources)) == (1, 1, 1)  # each source's deviation from the joint score is its own


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_large_data_are_searched_on_subsamples(criterion, monkeypatch):
    monkeypatch.setattr(selection, "SUBSAMPLES", (150, 400))
    found = gd.select_ranks(gd.simulate(2, samples=600).sources, criterion=criterion)
    small, large = sorted(set(found.path["samples"]))
    assert ranks(found) == (2, 2, 2) and small < 200 and 400 <= large < 500


@pytest.mark.parametrize(("samples", "features"), [(200, 12), (3000, 12), (40, 400)])
@pytest.mark.slow
def test_the_default_finds_the_ranks_of_narrow_and_short_sources(samples, features):
    """BIC prices a score as if all the entries bore on it, and finds nothing in twelve features."""
    assert ranks(gd.fit(gd.simulate(1, samples=samples, features=features).sources)) == (2, 2, 2)


def test_the_default_does_not_take_overdispersion_for_components():
    random = np.random.default_rng(4)
    counts = random.negative_binomial(5, 5 / (5 + np.exp(low_rank(random, 150, 60) + 6)))
    assert ranks(gd.fit({"x": gd.Source(counts, "poisson")}))[1] <= 3


@pytest.mark.parametrize("scenario", [1, 4])
def test_the_joint_rank_is_found_when_the_individual_ones_are_given(scenario):
    assert gd.select_ranks(gd.simulate(scenario).sources, individual_ranks=2).joint_rank == 2
