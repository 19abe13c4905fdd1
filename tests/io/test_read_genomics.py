import gzip
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from input_checks import EVERYTHING, assert_holds, count_table, cut_short, opened, values_of
from scipy import io, sparse

from gipca_dask import InputError, sources_from
from gipca_dask._sources.opening.open_source import open_sources

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Writing zarr v2")


def annotated(table, layout=np.asarray):
    data = anndata.AnnData(
        layout(table.to_numpy()),
        pd.DataFrame({"log_size": np.arange(len(table)) / 2}, table.index),
        pd.DataFrame(index=table.columns),
    )
    data.layers["coverage"] = layout(table.to_numpy() + 1)
    data.obsm["protein"] = table.iloc[:, :3] * 2
    data.obsm["bare"] = table.to_numpy()[:, :2]
    return data


def stored(data, folder, form):
    if form == "memory":
        return data
    if form.startswith("zarr"):
        if hasattr(data, "mod"):
            data.write_zarr(folder / "data.zarr")
        else:
            root = zarr.open_group(folder / "data.zarr", mode="w", zarr_format=int(form[-1]))
            anndata.io.write_elem(root, "/", data)
        return folder / "data.zarr"
    path = folder / ("data.h5mu" if hasattr(data, "mod") else "data.h5ad")
    data.write(path, compression="gzip")
    return anndata.read_h5ad(path, backed="r") if form == "backed" else path


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("form", ["memory", "hdf5", "backed", "zarr2", "zarr3"])
@pytest.mark.slow
def test_anndata(tmp_path, counts, layout, form, everything_is_large):
    data = stored(annotated(counts, layout), tmp_path, form)
    source = opened(data, "binomial", trials_layer="coverage", offset_obs="log_size")
    assert_holds(source, counts)
    assert sparse.issparse(source.data.read(EVERYTHING, EVERYTHING)) == (layout is not np.asarray)
    np.testing.assert_array_equal(values_of(source.trials), counts + 1)
    np.testing.assert_array_equal(source.offset, np.arange(23) / 2)
    assert_holds(opened(data, obsm="protein"), counts.iloc[:, :3] * 2)
    np.testing.assert_array_equal(values_of(opened(data, obsm="bare").data), counts.iloc[:, :2])
    with pytest.raises(InputError, match="no layer 'covrage'. Did you mean 'coverage'"):
        opened(data, layer="covrage")
    assert not everything_is_large.exists() or not any(everything_is_large.iterdir())


@pytest.mark.parametrize("form", ["memory", "hdf5"])
def test_raw_has_its_own_features(tmp_path, counts, form):
    data = annotated(counts, sparse.csr_matrix)
    data.raw = data
    assert_holds(opened(stored(data[:, :4].copy(), tmp_path, form), layer="raw"), counts)


def test_sparse_files_say_which_way_they_are_cheap_to_read(tmp_path, everything_is_large):
    table = count_table(200, 30)
    for layout, whole_axis in ((sparse.csr_matrix, 1), (sparse.csc_matrix, 0)):
        chunks = opened(stored(annotated(table, layout), tmp_path, "hdf5")).data.chunks
        assert chunks[whole_axis] == table.shape[whole_axis]
        assert chunks[1 - whole_axis] < 10


def test_damaged_anndata_is_refused_and_never_read_as_zeros(tmp_path, counts):
    data = annotated(counts, sparse.csr_matrix)
    path = stored(data, tmp_path, "hdf5")
    with h5py.File(path, "r+") as file:
        file["X/indices"][5] = 10**6
    with pytest.raises(InputError, match="data.h5ad.*outside its shape"):
        values_of(opened(path).data)
    cut_short(path)
    with pytest.raises(InputError, match="data.h5ad.*truncated"):
        opened(path)
    for lost in ("X/data/c/0", "X/indices/c/0", "X/indptr/c/0"):
        store = stored(data, tmp_path, "zarr3")
        (store / lost).unlink()
        with pytest.raises(InputError, match="data.zarr.*truncated"):
            opened(store)


