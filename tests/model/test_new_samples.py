"""New samples are read as the fitted ones were, and are checked against them."""

import warnings

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from guard_checks import about_input, logged_table, quick_fit, raw_counts

import gipca_dask as gd
from gipca_dask._fitting import fit as fitting
from gipca_dask._io.matrices.labelled import VARIANT_COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")


@pytest.mark.parametrize("rank", [0, 1])
def test_samples_far_outside_the_fitted_ones_are_named(rank):
    table = logged_table(samples=60)
    model, new = quick_fit(gd.Source(table[:40], "gaussian"), joint_rank=rank), table[40:].copy()
    assert about_input(model.transform({"x": new})) == ""
    new.loc["s44"] = np.exp(new.loc["s44"])
    with pytest.warns(gd.GipcaWarning, match=r"1 new samples that lie far outside .*\('s44'\)"):
        placed = model.transform({"x": new})
    assert "'s44'" in about_input(placed.transform({"x": new}))  # the fit still sets the range


def test_logged_values_for_a_model_of_counts():
    model = quick_fit(gd.Source(raw_counts(), "poisson", offset="library_size"))
    assert "look logged" in about_input(model.transform({"x": np.log1p(raw_counts()[:3])}))


def two_modalities():
    rna = anndata.AnnData(np.log1p(raw_counts()), layers={"counts": raw_counts()})
    return mudata.MuData({"rna": rna, "protein": anndata.AnnData(logged_table(1, features=6, prefix="p"))})


def test_transform_takes_a_mudata_and_reads_the_fitted_layer(tmp_path):
    data = two_modalities()
    data.write_h5mu(tmp_path / "new.h5mu")
    model = quick_fit({"genes": gd.Source(data, "poisson", modality="rna", layer="counts")})
    expected = model.transform({"genes": raw_counts()}).joint_scores
    for new in (data, tmp_path / "new.h5mu"):
        np.testing.assert_allclose(model.transform(new).joint_scores, expected)
    with pytest.raises(gd.InputError, match="'genes'. These data hold 'protein'"):
        model.transform(mudata.MuData({"protein": data["protein"]}))


@pytest.mark.parametrize("pick", [slice(None, None, -1), slice(2, None)])
def test_loadings_are_written_by_label_to_a_mudata_that_was_not_updated(pick):
    data = two_modalities()
    data.mod["rna"] = data["rna"][:, pick].copy()
    model = quick_fit(gd.sources_from(data, "gaussian"))
    model.annotate(data)
    loadings = pd.concat([model[name]["joint_loadings"].to_pandas() for name in model])
    np.testing.assert_array_equal(data.varm["gipca"], loadings.reindex(data.var_names).fillna(0))


def genotypes():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 1 / (1 + np.exp(-np.outer(rng.normal(size=30), rng.normal(size=20)))))
    return np.where(rng.random(calls.shape) < 0.05, np.nan, calls)


def write_plink(path, calls, **properties):
    usual = {
        "iid": [f"s{i}" for i in range(30)],
        "sid": [f"rs{j}" for j in range(20)],
        "chromosome": ["1"] * 20,
        "bp_position": 100 + np.arange(20),
        "allele_1": ["A"] * 20,
        "allele_2": ["G"] * 20,
    }
    to_bed(path, calls, properties=usual | properties)
    return path


@pytest.fixture(scope="module")
def genotype_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("genotypes")
    quick_fit(gd.Source(write_plink(folder / "all.bed", genotypes()))).save(folder / "model.zarr")
    return gd.load(folder / "model.zarr"), folder / "all.bed"


