"""Sums and second quantities among the samples or features are pointed out, from any kind of input."""

import ast

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from guard_checks import about_input, frame, logged_table, quick_fit, raw_counts

import gipca_dask as gd


def said(table, family="gaussian"):
    return about_input(quick_fit(gd.Source(table, family), joint_rank=0))


def interleaved(*tables):
    whole = pd.concat(tables)
    return whole.iloc[np.arange(len(whole)).reshape(len(tables), -1).T.ravel()]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("ending", "sign"), [(" p-value", "p-values among them"), ("_zq", "sets of 2")])
def test_values_beside_their_p_values(turned, ending, sign):
    table = logged_table(samples=12)
    chances = frame(np.random.default_rng(0).uniform(0, 0.05, table.shape)).add_suffix(ending, axis=0)
    both = interleaved(table, chances)
    assert sign in said(both.T if turned else both)


def test_paired_samples_and_features_with_their_spread_are_sound():
    tumour, normal = logged_table(0).add_suffix("_T", axis=0), logged_table(1).add_suffix("_N", axis=0)
    assert said(interleaved(tumour, 2 * normal)) == ""
    assert said(logged_table().add_suffix("_mean").join(logged_table(1).add_suffix("_sd"))) == ""


@pytest.mark.parametrize("seed", range(6))
def test_subtotals_are_found_whatever_they_are_called(seed):
    rng, counts = np.random.default_rng(seed), raw_counts(seed, features=30).T
    cuts = [0, *np.sort(rng.choice(np.arange(2, 30, 2), 4, replace=False)), 30]
    parts = [counts[start:stop] for start, stop in zip(cuts, cuts[1:], strict=False)]
    runs = [[part.sum().to_frame(f"z{at}").T, part][:: (-1) ** seed] for at, part in enumerate(parts)]
    table = pd.concat([part for run in runs for part in run])
    assert "5 features whose values are the sums of their neighbours'" in said(table.T, "poisson")
    assert "5 samples whose values are the sums of their neighbours'" in said(table, "poisson")


def test_groups_may_hold_more_than_their_members():
    species = raw_counts(features=24).set_axis([f"g{at // 4}|s{at}" for at in range(24)], axis=1)
    genera = species.T.groupby(lambda name: name[:2]).sum().T + 3
    assert "6 features that are named as groups of others" in said(genera.join(species), "poisson")
    assert said(species.join(genera // 5), "poisson") == ""


@pytest.mark.parametrize("seed", range(12))
def test_chance_makes_no_sums_and_no_sets(seed):
    rng = np.random.default_rng(seed)
    samples, features = rng.choice([6, 12, 200]), rng.choice([12, 40, 3000])
    means = np.exp(rng.normal(rng.choice([-3, 1, 6]), 2, features) + rng.normal(0, 0.3, (samples, 1)))
    message = said(frame(rng.poisson(means)), "poisson")
    assert "count twice" not in message and "come in sets" not in message


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_suggested_families_are_those_of_the_manual():
    def suggested(**tables):
        data = mudata.MuData({name: anndata.AnnData(one.add_prefix(name)) for name, one in tables.items()})
        with pytest.raises(gd.InputError) as refusal:
            gd.fit(data)
        families = ast.literal_eval(str(refusal.value).partition("families=")[2].partition("), as")[0])
        quick_fit(gd.sources_from(data, families))
        return families

    cells, bulk = ({"family": name, "offset": "library_size"} for name in ("poisson", "negative_binomial"))
    assert suggested(rna=raw_counts(depth=0.005), tags=raw_counts()) == {"rna": cells, "tags": cells}
    assert suggested(rna=logged_table(), prot=raw_counts()) == {"rna": "gaussian", "prot": cells}
    assert suggested(rna=raw_counts(), lipids=logged_table()) == {"rna": bulk, "lipids": "gaussian"}