@pytest.mark.parametrize("form", ["memory", "hdf5", "zarr3"])
def test_a_mudata_gives_all_its_modalities(tmp_path, counts, form):
    mudata = pytest.importorskip("mudata")
    proteins = counts.iloc[20:4:-1].add_prefix("p")
    parts = {"rna": annotated(counts, sparse.csr_matrix), "adt": annotated(proteins)}
    parts["rna"].uns["family"] = "poisson"
    data = stored(mudata.MuData(parts), tmp_path, form)
    rna, adt = open_sources(sources_from(data, {"adt": "gaussian"}))
    assert (rna.name, rna.family, adt.name, adt.family) == ("rna", "poisson", "adt", "gaussian")
    assert_holds(rna, counts)
    assert_holds(adt, proteins)
    assert list(sources_from(data, {"adt": None})) == ["rna"]
    with pytest.raises(InputError, match="'rna', 'adt'.*modality="):
        opened(data)


TYPES = ["Gene Expression"] * 8 + ["Antibody Capture"] * 3


def tenx_folder(folder, table, prefix=""):
    folder.mkdir()
    with gzip.open(folder / f"{prefix}matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_array(table.to_numpy().T))
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(table.index))
    features = "".join(f"ID{name}\t{name}\t{kind}\n" for name, kind in zip(table.columns, TYPES, strict=True))
    (folder / f"{prefix}features.tsv.gz").write_bytes(gzip.compress(features.encode()))
    return folder


def tenx_file(path, table):
    rows = sparse.csr_array(table.to_numpy())
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(rows, name)
        file["matrix/shape"] = table.shape[::-1]
        labels = {
            "barcodes": table.index,
            "features/name": table.columns,
            "features/id": "ID" + table.columns,
        }
        for name, texts in {**labels, "features/feature_type": TYPES}.items():
            file[f"matrix/{name}"] = np.array(list(texts), "S")
    return path


def test_10x_is_split_by_feature_type(tmp_path, counts, any_size):
    geo = tenx_folder(tmp_path / "geo", counts, "GSM1_") / "GSM1_matrix.mtx.gz"
    for path in (tenx_folder(tmp_path / "outs", counts), geo, tenx_file(tmp_path / "m.h5", counts)):
        genes, antibodies = open_sources(path)
        assert (genes.name, genes.family, genes.library_size) == ("Gene Expression", "poisson", True)
        assert_holds(genes, counts.iloc[:, :8])
        assert_holds(antibodies, counts.iloc[:, 8:])
        assert_holds(opened(path, feature_type="adt", feature_ids=True), counts.iloc[:, 8:].add_prefix("ID"))


def test_a_cut_10x_folder_is_refused(tmp_path, counts):
    folder = tenx_folder(tmp_path / "outs", counts)
    lines = gzip.decompress((folder / "matrix.mtx.gz").read_bytes()).splitlines(keepends=True)
    (folder / "matrix.mtx.gz").write_bytes(gzip.compress(b"".join(lines[:-5])))
    with pytest.raises(InputError, match="matrix.mtx.gz is truncated"):
        opened(folder, feature_type="rna")
    cut_short(folder / "barcodes.tsv")
    with pytest.raises(InputError, match="23 barcodes.*truncated"):
        opened(folder, feature_type="rna")


VCF = """##fileformat=VCFv4.2
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">
##FORMAT=<ID=DS,Number=1,Type=Float,Description="Dosage">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT p q r
1 10 rs1 A C . . . GT 0/0 0|1 1/1
1 20 . A C,G . . . GT ./. 0/. 1
1 30 rs3 A C,G . . . GT 1/2 0/2 0
"""
VCF = "".join(line if line.startswith("##") else line.replace(" ", "\t") for line in VCF.splitlines(True))
ALLELES = pd.DataFrame([[0, 0, 2], [1, 0, 1], [2, 1, 0]], list("pqr"), ["rs1", "1:20", "rs3"])
CALLED = [[2, 0, 2], [2, 1, 2], [2, 1, 1]]


