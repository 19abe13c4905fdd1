"""Tables of any tool: several columns for each sample, nested sums, short rows and decimal commas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from input_checks import as_read, assert_read, values_of

from gipca_dask import GipcaWarning, InputError, sources_from

pytestmark = pytest.mark.filterwarnings("error::gipca_dask.GipcaWarning")

TURN = {"features_in_rows": True}


def measured(seed=0, samples=5, features=9):
    values = np.random.default_rng(seed).uniform(1, 99, (samples, features)).round(2)
    return pd.DataFrame(values).rename(index="S{}".format, columns="G{}".format)


@pytest.fixture
def saved(tmp_path):
    def save(table, name="table.txt", **options):
        if isinstance(table, str):
            (tmp_path / name).write_text(table.replace("|", "\t"))
        else:
            table.to_csv(tmp_path / name, **{"sep": "\t"} | options)
        return tmp_path / name

    return save


def in_sets(tables, interleaved=True):
    """`tables` are by the pattern of their columns' names."""
    whole = pd.concat([table.T.rename(columns=name.format) for name, table in tables.items()], axis=1)
    order = np.arange(whole.shape[1]).reshape(len(tables), -1).T.ravel()
    return (whole.iloc[:, order] if interleaved else whole).rename_axis("probe")


@pytest.mark.parametrize(
    "names",
    [
        ("{}", "{}.Detection Pval"),
        ("{}", "Detection Pval"),
        ("{}", "p-value ({})"),
        ("{}.AVG_Beta", "{}.Detection.Pval"),
        ("AVG_Signal-{}", "BEAD_STDEV-{}", "Avg_NBEADS-{}", "Detection-{}"),
        ("{}_mean", "{}_SD"),
        ("{}", "SE"),
    ],
)
def test_what_only_qualifies_a_samples_value_is_left_out(saved, names):
    path = saved(in_sets({name: measured(at) for at, name in enumerate(names)}))
    found = as_read(path, **TURN)
    assert_read(found, measured())
    assert found.left_out
    assert as_read(path, layouts=2, **TURN).values.shape[0] == 5 * len(names)


@pytest.mark.parametrize("interleaved", [True, False])
def test_several_measures_need_a_choice(saved, interleaved):
    path = saved(in_sets({"{}_count": measured(0), "{}_TPM": measured(1)}, interleaved))
    with pytest.raises(InputError, match="'S0_count', 'S0_TPM'.*value_column='count'"):
        as_read(path, **TURN)
    assert_read(as_read(path, value_column="tpm", **TURN), measured(1))


@pytest.mark.parametrize(
    "names", [("{}_tumour", "{}_normal"), ("SD_{}", "WT_{}"), ("beta_{}", "alpha_{}"), ("{}_rep1", "{}_rep2")]
)
def test_paired_samples_are_samples(saved, names):
    table = in_sets({name: measured(at) for at, name in enumerate(names)})
    assert_read(as_read(saved(table), **TURN), table.T)


def test_features_keep_their_errors(saved):
    table = in_sets({"{}_mean": measured(0), "{}_se": measured(1)})
    assert_read(as_read(saved(table)), table)


def test_numbers_beside_named_quantities_are_pointed_out(saved):
    path = saved(in_sets({"Area: {}": measured()}).assign(charge=np.arange(9) % 3, score=0.5))
    with pytest.warns(GipcaWarning, match="'charge', 'score'.*value_column='Area'"):
        as_read(path, **TURN)
    assert_read(as_read(path, value_column="Area", **TURN), measured())


@pytest.mark.parametrize("seed", range(8))
def test_groups_that_are_sums_of_their_members_are_left_out(saved, seed):
    rng = np.random.default_rng(seed)
    mark, leaves = rng.choice(["|", ";", "; ", "/"]), measured(seed, 6, 20) / 7
    paths = [("k__A", f"p__{rng.integers(3)}", f"g__{rng.integers(3)}", f"s__{at}") for at in range(20)]
    leaves.columns = [mark.join(path) for path in paths]
    groups = [leaves.T.groupby([mark.join(path[:depth]) for path in paths]).sum().T for depth in (1, 2, 3)]
    table = pd.concat([*groups, leaves], axis=1).round(4).sample(frac=1, axis=1, random_state=seed)
    path, options = (saved(table.T), TURN) if seed % 2 else (saved(table), {})
    assert_read(as_read(path, **options), table[[name for name in table if name in leaves]])
    assert_read(as_read(path, layouts=2, **options), table)


