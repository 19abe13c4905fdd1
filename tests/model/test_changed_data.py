"""Data that change after the fit are matched by label, or the change is named."""

import pickle

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from guard_checks import logged_table, quick_fit, raw_counts
from scipy import sparse

import gipca_dask as gd
from gipca_dask._fitting import fit as fitting
from gipca_dask._model.prediction import fitted_sums

pytestmark = pytest.mark.filterwarnings("error::gipca_dask.GipcaWarning")

COUNTS = raw_counts().astype(float)


def save(table, path, layout=np.asarray):
    data = anndata.AnnData(layout(table.to_numpy()), table[[]], table.T[[]])
    data.write_h5ad(path)
    return path


def fitted(path, **options):
    return quick_fit(gd.Source(path, "poisson", offset="library_size", **options))


@pytest.fixture(params=["fitted", "loaded", "pickled", "transformed"])
def model(request, tmp_path):
    model = fitted(save(COUNTS, tmp_path / "x.h5ad", sparse.csr_matrix))
    if request.param == "loaded":
        model.save(tmp_path / "model.zarr")
        return gd.load(tmp_path / "model.zarr")
    if request.param == "pickled":
        return pickle.loads(pickle.dumps(model))
    return model.transform({"x": tmp_path / "x.h5ad"}) if request.param == "transformed" else model


def test_a_file_that_was_sorted_and_saved_again_is_matched_by_label(model, tmp_path):
    shuffled = COUNTS.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    for layout in (np.float32, sparse.csc_matrix):
        save(shuffled, tmp_path / "x.h5ad", layout)
        np.testing.assert_array_equal(model.impute("x"), COUNTS)


def test_changed_values_and_lost_samples_are_refused(model, tmp_path):
    edited = COUNTS.copy()
    edited.iloc[7, 3] += 20
    for table in (np.log1p(COUNTS), COUNTS[5:], COUNTS[::-1].set_axis(COUNTS.index), edited):
        save(table, tmp_path / "x.h5ad")
        with pytest.raises(gd.InputError, match="changed since the fit"):
            model.impute("x")
    np.testing.assert_array_equal(model.impute("x", COUNTS), COUNTS)
    assert np.isfinite(model.predict("x")).all()


def test_lost_features_are_named(model, tmp_path):
    save(COUNTS.iloc[:, 2:], tmp_path / "x.h5ad")
    with pytest.warns(gd.GipcaWarning, match="lacks 2 of the model's features.*'g0', 'g1'"):
        np.testing.assert_array_equal(model.impute("x")[:, 2:], COUNTS.iloc[:, 2:])
    save(np.log1p(COUNTS.iloc[:, 2:]), tmp_path / "x.h5ad")
    with pytest.raises(gd.InputError, match="features 'g2'.*changed since the fit"):
        model.impute("x")


def test_values_that_were_logged_in_memory_are_noticed():
    data = anndata.AnnData(COUNTS.to_numpy(copy=True))
    model = fitted(data)
    np.log1p(data.X, out=data.X)
    with pytest.raises(gd.InputError, match="changed since the fit"):
        model.impute("x")
    with pytest.warns(gd.GipcaWarning, match="other values than those that were fitted"):
        np.testing.assert_array_equal(model.impute("x", data), data.X)


def test_rounding_gaps_and_offsets_are_no_change(tmp_path):
    table = (logged_table() - 4).mask(np.random.default_rng(0).random((40, 25)) < 0.2)
    model = quick_fit(gd.Source(table, "gaussian", offset=np.linspace(0, 1, 40)))
    table.to_csv(tmp_path / "x.csv", float_format="%g")
    np.testing.assert_allclose(model.impute("x", tmp_path / "x.csv"), model.impute("x"), rtol=1e-5)


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix])
def test_of_large_data_a_part_is_compared(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(fitted_sums, "_ENTRIES_COMPARED", 200)
    model = fitted(save(COUNTS, tmp_path / "x.h5ad", layout))
    save(COUNTS[::-1], tmp_path / "x.h5ad", layout)
    np.testing.assert_array_equal(model.impute("x"), COUNTS)
    save(2 * COUNTS, tmp_path / "x.h5ad", layout)
    with pytest.raises(gd.InputError, match="changed since the fit"):
        model.impute("x")


def as_format_2(model):
    sums = ["sample_sums", "feature_sums"]
    nodes = {path: node.drop_vars(sums, errors="ignore") for path, node in model._nodes.items()}
    source, imputation = nodes["/sources/x"], nodes["/imputation/x"]
    source.attrs = source.attrs | {"reading": {"options": {}, "left_out": [], "by_position": False}}
    imputation.attrs = {"recipe": {k: v for k, v in imputation.attrs["recipe"].items() if k != "layouts"}}
    return gd.Model(nodes, {})


def test_a_model_without_the_sums_goes_by_labels(tmp_path):
    model = as_format_2(fitted(save(COUNTS, tmp_path / "x.h5ad")))
    save(COUNTS[::-1], tmp_path / "x.h5ad")
    np.testing.assert_array_equal(model.impute("x"), COUNTS)


@pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
def test_models_and_checkpoints_of_format_2_read_by_its_rules(tmp_path, monkeypatch):
    table = COUNTS.set_axis(["k", *(f"k|{name}" for name in COUNTS.columns[1:])], axis=1)
    table["k"] = table.iloc[:, 1:].sum(axis=1)
    table.to_csv(path := tmp_path / "x.csv")
    assert fitted(path)["x"].sizes["feature"] == 24
    model = as_format_2(fitted(path, layouts=2))
    np.testing.assert_array_equal(model.impute("x"), table)
    np.testing.assert_array_equal(model.transform({"x": path}).transform({"x": path}).impute("x"), table)
    source = gd.Source(path, "poisson")
    with monkeypatch.context() as format_2:
        format_2.setattr(fitting, "rules_of", lambda *_: 2)
        quick_fit(source, checkpoint=tmp_path / "state")
    resumed = quick_fit(source, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.transform({"x": path}).impute("x"), table)


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        ("{}-1", {"id_pattern": "(.*)-1"}),
        ("x{}", {"id_replace": "x|"}),
        ("{}", {"id_map": dict(zip(COUNTS.index, COUNTS.index[::-1], strict=True))}),
    ],
)
def test_results_go_back_to_the_ids_that_were_given(spelling, options, tmp_path):
    data = anndata.AnnData(COUNTS.rename(index=spelling.format))
    fitted(data, **options).save(tmp_path / "model.zarr")
    model, part = gd.load(tmp_path / "model.zarr"), data[::-2].copy()
    model.annotate(part)
    np.testing.assert_array_equal(part.obsm["X_gipca"], model.joint_scores.values[::-2])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_each_modality_keeps_its_spelling_of_the_ids():
    tables = {"rna": COUNTS.add_suffix("-1", axis=0), "adt": logged_table(prefix="p")[:30]}
    data = mudata.MuData({name: anndata.AnnData(table) for name, table in tables.items()})
    families = {"rna": {"family": "poisson", "id_pattern": "(.*)-1"}, "adt": "gaussian"}
    model = quick_fit(gd.sources_from(data, families))
    model.annotate(data)
    scores = model.joint_scores.to_pandas()
    for part in (data, *data.mod.values()):
        expected = scores.loc[pd.Index(part.obs_names).str.removesuffix("-1")]
        np.testing.assert_array_equal(part.obsm["X_gipca"], expected)
