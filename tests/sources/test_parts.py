"""A source in parts is the table that pandas makes of them, with gaps where a part lacks a feature."""

import itertools
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from input_checks import count_table, frame_of, opened, values_of
from scipy import sparse
from web_server import serving

import gipca_dask as gd
from gipca_dask import GipcaWarning, InputError, Source
from gipca_dask._io import limits
from gipca_dask._io.matrices.arrays import ChunkedMatrix
from gipca_dask._io.matrices.matrix import ArrayMatrix
from gipca_dask._io.matrices.stacked import Layer, Stacked
from gipca_dask._passes.executor import Resources
from gipca_dask._passes.grid import plan_grids
from gipca_dask._passes.visibility import places_of

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
PANELS = {"a": slice(0, 30), "b": slice(10, 36), "c": slice(0, 40, 2)}


def truth(seed=0):
    """The counts of 40 genes in three labs, whose depths differ."""
    rng = np.random.default_rng(seed)
    link = 3 + rng.normal(size=40) / 2 + rng.normal(size=(90, 2)) @ rng.normal(size=(2, 40)) / 4
    counts = rng.poisson(np.exp(link + np.repeat([0, 0.7, -0.4], 30)[:, None]))
    return pd.DataFrame(counts, [f"s{i}" for i in range(90)], [f"g{j}" for j in range(40)])


@pytest.fixture
def labs():
    table = truth()
    return {name: table.iloc[30 * k : 30 * k + 30, panel] for k, (name, panel) in enumerate(PANELS.items())}


def whole(parts):
    return pd.concat(parts.values())


def keys(parts):
    return pd.concat([pd.Series(name, part.index) for name, part in parts.items()])


def counts_in(data, **options):
    return {"rna": Source(data, "poisson", offset="library_size", **options)}


def fit(sources, **options):
    return gd.fit(sources, 2, 0, **options)


def assert_is(source, expected):
    found = frame_of(source)
    assert list(found.index) == list(expected.index)
    lenient = {"check_like": True, "check_index_type": False, "check_column_type": False}
    pd.testing.assert_frame_equal(found.astype(float), expected.astype(float), **lenient)


def assert_alike(model, expected, name="rna", tolerance=1e-3):
    ours, theirs = (one.impute(name).to_pandas() for one in (model, expected))
    np.testing.assert_allclose(ours.loc[theirs.index, theirs.columns], theirs, rtol=tolerance)


def anndata(table, **obs):
    module = pytest.importorskip("anndata")
    values = sparse.csr_matrix(table.to_numpy(np.float32))
    return module.AnnData(values, pd.DataFrame(obs, table.index), pd.DataFrame(index=table.columns))


def cautions(data, family="gaussian", **options):
    return " ".join(opened(data, family, **options).reading.cautions)


@pytest.mark.parametrize("seed", range(20))
def test_any_rectangle_of_any_stack(seed):
    rng = np.random.default_rng(seed)
    width, layers, rows = rng.integers(2, 15), [], []
    for _ in range(rng.integers(1, 5)):
        targets = rng.permutation(width)[: rng.choice([width, width - 1, rng.integers(1, width)])]
        values = rng.poisson(1, (rng.integers(1, 7), len(targets))).astype(rng.choice(["u1", "i4", "f4"]))
        stored = sparse.csr_array(values) if seed % 2 or rng.random() < 0.3 else values
        layers.append(Layer.placed(ArrayMatrix(stored), targets))
        rows.append(np.full((len(values), width), np.nan))
        rows[-1][:, targets] = values
    np.testing.assert_array_equal(values_of(Stacked(layers, width)), np.vstack(rows))


def test_sparse_parts_stay_sparse_and_their_gaps_are_not_zeros():
    table = count_table(20, 30)
    parts = {"a": table.iloc[:10], "b": table.iloc[10:, :1:-1]}
    source = opened({name: anndata(part) for name, part in parts.items()})
    assert sparse.issparse(source.data.read(slice(None), slice(None)))
    assert_is(source, whole(parts))


