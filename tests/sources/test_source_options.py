import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from input_checks import assert_holds, count_table, opened, values_of
from scipy import sparse, stats

from gipca_dask import InputError, SampleTable, Source
from gipca_dask._io.locations import shown
from gipca_dask._sources.opening.open_source import open_source, open_sources
from gipca_dask._sources.samples.alignment import align_samples
from gipca_dask._sources.tables.sample_table import read_sample_table


def shuffled(table):
    return table.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)


def test_trials_are_lined_up_by_label_in_every_form(tmp_path, counts, any_size):
    trials = counts + count_table(seed=1)
    larger = shuffled(trials.reindex([*trials.index, "extra"], fill_value=1))
    larger.to_csv(tmp_path / "trials.csv")
    array = xr.DataArray(larger.to_numpy(), {"a": list(larger.index), "b": list(larger.columns)}, ("a", "b"))
    array.to_dataset(name="v").to_zarr(
        tmp_path / "t.zarr", consolidated=False, encoding={"v": {"chunks": (5, 3)}}
    )
    forms = [
        larger,
        larger.T,
        array.chunk(4),
        tmp_path / "trials.csv",
        tmp_path / "t.zarr",
        trials.to_numpy(),
    ]
    for form in [*forms, sparse.csr_array(trials), trials.reset_index(drop=True)]:
        np.testing.assert_array_equal(values_of(opened(counts, "binomial", trials=form).trials), trials)


def test_repeated_features_pair_up_in_order():
    data = pd.DataFrame([[0, 0, 0]], ["s"], ["a", "b", "a"])
    trials = pd.DataFrame([[5, 6, 7]], ["s"], ["b", "a", "a"])
    assert values_of(opened(data, "binomial", trials=trials).trials).tolist() == [[6, 5, 7]]


def test_a_square_data_array_is_turned_by_its_dimensions():
    data = xr.DataArray(np.zeros((2, 2)), dims=("a", "b"))
    offset = xr.DataArray([[1, 2], [3, 4]], dims=("b", "a"))
    assert values_of(opened(data, offset=offset).offset).tolist() == [[1, 3], [2, 4]]
    with pytest.raises(InputError, match="'b'.*features"):
        opened(data, offset=offset.isel(a=0))


@pytest.mark.parametrize("features_in_rows", [False, True])
def test_one_offset_for_each_sample(tmp_path, counts, features_in_rows):
    offset = pd.Series(np.arange(len(counts)) / 4, counts.index, name="size")
    offset[::-1].to_csv(tmp_path / "offset.csv")
    np.savetxt(tmp_path / "offset.txt", offset)
    forms = [
        offset[::-1],
        offset[::-1].to_xarray(),
        offset.to_numpy(),
        list(offset),
        offset.to_numpy()[:, None],
    ]
    for form in [*forms, tmp_path / "offset.csv", tmp_path / "offset.txt"]:
        source = opened(
            counts.T if features_in_rows else counts, offset=form, features_in_rows=features_in_rows
        )
        assert source.offset.dtype == np.float64
        np.testing.assert_array_equal(source.offset, offset)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (None, {}, "give its family"),
        ("binomial", {}, "trials: a binomial source needs them"),
        ("poisson", {"trials": 2}, "trials belong to the binomial"),
        ("gaussian", {"offset": "library_size"}, "is for poisson"),
        ("poisson", {"offset": "libsize"}, "Did you mean 'library_size'"),
        ("poisson", {"dispersion": 2}, "no dispersion"),
        ("poisson", {"layer": "counts"}, "layer= does not apply to a DataFrame"),
        ("poisson", {"offset": np.ones(11)}, "offset: .*23 samples.*found 11 values"),
        ("binomial", {"trials": np.ones((11, 23))}, "found the shape 11 × 23"),
        ("binomial", {"trials": count_table()[2:]}, "2 of the 23 samples are absent: 's0', 's1'"),
        ("binomial", {"trials": count_table().rename(columns=str.upper)}, "features are absent.*letter case"),
    ],
)
def test_options_that_do_not_suit_the_data_name_the_source(counts, family, options, message):
    with pytest.raises(InputError, match=f"source 'x': .*{message}"):
        opened(counts, family, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "normal"}, "Did you mean 'gaussian'"),
        ({"ofset": 1}, "Did you mean 'offset'"),
        ({"sep": ";"}, "Did you mean 'delimiter'"),
        ({"trials": 0}, "above 0"),
        ({"offset": float("nan")}, "finite"),
        ({"dispersion": -1}, "dispersion must be"),
        ({"top_features": 2.5}, "whole number"),
        ({"select_by": "variance"}, "needs top_features"),
        ({"features_in_rows": "maybe"}, "true or false"),
        ({"encoding": "klingon"}, "name of an encoding"),
    ],
)
def test_a_bad_option_is_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Source("any.csv", **options)