def test_names_that_only_begin_alike_stay(saved):
    table = measured().set_axis(["A", "A-1", "A-2", "B", "B-AS1", "C", "C-DT", "D", "D-1"], axis=1)
    table[["B", "B-AS1"]], table["C"] = 0, table["C-DT"]
    assert_read(as_read(saved(table)), table)


@pytest.mark.parametrize("count", [2, 4])
def test_sums_over_labels_and_over_experiments_are_no_samples(saved, count):
    runs = measured(samples=4).set_axis(["L a", "H a", "L b", "H b"])[:count]
    sums = [runs.groupby(runs.index.str[at]).sum() for at in (0, -1)]
    table = pd.concat([*sums, runs]).T.add_prefix("Intensity ").rename_axis("Protein IDs")
    assert_read(as_read(saved(table.assign(**{"Majority protein IDs": "x"}))), runs)


@pytest.mark.parametrize("seed", range(24))
def test_trimmed_rows_end_in_gaps(saved, seed):
    rng = np.random.default_rng(seed)
    table, mark = measured(seed, rng.choice([12, 150]), 7), "\t,;"[seed % 3]
    ends = np.where(rng.random(len(table)) < rng.choice([0.05, 0.9]), rng.integers(0, 7, len(table)), 7)
    ends[[0, -2, -1]] = 7, 3, 5
    table = table.where((np.arange(7) < ends[:, None]) & (rng.random(table.shape) > 0.1 * (seed % 2)))
    table.iloc[0, -1] = table.iloc[-2, 2] = table.iloc[-1, 4] = 1.5
    written = table.copy()
    if seed % 4 == 0:
        written.insert(0, "gene name", "a long name here")
    lines = written.to_csv(sep=mark, index_label="id").splitlines()
    with pytest.warns(GipcaWarning, match="rows with fewer cells"):
        found = as_read(saved("".join(line.rstrip(mark) + "\n" for line in lines)))
    assert_read(found, table)


def test_a_header_of_r_may_stand_above_trimmed_rows(saved):
    with pytest.warns(GipcaWarning, match="3 rows with fewer cells"):
        found = as_read(saved("x|y|z\na|1\nb|1|2|3\nc|4\nd|5\ne|6|7|8\n"))
    assert (list(found.samples), list(found.features)) == (list("abcde"), list("xyz"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id|x|y\na|1|2\nb|3\nc|4|5\n", "line 3: 2 cells.*short"),
        ("x|y|z\na|1|2\nb|1|2|3\nc|4|5|6\nd|7|8|9\n", "line 2: the row is one cell short"),
        ("id x y\na 1 2\nb 3\nc 4 5\nd 6\ne 7 8\n", "line 3: 2 cells"),
        ("id,x,y\na,1,2\nb,1,500,3\nc,4,5\nd,2,500,6\ne,7,8\n", "line 3: 4 cells"),
    ],
)
def test_other_ragged_rows_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        as_read(saved(text))


def long_form(wide):
    return wide.rename_axis(index="sample", columns="feature").stack().rename("value").reset_index()


@pytest.mark.parametrize("mark", [";", "\t", "|", " "])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_long_table_may_have_decimal_commas(saved, mark, order):
    assert_read(
        as_read(saved(long_form(measured()).iloc[:, order], sep=mark, decimal=",", index=False)), measured()
    )


@pytest.mark.parametrize("text", ["id, v\nS 1, 5\nS 2, 7\n", "Sample ID,v\nS 1,5\nS 2,7\n"])
def test_commas_beside_spaces_still_divide_cells(saved, text):
    assert_read(as_read(saved(text)), pd.DataFrame({"v": [5, 7]}, ["S 1", "S 2"]))


