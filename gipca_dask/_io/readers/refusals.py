"""Formats that are known and not read, each with what converts it."""

from gipca_dask._errors import InputError
from gipca_dask._io.locations import Place

_BINARY = {
    (
        ".pkl",
        ".pickle",
        ".joblib",
    ): "a pickle, which could run any code. Load it yourself, and pass the object",
    (".rds", ".rda", ".rdata", ".qs"): (
        "an R object. In R, save it with write.csv(x, 'x.csv') or anndataR::write_h5ad(x, 'x.h5ad')"
    ),
    (".h5seurat",): "an h5Seurat file. In R, run SeuratDisk::Convert('{name}', dest = 'h5ad')",
    (
        ".xls",
        ".xlsb",
        ".ods",
    ): "a kind of workbook that is not supported. Run: soffice --convert-to xlsx {name}",
    (".npz",): "a NumPy archive. Pass the array from numpy.load or scipy.sparse.load_npz",
    (".mat",): "a MATLAB file. Pass the array from scipy.io.loadmat, or save it with writematrix",
    (".loom",): "a loom file. In Python, run anndata.io.read_loom('{name}').write_h5ad('x.h5ad')",
    (
        ".feather",
        ".arrow",
    ): "an Arrow file. In Python, run pandas.read_feather('{name}').to_parquet('x.parquet')",
    (".sav",): "an SPSS file. In Python, run pandas.read_spss('{name}').to_csv('x.csv', index=False)",
    (".dta",): "a Stata file. In Python, run pandas.read_stata('{name}').to_csv('x.csv', index=False)",
    (
        ".sas7bdat",
        ".xpt",
    ): "a SAS file. In Python, run pandas.read_sas('{name}').to_csv('x.csv', index=False)",
    (".bgen",): "a BGEN file. Run: plink2 --bgen {name} ref-first --sample x.sample --make-pgen",
    (".gds",): "a GDS file. In R, run SeqArray::seqGDS2VCF('{name}', 'x.vcf.gz')",
    (".qza",): "a QIIME 2 artifact. Run: qiime tools export --input-path {name} --output-path table",
    (
        ".bam",
        ".cram",
    ): "a file of aligned reads. Count them first: featureCounts -a genes.gtf -o counts.tsv *.bam",
    (".bw", ".bigwig"): (
        "a bigWig track. Run: multiBigwigSummary bins -b *.bw -o x.npz --outRawCounts table.tsv"
    ),
    (".idat",): "raw Illumina array data. In R, save sesame::openSesame(folder) with write.csv",
    (".cel", ".cel.gz"): "raw Affymetrix data. In R, run Biobase::write.exprs(affy::justRMA(), 'x.tsv')",
    (".fcs",): "flow cytometry data. In R, save flowCore::exprs(flowCore::read.FCS('{name}')) with write.csv",
    (".cloupe",): "a Loupe Browser file. Use the filtered_feature_bc_matrix.h5 of the same run",
    (".tar", ".tar.gz", ".tgz"): "an archive. Unpack it first: tar -xf {name}",
}
_TEXT = {
    (".ped", ".tped"): "PLINK text data. Run: plink --file (or --tfile) STEM --make-bed",
    (".gen",): "an Oxford genotype file. Run: plink2 --gen {name} ref-first --sample x.sample --make-pgen",
    (".sam",): _BINARY[".bam", ".cram"],
    (".fastq", ".fq"): "a file of raw reads. Quantify them first, as with salmon quant or cellranger count",
    ("fragments.tsv",): "a file of ATAC fragments. Use the filtered_peak_bc_matrix of the same run",
}


def _refuse(place: Place, name: str, reasons: dict[tuple[str, ...], str]) -> None:
    for endings, reason in reasons.items():
        if name.endswith(endings):
            raise InputError(f"{place} is {reason.format(name=place.name)}")


def refuse_binary(place: Place) -> None:
    _refuse(place, place.name.lower(), _BINARY)


def refuse_text(place: Place) -> None:
    _refuse(place, place.name.lower().removesuffix(".gz"), _TEXT)
