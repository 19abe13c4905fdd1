import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gipca_dask as gd

anndata = pytest.importorskip("anndata")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::gipca_dask.ConvergenceWarning")


@pytest.fixture
def cells():
    """Two kinds of cell, in turn."""
    rng = np.random.default_rng(0)
    kind = np.arange(80) % 2
    obs = pd.DataFrame({"kind": kind, "batch": rng.choice(["a", "b"], 80)}, [f"c{i}" for i in range(80)])
    rates = np.exp(np.outer(kind, rng.normal(size=40)))
    data = anndata.AnnData(
        sparse.csr_matrix(rng.poisson(3 * rates)), obs, pd.DataFrame(index=[f"g{j}" for j in range(40)])
    )
    data.obsm["protein"] = pd.DataFrame(
        rng.normal(3 * kind[:, None], size=(80, 6)), obs.index, list("uvwxyz")
    )
    return data


def test_scanpy_finds_neighbours_from_the_scores(cells, tmp_path):
    scanpy = pytest.importorskip("scanpy")
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    sources = {
        "rna": gd.Source(path, "poisson", top_features=30),
        "a/b": gd.Source(path, "gaussian", obsm="protein"),
    }
    model = gd.fit(sources, 2, 1, covariates=cells.obs[["batch"]], max_iter=20)
    shuffled = cells[np.random.default_rng(1).permutation(80)].copy()[:, ::-1].copy()
    model.annotate(shuffled)

    np.testing.assert_array_equal(
        shuffled.obsm["X_gipca"], model.joint_scores.sel(sample=list(shuffled.obs_names))
    )
    np.testing.assert_array_equal(
        shuffled.obsm["gipca_embedding"], model.embedding.sel(sample=list(shuffled.obs_names))
    )
    for key, loadings in (("gipca", "joint_loadings"), ("gipca_rna", "individual_loadings")):
        expected = model["rna"][loadings].to_pandas().reindex(shuffled.var_names, fill_value=0)
        np.testing.assert_array_equal(shuffled.varm[key], expected)
    shuffled.write_h5ad(tmp_path / "annotated.h5ad")
    assert anndata.read_h5ad(tmp_path / "annotated.h5ad").obsm["X_gipca_a_b"].shape == (80, 1)

    scanpy.pp.neighbors(shuffled, n_neighbors=5, use_rep="X_gipca", method="gauss")
    cell, neighbour = shuffled.obsp["distances"].nonzero()
    kind = shuffled.obs["kind"].to_numpy()
    assert len(cell) >= 80 * 4
    assert (kind[cell] == kind[neighbour]).mean() > 0.9


def test_a_mudata_is_annotated_as_a_whole_and_by_modality(cells, tmp_path):
    mudata = pytest.importorskip("mudata")
    data = mudata.MuData({"rna": cells, "adt": anndata.AnnData(cells.obsm["protein"][:9:-1])})
    model = gd.fit(gd.sources_from(data, {"rna": "poisson", "adt": "gaussian"}), 2, 1, max_iter=5)
    model.annotate(data)
    data.write(tmp_path / "annotated.h5mu")
    data = mudata.read_h5mu(tmp_path / "annotated.h5mu")

    for holder in (data, data["rna"], data["adt"]):
        np.testing.assert_array_equal(
            holder.obsm["X_gipca"], model.joint_scores.sel(sample=list(holder.obs_names))
        )
    np.testing.assert_array_equal(
        data.varm["gipca"], np.vstack([model[name]["joint_loadings"] for name in data.mod])
    )
    np.testing.assert_array_equal(data["adt"].varm["gipca_adt"], model["adt"]["individual_loadings"])
    assert np.isnan(data.obsm["X_gipca_adt"][:, 0]).tolist() == [True] * 10 + [False] * 70


def test_samples_that_the_model_lacks_are_pointed_out(cells):
    model = gd.fit({"rna": gd.Source(cells[5:], "poisson")}, 1, 0, max_iter=3)
    with pytest.warns(gd.GipcaWarning, match="5 of the 80 samples are not in the model"):
        model.annotate(cells)
    assert np.isnan(cells.obsm["X_gipca"][:, 0]).tolist() == [True] * 5 + [False] * 75
    cells.obs_names = cells.obs_names + "-1"
    with pytest.raises(gd.InputError, match="none of the samples.*suffix"):
        model.annotate(cells)