def test_a_recipe_reopens_the_source_from_any_folder(tmp_path, counts, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts.T.to_csv("data.csv", sep=";")
    (counts.T + 1).to_csv("trials.csv", sep=";")
    first = opened("data.csv", "binomial", trials="trials.csv", features_in_rows=True, top_features="4")
    monkeypatch.chdir(tmp_path.parent)
    again = open_source("x", Source(**json.loads(json.dumps(first.recipe))))
    assert_holds(again, counts[first.features])
    np.testing.assert_array_equal(values_of(again.trials), counts[first.features] + 1)
    assert opened(tmp_path / "data.csv", offset=np.ones(11)).recipe is None
    assert opened(counts, "bernoulli").trials == 1.0


def test_credentials_are_neither_shown_nor_saved():
    source = Source("s3://me:hush/1@bucket/a.csv", "poisson", storage_options={"secret": "hush2"})
    assert "hush" not in repr(source) + json.dumps(source.recipe())
    assert shown("https://me:hush@127.0.0.1:9/a.csv?signature=hush") == "https://127.0.0.1:9/a.csv"
    assert shown("https://127.0.0.1:9/a@b.csv") == "https://127.0.0.1:9/a@b.csv"


def null_deviance(table, family, exposure):
    observed = table.notna()
    fitted = (exposure * (table.sum() / exposure.where(observed).sum())).to_numpy()
    x, m = table.fillna(0).to_numpy(), exposure.to_numpy()
    if family == "poisson":
        gain = stats.poisson.logpmf(x, x) - stats.poisson.logpmf(x, fitted)
    else:
        gain = stats.binom.logpmf(x, m, x / m) - stats.binom.logpmf(x, m, fitted / m)
    return pd.Series(2 * np.where(observed, gain, 0).sum(axis=0), table.columns)


@pytest.mark.parametrize("layout", ["frame", "sparse", "zarr"])
def test_selection_agrees_with_the_definitions(tmp_path, layout, everything_is_large):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(rng.gamma(1, 2, (40, 30)) * rng.uniform(0.2, 3, (40, 1)))).astype(float)
    table = table.mask(rng.random(table.shape) < 0.1)
    table[3], table[4] = 0.0, np.nan
    ones, trials = (
        pd.DataFrame(1.0, table.index, table.columns),
        table.fillna(0) + rng.integers(1, 9, table.shape),
    )
    sizes = pd.DataFrame(rng.uniform(0.1, 9, table.shape))
    data = {
        "frame": table,
        "sparse": sparse.csr_array(table),
        "zarr": zarr.create_array(tmp_path / "a", data=table.to_numpy(), chunks=(4, 16)),
    }[layout]
    cases = [
        ("gaussian", {}, table.var()),
        ("poisson", {"select_by": "variance"}, table.var()),
        ("poisson", {"select_by": "variance_over_mean"}, table.var() / table.mean()),
        ("poisson", {}, null_deviance(table, "poisson", ones)),
        ("poisson", {"offset": np.log(sizes)}, null_deviance(table, "poisson", sizes)),
        (
            "poisson",
            {"offset": "library_size"},
            null_deviance(table, "poisson", ones.mul(table.sum(axis=1), axis=0)),
        ),
        ("binomial", {"trials": trials}, null_deviance(table, "binomial", trials)),
        ("binomial", {"trials": trials, "select_by": "variance"}, (table / trials).var()),
    ]
    for family, options, scores in cases:
        source = opened(data, family, top_features=8, **options)
        assert_same = np.testing.assert_array_equal
        assert_same(source.features, sorted(scores.nlargest(8).index), err_msg=f"{family} {list(options)}")
        assert_same(values_of(source.data), table[source.features])


def test_selection_runs_on_a_cluster_and_keeps_an_impossible_value_for_the_fit_to_report(tmp_path, cluster):
    values = count_table(30, 20).to_numpy(copy=True)
    values[0, 7] = -1
    zarr.create_array(tmp_path / "a", data=values, chunks=(4, 4))
    source = Source(tmp_path / "a", "poisson", offset="library_size", top_features=1)
    assert list(open_source("x", source, cluster).features) == [7]


