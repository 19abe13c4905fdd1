"""What a release stored must open whole in every later one. Never write these fixtures again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import scipy_log_likelihood
from scipy import io, sparse

import gipca_dask as gd

FIXTURES = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


def version_1_inputs():
    tables = {
        name: pd.read_csv(FIXTURES / f"{name}.csv", index_col=0) for name in ("protein", "rna", "batch")
    }
    sources = {
        "protein": gd.Source(tables["protein"], "gaussian"),
        "rna": gd.Source(tables["rna"], "poisson", offset="library_size"),
    }
    return sources, tables["batch"]


def test_a_model_of_version_1_opens_predicts_and_transforms(tmp_path):
    shutil.unpack_archive(FIXTURES / "model-v1.zip", tmp_path / "model.zarr")
    model, (sources, batch) = gd.load(tmp_path / "model.zarr"), version_1_inputs()
    samples = model.joint_scores["sample"].values
    data = {name: source.data.reindex(samples).to_numpy() for name, source in sources.items()}
    assert model.log_likelihood == pytest.approx(
        sum(scipy_log_likelihood(model, *pair) for pair in data.items())
    )
    assert model.rank_path["accepted"].any() and model.explained.shape == (2, 2)
    expected = pd.read_csv(FIXTURES / "imputed-v1.csv", index_col=0)
    np.testing.assert_allclose(model.impute("rna", sources["rna"]), expected, rtol=1e-9)
    again = model.transform(sources, covariates=batch)
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=0.02)
    np.testing.assert_allclose(again.impute("rna"), expected, rtol=1e-6)


@pytest.mark.parametrize("stage", ["searching", "sweeping", "finished"])
@pytest.mark.slow
def test_a_checkpoint_of_version_1_resumes(stage, tmp_path, caplog):
    for name in ("model", f"checkpoint-{stage}"):
        shutil.unpack_archive(FIXTURES / f"{name}-v1.zip", tmp_path / name)
    sources, batch = version_1_inputs()
    with caplog.at_level("INFO", "gipca_dask"):
        model = gd.fit(sources, None, {"protein": 1, "rna": 0}, covariates=batch, checkpoint=tmp_path / name)
    assert "Resuming from" in caplog.text
    if stage == "finished":
        expected = gd.load(tmp_path / "model")
    else:  # it ends at today's estimate
        expected = gd.fit(sources, None, {"protein": 1, "rna": 0}, covariates=batch)
    np.testing.assert_allclose(model.joint_scores, expected.joint_scores, atol=1e-3)


def test_data_keep_the_checksums_that_version_1_gave_them():
    """A checkpoint is refused if these change, so they cover trials, offsets, gaps and -0."""
    numbers = np.arange(1200.0).reshape(40, 30)
    hits = np.where(numbers % 11 == 0, np.nan, numbers % 7 // 2)
    sources = {
        "a": gd.Source(hits, "binomial", trials=numbers % 7, offset=numbers % 5 / 8),
        "b": gd.Source(-(numbers % 13), "gaussian", offset=np.arange(40) / 4),
    }
    assert (
        gd.fit(sources, 0, 0, tol=1e-6, max_rank=20).provenance["fingerprint"]
        == "798e35dd7c74c69185774b25f5bcbeba"
    )


def test_a_model_of_version_1_stays_one_and_says_what_it_lacks(tmp_path):
    shutil.unpack_archive(FIXTURES / "model-v1.zip", tmp_path / "model.zarr")
    gd.load(tmp_path / "model.zarr").save(tmp_path / "again.zarr")
    model = gd.load(tmp_path / "again.zarr")
    assert model.format_version == 1
    for member in ("embedding", "sharing"):
        with pytest.raises(gd.InputError, match="Fit it again"):
            getattr(model, member)


def test_a_model_of_version_2_opens_imputes_and_transforms(tmp_path):
    shutil.unpack_archive(FIXTURES / "model-v2.zip", tmp_path / "model.zarr")
    model, (sources, batch) = gd.load(tmp_path / "model.zarr"), version_1_inputs()
    expected = pd.read_csv(FIXTURES / "imputed-v2.csv", index_col=0)
    np.testing.assert_allclose(model.impute("rna", sources["rna"]), expected, rtol=1e-9)
    again = model.transform(sources, covariates=batch)
    np.testing.assert_allclose(again.joint_scores, model.joint_scores, atol=1e-3)
    np.testing.assert_allclose(again.embedding, model.embedding, atol=1e-3)
    assert model.sharing.all() and np.isfinite(model.joint_score_errors).all()


@pytest.mark.parametrize("stage", ["sweeping", "finished"])
def test_a_checkpoint_of_version_2_resumes(stage, tmp_path, caplog):
    for name in ("model", f"checkpoint-{stage}"):
        shutil.unpack_archive(FIXTURES / f"{name}-v2.zip", tmp_path / name)
    sources, batch = version_1_inputs()
    with caplog.at_level("INFO", "gipca_dask"):
        model = gd.fit(sources, 1, covariates=batch, checkpoint=tmp_path / name)
    assert "Resuming from" in caplog.text
    # An unfinished one begins its sweeps again, and ends at today's estimate.
    expected = gd.load(tmp_path / "model") if stage == "finished" else gd.fit(sources, 1, covariates=batch)
    np.testing.assert_allclose(model.joint_scores, expected.joint_scores, atol=1e-3)


def files_that_version_2_read_otherwise(folder):
    """It kept the space behind a barcode, and took a long table's total for a sample and a feature."""
    rna, protein = (pd.read_csv(FIXTURES / f"{name}.csv", index_col=0) for name in ("rna", "protein"))
    rna = rna.dropna().astype(int)
    io.mmwrite(folder / "matrix.mtx", sparse.coo_array(rna.T.to_numpy()))
    (folder / "barcodes.tsv").write_text("\n".join([f"{rna.index[0]} ", *rna.index[1:]]))
    (folder / "features.tsv").write_text("\n".join(rna.columns))
    long = protein.rename_axis("sample").reset_index().melt("sample", var_name="feature").dropna()
    (folder / "long.csv").write_text(long.to_csv(index=False) + "Total,,12.5\n")
    return {
        "protein": gd.Source(folder / "long.csv", "gaussian"),
        "rna": gd.Source(folder / "matrix.mtx", "poisson", offset="library_size"),
    }


