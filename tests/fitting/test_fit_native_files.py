"""Files as their tools saved them give the fit of their CSV twins."""

import gzip

import numpy as np
import pandas as pd
import pytest
from input_checks import frame_of, opened

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning", "ignore::FutureWarning")


def scores(sources, individual_ranks=0):
    model = gd.fit(sources, 2, individual_ranks, max_iter=8, tol=0)
    found = model.joint_scores.to_pandas()
    assert np.isfinite(found.to_numpy()).all()
    assert np.isfinite(model.log_likelihood)
    return found / np.abs(found.to_numpy()).max()


def assert_same_scores(one, other, atol=1e-4):
    assert sorted(one.index) == sorted(other.index)
    np.testing.assert_allclose(one, other.loc[one.index], atol=atol)


def test_a_10x_folder(public_data):
    folder = public_data / "citeseq_10x_native"
    twins = {
        name: gd.Source(folder / f"{name}.csv.gz", "poisson", offset="library_size")
        for name in ("rna", "adt")
    }
    assert_same_scores(scores(folder / "native/filtered_feature_bc_matrix"), scores(twins))


def test_a_10x_hdf5_file_is_what_scanpy_reads(public_data):
    scanpy = pytest.importorskip("scanpy")
    path = public_data / "citeseq_10x_native/native/scanpy_v3_rna_only.h5"
    twin = gd.Source(scanpy.read_10x_h5(path), "poisson", offset="library_size")
    assert_same_scores(scores(path), scores({"rna": twin}))


@pytest.mark.parametrize("name", ["pbmc_5k_protein_v3.h5ad", "pbmc_10k_protein_v3.h5ad"])
@pytest.mark.slow
def test_an_old_h5ad_is_what_anndata_reads(public_data, name):
    anndata = pytest.importorskip("anndata")
    path = public_data / "citeseq_10x_native/native" / name

    def sources(data):
        return {
            "rna": gd.Source(data, "poisson", offset="library_size", top_features=1000),
            "adt": gd.Source(data, "poisson", obsm="protein_expression"),
        }

    assert_same_scores(scores(sources(path)), scores(sources(anndata.read_h5ad(path))))


@pytest.mark.slow
def test_a_mudata_file(public_data):
    pytest.importorskip("anndata")
    families = {"Drugs": "gaussian", "Methylation": "gaussian", "mRNA": "gaussian", "Mutations": "bernoulli"}
    twins = {
        name: gd.Source(public_data / f"cll/{name.lower()}.csv.gz", family)
        for name, family in families.items()
    }
    native = gd.sources_from(public_data / "cll/native/cll.h5mu", families)
    assert_same_scores(scores(native), scores(twins), atol=2e-3)  # the tables are rounded


def test_a_vcf(public_data):
    pytest.importorskip("cyvcf2")
    native = gd.Source(public_data / "geuvadis/native/geuvadis_chr22_every40th.vcf.gz")
    twin = gd.Source(public_data / "geuvadis/genotypes.csv.gz", "binomial", trials=2)
    assert_same_scores(scores({"dna": native}), scores({"dna": twin}))


@pytest.mark.slow
def test_plink_vcf_and_vcf_zarr_of_the_same_people_agree(public_data, tmp_path):
    bio2zarr = pytest.importorskip("bio2zarr.vcf")
    plink, vcf = (public_data / f"geuvadis/native/EUR_test.{ending}" for ending in ("bed", "vcf.gz"))
    # bio2zarr takes a file without an index only if it has one chromosome.
    lines = gzip.decompress(vcf.read_bytes()).splitlines(keepends=True)
    for chromosome in ("21", "22"):
        own = [line for line in lines if line.startswith((b"#", chromosome.encode()))]
        (tmp_path / f"{chromosome}.vcf").write_bytes(b"".join(own))
    chunks = {"variants_chunk_size": 700, "samples_chunk_size": 200}
    bio2zarr.convert(sorted(tmp_path.glob("*.vcf")), tmp_path / "g.vcz", worker_processes=0, **chunks)
    expected = scores({"dna": gd.Source(plink)})
    for path in (vcf, tmp_path / "g.vcz"):
        found = scores({"dna": gd.Source(path)})
        assert_same_scores(found.rename(lambda name: name.partition("_")[2]), expected)
        pd.testing.assert_index_equal(frame_of(opened(path, None)).columns, opened(plink, None).features)
    with pytest.raises(gd.InputError, match="differ in a prefix: '1_HG00096' and 'HG00096'"):
        gd.fit({"a": gd.Source(plink), "b": gd.Source(vcf)}, 1, 0)
