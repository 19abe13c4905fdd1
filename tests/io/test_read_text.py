import bz2
import gzip
import lzma
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from input_checks import assert_holds, cut_short, frame_of, opened, values_of

from gipca_dask import GipcaWarning, InputError
from gipca_dask._io import limits

PLAIN = "id,NA,IFN-γ,größe\n007,1.5,-2,3e-2\nNA,NA,5,6\ns 3,7,8.25,1200\n"
EXPECTED = pd.DataFrame(
    [[1.5, -2, 0.03], [np.nan, 5, 6], [7, 8.25, 1200]], ["007", "NA", "s 3"], ["NA", "IFN-γ", "größe"]
)
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")
SAME_TABLE = {
    "plain": PLAIN,
    "byte-order mark": "\ufeff" + PLAIN,
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "utf-32": PLAIN.encode("utf-32"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200,0"),
    "quoted thousands": PLAIN.replace("1200", '"1,200"'),
    "quoted decimal commas": PLAIN.replace("1.5", '"1,5"').replace("8.25", '"8,25"'),
    "sep line": "sep=;\n" + SEMICOLONS,
    "spaces": PLAIN.replace("s 3", '"s 3"').replace(",", "   "),
    "title": "Expression, normalised\n\n" + PLAIN,
    "title of one cell less": "Expression, normalised, 2020\n" + PLAIN,
    "padded title": "Expression,,,\nExported,today,,\n,,,\n" + PLAIN,
    "comments": "# made by a tool, v1, really, truly\n# twice\n" + PLAIN + "# the end\n",
    "commented header": "# a comment\n#" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "padded": PLAIN.replace(",", " , ").replace("\n", " \n "),
    "all quoted": "\n".join(",".join(f'"{c}"' for c in line.split(",")) for line in PLAIN.splitlines()),
    "R header": PLAIN.removeprefix("id,"),
    "R write.table": '"NA" "IFN-γ" "größe"\n"007" 1.5 -2 0.03\n"NA" NA 5 6\n"s 3" 7 8.25 1200\n',
    "empty corner": PLAIN.removeprefix("id"),
    "trailing delimiters": PLAIN.replace("\n", ",\n"),
    "trailing delimiters below the header": PLAIN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing delimiter in the header": PLAIN.replace("\n", ",\n", 1),
    "ids last": "NA,IFN-γ,größe,sample\n1.5,-2,0.03,007\nNA,5,6,NA\n7,8.25,1200,s 3\n",
    "unicode minus": PLAIN.replace(",-2", ",\u22122"),
    **{
        f"missing as {spelling!r}": PLAIN.replace("NA,NA", f"NA,{spelling}")
        for spelling in ("", " ", "N/A", "#N/A", "nan", "NaN", "null", "None", ".", "<NA>")
    },
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=["numpy", "arrow"])
def either_parser(request, monkeypatch):
    if request.param == "arrow":
        pytest.importorskip("pyarrow")
        monkeypatch.setattr("gipca_dask._io.text.numbers._WORTH_IMPORTING_ARROW", 0)


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_is_the_same_however_it_was_saved(saved, form, either_parser):
    assert_holds(opened(saved(SAME_TABLE[form])), EXPECTED)


def zstd_compress(content):
    from numcodecs import Zstd

    pytest.importorskip("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    return Zstd().encode(content)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd_compress])
def test_compression_is_found_by_content_and_a_cut_stream_is_refused(saved, counts, compress):
    path = saved(compress(counts.to_csv().encode()), "misnamed.txt")
    assert_holds(opened(path), counts)
    cut_short(path, 0.9)
    with pytest.raises(InputError, match=r"'x'.*misnamed\.txt.*truncated"):
        opened(path)


def test_a_zip_of_one_table_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", PLAIN)
    assert_holds(opened(tmp_path / "t.zip"), EXPECTED)


def test_a_bgzip_file_cut_between_its_blocks_is_refused(saved):
    def block(content):
        body = gzip.compress(content)[10:]
        return (
            b"\x1f\x8b\x08\x04" + bytes(6) + b"\x06\x00BC\x02\x00" + struct.pack("<H", len(body) + 17) + body
        )

    assert_holds(opened(saved(block(PLAIN.encode()) + block(b""))), EXPECTED)
    with pytest.raises(InputError, match="truncated"):
        opened(saved(block(PLAIN.encode())))


def test_a_code_page_is_guessed_aloud_and_can_be_named(saved):
    with pytest.warns(GipcaWarning, match="encoding="):
        assert list(opened(saved("id,größe\na,1\n".encode("cp1252"))).features) == ["größe"]
    assert list(opened(saved("id,遺伝子\na,1\n".encode("shift_jis")), encoding="shift_jis").features) == [
        "遺伝子"
    ]


def test_a_row_of_totals_is_pointed_out(saved):
    with pytest.warns(GipcaWarning, match="last row.*'Total'"):
        opened(saved("id,a\nx,1\ny,2\nTotal,3\n"))


def test_floats_come_back_to_the_last_bit(tmp_path, counts, any_size, either_parser):
    table = counts + np.random.default_rng(0).normal(size=counts.shape)
    table.iloc[:15] = counts.iloc[:15]  # the first blocks would fit in one byte
    table.iloc[20, 3:6] = np.nan
    table.to_csv(tmp_path / "t.csv")
    assert_holds(opened(tmp_path / "t.csv"), table)


def test_features_in_rows(tmp_path, counts, any_size):
    counts.T.to_csv(tmp_path / "t.tsv", sep="\t")
    assert_holds(opened(tmp_path / "t.tsv", features_in_rows="true"), counts)


def test_feature_counts_output_needs_no_option(saved):
    text = (
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "g.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\n"
        "G1\t1;1;1\t11;22;33\t19;29;39\t+;+;+\t1735\t0\t4\nG2\t2\t5\t9\t-\t5\t70000\t1\n"
    )
    assert_holds(opened(saved(text)), pd.DataFrame([[0, 70000], [4, 1]], ["a.bam", "b.bam"], ["G1", "G2"]))


def test_ids_may_hold_delimiters_quotes_and_escaped_formulas(saved):
    source = opened(saved('id,"a,b","two\nlines",\'=x\n"s ""1""",1,2,3\n5" disk,4,5,6\n#7,7,8,9\n'))
    assert list(source.features) == ["a,b", "two\nlines", "=x"]
    assert list(source.samples) == ['s "1"', '5" disk', "#7"]


def test_years_and_ages_are_labels(saved):
    expected = pd.DataFrame([[5, 6, 7], [8, 9, 1]], ["1872", "1873"], ["0", "1", "2"])
    assert_holds(opened(saved("year,0,1,2\n1872,5,6,7\n1873,8,9,1\n")), expected)


def test_tables_without_ids_or_a_header_keep_every_value(tmp_path, counts):
    np.savetxt(tmp_path / "bare.txt", counts / 2)
    bare = opened(tmp_path / "bare.txt")
    assert bare.samples is None and bare.features is None
    np.testing.assert_array_equal(values_of(bare.data), counts / 2)
    gapped = counts.mask(counts.index.to_series() == "s2")
    gapped.to_csv(tmp_path / "no_ids.csv", index=False)
    assert opened(tmp_path / "no_ids.csv").samples is None
    np.testing.assert_array_equal(frame_of(opened(tmp_path / "no_ids.csv")), gapped)


@pytest.mark.parametrize(
    ("text", "message", "options", "rows"),
    [
        ("id\ta\tb\nx\t1,234\t5\n", "line 2.*'1,234'.*decimal=", {"decimal": "point"}, [[1234, 5]]),
        ("id;a;b\nx;1.234;5\n", "line 2.*'1.234'.*decimal=", {"decimal": "comma"}, [[1234, 5]]),
        ("id\ta\tb\nx\t1.500\t5\n", "line 2.*'1.500'.*decimal=", {"decimal": "comma"}, [[1500, 5]]),
        ("s1,1,2\ns2,3,4\n", "line 1.*header=", {"header": False}, [[1, 2], [3, 4]]),
        ("height,mass\n1.5,2\n1.7,4\n", "'height'.*id_column=", {"id_column": False}, [[1.5, 2], [1.7, 4]]),
        (
            "id,a,b\nx,1,2\ny,nd,3\n",
            r"line 3, column 2 \('a'\): 'nd'.*missing=",
            {"missing": "nd|3"},
            [[1, 2], [np.nan] * 2],
        ),
        ("id,sex,b\nx,f,2\n", "line 2.*'sex'.*drop_columns=", {"drop_columns": "sex"}, [[2]]),
        ("by,me,today\nid,a,b\nx,1,2\n", "line 2.*skip_lines=", {"skip_lines": "1"}, [[1, 2]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(saved, text, message, options, rows):
    with pytest.raises(InputError, match=f"source 'x': .*table.csv.*{message}"):
        opened(saved(text))
    np.testing.assert_array_equal(values_of(opened(saved(text), **options).data), rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("id,a,b\n", "no rows"),
        ("id,a,b\nx,1,2\ny,1,2\nz,1", "line 4: 2 cells.*truncated"),
        ("id,a,b\nx,1,2\ny,1,2,3\nz,1,2\n", "line 3: 4 cells"),
        ('id,a\nx,1\n"y,2\n', "line 3: a quote is never closed"),
        ("id,a\nx,1\nx,2\n", "repeated: 'x'"),
        ("id,a\nx,1\n,2\n", "ids are empty"),
        ("id,a\nx,1_0\n", "'1_0' is not a number"),
        ("id;a;b\nx;1,5;2.5\n", "'2.5' is not a number with the decimal mark ','"),
        ("id,a\nx,1\n\0\0\0", "zero byte"),
    ],
)
def test_a_broken_table_is_refused(saved, text, message, either_parser):
    with pytest.raises(InputError, match=message):
        opened(saved(text))


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("MAX_LINE_CHARACTERS", "a" * 5000, "line 1: longer than the limit"),
        ("MAX_COLUMNS", "a," * 5000, "more columns than the limit"),
        ("MAX_LINES_WITHOUT_DATA", "\n" * 5000, "lines in a row without data"),
        ("MAX_LINES_WITHOUT_DATA", "id,a\n" + ",\n" * 5000, "lines in a row without data"),
        ("MAX_DECOMPRESSED_BYTES", "id,a\n" + "x,1\n" * 5000, "expands past"),
    ],
    ids=["line", "columns", "empty lines", "empty rows", "expansion"],
)
def test_input_past_a_limit_is_refused(saved, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(InputError, match=message):
        opened(saved(gzip.compress(content.encode())))


def test_a_workbook_follows_the_rules_of_text(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        EXPECTED.to_excel(book, sheet_name="values", startrow=2, startcol=1)
        book.sheets["values"]["A1"] = "A title"
        pd.DataFrame({"a": ["note"]}).to_excel(book, sheet_name="notes")
    assert_holds(opened(path, sheet="values"), EXPECTED)
    with pytest.raises(InputError, match="'values', 'notes'.*sheet="):
        opened(path)
    cut_short(path)
    with pytest.raises(InputError, match="book.xlsx.*truncated"):
        opened(path)


def test_parquet(tmp_path, counts, any_size):
    pytest.importorskip("pyarrow")
    path = tmp_path / "t.parquet"
    years = counts.set_axis(pd.RangeIndex(1900, 1923))
    for table, saved_as in ((counts, counts), (counts, counts.reset_index()), (years, years)):
        saved_as.to_parquet(path, row_group_size=7)
        assert_holds(opened(path), table)
    counts.assign(sex="f").to_parquet(path)
    with pytest.raises(InputError, match="'s0', column 'sex': 'f'.*drop_columns="):
        opened(path)
    assert_holds(opened(path, drop_columns=["sex"]), counts)
    cut_short(path)
    with pytest.raises(InputError, match="t.parquet.*truncated"):
        opened(path)


def test_parquet_parts_keep_their_order(tmp_path, counts):
    pytest.importorskip("pyarrow")
    for part in range(12):
        counts.iloc[2 * part : 2 * part + 2].to_parquet(tmp_path / f"part.{part}.parquet")
    assert_holds(opened(tmp_path), counts)
