"""Side tables give the clean result as R, pandas and spreadsheets save them, or a message says why not."""

import warnings
from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, stats

import gipca_dask as gd
from gipca_dask._model.conclusions.feature_names import read_feature_names
from gipca_dask._sources.opening.open_source import open_source
from gipca_dask._sources.samples.covariates import code_covariates
from gipca_dask._sources.tables.labels import match_labels

pytestmark = pytest.mark.filterwarnings("error::gipca_dask.GipcaWarning")

SAMPLES = pd.Index([f"s-{i}" for i in range(40)], dtype=object)
GENES = [f"ENSG{i:011}" for i in range(30)]
SYMBOLS = [f"G{i}" for i in range(30)]
SETS = {"first": GENES[:8], "second": GENES[8:14], "third": GENES[12:21]}
_random = np.random.default_rng(0)
DATA = pd.DataFrame(
    np.outer(_random.normal(size=40), _random.normal(size=30)) + _random.normal(size=(40, 30)),
    SAMPLES,
    [f"{gene}.2" for gene in GENES],
)


@pytest.fixture(scope="module")
def model():
    return gd.fit({"x": gd.Source(DATA, "gaussian")}, 0, 1)


def saved(frame, folder):
    """The table's columns in each of the ways that people save them."""
    from_r = frame.set_axis((2 * np.arange(len(frame)) + 1).astype(str))
    texts = {
        "plain.tsv": frame.to_csv(sep="\t", index=False),
        "pandas.csv": frame.to_csv(),
        "write_csv.csv": from_r.to_csv(quoting=1, na_rep="NA"),
        "write_table.txt": from_r.to_csv(sep=" ", quoting=1, index_label=False, na_rep="NA"),
        "excel.csv": "\ufeffsep=;\r\n"
        + frame.to_csv(sep=";", index=False, lineterminator="\n").replace("\n", ";;\r\n")
        + ";;;\r\n",
        "spaced.csv": frame.to_csv(index=False, lineterminator="\n")
        .replace("\n", "\xa0\n")
        .replace(",", " , "),
    }
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())
    frame.to_csv(folder / "unicode.txt", sep="\t", index=False, encoding="utf-16")
    frame.to_excel(folder / "book.xlsx", index=False)
    return [folder / name for name in (*texts, "unicode.txt", "book.xlsx")]


def opened(data=DATA, **options):
    return open_source("x", gd.Source(data, "gaussian", **options))


def sizes(model, sets, **options):
    return model.enrichment(sets, **options).set_index("gene_set")[["size", "matched"]].T.to_dict("list")


def test_id_maps(tmp_path):
    pairs = pd.DataFrame({"old": SAMPLES, "new": [None, *(f"p{i}" for i in range(1, 40))]})
    for form in (*saved(pairs, tmp_path), pairs, pairs.set_index("old")):
        assert list(opened(id_map=form).samples) == ["s-0", *pairs["new"][1:]], form
    numbers = pd.Series([np.nan, *range(1, 40)], SAMPLES)
    assert list(opened(id_map=numbers).samples[:3]) == ["s-0", "1", "2"]
    with pytest.raises(gd.InputError, match="two columns.* has 3: 'old', 'new', 'newer'"):
        opened(id_map=pairs.assign(newer="x"))


def test_feature_lists(tmp_path):
    for frame in (pd.DataFrame({"gene": GENES[3:9]}), pd.DataFrame({"p": 0.5, "gene": GENES[3:9]})):
        for form in saved(frame, tmp_path):
            source = opened(keep_features=form)
            assert list(source.features) == list(DATA.columns[3:9]) and not source.reading.cautions, form
    acids = ["citric acid", "lactic acid", "2,3-diphosphoglyceric acid"]
    (tmp_path / "acids.txt").write_text("\n".join(acids[1:]))
    found = opened(DATA.iloc[:, :3].set_axis(acids, axis=1), keep_features=tmp_path / "acids.txt")
    assert list(found.features) == acids[1:]


def test_feature_names(model, tmp_path):
    table = pd.DataFrame({"id": [*GENES, GENES[1]], "symbol": [None, *SYMBOLS[1:], "ALIAS"]})
    expected = {gene: [name] for gene, name in zip(GENES[1:], SYMBOLS[1:], strict=True)}
    expected |= {GENES[1]: ["G1", "ALIAS"]}
    versioned = table.assign(version=table["id"] + ".7")[["id", "version", "symbol"]]
    for form in (*saved(table, tmp_path), table, table.set_index("id")["symbol"], versioned):
        assert read_feature_names(form, model, None) == expected, form
    sets = {"one": ["ALIAS", *SYMBOLS[2:7]], "both": ["ALIAS", *SYMBOLS[1:7]]}
    assert sizes(model, sets, feature_names=table) == {"one": [6, 6], "both": [7, 6]}
    entrez = pd.Series([*range(5000, 5029), np.nan], GENES)
    assert sizes(model, {"a": range(5000, 5006)}, feature_names=entrez) == {"a": [6, 6]}
    with pytest.warns(gd.GipcaWarning, match="names none of the features.*first column"):
        read_feature_names(table[["symbol", "id"]], model, None)
    gd.write_report(model, tmp_path / "page.html", feature_names=table)
    assert '"G1/ALIAS","G2"' in (tmp_path / "page.html").read_text().replace("\\/", "/")


