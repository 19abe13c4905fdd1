"""The components' names, and models of some of the components."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
KEPT = ["joint_2", "gaussian_individual_2"]


def test_one_name_finds_a_component_everywhere(model):
    source = model["gaussian"]
    for array in (model.joint_scores, model.sharing, model.joint_score_errors, source["joint_loadings"]):
        xr.testing.assert_identical(array.sel(component="joint_2"), array.sel(component=2))
        xr.testing.assert_equal(array.sel(component=["joint_2", "joint_1"]), array.sel(component=[2, 1]))
    own = source["individual_scores"].isel(sample=slice(9))
    assert own.sel(individual_component="gaussian_individual_2").equals(own.sel(individual_component=2))
    assert model.explained.sel(component="joint_2").equals(model.explained.sel(component="joint 2"))
    twin = model.explained_by_component
    assert list(twin["component"].values) == list(model.score_table())
    np.testing.assert_array_equal(
        twin.sel(component="poisson_individual_1"),
        model.explained.sel(component="individual 1") * (twin["source"] == "poisson"),
    )


def test_a_pickled_model_still_knows_the_names(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy.joint_scores.sel(component="joint_2").equals(model.joint_scores.sel(component=2))
    assert copy["poisson"].sel(individual_component="poisson_individual_1")["individual_component"] == 1


def test_adding_to_a_sources_dataset_leaves_the_model_alone(model):
    source = model["gaussian"]
    source["mine"], source.attrs["family"] = source["mean"] * 2, "other"
    assert "mine" not in model["gaussian"] and model["gaussian"].attrs["family"] == "gaussian"


@pytest.mark.parametrize("method", ["predict", "impute", "interval", "draw", "classify", "sample_trust"])
def test_a_misspelt_source_is_an_input_error(model, method):
    with pytest.raises(gd.InputError, match=r"no source 'poison'.*'poisson'"):
        getattr(model, method)("poison")


def test_another_parts_name_is_not_found(model):
    for name in ("poisson_individual_1", "joint_1", "gaussian_individual_3"):
        with pytest.raises(KeyError):
            model["gaussian"].sel(individual_component=name)
    for array in (model.joint_scores, model.explained):
        with pytest.raises(KeyError):
            array.sel(component="poisson_individual_1")


def test_the_coordinates_stay_ordinary(model, tmp_path):
    scores = model.joint_scores
    scaled = scores * xr.DataArray([3.0, 2.0], {"component": [2, 1]})
    np.testing.assert_allclose(scaled.sel(component=[1, 2]), scores.values * [2, 3], rtol=1e-6)
    assert pickle.loads(pickle.dumps(model["gaussian"])).identical(model["gaussian"])
    scores.to_zarr(tmp_path / "scores.zarr", consolidated=False)
    assert xr.open_zarr(tmp_path / "scores.zarr", consolidated=False)["component"].values.tolist() == [1, 2]


def test_a_selection_keeps_its_names_and_values(model, simulation, tmp_path):
    model.select(KEPT[::-1]).save(tmp_path / "some.zarr")
    some = gd.load(tmp_path / "some.zarr")
    assert (some.joint_rank, some.individual_ranks) == (1, {"gaussian": 1, "poisson": 0, "binomial": 0})
    pd.testing.assert_frame_equal(some.score_table(), model.score_table()[KEPT])
    xr.testing.assert_equal(some.weights("gaussian"), model.weights("gaussian").sel(component=KEPT))
    xr.testing.assert_equal(some.explained_by_component, model.explained_by_component.sel(component=KEPT))
    xr.testing.assert_equal(some.joint_score_errors, model.joint_score_errors.sel(component=[2]))
    xr.testing.assert_equal(some.embedding, model.embedding)
    assert some.explained["component"].values.tolist() == ["joint 2", "individual 2"]
    assert "joint 2." in repr(some) and "selection" in repr(some)
    new = {"gaussian": simulation.sources["gaussian"]}
    pd.testing.assert_frame_equal(some.transform(new).score_table(), model.transform(new).score_table()[KEPT])


def test_a_selection_predicts_from_its_components_and_imputes_from_all(model):
    some = model.select(KEPT)
    source = some["gaussian"]
    rebuilt = source["mean"] + xr.dot(some.joint_scores, source["joint_loadings"])
    rebuilt += xr.dot(source["individual_scores"], source["individual_loadings"])
    has = source["observed"].values
    np.testing.assert_allclose(some.predict("gaussian")[has], rebuilt.T[has], atol=1e-5)
    for name in model:
        lacks = ~model[name]["observed"].values
        np.testing.assert_array_equal(some.predict(name)[lacks], model.predict(name)[lacks])
        np.testing.assert_array_equal(some.impute(name), model.impute(name))


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_model_can_be_selected_and_reported(version, tmp_path):
    shutil.unpack_archive(
        Path(__file__).parents[1] / "released" / f"model-v{version}.zip", tmp_path / "old.zarr"
    )
    old = gd.load(tmp_path / "old.zarr")
    last = old.score_table().columns[-1]
    old.select(last).save(tmp_path / "some.zarr")
    some = gd.load(tmp_path / "some.zarr")
    pd.testing.assert_frame_equal(some.score_table(), old.score_table()[[last]])
    gd.write_report(some, tmp_path / "report.html")
    assert last.replace("_", " ") in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_selection_has_the_stability_of_its_components(model):
    xr.testing.assert_equal(model.select(KEPT).stability(1), model.stability(1).sel(component=KEPT))


def test_top_keeps_the_strongest_of_each_part(model):
    shares = model.explained_by_component.sum("source").to_series()
    parts = shares.groupby(shares.index.str.rpartition("_").get_level_values(0))
    assert set(model.select(top=1).score_table()) == set(parts.idxmax())


def test_rotation_mixes_only_what_is_selected(simulation):
    model = gd.fit(simulation.sources, 2, 3)
    some = model.select(["poisson_individual_1", "poisson_individual_3"])
    before, after = (one.score_table().dropna().to_numpy(float) for one in (some, some.rotate()))
    assert not np.allclose(before, after)
    np.testing.assert_allclose(before @ np.linalg.lstsq(before, after)[0], after, atol=1e-4)


def test_enrichment_of_a_selection_has_the_fits_p_values(model):
    sets = {"some": model["gaussian"]["feature"].values[:8]}
    whole, some = (one.enrichment(sets, "gaussian") for one in (model, model.select(KEPT)))
    assert some["p_value"].tolist() == whole[whole["component"].isin(KEPT)]["p_value"].tolist()
    assert some.attrs == whole.attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"names": KEPT, "top": 1}, "either"),
        ({"names": []}, "at least one"),
        ({"top": 0}, "at least 1"),
        ({"names": "joint_1"}, "no component 'joint_1'.*'joint_2', 'gaussian_individual_2'"),
    ],
)
def test_bad_selections(model, options, message):
    with pytest.raises(gd.InputError, match=message):
        model.select(KEPT).select(**options)
