"""Formats whose labels, positions or missing values lie apart from their values."""

import gzip
import json
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from input_checks import as_read, assert_holds, assert_read, cut_short, opened, values_of
from scipy import io, sparse

from gipca_dask import GipcaWarning, InputError, sources_from
from gipca_dask._io.locations import Place
from gipca_dask._io.stores.copying import write_source
from gipca_dask._io.stores.scratch import fingerprint


def write_lines(path, lines):
    content = "".join(f"{line}\n" for line in lines).encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def write_mtx(path, table):
    with path.open("wb") as file:
        io.mmwrite(file, sparse.coo_array(table.to_numpy()), symmetry="general")
    return path


@pytest.mark.parametrize(
    ("matrix", "samples", "features", "features_in_rows"),
    [
        ("cells_x_genes.mtx", "cells_x_genes.barcodes.txt", "cells_x_genes.genes.txt", False),
        ("GSE1_counts.mtx", "GSE1_barcodes.tsv.gz", "GSE1_genes.tsv.gz", True),
        ("matrix.mtx", "barcodes.tsv", "features.tsv", False),
        ("matrix_GSE1.mtx", "barcodes_GSE1.tsv", "features_GSE1.tsv", True),
        ("E-1.counts.mtx", "E-1.counts.mtx_cols", "E-1.counts.mtx_rows", True),
        ("quants_mat.mtx", "quants_mat_rows.txt", "quants_mat_cols.txt", False),
    ],
)
def test_label_files_beside_a_matrix_settle_its_axes(
    tmp_path, counts, matrix, samples, features, features_in_rows
):
    counts = counts.add_prefix("ENSG")
    path = write_mtx(tmp_path / matrix, counts.T if features_in_rows else counts)
    write_lines(tmp_path / samples, counts.index)
    write_lines(tmp_path / features, counts.columns)
    write_lines(tmp_path / "GSE2_barcodes.tsv", counts.index[::-1])
    for data, options in ((path, {}), (tmp_path, {}), (path, {"features_in_rows": features_in_rows})):
        assert_read(as_read(data, **options), counts)
    if matrix != "matrix.mtx":
        assert as_read(path, layouts=False).samples is None


def test_label_files_with_headers_and_those_that_do_not_fit(tmp_path, counts):
    path = write_mtx(tmp_path / "counts.mtx", counts.T)
    pd.Series(counts.index, range(1, 24), name="x").to_csv(tmp_path / "cell_names.csv", quoting=1)
    write_lines(tmp_path / "all_genes.csv", ["gene_id,gene_name,genome", *(f"E,{g},hg38" for g in counts)])
    assert_read(as_read(path), counts)
    write_mtx(path, counts.iloc[:5])
    with pytest.warns(GipcaWarning, match="5 × 11.*without labels"):
        assert as_read(path).samples is None
    write_mtx(path, counts.iloc[:11])
    write_lines(tmp_path / "cell_names.csv", counts.index[:11])
    with pytest.raises(InputError, match="either way round"):
        as_read(path)
    assert_read(as_read(path, features_in_rows=False), counts.iloc[:11])


@pytest.mark.parametrize("top", [["Run 7, exported on 3 May"], ["Lung study", "", "Second run", "{}"]])
def test_a_title_above_the_labels_is_left_out(tmp_path, counts, top):
    write_mtx(tmp_path / "matrix.mtx", counts.T)
    write_lines(tmp_path / "barcodes.tsv", [*(line.format("barcode") for line in top), *counts.index])
    features = [f"E{g}\t{g}\tAntibody Capture" for g in counts]
    write_lines(tmp_path / "features.tsv", [*(line.format("id\tname\ttype") for line in top), *features])
    assert_read(as_read(tmp_path), counts)
    assert list(sources_from(tmp_path)) == ["Antibody Capture"]
    write_lines(tmp_path / "barcodes.tsv", ["a first", *counts.index[1:]])
    assert as_read(tmp_path).samples[0] == "a first"
    write_lines(tmp_path / "barcodes.tsv", ["s99", *counts.index])
    with pytest.raises(InputError, match="do not belong together"):
        as_read(tmp_path)