def test_each_part_is_read_in_its_own_way(labs, tmp_path, any_size):
    labs["a"].T.to_csv(tmp_path / "a.csv")
    anndata(labs["b"]).write_h5ad(tmp_path / "b.h5ad")
    shuffled = labs["c"].sample(frac=1, axis=1, random_state=0)
    parts = {
        "a": Source(tmp_path / "a.csv", features_in_rows=True),
        "b": tmp_path / "b.h5ad",
        "c": gd.convert(shuffled, tmp_path / "c.zarr"),
    }
    assert_is(opened(parts), whole(labs))


def test_parsed_parts_share_the_memory_of_one_file(labs, tmp_path, monkeypatch):
    for name, part in labs.items():
        part.to_csv(tmp_path / f"{name}.csv")
    one = opened(tmp_path / "a.csv").data.values.nbytes
    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", one + 10)
    paths = {name: tmp_path / f"{name}.csv" for name in labs}
    source = opened(paths, scratch=tmp_path / "scratch")
    assert [layer.matrix.in_memory for layer in source.data.layers] == [True, False, False]
    assert_is(source, whole(labs))
    assert_is(opened(gd.convert(paths, tmp_path / "all.zarr").data), whole(labs))


def test_a_task_is_sent_its_own_part_and_workers_must_see_all(labs, tmp_path):
    source = opened({name: gd.convert(part, tmp_path / f"{name}.zarr") for name, part in labs.items()})
    assert len(places_of([source.data])) == 3
    (place,) = places_of([source.data.window(slice(35, 50), slice(0, 40))])
    assert "b.zarr" in place.url


def test_tiles_begin_at_each_parts_own_chunks():
    shapes = [(1030, 100), (7, 7), (2500, 384), (900, 250)]  # the rows, and the height of the chunks
    arrays = [zarr.zeros((rows, 500), chunks=(height, 500), dtype="u1") for rows, height in shapes]
    stack = Stacked([Layer.placed(ChunkedMatrix(array, "x"), np.arange(500)) for array in arrays], 500)
    (grid,) = plan_grids([[stack]], Resources(2, 2, 10**9, remote=True), 3).grids
    edges = [band.start + tile.stop for band in grid.row_bands for tile in grid.tiles(band, slice(0, 500))[0]]
    tops = np.cumsum([0, *(rows for rows, _ in shapes)])
    chunks = {top + row for top, (rows, h) in zip(tops, shapes, strict=False) for row in range(0, rows, h)}
    assert len(edges) > 8 and edges == sorted(set(edges))
    assert set(edges[:-1]) <= chunks and edges[-1] == tops[-1]


def test_the_fit_is_that_of_the_whole_table_with_batches(labs):
    model = fit(counts_in(labs))
    assert_alike(model, fit(counts_in(whole(labs)), batch=keys(labs)))
    assert list(model["rna"]["part"].values) == list(keys(labs))
    assert_alike(fit(counts_in(labs, batch=False)), fit(counts_in(whole(labs))))


def test_absent_counts_are_imputed_at_their_parts_depth(labs):
    imputed, expected = fit(counts_in(labs)).impute("rna").to_pandas(), truth()
    for part in labs.values():
        absent = imputed.columns.difference(part.columns)
        ratio = imputed.loc[part.index, absent].sum().sum() / expected.loc[part.index, absent].sum().sum()
        assert ratio == pytest.approx(1, abs=0.15)


def test_neither_the_order_nor_the_names_of_the_parts_matter(labs):
    expected = fit(counts_in(labs))
    for order in list(itertools.permutations(labs))[3::2]:
        model = fit(counts_in({new: labs[old] for new, old in zip("xyz", order, strict=True)}))
        assert list(model["rna"]["feature"].values) == list(expected["rna"]["feature"].values)
        assert_alike(model, expected, tolerance=1e-5)


def test_the_quartet_labs(public_data):
    folder = public_data / "studies" / "quartet_labs"
    table = pd.read_csv(folder / "metabolites.csv.gz", index_col=0)
    batch = pd.read_csv(folder / "labels.csv", index_col=0)["batch"]
    parts = {lab: rows.dropna(axis=1, how="all") for lab, rows in table.groupby(batch)}
    model = gd.fit({"m": Source(parts, "gaussian")})
    expected = gd.fit({"m": Source(table[model["m"]["feature"].values], "gaussian")}, batch=batch)
    assert_alike(model, expected, "m", 1e-5)