def assert_genotypes(source):
    assert source.family == "binomial"
    assert_holds(source, ALLELES)
    assert values_of(source.trials).tolist() == CALLED


def test_trials_are_the_called_alleles(tmp_path, any_size):
    pytest.importorskip("cyvcf2")
    (tmp_path / "g.vcf").write_text(VCF)
    assert_genotypes(opened(tmp_path / "g.vcf", None))
    with pytest.raises(InputError, match="binomial, not gaussian"):
        opened(tmp_path / "g.vcf")
    with pytest.raises(InputError, match="leave out trials="):
        opened(tmp_path / "g.vcf", None, trials=2)


def test_vcf_zarr_from_bio2zarr(tmp_path):
    vcf = pytest.importorskip("bio2zarr.vcf")
    (tmp_path / "g.vcf").write_text(VCF)
    vcf.convert([tmp_path / "g.vcf"], tmp_path / "g.vcz", variants_chunk_size=2, worker_processes=0)
    source = opened(tmp_path / "g.vcz", None)
    assert source.data.chunks == (3, 2)
    assert_genotypes(source)
    assert_genotypes(opened(xr.open_zarr(tmp_path / "g.vcz", mask_and_scale=False, consolidated=False), None))


@pytest.mark.parametrize(
    "content",
    [
        VCF[:-3].encode(),
        (VCF[:-3] + "\n").encode(),
        gzip.compress(VCF.encode())[:-12],
        gzip.compress(VCF[:-38].encode()),
    ],
    ids=["in a line", "a short line", "in the gzip stream", "before compression"],
)
def test_a_cut_vcf_is_refused(tmp_path, content):
    pytest.importorskip("cyvcf2")
    (tmp_path / "g.vcf").write_bytes(content)
    said = "cannot be read as VCF" if content == (VCF[:-3] + "\n").encode() else "truncated"
    with pytest.raises(InputError, match=f"g.vcf.*{said}"):
        opened(tmp_path / "g.vcf", None)


def test_plink(tmp_path, counts, everything_is_large):
    bed_reader = pytest.importorskip("bed_reader")
    calls = counts.mask(counts > 2)
    bed_reader.to_bed(
        tmp_path / "g.bed", calls.to_numpy(), {"iid": list(calls.index), "sid": list(calls.columns)}
    )
    for path in (tmp_path / "g", tmp_path / "g.bed"):
        source = opened(path, None)
        assert (source.family, source.trials, source.data.chunks) == ("binomial", 2.0, (23, 2))
        assert_holds(source, calls)
    cut_short(tmp_path / "g.bed")
    with pytest.raises(InputError, match="g.bed.*truncated"):
        opened(tmp_path / "g", None)


def test_bismark(tmp_path, any_size):
    folder = tmp_path / "cov"
    folder.mkdir()
    (folder / "a.bismark.cov.gz").write_bytes(
        gzip.compress(b"chr10\t5\t5\t50\t1\t1\nchr2\t9\t9\t100\t300\t0\n")
    )
    (folder / "b.cov").write_text("chr2\t9\t9\t0\t0\t4\nchr2\t3\t3\t25\t1\t3\n")
    expected = pd.DataFrame([[0, 300, 1], [1, 0, 0]], ["a", "b"], ["chr2:3", "chr2:9", "chr10:5"])
    for data in (folder, folder / "*.cov*", sorted(folder.iterdir())):
        source = opened(data, None)
        assert_holds(source, expected)
        assert values_of(source.trials).tolist() == [[0, 300, 2], [4, 4, 0]]
    assert_holds(opened(folder, None, min_samples=2), expected[["chr2:9"]])
    shutil.copy(folder / "b.cov", folder / "c.cov")
    cut_short(folder / "c.cov", 0.9)
    with pytest.raises(InputError, match="c.cov.*truncated"):
        opened(folder, None)