def test_gene_sets(model, tmp_path):
    long = pd.DataFrame(
        [(k, gene) for k, genes in SETS.items() for gene in genes], columns=["source", "target"]
    )
    wide = pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()})
    described = pd.DataFrame({name: pd.Series(["a, b", *genes]) for name, genes in SETS.items()})
    described.to_csv(tmp_path / "sets.gmx", sep="\t", index=False)
    for name, (frame, mark) in {
        "tabs": (described, "\t"),
        "commas": (described, ","),
        "bare": (wide, "\t"),
    }.items():
        frame.T.to_csv(tmp_path / f"{name}.gmt", sep=mark, header=False)
    described.T.to_excel(tmp_path / "rows.xlsx", header=False)
    long.to_csv(tmp_path / "pairs.csv", header=False, index=False)
    msigdbr = pd.DataFrame({"gene_symbol": "X", "ensembl_gene": long["target"], "gs_name": long["source"]})
    expected = {name: [len(genes)] * 2 for name, genes in SETS.items()}
    for form in (*tmp_path.iterdir(), long, wide, msigdbr, dd.from_pandas(long, 2)):
        assert sizes(model, form) == expected, form
    for frame in (long, wide):
        for form in saved(frame, tmp_path):
            assert sizes(model, form) == expected, form
    with pytest.warns(gd.GipcaWarning, match="negative weights"):
        model.enrichment(long.assign(weight=-1))
    (tmp_path / "dates.gmt").write_text("\t".join(["a", "", "2-Sep", *GENES[:20]]))
    with pytest.warns(gd.GipcaWarning, match="'2-Sep'"):
        model.enrichment(tmp_path / "dates.gmt")


@pytest.mark.parametrize(
    ("row", "warned"),
    [
        (lambda k, name, url, genes: [str(k), name, url, *genes], True),
        (lambda k, name, url, genes: [url, name, *genes], True),
        (lambda k, name, url, genes: [*genes, url, name], True),
        (lambda k, name, url, genes: [name, f"GO:{k}", url, *genes], True),
        (lambda k, name, url, genes: [name, url, "human", *genes], False),
        (lambda k, name, url, genes: [name, url, *genes, f"note {k}", "", ""], False),
        (lambda k, name, url, genes: ["", "", name, url, *genes], False),
    ],
    ids=["numbered", "swapped", "reversed", "with ids", "with a species", "with notes", "indented"],
)
def test_a_gmt_file_with_other_columns(model, tmp_path, row, warned):
    rows = (row(k, name, f"http://x.org/{k}", genes) for k, (name, genes) in enumerate(SETS.items()))
    (tmp_path / "sets.gmt").write_text("\n".join(map("\t".join, rows)))
    with pytest.warns(gd.GipcaWarning, match="taken to be 'first'") if warned else nullcontext():
        assert sizes(model, tmp_path / "sets.gmt") == {name: [len(genes)] * 2 for name, genes in SETS.items()}


def test_names_that_a_table_nearly_has_are_pointed_out(model):
    with pytest.warns(gd.GipcaWarning, match="id_map, 1 differ only in punctuation.*'s.1'"):
        opened(id_map={"s-0": "a", "s.1": "b"})
    with pytest.warns(gd.GipcaWarning, match="feature_names, 1 differ only in letter case"):
        read_feature_names({GENES[0]: "a", GENES[1].lower(): "b"}, model, None)
    with pytest.warns(gd.GipcaWarning, match="gene sets, 1 differ only in punctuation.*'HLA.A' and 'HLA-A'"):
        model.enrichment({"a": [*GENES[1:9], "HLA-A"]}, feature_names={GENES[0]: "HLA.A"})


def test_label_files(tmp_path):
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array(np.ones((3, 4), int)))
    (tmp_path / "barcodes.tsv").write_text("".join(f"AAC-{i} \t\r\n" for i in range(4)) + "\t\r\n")
    for mark in "\t,;":
        rows = "".join(mark.join([GENES[i], SYMBOLS[i], "Gene Expression", "\n"]) for i in range(3))
        (tmp_path / "features.tsv").write_text(rows)
        found = opened(tmp_path)
        assert (list(found.samples[:2]), list(found.features)) == (["AAC-0", "AAC-1"], SYMBOLS[:3])
    assert opened(tmp_path, layouts=2).samples[0] == "AAC-0 "