def aligned(*indexes, **options):
    def data(index):
        return np.ones((index, 2)) if isinstance(index, int) else pd.DataFrame(1.0, index, ["f", "g"])

    sources = {name: Source(data(index), "gaussian") for name, index in zip("abc", indexes, strict=False)}
    samples, positions = align_samples(open_sources(sources), **options)
    return list(samples), [list(rows) for rows in positions]


def test_samples_keep_the_order_in_which_they_first_appear():
    assert aligned(["s10", "s2"], ["s1", "s10"]) == (["s10", "s2", "s1"], [[0, 1], [2, 0]])
    assert aligned([1918, 1919], [1919.0, 1917.0]) == ([1918, 1919, 1917], [[0, 1], [1, 2]])
    assert aligned([1918, 1919], ["1919", "x"]) == (["1918", "1919", "x"], [[0, 1], [1, 2]])
    assert aligned(["a"], ["b"], need_overlap=False) == (["a", "b"], [[0], [1]])


def test_rows_without_labels_go_by_position_where_that_is_clear():
    assert aligned(3, 3) == ([0, 1, 2], [[0, 1, 2]] * 2)
    assert aligned(2, ["y", "x"]) == (["y", "x"], [[0, 1]] * 2)
    with pytest.raises(InputError, match="'a' is 3 × 2, 'b' is 4 × 2"):
        aligned(3, 4)
    with pytest.raises(InputError, match="could follow those of 'b' or those of 'c'"):
        aligned(2, ["x", "y"], ["y", "x"])


@pytest.mark.parametrize(
    ("ours", "theirs", "reason"),
    [
        (["ab", "cd"], ["AB", "CD"], "letter case"),
        (["AAC", "GGT"], ["AAC-1", "GGT-1"], "a suffix"),
        (["HG96", "HG97"], ["1_HG96", "2_HG97"], "a prefix"),
        (["T-1", "T-2"], ["T.1", "T.2"], "punctuation"),
        ([7, 8], ["007", "008"], "leading zeros"),
        (["a", "b"], ["bams/a.sorted.bam", "bams/b.sorted.bam"], "a folder and a file ending"),
        (["f", "g"], ["x", "y"], "'b' is probably transposed"),
    ],
)
def test_sources_with_no_sample_in_common_get_the_likely_reason(ours, theirs, reason):
    with pytest.raises(InputError, match=f"'b' has no sample in common.*{theirs[0]}.*{ours[0]}.*{reason}"):
        aligned(ours, theirs)


@pytest.mark.parametrize(
    "text",
    [
        "id,stage,age,batch\n007,Stage 2,1.5,01\nNA,None,NA,02\n9,NA,3,01\n",
        "A title\nid;stage;age;batch\n007;Stage 2;1,5;01\n\nNA;None;;02\n9;;3;01\n",
        '"stage" "age" "batch"\n"007" "Stage 2" 1.5 "01"\n"NA" "None" NA "02"\n"9" NA 3 "01"\n',
    ],
)
def test_a_table_of_samples_mixes_numbers_and_text(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    table = read_sample_table(tmp_path / "t.txt")
    assert list(table.index) == ["007", "NA", "9"]
    assert table.fillna({"stage": "?", "age": -1}).to_dict("list") == {
        "stage": ["Stage 2", "None", "?"],
        "age": [1.5, -1, 3],
        "batch": ["01", "02", "01"],
    }


def test_a_table_of_samples_in_other_forms(tmp_path):
    anndata = pytest.importorskip("anndata")
    table = pd.DataFrame({"sex": ["f", "m"], "age": [1.5, 2]}, pd.Index(["b", "a"], dtype=object))
    table.to_parquet(tmp_path / "t.parquet")
    table.to_excel(tmp_path / "t.xlsx")
    (data := anndata.AnnData(obs=table)).write_h5ad(tmp_path / "t.h5ad")
    for form in [table, dict(table.items()), table.to_xarray(), data, *tmp_path.iterdir()]:
        assert read_sample_table(form).to_dict() == table.to_dict()
    assert read_sample_table(np.ones((3, 2))).index.equals(pd.RangeIndex(3))
    assert list(read_sample_table(SampleTable(table, columns=["age"]))) == ["age"]
    with pytest.raises(InputError, match="Did you mean 'sex'"):
        read_sample_table(SampleTable(table, columns=["Sex"]))
    with pytest.raises(InputError, match="repeated: 'b', 'a'"):
        read_sample_table(pd.concat([table, table]))