def test_swapped_alleles_are_flipped_whatever_the_variants_are_called(genotype_model, tmp_path):
    (model, fitted), swapped = genotype_model, np.arange(20) % 3 == 0
    counted, other = np.where(swapped, "G", "A"), np.where(swapped, "A", "G")
    counted[3] = "0"  # PLINK's name for an allele that nobody in the file has
    path = write_plink(
        tmp_path / "new.bed",
        np.where(swapped, 2 - genotypes(), genotypes())[:, ::-1].copy(),
        sid=[f"other{j}" for j in range(20)],
        chromosome=["chr1"] * 20,
        bp_position=119 - np.arange(20),
        allele_1=counted[::-1],
        allele_2=other[::-1],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", gd.GipcaWarning)
        new, expected = model.transform({"x": path}), model.transform({"x": fitted})
        np.testing.assert_allclose(new.joint_scores, expected.joint_scores, atol=1e-6)
        np.testing.assert_allclose(new.impute("x"), expected.impute("x"), atol=1e-6)
        np.testing.assert_allclose(model.impute("x", path), model.impute("x"), atol=1e-6)


def test_a_variant_with_other_alleles_is_missing(genotype_model, tmp_path):
    model, calls = genotype_model[0], genotypes()
    path = write_plink(tmp_path / "new.bed", calls, allele_1=["T"] + ["A"] * 19)
    with pytest.warns(gd.GipcaWarning, match="alleles or positions are not the model's: 'rs0'"):
        new = model.transform({"x": path})
    calls[:, 0] = np.nan
    expected = model.transform({"x": write_plink(tmp_path / "gap.bed", calls)})
    np.testing.assert_allclose(new.joint_scores, expected.joint_scores, atol=1e-6)
    with pytest.warns(gd.GipcaWarning, match="'rs0'"):
        np.testing.assert_allclose(model.impute("x", path)[:, 0], model.predict("x")[:, 0])
    with pytest.raises(gd.InputError, match="genome build"):
        model.transform({"x": write_plink(tmp_path / "moved.bed", calls, bp_position=500 + np.arange(20))})


@pytest.mark.parametrize(
    "ids", [[f"rs{j}" for j in range(20)], ["."] * 20, [f"rs{j // 2}" for j in range(20)]]
)
def test_an_insertion_is_no_swapped_deletion(tmp_path, ids):
    calls, ids = genotypes(), np.array(ids)
    sites = {"sid": ids, "bp_position": 100 + np.arange(20) // 2}
    sites |= {"allele_1": np.array(["A", "AT"] * 10), "allele_2": np.array(["AT", "A"] * 10)}

    def part(name, order):
        chosen = {key: values[order] for key, values in sites.items()} | {"chromosome": ["1"] * len(order)}
        return write_plink(tmp_path / f"{name}.bed", calls[:, order].copy(), **chosen)

    model = quick_fit(gd.Source(part("all", np.arange(20))))
    new = model.transform({"x": part("turned", np.arange(20)[::-1])})
    np.testing.assert_allclose(new.impute("x"), model.transform({"x": tmp_path / "all.bed"}).impute("x"))
    if ids[0] != ids[1] or ids[0] == ".":
        deletions = quick_fit(gd.Source(part("deletions", np.arange(0, 20, 2))))
        assert "9 variants whose alleles" in about_input(
            deletions.transform({"x": part("others", np.r_[0, 3:20:2])})
        )


def test_an_indel_of_the_same_name_may_be_swapped(tmp_path):
    short, long = ["A"] * 20, ["AT"] * 20
    model = quick_fit(gd.Source(write_plink(tmp_path / "a.bed", genotypes(), allele_1=short, allele_2=long)))
    swapped = write_plink(tmp_path / "b.bed", 2 - genotypes(), allele_1=long, allele_2=short)
    np.testing.assert_allclose(model.impute("x", swapped), model.impute("x"))


def as_format_1(model):
    """The same model without what that format did not store."""
    nodes = {path: node.drop_vars(VARIANT_COLUMNS, errors="ignore") for path, node in model._nodes.items()}
    for node in nodes.values():
        node.attrs = {name: value for name, value in node.attrs.items() if name not in ("reading", "reach")}
        if node.attrs.get("recipe"):
            node.attrs["recipe"] = {k: v for k, v in node.attrs["recipe"].items() if k != "layouts"}
    return gd.Model(nodes, {})


def test_an_earlier_model_warns_that_it_lacks_the_alleles(genotype_model):
    model, fitted = genotype_model
    assert "does not record its alleles" in about_input(as_format_1(model).transform({"x": fitted}))


def summarised_counts(path):
    counts = raw_counts().assign(__no_feature=np.arange(40) + 500)
    counts.T.to_csv(path, sep="\t")
    return counts, gd.Source(path, "poisson", offset="library_size", features_in_rows=True)


def test_an_earlier_model_reads_its_files_as_it_fitted_them(tmp_path):
    counts, source = summarised_counts(tmp_path / "htseq.tsv")
    assert quick_fit(source)["x"].sizes["feature"] == 25
    model = as_format_1(quick_fit(source.replace(layouts=False)))
    np.testing.assert_array_equal(model.impute("x"), counts)
    new = model.transform({"x": source})
    assert "lacks" not in about_input(new) + about_input(new.transform({"x": source}))


def test_an_earlier_checkpoint_reads_and_codes_as_it_began(tmp_path, monkeypatch):
    _, source = summarised_counts(tmp_path / "htseq.tsv")
    dates = pd.DataFrame(
        {"day": ["2020-01-01", "2020-02-01", "2020-02-05", "2020-02-05"] * 10}, raw_counts().index
    )
    options = {"covariates": dates, "checkpoint": tmp_path / "state"}
    with monkeypatch.context() as format_1:
        format_1.setattr(fitting, "rules_of", lambda *_: 1)
        quick_fit(source, **options)
    resumed = quick_fit(source, **options)
    assert (resumed["x"].sizes["feature"], resumed.covariates.shape[1]) == (26, 2)
    assert resumed.transform({"x": source}, covariates=dates).covariates.equals(resumed.covariates)
    for _ in range(2):
        fresh = quick_fit(source, covariates=dates, checkpoint=tmp_path / "new")
        assert (fresh["x"].sizes["feature"], fresh.covariates.shape[1]) == (25, 1)