@pytest.mark.parametrize("row", ["Total||9|", "||9|", "S4 Total||9|x", "|Grand Total|9|"])
def test_a_long_tables_total_is_no_entry(saved, row):
    path = saved(long_form(measured()).assign(view="x").to_csv(sep="|", index=False) + row + "\n")
    assert list(sources_from(path, "gaussian")) == ["x"]
    found = as_read(path)
    assert_read(found, measured())
    assert "summary line" in found.left_out[0]


def test_each_samples_total_in_a_long_table_is_no_feature(saved):
    table = measured().assign(Total=measured().sum(axis=1))
    assert_read(as_read(saved(long_form(table), index=False)), measured())


def test_an_unknown_long_table_is_called_one(saved):
    with pytest.raises(InputError, match="long table.*pivot"):
        as_read(saved(long_form(measured()).set_axis(["Run", "Analyte", "Amount"], axis=1), index=False))


GCT = "#1.2\n2|3\nName|Description|a|b|c\nG1|na|1|2|3\nG2|na|4|5|7\n"
SMALL = pd.DataFrame([[1, 4], [2, 5], [3, 7]], ["a", "b", "c"], ["G1", "G2"])
TABLES = {
    "decoys": "Protein IDs|Majority protein IDs|LFQ intensity a|LFQ intensity b|LFQ intensity c|Decoy\n"
    "G1|x|1|2|3|\nREV__G|x|9|9|9|+\nG2|x|4|5|7|\n",
    "razor": "Protein ID|Protein Probability|a Total Intensity|a Razor Intensity|b Razor Intensity|"
    "c Razor Intensity\nG1|1|9|1|2|3\nG2|1|9|4|5|7\n",
    "MZmine": "row ID,row m/z,row retention time,row CCS,a Peak area,b Peak area,c Peak area,\n"
    "G1,150.1,1.2,9,1,2,3,\nG2,160.1,1.4,8,4,5,7,\n",
    "mothur": "label|Group|numASVs|G1|G2\nASV|a|2|1|4\nASV|b|2|2|5\nASV|c|2|3|7\n",
    "deepTools": "#'chr'|'start'|'end'|'name'|'a'|'b'|'c'\n1|0|9|G1|1|2|3\n1|9|20|G2|4|5|7\n",
    "traw": "CHR|SNP|(C)M|POS|COUNTED|ALT|0_a|F_b|c_c\n1|G1|0|5|A|G|1|2|3\n1|G2|0|9|A|G|4|5|7\n",
    "GCT with decimals": GCT.replace("2|3\nName", "2.00|3.00|||\nName"),
    "GCT with a title": "sep=;\n" + GCT.replace("|", ";").replace("Name", "My study;;;;\nName"),
    "GCT with a total": GCT + "Total||5|7|10\n",
    "GCT with a line break": GCT.replace("G1|na", 'G1|"two\nlines"'),
}


@pytest.mark.parametrize("name", TABLES)
def test_more_forms_of_known_tables(saved, name):
    assert_read(as_read(saved(TABLES[name])), SMALL)


def test_a_gct_that_has_lost_a_column_says_so(saved):
    with pytest.warns(GipcaWarning, match="2 columns of values.*up to 'a'"):
        as_read(saved(GCT.replace("|Description", "").replace("|na", "")))


@pytest.mark.parametrize(
    ("name", "samples", "features"),
    [
        ("decoys", ["a", "b", "c"], 3),
        ("razor", ["a Razor", "b Razor", "c Razor"], 2),
        ("deepTools", ["'a'", "'b'", "'c'"], 2),
        ("traw", ["0_a", "F_b", "c_c"], 2),
    ],
)
def test_the_rules_of_format_2_give_what_they_gave(saved, name, samples, features):
    found = as_read(saved(TABLES[name]), layouts=2)
    assert (list(found.samples), len(found.features)) == (samples, features)