def test_a_checkpoint_of_version_2_goes_on_reading_its_files_as_it_did(tmp_path, caplog):
    shutil.unpack_archive(FIXTURES / "checkpoint-files-v2.zip", tmp_path / "state")
    sources = files_that_version_2_read_otherwise(tmp_path)
    with caplog.at_level("INFO", "gipca_dask"):
        model = gd.fit(sources, 1, 0, checkpoint=tmp_path / "state")
    assert "Resuming from" in caplog.text
    as_then = gd.fit({name: source.replace(layouts=2) for name, source in sources.items()}, 1, 0)
    xr.testing.assert_allclose(model.joint_scores, as_then.joint_scores, atol=1e-3)
    padded = (tmp_path / "barcodes.tsv").read_text().split("\n")[0]
    now = gd.fit(sources, 1, 0)
    assert set(model.joint_scores["sample"].values) - set(now.joint_scores["sample"].values) == {
        padded,
        "Total",
    }
    model.save(tmp_path / "model.zarr")
    for name in sources:
        xr.testing.assert_allclose(gd.load(tmp_path / "model.zarr").impute(name), model.impute(name))


def version_3_inputs():
    sources, batch = version_1_inputs()
    visits = pd.Series(np.arange(len(batch)), batch.index)
    return sources, {"batch": batch.iloc[:, 0], "subject": visits // 3, "along": visits % 3}


def test_a_model_of_version_3_opens_imputes_and_transforms(tmp_path):
    shutil.unpack_archive(FIXTURES / "model-v3.zip", tmp_path / "model.zarr")
    model, (sources, columns) = gd.load(tmp_path / "model.zarr"), version_3_inputs()
    expected = pd.read_csv(FIXTURES / "imputed-v3.csv", index_col=0)
    np.testing.assert_allclose(model.impute("rna", sources["rna"]), expected, rtol=1e-9)
    again = model.transform(sources, **columns)
    np.testing.assert_allclose(again.embedding, model.embedding, atol=1e-3)
    np.testing.assert_allclose(again.sample_trust("rna"), model.sample_trust("rna"), atol=1e-3)
    assert model.format_version == 3


@pytest.mark.parametrize("stage", ["sweeping", "finished"])
def test_a_checkpoint_of_version_3_resumes(stage, tmp_path, caplog):
    shutil.unpack_archive(FIXTURES / f"checkpoint-{stage}-v3.zip", tmp_path / "state")
    sources, columns = version_3_inputs()
    with caplog.at_level("INFO", "gipca_dask"):
        model = gd.fit(sources, 1, **columns, checkpoint=tmp_path / "state")
    assert "Resuming from" in caplog.text and "principal components" not in caplog.text
    expected = pd.read_csv(FIXTURES / "imputed-v3.csv", index_col=0)
    np.testing.assert_allclose(model.impute("rna"), expected, rtol=1e-9 if stage == "finished" else 1e-2)
