"""Tables as tools write them, with annotation, summaries and row numbers among the data."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from input_checks import as_read, assert_holds, assert_read, opened

from gipca_dask import GipcaWarning, InputError, SampleTable, sources_from
from gipca_dask._io.stores.scratch import Scratch
from gipca_dask._sources.tables.sample_table import read_sample_table

pytestmark = pytest.mark.filterwarnings("error::gipca_dask.GipcaWarning")

CLEAN = pd.DataFrame([[1, 4], [2, 5], [3, 7]], ["a", "b", "c"], ["G1", "G2"])
GEO = (
    '!Series_title|"A study"\n\n'
    + '!Sample_characteristics_ch1|"x: 1"|"x: 2"|"x: 1"\n' * 150
    + '!series_matrix_table_begin\n"ID_REF"|"a"|"b"|"c"\n"G1"|1|2|3\n"G2"|4|5|7\n!series_matrix_table_end\n'
)
GCT = (
    "#1.3\n2|3|2|2\nid|pr_symbol|landmark|a|b|c\ndose|na|na|1|1|10\ncell|na|na|x|y|z\n"
    "G1|X|1|1|2|3\nG2|Y|0|4|5|7\n"
)
TURN = {"features_in_rows": True}
# The text with | for a tab, the options, and something that was left out.
TOOLS = {
    "cBioPortal": ("Hugo_Symbol|Entrez_Gene_Id|a|b|c\nG1|7157|1|2|3\nG2||4|5|7\n", {}, "'Entrez_Gene_Id'"),
    "cBioPortal, turned": ("Entrez_Gene_Id|Hugo_Symbol|a|b|c\n7|G1|1|2|3\n9|G2|4|5|7\n", TURN, "'Entrez"),
    "cBioPortal, transposed": ("Hugo_Symbol|G1|G2\nEntrez_Gene_Id|7|9\na|1|4\nb|2|5\nc|3|7\n", {}, "'Entrez"),
    "GISTIC": ("Gene Symbol|Locus ID|Cytoband|a|b|c\nG1|7|1p3|1|2|3\nG2|9|2q1|4|5|7\n", {}, "'Locus ID'"),
    "htseq": ("g|a|b|c\nG1|1|2|3\nG2|4|5|7\n__no_feature|9|9|9\n__ambiguous|0|1|0\n", TURN, "'__ambiguous'"),
    "htseq through R": ("id|G1|G2|X__no_feature\na|1|4|90\nb|2|5|90\nc|3|7|80\n", {}, "'X__no_feature'"),
    "htseq, summed": ("g|a|b|c\nG1|1|2|3\nG2|4|5|7\n__no_feature|9|9|9\nTotal|14|16|19\n", TURN, "'Total'"),
    "STAR": ("g|a|b|c\nN_unmapped|9|9|9\nN_noFeature|8|8|8\nG1|1|2|3\nG2|4|5|7\n", TURN, "'N_noFeature'"),
    "featureCounts": (
        "Geneid|Chr|Start|End|Strand|Length|gene_name|a|b|c\nG1|1|5|9|+|5|X|1|2|3\nG2|X|5|9|-|5|Y|4|5|7\n",
        {},
        "'gene_name'",
    ),
    "gene lengths": ("gene|a|b|c|Length\nG1|1|2|3|900\nG2|4|5|7|800\n", TURN, "'Length'"),
    "QTL regions": ("#chr|start|end|gene_id|a|b|c\n1|5|6|G1|1|2|3\n1|8|9|G2|4|5|7\n", {}, "'start'"),
    "R": ('""|"who"|"G1"|"G2"\n"1"|"a"|1|4\n"2"|"b"|2|5\n"7"|"c"|3|7\n', {}, "row numbers"),
    "R twice": ("|X|G1|G2|sample\n1|1|1|4|a\n2|2|2|5|b\n3|3|3|7|c\n", {}, "row numbers"),
    "row numbers as floats": ("|sample|G1|G2\n1.0|a|1|4\n2.0|b|2|5\n3.0|c|3|7\n", {}, "row numbers"),
    "numbered ids": ("ID|who|G1|G2\n1|a|1|4\n2|b|2|5\n3|c|3|7\n", {"id_column": "who"}, "row numbers"),
    "write.table": ("sample|G1|G2\n1|a|1|4\n2|b|2|5\n3|c|3|7\n", {}, "row numbers"),
    "totals": ("id|G1|G2|Total\na|1|4|5\nb|2|5|7\nc|3|7|10\nMean|2|5.33|7.33\n", {}, "'Total'.*|.*'Mean'"),
    "GEO": (GEO, {}, ""),
    "GCT 1.2": ("#1.2\n2|3\nName|Description|a|b|c\nG1|7|1|2|3\nG2|9|4|5|7\n", TURN, "'Description'"),
    "GCT 1.3": (GCT, {}, "'landmark'.*'dose'"),
    "BIOM": (
        "# Constructed from biom file\n#OTU ID|a|b|c|taxonomy\nG1|1|2|3|k\nG2|4|5|7|k\n",
        {},
        "taxonomy",
    ),
    "Olink": (
        "Study|NPX Manager||\nNPX data|||\nPanel|I|I|I\nAssay|G1|G2|QC Warning\nUniprot ID|Q1|Q2|\n|||\n"
        "a|1|4|Pass\nb|2|5|Pass\nc|3|7|Pass\n|||\nLOD|0.5|0.5|\nMissing Data freq.|2%|0%|\n",
        {},
        "'QC Warning'.*'LOD'",
    ),
    "MaxQuant": (
        "Protein IDs|Majority protein IDs|Score|Intensity a|LFQ intensity a|LFQ intensity b|LFQ intensity c|"
        "Reverse|id\nG1|G1|30|9|1|2|3||0\nREV__G|REV__G|2|9|9|9|9|+|1\nG2|G2|20|9|4|5|7||2\n",
        {},
        "'Score'.*decoys",
    ),
    "long": (
        "sample|group|feature|value\na|x|G1|1\nb|x|G1|2\nc|y|G2|7\nc|y|G1|3\nb|x|G2|5\na|x|G2|4\n",
        {},
        "'group'",
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.txt"):
        (tmp_path / name).write_text(text.replace("|", "\t"))
        return tmp_path / name

    return save


@pytest.mark.parametrize("tool", TOOLS)
def test_a_tools_table_gives_its_data_and_says_what_it_left_out(saved, tool):
    text, options, left_out = TOOLS[tool]
    table = as_read(saved(text), **options)
    assert_read(table, CLEAN)
    assert re.search(left_out, " ".join(table.left_out))


def test_what_was_left_out_survives_a_scratch_copy(saved, everything_is_large):
    text = "id|G1|G2|Total\n" + "".join(f"s{i}|{i}|1|{i + 1}\n" for i in range(30)) + "Sum|435|30|465\n"
    scratch = Scratch(None)
    copy = scratch.keep(as_read(saved(text), **TURN), scratch.new_place("key"))
    assert copy.left_out == ("the summary row 'Sum'", "the summary column 'Total'")
    assert_read(copy, pd.DataFrame([range(30), [1] * 30], ["G1", "G2"], [f"s{i}" for i in range(30)]))


def test_without_layouts_a_file_is_read_as_it_stands(saved):
    def plain(tool, **options):
        return as_read(saved(TOOLS[tool][0]), layouts=False, **options)

    assert list(plain("cBioPortal").features) == ["Entrez_Gene_Id", "a", "b", "c"]
    assert list(plain("htseq", **TURN).features) == ["G1", "G2", "__no_feature", "__ambiguous"]
    assert list(plain("R", drop_columns="who").samples) == ["1", "2", "7"]
    assert_read(plain("featureCounts", drop_columns="gene_name"), CLEAN)
    with pytest.warns(GipcaWarning, match="'Total'|'Mean'"):
        assert plain("totals").values.shape == (4, 3)


def test_data_that_are_named_like_annotation_stay(saved):
    assert as_read(saved("id|length|width|GC|BID|end\na|1|2|3|4|5\nb|2|3|4|5|6\n")).values.shape == (2, 5)
    assert as_read(saved("gene|pos|neg|start|end\nG1|1|2|3|4\nG2|2|3|4|5\n"), **TURN).values.shape == (4, 2)
    assert list(as_read(saved("|X|Y\n0|51|7\n1|32|8\n2|90|1\n")).features) == ["X", "Y"]
    with pytest.warns(GipcaWarning, match="column 'Total'.*drop_columns="):
        assert as_read(saved("id|HDL|LDL|Total\na|1|2|4\nb|2|3|6\n")).values.shape == (2, 3)


def test_counters_leave_a_frame_too():
    assert_holds(opened(CLEAN.assign(__no_feature=90)), CLEAN)
    with pytest.raises(InputError, match="'sex', 'site'"):
        opened(CLEAN.assign(sex="f", site="x"))


def test_row_numbers_never_take_the_place_of_ids(saved):
    path = saved("|age|sample_id\n1|30|1007\n2|41|1003\n3|30|1005\n")
    assert list(as_read(path).samples) == list(read_sample_table(path).index) == ["1007", "1003", "1005"]
    with pytest.raises(InputError, match="set id_column='who'"):
        as_read(saved(TOOLS["numbered ids"][0]))
    with pytest.warns(GipcaWarning, match="named by their numbers.*id_column=who"):
        as_read(saved("|who|G1\n1|a|1\n2|b|2\n3|c|3\n"), drop_columns="who")


def test_rows_are_dropped_by_name(saved):
    path = saved("id|G1|G2\na|1|4\nblank|0|0\nb|2|5\nc|3|7\nMeasured twice\n")
    with pytest.raises(InputError, match="line 6.*drop_rows='Measured twice'") as refusal:
        as_read(path)
    assert "truncated" not in str(refusal.value)
    assert_read(as_read(path, drop_rows="blank|Measured twice"), CLEAN)
    assert list(read_sample_table(SampleTable(path, drop_rows="blank|Measured twice")).index) == [
        "a",
        "b",
        "c",
    ]
    with pytest.raises(InputError, match="no row 'blanc'. Did you mean 'blank'"):
        as_read(path, drop_rows="blanc|Measured twice")


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (GEO[: GEO.index('"G2"')], "t.txt", "is truncated"),
        (re.sub('"G.*\n', "", GEO), "t.txt", "without values.*supplementary"),
        (GCT[: GCT.index("G2")], "t.gct", "1 rows.*says 2.*truncated"),
        ("Name|Length|EffectiveLength|TPM|NumReads\nT1|9|8|1.5|3\n", "quant.sf", "salmon.*tximport"),
        ("N_unmapped|9|9|9\nN_multimapping|1|1|1\nG1|3|1|2\n", "t.tab", "STAR.*one sample"),
        ("Hugo_Symbol|Entrez_Gene_Id|Tumor_Sample_Barcode\nG1|7|a\n", "t.maf", "MAF.*maftools"),
        ("F a 0 0 1 1 A A\n", "t.ped", "PLINK text.*--make-bed"),
        ("", "t.bgen", "BGEN.*plink2 --bgen t.bgen"),
        ("sample|feature|value\na|G1|1\na|G1|2\n", "t.txt", "2 rows for the sample 'a' and the feature 'G1'"),
    ],
    ids=["cut GEO", "empty GEO", "cut GCT", "salmon", "STAR", "MAF", "ped", "BGEN", "repeated entry"],
)
def test_what_is_no_matrix_is_refused_by_name(saved, text, name, message):
    with pytest.raises(InputError, match=message):
        as_read(saved(text, name))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_long_table_has_a_source_for_each_view(tmp_path, counts, ending, everything_is_large):
    views = {"rna": counts.mask(counts == 3), "protein": counts.iloc[5:, :4] / 8}
    long = pd.concat(
        table.melt(ignore_index=False, var_name="feature").dropna().assign(view=name)
        for name, table in views.items()
    ).reset_index(names="sample")
    path = tmp_path / f"long.{ending}"
    getattr(long.sample(frac=1, random_state=0), f"to_{ending}")(path)
    sources = sources_from(path, "gaussian")
    assert sorted(sources) == ["protein", "rna"]
    for name, expected in views.items():
        table = as_read(path, **sources[name].options.given())
        found = pd.DataFrame(table.values.read(slice(None), slice(None)), table.samples, table.features)
        pd.testing.assert_frame_equal(
            found,
            expected,
            check_like=True,
            check_dtype=False,
            check_index_type=False,
            check_column_type=False,
        )
    with pytest.raises(InputError, match="name one with variable="):
        as_read(path)


def test_deaths_of_one_sex_get_the_exposures_of_that_sex(saved):
    def hmd(name, scale):
        rows = [
            (1900 + i // 2, ("0", "110+")[i % 2], scale * i, scale * 10, scale * (i + 10)) for i in range(4)
        ]
        lines = ["  {}  {:>6}  {:9.2f}  {:9.2f}  {:9.2f}\n".format(*row) for row in rows]
        title = f"Utopia, {name} (period 1x1), |Last modified: 11 Apr 2022;  Methods Protocol: v6 (2017)\n\n"
        return saved(title + "  Year  Age  Female  Male  Total\n" + "".join(lines), f"{name}_1x1.txt")

    deaths, exposures = hmd("Deaths", 1), hmd("Exposures", 100)
    for options, expected in (({}, [[10, 11], [12, 13]]), ({"value_column": "Female"}, [[0, 1], [2, 3]])):
        source = opened(deaths, "binomial", trials=exposures, **options)
        assert_holds(source, pd.DataFrame(expected, ["1900", "1901"], ["0", "110+"]))
        np.testing.assert_array_equal(source.trials.values, np.multiply(expected, 100))


def test_parquet_and_excel_find_the_ids_that_text_does(tmp_path):
    values = CLEAN.set_axis([1007, 1003, 1005]) / 4
    named = values.reset_index(names="sample_id")
    tables = {
        "numbers": (named, False),
        "doubles": (named.astype(float), False),
        "last": (named.iloc[:, ::-1].iloc[:, [1, 0, 2]], False),
        "filtered": (named.set_axis([4, 0, 9]), True),
        "padded": (named.assign(sample_id=[" 1007", "1003 ", "1005"]), False),
    }
    for name, (table, index) in tables.items():
        table.to_parquet(tmp_path / f"{name}.parquet", index=index)
        table.to_excel(tmp_path / f"{name}.xlsx", index=index)
    for path in tmp_path.iterdir():
        found = as_read(path)
        assert list(map(str, found.samples)) == ["1007", "1003", "1005"], path
        np.testing.assert_array_equal(found.values.values, values)
        assert (
            list(map(str, read_sample_table(path).index)) == ["1007", "1003", "1005"] or "last" in path.name
        )
    assert list(as_read(tmp_path / "numbers.parquet", layouts=False).features) == list(named)


def test_parquet_keeps_measurements_and_leaves_out_index_levels(tmp_path):
    path = tmp_path / "t.parquet"
    pd.DataFrame({"height": [1.5, 1.7], "mass": [50, 60]}).to_parquet(path)
    assert as_read(path).values.shape == (2, 2)
    CLEAN.assign(age=[30, 40, 50]).rename_axis("who").set_index("age", append=True).to_parquet(path)
    assert_read(as_read(path), CLEAN)
    assert list(as_read(path, layouts=False).features) == ["G1", "G2", "age"]


def test_excel_ids_are_as_shown_and_a_formula_needs_its_result(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in (["id", "G1"], [7, 1], [12, 2]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["A3"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    assert list(as_read(tmp_path / "t.xlsx").samples) == ["007", "012"]
    book.active["B3"] = "=B2*2"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="formula in B3 was never calculated"):
        as_read(tmp_path / "t.xlsx")


def respelled(name, rng):
    name = name.replace(" ", rng.choice(["_", ".", " ", ""]))
    return rng.choice([name, name.upper(), name.title()]).item()


def with_intruders(clean, features_in_rows, rng):
    """The table as it would be saved, and the names of what is not data."""
    table = (clean.T if features_in_rows else clean).astype(object)
    height, intruders = len(table), []

    def some(names):
        chosen = [respelled(name, rng) for name in names if rng.random() < 0.25]
        intruders.extend(chosen)
        return chosen

    totals = {name: table.sum(axis=1) for name in some(["row sum"])}
    footer = {name: table.sum() for name in some(["grand total"])}
    footer |= {name: table.mean().astype(float).round(2) for name in some(["average"])}
    numeric = (
        ["entrez gene id", "gene length", "gc content"] if features_in_rows else ["plate id", "batch id"]
    )
    for name in some(numeric):
        table.insert(rng.choice([0, table.shape[1]]), name, rng.integers(1, 5000, height))
    for name in some(["gene name", "remark", "seen by"]):
        table.insert(rng.choice([0, table.shape[1]]), name, rng.choice(["red", "blue"], height))
    table = table.assign(**totals)
    if features_in_rows:
        footer |= {name: rng.integers(900, 990, len(clean)) for name in some(["__no feature", "N_unmapped"])}
    footer |= {
        name: rng.choice(["up", "down"], clean.shape[not features_in_rows]) for name in some(["trend"])
    }
    for name, cells in footer.items():
        table.loc[name] = pd.Series(cells, clean.index if features_in_rows else clean.columns)
    return table.rename_axis("gene" if features_in_rows else "sample").reset_index(), intruders


@pytest.mark.parametrize("seed", range(80))
def test_random_intruders_give_the_clean_table_or_advice_that_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(6, 15, 2)
    clean = pd.DataFrame(rng.poisson(30, (height, width))).rename(index="S{}".format, columns="G{}".format)
    options = {"features_in_rows": bool(rng.integers(2))}
    table, intruders = with_intruders(clean, options["features_in_rows"], rng)
    table.index += rng.integers(2)
    path, numbered = tmp_path / ("t.xlsx" if seed % 10 == 0 else "t.txt"), bool(rng.integers(2))
    if path.suffix == ".xlsx":
        table.to_excel(path, index=numbered)
    else:
        table.to_csv(path, sep=rng.choice([",", "\t", ";"]), index=numbered, quoting=seed % 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            found = as_read(path, **options)
        except InputError as error:
            advice = re.findall(r"set (drop_\w+)=('[^']*')", str(error))
            found = as_read(path, **options, **{name: ast.literal_eval(text) for name, text in advice})
    assert_read(found, clean)
    assert all(repr(name) in " ".join(found.left_out) for name in intruders)


def test_the_advice_covers_numbers_that_stand_among_the_text(saved):
    names = "|".join(f"P{at}" for at in range(12))
    rows = "".join(f"s{at}|{30 + at}|{'fm'[at % 2]}|{at % 3}|{'1|' * 12}ok\n" for at in range(5))
    with pytest.raises(InputError, match=r"'sex', 'qc' hold text.*drop_columns='weeks\|sex\|visit\|qc'"):
        as_read(saved(f"id|weeks|sex|visit|{names}|qc\n{rows}"))