def test_a_sources_own_batches_and_subjects_come_from_the_obs_of_its_parts(labs):
    parts = {
        name: anndata(part, plate=[f"{name}{i % 2}" for i in range(30)], donor=[f"d{i}" for i in range(30)])
        for name, part in labs.items()
    }
    plates = pd.concat([part.obs["plate"] for part in parts.values()])
    model = fit(counts_in(parts, batch="plate"), subject="donor")
    donors = pd.concat([part.obs["donor"] for part in parts.values()])
    assert_alike(model, fit(counts_in(whole(labs)), batch=plates, subject=donors))
    with pytest.warns(GipcaWarning, match="does not use the finer ones"):
        fit(counts_in(parts), batch="plate")


def test_trials_and_offsets_of_each_kind(labs):
    matrix, by_sample = labs["a"] + 5, labs["b"].max(axis=1) + 1.0
    parts = {"a": Source(labs["a"], trials=matrix), "b": Source(labs["b"], trials=by_sample), "c": labs["c"]}
    source = opened(parts, "binomial", trials=900)
    trials = pd.DataFrame(values_of(source.trials), source.samples, source.features)
    np.testing.assert_array_equal(trials.loc[matrix.index, matrix.columns], matrix)
    assert (by_sample == trials.loc[by_sample.index].T).all().all()
    assert (trials.loc[labs["c"].index] == 900).all().all()
    assert fit({"x": Source(parts, "binomial", trials=900)}).impute("x").notnull().all()
    source = opened({"a": Source(labs["a"], offset=2), "b": labs["b"]}, "poisson", offset=-1)
    assert list(source.offset) == [2] * 30 + [-1] * 30


def test_features_are_selected_from_all_the_parts(labs):
    assert_is(opened(labs, top_features=5), whole(labs)[whole(labs).var().nlargest(5).index])
    parts = {name: anndata(part) for name, part in labs.items()}
    for part, marked in zip(parts.values(), ("g12", "g35", "g0"), strict=True):
        part.var["good"] = part.var_names == marked
    assert_is(opened(parts, keep_var="good"), whole(labs)[["g0", "g12", "g35"]])


def test_categories_in_parts():
    parts = {
        "a": pd.DataFrame({"sex": list("FMFM"), "stage": [1, 2, 1, 2]}, list("abcd")),
        "b": pd.DataFrame({"sex": list("MMFF")}, list("efgh")),
    }
    expected = frame_of(opened(whole(parts), "categorical"))
    assert_is(opened(parts, "categorical"), expected)


def test_variants_are_united_by_position_and_alleles(tmp_path):
    bed_reader = pytest.importorskip("bed_reader")

    def write(name, calls, *variants):
        sid, position, one, two = zip(*variants, strict=True)
        iid = [f"{name}{i}" for i in range(len(calls))]
        about = {"sid": sid, "bp_position": position, "allele_1": one, "allele_2": two, "iid": iid}
        bed_reader.to_bed(tmp_path / f"{name}.bed", calls, about | {"chromosome": ["1"] * len(sid)})
        return tmp_path / f"{name}.bed"

    first = [("rs1", 10, "A", "G"), ("rs2", 20, "C", "T"), ("rs3", 30, "0", "G"), ("rs4", 40, "A", "C")]
    second = [("1:10", 10, "G", "A"), ("rs2", 20, "C", "A"), ("rs3", 30, "G", "T")]
    parts = {"a": write("a", [[0, 1, 0, 2], [2, 0, 0, 1]], *first), "b": write("b", [[0, 2, 1]], *second)}
    for order in (parts, dict(reversed(parts.items()))):
        source = opened(order, None)
        assert (source.family, source.trials) == ("binomial", 2)
        alleles = source.variants["counted_allele"] + source.variants["other_allele"]
        found = frame_of(source).set_axis(alleles, axis=1)
        assert found.loc["b0"].dropna().to_dict() == {"AG": 2, "CA": 2, "TG": 1}
        assert found.loc["a0"].dropna().to_dict() == {"AG": 0, "CT": 1, "TG": 0, "AC": 2}
        assert "'rs2'" in source.reading.cautions[0]


