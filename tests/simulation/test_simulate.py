import json
import shlex
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import gipca_dask as gd
from gipca_dask._cli.main import main

SINGULAR_VALUES = {
    1: ((250, 150), {"gaussian_1": (150, 100), "gaussian_2": (150, 140)}),
    2: ((240, 220), {"gaussian": (90, 80), "poisson": (90, 80)}),
    3: ((240, 220), {"gaussian": (90, 80), "binomial": (100, 80)}),
    4: ((300, 280), {"gaussian": (150, 120), "poisson": (150, 140), "binomial": (200, 180)}),
    5: ((240, 220), {"poisson": (90, 80), "binomial": (100, 80)}),
}


def stored(store, name):
    return xr.open_zarr(store / name, mask_and_scale=False)["values"]


@pytest.mark.parametrize("scenario", SINGULAR_VALUES)
def test_the_truth_has_the_papers_structure(scenario):
    joint, individual = SINGULAR_VALUES[scenario]
    simulation = gd.simulate(scenario)
    truths = simulation.truth.values()
    assert list(simulation.sources) == list(individual)
    scores = np.hstack([simulation.joint_scores, *(truth["individual_scores"] for truth in truths)])
    expected = np.concatenate([joint, *individual.values()])
    np.testing.assert_allclose(scores.T @ scores, np.diag(expected**2), atol=1e-8)
    stacked = np.vstack([truth["joint_loadings"] for truth in truths])
    np.testing.assert_allclose(stacked.T @ stacked, np.eye(2), atol=1e-12)
    for truth in truths:
        own = truth["individual_loadings"].values
        np.testing.assert_allclose(own.T @ own, np.eye(2), atol=1e-12)
        np.testing.assert_allclose(own.T @ truth["joint_loadings"].values, 0, atol=1e-12)


def test_link_and_oracle_follow_from_the_truth(simulation):
    for name, truth in simulation.truth.items():
        joint = truth["mean"] + simulation.joint_scores @ truth["joint_loadings"]
        own = truth["individual_scores"] @ truth["individual_loadings"]
        xr.testing.assert_allclose(simulation.oracle(name), joint.T)
        xr.testing.assert_allclose(simulation.link(name), joint.T + own)


def test_the_noise_has_each_familys_mean_and_variance():
    simulation = gd.simulate(4)
    moments = {
        "gaussian": lambda link: (link, 1),
        "poisson": lambda link: (np.exp(link), np.exp(link)),
        "binomial": lambda link: (100 * expit(link), 100 * expit(link) * expit(-link)),
    }
    for name, moments_at in moments.items():
        mean, variance = moments_at(simulation.link(name).values)
        residuals = (simulation.complete(name).values - mean) / np.sqrt(variance)
        assert residuals.mean() == pytest.approx(0, abs=0.03)
        assert residuals.var() == pytest.approx(1, abs=0.06)


def test_no_sample_lacks_two_sources():
    lacks = np.array([~truth["observed"] for truth in gd.simulate(4, missing=0.15).truth.values()])
    assert lacks.sum(axis=1).tolist() == [30, 30, 30]
    assert lacks.sum(axis=0).max() == 1


def test_a_noise_seed_changes_the_draw_and_keeps_the_truth():
    first, again, other = (gd.simulate(2, noise_seed=noise_seed) for noise_seed in (1, 1, 2))
    assert first.complete("poisson").equals(again.complete("poisson"))
    assert first.link("poisson").equals(other.link("poisson"))
    assert not first.complete("poisson").equals(other.complete("poisson"))
    assert not first.truth["poisson"]["observed"].equals(other.truth["poisson"]["observed"])
    assert not first.link("poisson").equals(gd.simulate(2, seed=1).link("poisson"))


@pytest.mark.parametrize(
    "samples, features", [(5000, 40), (40, 5000), (300, [4000, 30, 30]), (300, [30, 4000, 30])]
)
def test_the_signal_per_entry_is_the_same_at_any_size(samples, features):
    paper, resized = (gd.simulate(4, **size) for size in ({}, {"samples": samples, "features": features}))
    for name in paper.truth:
        assert float(resized.link(name).std()) == pytest.approx(float(paper.link(name).std()), rel=0.2)
    assert resized.link("poisson").max() < 10