@pytest.mark.parametrize("name", ["peaks.bed", "features.tsv"])
def test_atac_peaks_are_one_source(tmp_path, counts, name):
    write_mtx(tmp_path / "matrix.mtx", counts.T)
    write_lines(tmp_path / "barcodes.tsv", counts.index)
    write_lines(tmp_path / name, (f"chr1\t{at}00\t{at}50" for at in range(1, 12)))
    assert list(sources_from(tmp_path)) == ["Peaks"]
    assert_read(as_read(tmp_path), counts.set_axis([f"chr1:{at}00-{at}50" for at in range(1, 12)], axis=1))


def test_regions_in_a_table_are_named_by_their_place(tmp_path):
    path = write_lines(tmp_path / "t.bed", ["#'chr'\t'start'\t'end'\ta\tb", "1\t0\t5\t1\t2", "X\t5\t9\t3\t4"])
    assert_read(as_read(path), pd.DataFrame([[1, 3], [2, 4]], ["a", "b"], ["1:0-5", "X:5-9"]))


@pytest.mark.slow
def test_biom_as_its_own_library_writes_it(tmp_path, counts):
    biom, h5py = pytest.importorskip("biom"), pytest.importorskip("h5py")
    table = biom.Table(counts.to_numpy().T, list(counts.columns), list(counts.index))
    with h5py.File(tmp_path / "hdf5.biom", "w") as file:
        table.to_hdf5(file, "test")
    (tmp_path / "json.biom").write_text(json.dumps(json.loads(table.to_json("test")), indent=1))
    (tmp_path / "text.biom").write_text(table.to_tsv())
    for path in tmp_path.iterdir():
        assert_read(as_read(path), counts)
        assert_read(as_read(path, features_in_rows=True), counts)


def test_gctx(tmp_path, counts):
    with pytest.importorskip("h5py").File(tmp_path / "t.gctx", "w") as file:
        file["0/DATA/0/matrix"] = counts.to_numpy(np.float32)
        file["0/META/COL/id"], file["0/META/ROW/id"] = (np.array(list(axis), "S") for axis in counts.axes)
    assert_read(as_read(tmp_path / "t.gctx"), counts)
    assert as_read(tmp_path / "t.gctx", layouts=False).samples is None


CALLS = pd.DataFrame([[0, 2], [1, np.nan], [2, 1]], ["p", "q", "r"], ["rs1", "rs_2"])
VARIANTS = [["1", 10, "C", "A"], ["X", 100000, "G", "TT"]]
VCF = [
    "##fileformat=VCFv4.2",
    "##contig=<ID=1>",
    "##contig=<ID=X>",
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tp\tq\tr",
    "1\t10\trs1\tA\tC\t.\t.\t.\tGT\t0/0\t0/1\t1/1",
    "X\t100000\trs_2\tTT\tG,T\t.\t.\t.\tGT\t1/2\t./.\t0/2",
]
SEVERAL_ALLELES = [VARIANTS[0], ["X", 100000, "G,T", "TT"]]


def assert_variants(table, expected):
    assert list(table.variants) == ["chromosome", "position", "counted_allele", "other_allele"]
    assert table.variants["position"].dtype == np.int64
    assert table.variants.to_numpy().tolist() == expected
    assert table.family == "binomial"


def test_a_vcf_gives_its_variants_whatever_its_empty_lines(tmp_path):
    pytest.importorskip("cyvcf2")
    for lines in (VCF, [*VCF, ""], [*VCF[:-1], " \r", VCF[-1]]):
        table = as_read(write_lines(tmp_path / "g.vcf", lines))
        assert_read(table, CALLS.fillna(0))
        assert_variants(table, SEVERAL_ALLELES)
    write_source(table, Place.of(tmp_path / "g.zarr"))
    assert_variants(as_read(tmp_path / "g.zarr"), SEVERAL_ALLELES)
    with pytest.raises(InputError, match="rs1 has no GT field, and dosages"):
        as_read(write_lines(tmp_path / "g.vcf", [*VCF[:-2], "1\t10\trs1\tA\tC\t.\t.\t.\tDS\t0\t1\t2"]))


def test_a_source_store_of_version_2_keeps_its_variants(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "source-v2.zip", tmp_path / "s")
    table = as_read(tmp_path / "s")
    assert_read(table, CALLS)
    assert_variants(table, VARIANTS)
    assert table.left_out == ("the annotation column 'CHR'",)


