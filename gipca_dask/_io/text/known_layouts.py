"""What the tables of common tools hold besides data. To support another tool, add an entry to `LAYOUTS`.

Names are regular expressions that match a whole label in any letter case. A space in one stands for any
punctuation or none, so "entrez gene id" finds Entrez_Gene_Id, Entrez.Gene.ID and EntrezGeneId.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from gipca_dask._io.matrices.labelled import Labelled
from gipca_dask._io.read_options import RULES, ReadOptions
from gipca_dask._io.text import tool_labels, wrappers
from gipca_dask._io.text.lines import Line

_COLUMNS_SEARCHED = 200


@dataclass(frozen=True)
class KnownLayout:
    name: str
    # It is known by its first lines, which this plain expression matches, or by having all these columns.
    opening: str = ""
    signature: tuple[str, ...] = ()
    # Takes away what surrounds the table.
    unwrap: Callable[[Iterator[Line], ReadOptions, object], tuple[Iterator[Line], ReadOptions]] | None = None
    features_in_rows: bool = False
    ids: str = ""
    annotation: str = ""  # columns that are not data
    rows: str = ""  # rows that are not data
    flags: str = ""  # columns in which a "+" marks a row that is not data
    # Where only some columns are data: the first of these plain expressions that fits any. Group 1 names it.
    values: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    # Completes the table from the cells of the `noted` columns.
    finish: Callable[[Labelled, list[list[str]]], Labelled] | None = None
    noted: tuple[str, ...] = ()
    # A table with one row for each entry: its columns of samples, of features and of values.
    long: tuple[str, str, str] | None = None
    views: str = ""  # the column that divides a long table into sources
    refusal: str = ""  # why it is no matrix, and what makes one of it
    since: int = 2  # the version of the rules of reading that brought it


# Left out of every table, as rows or columns: counters of htseq-count, STAR, CITE-seq-Count and HUMAnN.
COUNTERS = (
    "(x|n)? (no feature|too low aqual|not aligned|alignment not unique|multimapping|unmapped)"
    "|(x?__|n[_.])ambiguous|unintegrated|ungrouped"
)
# Likewise: codes that look like values.
CODES = "entrez( gene)?( id)?|ncbi (gene|tax)( id)?"
# Left out of every table, as columns.
ANNOTATION = (
    "(sample|patient|subject|donor|participant|individual|plate|batch|run|gene|transcript|probe|tax) id"
    "|(external )?gene (names?|symbols?|(bio)?type|description)|(hugo|hgnc|mgi) symbol|ensembl( gene)?( id)?"
)
CHROMOSOME, _START, _END = "chr|chrom|chromosome( name)?|seqnames?", "(chrom )?start", "(chrom )?end|stop"
# Left out where the rows are features. Among columns of features they could be data: GC is a gene.
FEATURE_ANNOTATION = (
    f"{CHROMOSOME}|gene (start|end)( bp)?|(start|end) position|position|map info|strand|width"
    "|(gene|transcript|effective|eff|exon)? length|(percentage )?(gene )?gc( content| percent)?|cytoband"
    "|locus( id)?|symbol|(bio)?type|description|annotation|taxonomy|(consensus )?lineage|uniprot( id)?"
    "|(row )?m z|(row )?retention time|mol(ecular)? weight( kda)?"
    "|log2? (fc|fold change)|lfc se|p val(ue)?|p adj|adj p val(ue)?|q val(ue)?|fdr"
)
# Likewise, but only beside a chromosome: samples may be called "pos" and "neg", or "start" and "end".
PLACES = f"{_START}|{_END}|pos|bp"
# The counters of early htseq-count, as rows of features.
FEATURE_ROWS = "ambiguous"
# Left out if they prove to be the sum or the mean of the others, and otherwise pointed out.
TOTALS = (
    "(grand|row|col|column)? (totals?|sums?|means?|averages?|avg)( (read )?counts?| reads?)?"
    "|lib(rary)? size|n counts?( rna)?|base mean|median|std? dev|standard deviation"
)
# Numbers about a sample. They are data unless they stand beside columns of text.
SAMPLE_TRAITS = "age|sex|gender|batch|plate|lane|run|group|class|label|condition|replicate|time|status|stage"
# What pandas, R and readr call a column that had no name, and other names of a column of row numbers.
UNNAMED = r"|unnamed \d+|\.\.\.\d+|index level \d+|null dask index"
ROW_NUMBERS = r"x(\.?1)?|v1|index|level 0|row( (number|names?|id|no))?|no|nr"
IDS = (
    "(sample|patient|subject|donor|participant|individual|specimen|cell|barcode|gene|feature|probe)s?"
    "( (id|name|barcode|symbol))?|e?id|iid|name|symbol|year|.*[_.]id"
)

_ONE_SAMPLE = "which holds one sample. Join the samples' counts into one table, with "
_PEPTIDES = "which has a row for each run and peptide. "

FEATURE_COUNTS = KnownLayout(
    "featureCounts output",
    signature=("geneid", "chr", "start", "end", "strand", "length"),
    features_in_rows=True,
    annotation="chr|start|end|strand|length",
)
PLAIN = KnownLayout("a table")
LAYOUTS = (
    KnownLayout(
        "a GEO series matrix", r"\W*!(Series|Sample|series)_", unwrap=wrappers.geo, features_in_rows=True
    ),
    KnownLayout(
        "a GCT file", r'(.*\n)?"?#1[.,][23]\W*\n\W*\d+\W+\d+', unwrap=wrappers.gct, features_in_rows=True
    ),
    KnownLayout("a BIOM table in text", r"# Constructed from biom file", features_in_rows=True),
    KnownLayout(
        "Olink's wide export",
        r"(.*\n)?\W*NPX data",
        unwrap=wrappers.olink,
        annotation="plate id|qc warning|qc deviation.*|(inc|det|ext|amp) ctrl.*",
        rows="panel|uniprot( id)?|olink id|(max|plate)? lod|missing data freq|normalization|assay warning",
    ),
    KnownLayout(
        "a table of the Human Mortality Database",
        r".*\((period|cohort) \d+x\d+\).*\n\W*(PopName\W+)?Year\W+Age",
        long=("year", "age", "total"),
        views="pop name",
    ),
    KnownLayout(
        "a table of the Human Mortality Database",
        signature=("year", "age", "female", "male", "total"),
        long=("year", "age", "total"),
        views="pop name",
    ),
    KnownLayout(
        "Olink's long export",
        signature=("sample id", "olink id", "npx"),
        long=("sample id", "olink id", "npx"),
    ),
    KnownLayout(
        "a long table",
        signature=(
            long := ("sample( id| name)?", "(feature|gene)( id)?|variable", "value|counts?|expression")
        ),
        long=long,
        views="view",
    ),
    KnownLayout(
        "a mutation annotation file (MAF)",
        signature=("hugo symbol", "tumor sample barcode"),
        refusal="which lists mutations. Tabulate it with maftools::mutCountMatrix in R",
    ),
    KnownLayout(
        "a file of copy-number segments",
        signature=(CHROMOSOME, "seg(ment)? mean"),
        refusal="whose segments differ between samples. Reduce it to regions with CNTools::getRS in R",
    ),
    KnownLayout(
        "a SomaScan ADAT file",
        r"(\W*!Checksum.*\n)?\W*\^HEADER",
        refusal="which is not supported. In R, run x <- SomaDataIO::read_adat(file); "
        "write.csv(x[, SomaDataIO::getAnalytes(x)], 'x.csv')",
        since=3,
    ),
    KnownLayout(
        "Spectronaut's long report",
        signature=("r file name", "pg protein (groups|accessions)"),
        refusal=_PEPTIDES + "Export a pivot report of PG.Quantity, or run iq::process_long_format in R",
        since=3,
    ),
    KnownLayout(
        "DIA-NN's long report",
        signature=("run", "protein group", "precursor id"),
        refusal=_PEPTIDES + "Use the pg_matrix.tsv of the same run",
        since=3,
    ),
    KnownLayout(
        "a GEO SOFT file",
        r"\^(DATABASE|SERIES|DATASET|PLATFORM|SAMPLE) = ",
        refusal="which is not supported. Use the series matrix, or GEOquery::getGEO and write.csv in R",
    ),
    KnownLayout(
        "STAR's ReadsPerGene.out.tab",
        r"N_unmapped(\t\d+){3}\n",
        refusal=_ONE_SAMPLE + "edgeR::readDGE(files, columns = c(1, 2), header = FALSE) in R if unstranded",
    ),
    KnownLayout(
        "the GDC's STAR counts",
        signature=("unstranded", "stranded first", "stranded second"),
        refusal=_ONE_SAMPLE + "TCGAbiolinks::GDCprepare in R",
    ),
    KnownLayout(
        "the output of salmon, kallisto or RSEM",
        signature=("eff(ective)? length", "tpm", "num reads|est counts|expected count"),
        refusal=_ONE_SAMPLE + "tximport::tximport in R",
    ),
    KnownLayout(
        "PLINK's .raw",
        signature=("iid", "pat", "mat", "sex", "phenotype"),
        ids="iid",
        annotation="fid|sid|pat|mat|sex|phenotype|.*_het",
        finish=tool_labels.plink_raw,
        noted=("fid", "sid"),
    ),
    KnownLayout(
        "PLINK's .traw",
        signature=("chr", "snp", "c m", "pos", "counted", "alt"),
        features_in_rows=True,
        ids="snp",
        annotation="c m|counted|alt",
        finish=tool_labels.plink_traw,
        noted=("chr", "pos", "counted", "alt"),
    ),
    FEATURE_COUNTS,
    KnownLayout(
        "a cBioPortal or GISTIC table",
        signature=("hugo symbol|gene symbol", "entrez gene id|locus id|cytoband"),
        features_in_rows=True,
        ids="hugo symbol|gene symbol",
    ),
    KnownLayout(
        "MaxQuant's proteinGroups",
        signature=("protein ids", "majority protein ids"),
        features_in_rows=True,
        ids="protein ids",
        flags="reverse|decoy|(potential )?contaminant|only identified by site",
        values=(
            "LFQ.intensity.(.+)",
            "Reporter.intensity.corrected.(.+)",
            "Intensity.(.+)",
            "iBAQ.(?!pep)(.+)",
        ),
        missing=("0",),
    ),
    KnownLayout(
        "FragPipe's combined_protein",
        signature=("protein id", "protein probability"),
        features_in_rows=True,
        ids="protein id",
        values=(
            "(.+).MaxLFQ(?:.Razor)?.Intensity",
            "(.+).Razor.Intensity",
            "(.+)(?<!Unique)(?<!Total).Intensity",
        ),
        missing=("0",),
    ),
    KnownLayout(
        "DIA-NN's pg_matrix",
        signature=("protein group", "protein names", "genes"),
        features_in_rows=True,
        ids="protein group",
        annotation="protein (ids|names)|genes|first protein description|n (proteotypic )?sequences",
    ),
    KnownLayout(
        "MZmine's feature table",
        signature=("row id", "row m z", "row retention time"),
        features_in_rows=True,
        ids="row id",
        values=("(.+).Peak.area", "(.+).Peak.height"),
        since=3,
    ),
    KnownLayout(
        "mothur's shared file",
        signature=("label", "group", "num (otu|asv|phylo|phylotype)s"),
        ids="group",
        annotation="label|num (otu|asv|phylo|phylotype)s",
    ),
    KnownLayout(
        "a table of genomic regions",
        signature=(CHROMOSOME, _START, _END),
        features_in_rows=True,
        ids="(gene|phenotype|peak|probe|feature)( id)?|id|pid|name",
        annotation="score|gid|name",
        finish=tool_labels.regions,
        noted=(CHROMOSOME, _START, _END),
    ),
)

# What the second version of the rules had otherwise. Models that were fitted then still read so.
_IN_VERSION_2: dict[str, dict[str, Any]] = {
    "MaxQuant's proteinGroups": {"flags": "reverse|(potential )?contaminant|only identified by site"},
    "FragPipe's combined_protein": {
        "values": ("(.+).MaxLFQ.Intensity", "(.+)(?<!Unique)(?<!Total).Intensity")
    },
    "mothur's shared file": {"signature": ("label", "group", "num otus"), "annotation": "label|num otus"},
    "a GCT file": {"opening": r'"?#1\.[23]\W*\n\W*\d+\W+\d+'},
    "PLINK's .traw": {"finish": tool_labels.traw_variants},
}


@cache
def _layouts(rules: int) -> list[KnownLayout]:
    changes = _IN_VERSION_2 if rules == 2 else {}
    return [replace(known, **changes.get(known.name, {})) for known in LAYOUTS if known.since <= rules]


@cache
def matcher(*names: str) -> Callable[[str], re.Match[str] | None]:
    """Tells whether a label is one of the names. Punctuation around it does not count."""
    pattern = "|".join(filter(None, names)).replace(" ", r"[\W_]{0,3}") or "(?!)"
    return re.compile(rf"[\W_]{{0,3}}(?:{pattern})[\W_]{{0,3}}", re.IGNORECASE).fullmatch


def position(name: str, labels: Sequence[str]) -> int | None:
    matches = matcher(name)
    return next((at for at, label in enumerate(labels) if matches(label)), None)


def by_opening(text: str, rules: int) -> KnownLayout | None:
    return next((known for known in _layouts(rules) if known.opening and re.match(known.opening, text)), None)


def by_columns(names: Sequence[str], rules: int = RULES) -> KnownLayout:
    leading = names[:_COLUMNS_SEARCHED]
    for known in _layouts(rules):
        if known.signature and all(position(name, leading) is not None for name in known.signature):
            return known
    return PLAIN