@pytest.mark.parametrize("names", [["F1_a", "F2_a", "F2_b"], ["F_1_a", "F_1_b", "F_2_c"]])
def test_a_traw_keeps_the_family_where_the_individual_is_not_plain(saved, names):
    assert list(as_read(saved(TABLES["traw"].replace("0_a|F_b|c_c", "|".join(names)))).samples) == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("!Checksum|ab\n^HEADER\n!Version|1.2\n", "ADAT.*read_adat"),
        ("R.FileName|PG.ProteinGroups|PG.Quantity\na|P1|3\n", "Spectronaut.*pivot"),
        ("Run|Protein.Group|Protein.Names|Genes|Precursor.Id|RT\na|P1|x|y|AK2|3\n", "DIA-NN.*pg_matrix"),
    ],
)
def test_reports_that_are_no_matrix_are_refused_by_name(saved, text, message):
    with pytest.raises(InputError, match=message):
        as_read(saved(text))


@pytest.mark.parametrize("kind", ["u1", "u2"])
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf", "zarr", "memory"])
def test_unsigned_integers_are_read_as_xarray_reads_them(tmp_path, kind, engine):
    values = np.array([[0, 200, 40000], [np.iinfo(kind).max, 130, 7]]).astype(kind)
    attrs = {"_Unsigned": "true", "missing_value": np.array(-1, f"i{kind[1]}").item(), "scale_factor": 0.5}
    stored = xr.Dataset({"v": (("sample", "feature"), values.view(f"i{kind[1]}"), attrs)})
    data = stored if engine == "memory" else tmp_path / "data"
    if engine == "zarr":
        stored.to_zarr(data, consolidated=False)
    elif engine != "memory":
        stored.to_netcdf(data, engine=engine)
    expected = np.where(values == np.iinfo(kind).max, np.nan, values / 2)
    np.testing.assert_array_equal(values_of(as_read(data).values), expected)
    assert np.nanmin(values_of(as_read(data, layouts=2).values)) < 0


@pytest.mark.parametrize(
    ("psam", "samples"),
    [
        ("# a cohort\n#IID|SEX\na|1\nb|2\nc|1\n", ["a", "b", "c"]),
        ("#IID|SID\na|1\na|2\nb|1\n", ["a_1", "a_2", "b_1"]),
        ("#FID|IID|SID\nF|a|1\nF|a|2\nG|a|1\n", ["F_a_1", "F_a_2", "G_a_1"]),
    ],
)
def test_plink_2_names_its_samples(saved, tmp_path, psam, samples):
    pgenlib = pytest.importorskip("pgenlib")
    with pgenlib.PgenWriter(bytes(tmp_path / "g.pgen"), 3, variant_ct=1, nonref_flags=False) as writer:
        writer.append_biallelic(np.array([0, 1, 2], np.int8))
    bim = pd.DataFrame([[1, "rs1", 0, 10, "G", "A"]])
    saved(psam, "g.psam")
    (tmp_path / "g.bim.zst").write_bytes(zstd(bim.to_csv(sep="\t", header=False, index=False)))
    assert_read(as_read(tmp_path / "g.pgen"), pd.DataFrame({"rs1": [0, 1, 2]}, samples))


def zstd(text):
    from numcodecs import Zstd

    return bytes(Zstd().encode(text.encode()))


def test_plink_1_takes_a_compressed_bim(tmp_path):
    bed_reader = pytest.importorskip("bed_reader")
    calls = pd.DataFrame({"rs1": [0.0, 1, 2], "rs2": [2.0, 2, 0]}, ["a", "b", "c"])
    bed_reader.to_bed(
        tmp_path / "g.bed", calls.to_numpy(copy=True), {"iid": calls.index, "sid": calls.columns}
    )
    (tmp_path / "g.bim.zst").write_bytes(zstd((tmp_path / "g.bim").read_text()))
    (tmp_path / "g.bim").unlink()
    for name in ("g.bed", "g.bim.zst", "g"):
        assert_read(as_read(tmp_path / name), calls)