def test_vcf_zarr_and_sgkit_give_their_variants(tmp_path):
    dataset = xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), np.zeros((2, 3, 2), np.int8)),
            "variant_allele": (("variants", "alleles"), np.array([["A", "C", ""], ["TT", "G", "T"]], object)),
            "variant_contig": ("variants", [0, 1]),
            "variant_position": ("variants", [10, 100000]),
            "contig_id": ("contigs", np.array(["1", "X"], object)),
        }
    )
    dataset.to_zarr(tmp_path / "g.vcz", consolidated=False)
    for data in (dataset, tmp_path / "g.vcz"):
        assert_variants(as_read(data), SEVERAL_ALLELES)
    assert_variants(as_read(dataset[["call_genotype"]]), [["", -1, "", ""]] * 2)


def test_plink_1_with_spaces_and_as_text(tmp_path):
    pytest.importorskip("bed_reader").to_bed(tmp_path / "g.bed", CALLS.to_numpy(), {"iid": list(CALLS.index)})
    write_lines(tmp_path / "g.bim", ["1 rs1 0 10 C A", "X  rs_2 0 1e+05 G TT"])
    traw = ["CHR SNP (C)M POS COUNTED ALT p q r", "1 rs1 0 10 C A 0 1 2", "X rs_2 0 100000 G TT 2 NA 1"]
    for path in (tmp_path / "g.bed", write_lines(tmp_path / "g.traw", traw)):
        assert_read(as_read(path), CALLS)
        assert_variants(as_read(path), VARIANTS)
    header = "FID IID PAT MAT SEX PHENOTYPE rs1_C rs1_HET rs_2_G(/TT)"
    raw = write_lines(
        tmp_path / "g.raw", [header, "1 p 0 0 1 -9 0 0 2", "1 q 0 0 2 -9 1 1 NA", "2 r p q 1 2 2 0 1"]
    )
    assert_holds(source := opened(raw, None), CALLS)
    assert source.trials == 2
    assert_variants(as_read(raw), [["", -1, "C", ""], ["", -1, "G", "TT"]])
    write_lines(raw, [header, "1 1 0 0 1 -9 0 0 2", "2 1 0 0 2 -9 1 1 NA"])
    assert list(as_read(raw).samples) == ["1_1", "2_1"]


def test_plink_2(tmp_path):
    pgenlib = pytest.importorskip("pgenlib")
    with pgenlib.PgenWriter(bytes(tmp_path / "g.pgen"), 3, 2, False, allele_ct_limit=3) as writer:
        writer.append_alleles(np.array([0, 0, 0, 1, 1, 1], np.int32), allele_ct=2)
        writer.append_alleles(np.array([1, 2, -9, -9, 0, 2], np.int32), allele_ct=3)
    write_lines(tmp_path / "g.pvar", ["\t".join(line.split("\t")[:5]) for line in VCF[4:]])
    for psam in (["#IID\tSEX", "p\t1", "q\t2", "r\t1"], ["#FID\tIID", "1\tp", "1\tq", "2\tr"]):
        write_lines(tmp_path / "g.psam", psam)
        for path in (tmp_path / "g", tmp_path / "g.pgen"):
            assert_read(as_read(path), CALLS)
            assert_variants(as_read(path), SEVERAL_ALLELES)
    cut_short(tmp_path / "g.pgen", 0.95)
    with pytest.raises(InputError, match="g.pgen.*truncated"):
        as_read(tmp_path / "g.pgen")


def coverage_line(site, yes, no, before=0):
    return f"chr1\t{site - before}\t{site}\t{100 * yes // (yes + no)}\t{yes}\t{no}"


METHYLATION = {
    ".bismark.cov.gz": lambda sites: [coverage_line(*site) for site in sites],
    ".bedGraph.gz.bismark.zero.cov": lambda sites: [coverage_line(*site, 1) for site in sites],
    "_CpG.bedGraph": lambda sites: ['track type="bedGraph"', *(coverage_line(*site, 1) for site in sites)],
    ".CpG_report.txt.gz": lambda sites: [
        f"chr1\t{p}\t+\t{y}\t{n}\tCG\tCGA" for p, y, n in [(2, 0, 0), *sites]
    ],
}