@pytest.mark.parametrize(
    ("one", "other", "said"),
    [
        ("GENE{}", "Gene{}", "no feature.*letter case"),
        ("GENE{}", "ENSG0000000{}", "Ensembl ids in one"),
        ("chr1:{0}00-{0}50", "chr1:{0}01-{0}57", "one set of peaks"),
        ("chr1:{0}00-{0}50", "chr1-{0}00-{0}50", "punctuation"),
        ("lipid{}x", "{}cytokine", "make each a source"),
    ],
)
def test_parts_that_share_no_features_are_told_why(one, other, said):
    table = count_table(10, 12)
    parts = {
        name: rows.set_axis([form.format(j + 10) for j in range(12)], axis=1)
        for name, rows, form in (("a", table[:5], one), ("b", table[5:], other))
    }
    with pytest.warns(GipcaWarning, match=said):
        gd.fit({"x": Source(parts, "poisson")}, 1, 0)


def test_other_cautions(labs):
    assert not cautions(labs)
    assert "features_in_rows" in cautions({"a": labs["a"], "b": labs["b"].T})
    misspelled = labs | {"b": labs["b"].rename(columns={"g12": "G12"})}
    assert "'G12' and 'g12'" in cautions(misspelled)
    assert "too low to detect" in cautions(labs, censored=True)
    assert "library sizes" in cautions(labs, "poisson", offset="library_size", batch=False)
    versions = {
        name: part.rename(columns=lambda g, name=name: f"ENSG{int(g[1:]):09}.{ord(name)}")
        for name, part in labs.items()
    }
    assert opened(versions).data.shape == whole(labs).shape


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda p: {"b": pd.concat([p["b"], p["a"][3:4]])}, {}, "'s3'. The first is in 'a' and 'b'"),
        (lambda p: {"b": p["b"].to_numpy()}, {}, "part 'b' has no sample ids"),
        (lambda p: {"b": "absent.csv"}, {}, "part 'b': .*absent.csv does not exist"),
        (lambda p: {"b": Source(p["b"], "gaussian")}, {}, "one family: part 'b'"),
        (lambda p: {"b": Source(p["b"], offset=1)}, {}, "'b' has an offset, and 'c' has not"),
        (lambda p: {"b": Source(p["b"], offset=1)}, {"offset": "library_size"}, "and 'b' has not"),
        (lambda p: {"b": Source(p["b"], top_features=3)}, {}, "to the whole source"),
        (lambda p: {"b": {"c": p["b"]}}, {}, "in parts itself"),
        (lambda p: {1: p["a"], "1": p["b"]}, {}, "a name of its own"),
        (lambda p: {}, {"offset": np.zeros(30)}, "labelled by sample"),
    ],
)
def test_refusals(labs, change, options, said):
    with pytest.raises(InputError, match=said):
        opened(labs | change(labs), "poisson", **options)