def test_joint_scale_weakens_only_the_joint_part():
    full, weak = gd.simulate(3), gd.simulate(3, joint_scale=0.1)
    xr.testing.assert_allclose(weak.joint_scores, full.joint_scores / 10)
    assert weak.truth["binomial"].equals(full.truth["binomial"])


def test_a_cluster_stores_the_values_that_memory_holds(tmp_path, cluster):
    size = {"samples": 1400, "features": [10, 2100, 10], "missing": 0.2}
    in_memory = gd.simulate(4, **size)
    gd.simulate(4, **size, out=tmp_path / "data.zarr", client=cluster)
    for name, dtype in {"gaussian": "float32", "poisson": "uint16", "binomial": "uint8"}.items():
        values = stored(tmp_path / "data.zarr", name)
        expected = in_memory.complete(name)[in_memory.truth[name]["observed"].values]
        assert values.dtype == dtype
        assert values["sample"].values.tolist() == expected["sample"].values.tolist()
        np.testing.assert_array_equal(values, expected)
        truth = xr.open_zarr(tmp_path / "data.zarr", group=f"truth/{name}", consolidated=False)
        np.testing.assert_array_equal(truth["joint_loadings"], in_memory.truth[name]["joint_loadings"])
    assert min(stored(tmp_path / "data.zarr", "poisson").data.numblocks) > 1


def test_tiles_have_their_own_noise():
    simulation = gd.simulate(1, samples=1200, features=[4096, 4], missing=0)
    noise = (simulation.complete("gaussian_1") - simulation.link("gaussian_1")).data
    corners = [round(float(block[0, 0]), 4) for block in noise.blocks.ravel()]
    assert len(set(corners)) == len(corners) > 4


@pytest.mark.slow
def test_writing_holds_tiles_and_never_a_source(tmp_path):
    samples, features = 10_000, 2000
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        gd.simulate(1, samples=samples, features=[features, 4], out=tmp_path / "data.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * samples * features * np.dtype("float32").itemsize


def test_a_store_is_replaced_only_when_asked_and_then_wholly(tmp_path):
    out = tmp_path / "data.zarr"
    gd.simulate(4, samples=20, features=5, out=out)
    with pytest.raises(gd.InputError, match="exists"):
        gd.simulate(1, samples=20, features=5, out=out)
    assert (out / "poisson").exists()
    gd.simulate(1, samples=20, features=5, out=out, overwrite=True)
    assert sorted(path.name for path in out.iterdir()) == ["gaussian_1", "gaussian_2", "truth", "zarr.json"]


def test_a_failed_simulation_leaves_no_store(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("disk full")

    monkeypatch.setattr("gipca_dask._simulation.draws._draw_tile", fail)
    with pytest.raises(OSError, match="disk full"):
        gd.simulate(out=tmp_path / "data.zarr")
    assert not (tmp_path / "data.zarr").exists()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"scenario": 6}, "scenario"),
        ({"samples": 3}, "samples"),
        ({"samples": 200.5}, "samples"),
        ({"features": 1}, "features"),
        ({"features": [10, 10, 10]}, "2 sources"),
        ({"missing": 0.5}, "missing"),
        ({"missing": float("nan")}, "missing"),
        ({"seed": -1}, "seed"),
        ({"joint_scale": float("inf")}, "joint_scale"),
        ({"scenario": 5, "joint_scale": 100}, "joint_scale"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(gd.InputError, match=cause):
        gd.simulate(**options)


@pytest.mark.parametrize("store", ["data.zarr", "my $(data), v=1.zarr"])
@pytest.mark.slow
def test_the_printed_command_fits_what_was_written(tmp_path, monkeypatch, capsys, store):
    monkeypatch.chdir(tmp_path)
    assert (
        main(["simulate", "--scenario", "5", "--samples", "60", "--features", "20", "--out", store, "--json"])
        == 0
    )
    program, *words = shlex.split(json.loads(capsys.readouterr().out)["fit_command"])
    assert program == "gipca"
    assert main(words) == 0
    truth = gd.simulate(5, samples=60, features=20).joint_scores
    found = gd.load("model.zarr").joint_scores.sel(sample=truth["sample"].values)
    unexplained = np.linalg.lstsq(found.values, truth.values)[1]
    assert unexplained.sum() < 0.05 * (truth.values**2).sum()