@pytest.mark.parametrize("endings", [*([ending] for ending in METHYLATION), list(METHYLATION)])
def test_every_form_of_methylation_calls_gives_the_same_sites(tmp_path, endings):
    for sample, sites in {"a": [(10, 1, 3), (20, 2, 0)], "b": [(20, 0, 5)]}.items():
        for ending in endings:
            write_lines(tmp_path / f"{sample}{ending}", METHYLATION[ending](sites))
    table = as_read(tmp_path)
    assert_read(table, pd.DataFrame([[1, 2], [0, 0]], ["a", "b"], ["chr1:10", "chr1:20"]))
    assert values_of(table.trials).tolist() == [[4, 2], [0, 5]]
    if len(endings) > 1:
        assert as_read(tmp_path, layouts=False).values.shape == (4, 4)


def test_methylation_calls_that_cannot_be_used_are_refused(tmp_path):
    with pytest.raises(InputError, match="4 columns.*counts of reads"):
        as_read(write_lines(tmp_path / "a.bedGraph", ["chr1\t9\t10\t25"]))
    files = [write_lines(tmp_path / f"{before}.cov", [coverage_line(10, 1, 3, before)]) for before in (0, 1)]
    with pytest.raises(InputError, match=r"1\.cov do not.*\.zero\.cov"):
        as_read(files)


def test_the_fill_of_packed_zarr_2_is_missing(tmp_path):
    values = xr.DataArray([[1.5, np.nan], [2.5, 0.0]], dims=("sample", "feature"), name="v")
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999}
    values.to_zarr(tmp_path / "p.zarr", zarr_format=2, encoding={"v": packing})
    for options in ({}, {"missing": -9999}):
        np.testing.assert_array_equal(values_of(as_read(tmp_path / "p.zarr", **options).values), values)


@pytest.mark.parametrize(
    ("kind", "version"), [("f4", "NETCDF4"), ("i8", "NETCDF4"), ("i2", "NETCDF3_CLASSIC")]
)
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_netcdf_entries_that_were_never_written_are_missing(tmp_path, kind, version):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w", format=version) as file:
        for name in ("sample", "feature"):
            file.createDimension(name, 2)
        file.createVariable("v", kind, ("sample", "feature"))[0] = [1, 2]
    np.testing.assert_array_equal(values_of(as_read(tmp_path / "a.nc").values), [[1, 2], [np.nan] * 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_anndata_that_stays_in_its_store(tmp_path, counts):
    anndata = pytest.importorskip("anndata")
    obs, var = pd.DataFrame({"size": 0.5}, counts.index), pd.DataFrame(index=counts.columns)
    anndata.AnnData(sparse.csr_matrix(counts.to_numpy()), obs, var).write_zarr(tmp_path / "a.zarr")
    stored = anndata.io.sparse_dataset(zarr.open(tmp_path / "a.zarr", mode="r")["X"])
    assert_holds(opened(anndata.AnnData(stored, obs, var)), counts)
    lazy = opened(anndata.experimental.read_lazy(tmp_path / "a.zarr"), "poisson", offset_obs="size")
    assert lazy.data.shape == counts.shape and list(lazy.offset) == [0.5] * 23


def test_files_on_the_web_share_a_scratch_copy_only_if_they_are_the_same(tmp_path):
    pytest.importorskip("aiohttp")
    stamp = ["Mon, 01 Jan 2024 00:00:00 GMT"]

    class Handler(SimpleHTTPRequestHandler):
        def send_header(self, name, value):
            if name != "Last-Modified" or stamp:
                super().send_header(name, stamp[0] if name == "Last-Modified" else value)

    def key(query):
        return fingerprint([Place.of(f"http://127.0.0.1:{server.server_port}/t.csv?{query}")], {})

    write_lines(tmp_path / "t.csv", ["id,a", "x,1"])
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            first = key("id=1")
            assert key("id=1") == first != key("id=2")
            stamp[0] = "Tue, 02 Jan 2024 00:00:00 GMT"
            assert key("id=1") not in (first, None)
            stamp.clear()
            assert key("id=1") is None
        finally:
            server.shutdown()