def test_a_saved_model_finds_its_parts_and_notices_a_changed_one(labs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labs["a"].T.to_csv("a.csv")
    labs["b"].to_csv("b.csv")
    gd.convert(labs["c"], "c.zarr")
    model = fit(counts_in({"a": Source("a.csv", features_in_rows=True), "b": "b.csv", "c": "c.zarr"}))
    model.save("model.zarr")
    monkeypatch.chdir(tmp_path.parent)
    saved = gd.load(tmp_path / "model.zarr")
    assert_alike(saved, model, tolerance=1e-6)
    np.testing.assert_allclose(saved.impute("rna", labs), model.impute("rna"), rtol=1e-6)
    (labs["b"] + 1).to_csv(tmp_path / "b.csv")
    for compared in (2**22, 200):  # all samples, and a few
        monkeypatch.setattr("gipca_dask._model.prediction.fitted_sums._ENTRIES_COMPARED", compared)
        with pytest.raises(InputError, match="other values than those that were fitted"):
            saved.impute("rna")


def test_new_samples_in_parts(labs):
    model = fit(counts_in({"a": labs["a"][:20], "b": labs["b"]}))
    new = {"a": labs["a"][20:], "c": labs["c"]}
    expected = model.transform({"rna": whole(new)}, batch=keys(new))
    assert_alike(model.transform({"rna": new}), expected)
    plain = fit(counts_in(labs["a"]))
    assert_alike(plain.transform({"rna": Source(new)}), plain.transform({"rna": whole(new)}))


def test_a_converted_source_fits_as_its_parts_do(labs, tmp_path):
    with pytest.warns(GipcaWarning, match="does not keep the parts as batches"):
        stored = gd.convert(labs, tmp_path / "all.zarr", "poisson", offset="library_size")
    assert_alike(fit({"rna": stored}), fit(counts_in(labs)))
    with pytest.raises(InputError, match="all.zarr"):
        gd.convert({"x": tmp_path / "all.zarr"}, tmp_path / "all.zarr", overwrite=True)


def test_a_checkpoint_is_of_its_parts(labs, tmp_path):
    with pytest.raises(gd.Stopped):
        fit(counts_in(labs), checkpoint=tmp_path, time_limit=0)
    moved = labs | {"a": labs["a"][:-1], "b": pd.concat([labs["a"][-1:], labs["b"]])}
    for other in (labs | {"b": labs["b"] + 1}, moved):
        with pytest.raises(InputError, match="checksum|digest"):
            fit(counts_in(other), checkpoint=tmp_path)
    assert_alike(fit(counts_in(labs), checkpoint=tmp_path), fit(counts_in(labs)), tolerance=1e-6)


def test_parts_with_the_same_barcodes_are_annotated_with_their_own_scores(labs):
    runs = {name: anndata(labs[name].set_axis([f"c{i}-1" for i in range(30)])) for name in "ab"}
    model = fit(counts_in({"a": runs["a"], "b": Source(runs["b"], id_replace=("-1", "-2"))}))
    with pytest.raises(InputError, match="Say which"):
        model.annotate(runs["b"])
    model.annotate(runs)
    np.testing.assert_array_equal(runs["a"].obsm["X_gipca"], model.joint_scores[:30])
    np.testing.assert_array_equal(runs["b"].obsm["X_gipca"], model.joint_scores[30:])


def test_files_and_urls_on_a_cluster(labs, tmp_path, cluster):
    gd.convert(labs["a"], tmp_path / "a.zarr")
    anndata(labs["b"]).write_h5ad(tmp_path / "b.h5ad")
    with serving(tmp_path) as url:
        parts = {"a": f"{url}/a.zarr", "b": tmp_path / "b.h5ad", "c": labs["c"]}
        model = fit(counts_in(parts), client=cluster)
        imputed = cluster.compute(model.impute("rna").data).result()
    np.testing.assert_allclose(imputed, fit(counts_in(labs)).impute("rna"), rtol=1e-3)


def test_the_command_line_and_job_files(labs, tmp_path, gipca):
    labs["a"].to_csv("a.csv")
    labs["b"].T.to_csv("b.csv")
    del labs["c"]
    expected, ranks = fit(counts_in(labs)), ["--joint-rank", 2, "--individual-rank", 0]
    flags = ["--source", "rna=a.csv,part=a,family=poisson,offset=library_size"]
    flags += ["--source", "rna=b.csv,part=b,features_in_rows=true"]
    gipca("fit", *flags, *ranks, "--out", "flags.zarr")
    (tmp_path / "job.toml").write_text(
        '[sources.rna]\nfamily = "poisson"\noffset = "library_size"\n'
        '[sources.rna.parts]\na = "a.csv"\nb = { path = "b.csv", features_in_rows = true }\n'
    )
    gipca("fit", "job.toml", *ranks, "--out", "job.zarr")
    for name in ("flags.zarr", "job.zarr"):
        assert_alike(gd.load(name), expected)
    gipca("transform", "job.zarr", *flags, "--out", "new.zarr")
    gipca("convert", "--part", "a=a.csv", "--part", "b=b.csv,features_in_rows=true", "--out", "all.zarr")
    assert_is(opened("all.zarr"), whole(labs))
    refused = gipca("impute", "job.zarr", "--source", "rna", "--out", "b.csv", "--overwrite", status=2)
    assert "b.csv" in refused.err
    shutil.move("b.csv", "moved.csv")
    gipca("impute", "job.zarr", "--source", "rna", "--part", "b=moved.csv", "--out", "filled.csv")
    np.testing.assert_allclose(pd.read_csv("filled.csv", index_col=0), expected.impute("rna"), rtol=1e-3)
    assert "give each part=" in gipca("fit", *flags, "--source", "rna=a.csv", "--out", "x.zarr", status=2).err