def test_every_kind_of_metadata_is_tested_as_what_it_is(model, tmp_path):
    scores = model.score_table().iloc[:, 0]
    days = pd.Series(np.random.default_rng(1).permutation(40) * 3, SAMPLES)
    dates, waits = pd.Timestamp("2020-11-01") + pd.to_timedelta(days, "D"), pd.to_timedelta(days, "h")
    table = pd.DataFrame({"date": dates, "local": dates.dt.strftime("%d.%m.%Y"), "wait": waits, "n": days})
    table.rename_axis("sample").to_csv(tmp_path / "t.csv")
    for form in (table, table.astype(str), tmp_path / "t.csv", dd.read_csv(tmp_path / "t.csv")):
        found = model.associations(form)
        assert list(found["kind"]) == ["numeric"] * 4
        np.testing.assert_allclose(found["effect"], stats.spearmanr(scores, days).statistic)

    coded = (days + 0.5).astype(str).str.replace(".", ",").where(days > 6, "'--")
    with pytest.warns(gd.GipcaWarning, match="'days' holds numbers, and 3 cells"):
        (effect,) = model.associations(coded.to_frame("days"))["effect"]
    assert effect == pytest.approx(stats.spearmanr(scores[days > 6], days[days > 6]).statistic)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"{i} mg" for i in range(40)], "not tested: 'c' .text that differs"),
        (["a"] * 40, "not tested: 'c' .one value"),
        ([1.5, 2.5] + [np.nan] * 38, "not tested: 'c' .too few"),
        (["01/02/2020", "03/02/2020"] * 20, "'c' holds dates .* either way round"),
        ([-999, *range(39)], "'c' has the value -999"),
        (["male", "Male", "female", "female"] * 10, "'c' has the level"),
    ],
)
def test_doubtful_metadata_are_named(model, column, message):
    with pytest.warns(gd.GipcaWarning, match=message):
        model.associations(pd.DataFrame({"c": column}, SAMPLES))


def test_groups_stay_whole(model):
    table = pd.DataFrame({"site": ["a b", "a\xa0b", "c", "c "] * 10, "stage": [1, 2, 3, "4S"] * 10}, SAMPLES)
    found = model.associations(table).set_index("column")
    assert (
        found["kind"].to_dict() == {"site": "two groups", "stage": "groups"} and found["samples"].min() == 40
    )
    assert len(code_covariates(table["site"], SAMPLES, rules=2).names) == 3


def test_metadata_whose_ids_nearly_match_say_so(model):
    table = pd.DataFrame({"dose": np.arange(40.0)}, [*SAMPLES[:10], *SAMPLES[10:].str.replace("-", ".")])
    with pytest.warns(gd.GipcaWarning, match="lack 30 samples.*punctuation, such as 's-10' and 's.10'"):
        model.associations(table)
    with pytest.raises(gd.InputError, match="features_in_rows=True"):
        model.associations(DATA.T)


@pytest.mark.parametrize(
    "top",
    ["#SampleID\tlane\tday\n#q2:types\tcategorical\tnumeric\n", "NAME\tlane\tday\nTYPE\tgroup\tnumeric\n"],
)
def test_a_row_of_types_says_which_numbers_are_groups(tmp_path, top):
    (tmp_path / "t.tsv").write_text(top + "".join(f"{s}\t{i % 3}\t{i % 5}\n" for i, s in enumerate(SAMPLES)))
    assert code_covariates(tmp_path / "t.tsv", SAMPLES).names == ["lane=1", "lane=2", "day"]


def test_new_samples_are_matched_by_plain_names_and_either_way_round(model):
    def scores(data):
        return model.transform({"x": data}).score_table().to_numpy()

    np.testing.assert_allclose(scores(DATA.set_axis(GENES, axis=1).iloc[:, ::-1]), scores(DATA), atol=1e-5)
    np.testing.assert_allclose(scores(DATA.iloc[3]), scores(DATA)[3:4], atol=1e-5)
    with pytest.raises(gd.InputError, match="transposed.*features_in_rows=True"):
        scores(DATA.T)
    with warnings.catch_warnings(record=True, action="always") as caught:
        scores(DATA.rename(columns={DATA.columns[0]: DATA.columns[0].lower()}))
    assert "differ only in letter case" in str(caught[0].message)


def test_a_plain_name_pairs_only_what_is_unambiguous():
    own = pd.Index([f"{GENES[0]}.1", f"{GENES[0]}.2", f"{GENES[1]}.1_PAR_Y", f"{GENES[1]}.1", "7.0", "007"])
    wanted = pd.Index([GENES[0], f"{GENES[1]}.3", f"{GENES[1]}.3_PAR_Y", "7", "07"])
    assert list(match_labels(own.astype(object), wanted.astype(object))) == [-1, 3, 2, 4, -1]
