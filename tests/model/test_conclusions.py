"""Weights, rotation, and the tests against metadata and gene sets."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gipca_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
GENES = [f"ENSG{number:011}" for number in range(400)]


@pytest.fixture(scope="module")
def modules():
    """Genes 0–29 and 30–59 carry a component each. Later ones correlate in twenties, beyond the model."""
    rng = np.random.default_rng(0)
    joint, loadings = rng.normal(size=(200, 2)), np.zeros((2, 400))
    loadings[0, :30], loadings[1, 30:60] = rng.uniform(0.7, 1.3, (2, 30))
    values = rng.normal(joint @ loadings)
    values[:, 60:] += 0.5 * rng.normal(size=(200, 17)).repeat(20, axis=1)
    rna = pd.DataFrame(values * rng.lognormal(size=400), columns=[f"{gene}.7" for gene in GENES])
    sources = {"rna": rna, "other": pd.DataFrame(rng.normal(joint @ rng.normal(size=(2, 30))))}
    return gd.fit({name: gd.Source(table, "gaussian") for name, table in sources.items()}, 2, 0), rna


def test_gaussian_weights_are_correlations(modules):
    model, rna = modules
    expected = np.corrcoef(rna.T, model.joint_scores.T)[:400, 400:]
    np.testing.assert_allclose(model.weights("rna"), expected, rtol=0.1, atol=0.01)  # the loadings are shrunk


def test_rotation_finds_sparse_components(modules):
    weights = abs(modules[0].rotate().weights("rna")).values
    assert {frozenset(np.argsort(-column)[:30]) for column in weights.T} == {
        frozenset(range(30)),
        frozenset(range(30, 60)),
    }
    assert weights[:60].min(axis=1).max() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("shrinkage", [True, False])
def test_a_rotated_model_is_the_same_model(simulation, shrinkage, tmp_path):
    model = gd.fit(simulation.sources, 2, 2, shrinkage=shrinkage)
    model.rotate().save(tmp_path / "rotated.zarr")
    rotated = gd.load(tmp_path / "rotated.zarr")
    assert rotated.is_rotated and not np.allclose(
        abs(rotated.joint_scores), abs(model.joint_scores), atol=0.1
    )
    for name in model:
        for options in ({}, {"scale": "link"}, {"missing": "joint"}):
            np.testing.assert_allclose(
                rotated.predict(name, **options), model.predict(name, **options), atol=1e-7
            )
        own = rotated[name]["individual_scores"].dropna("sample")
        assert abs(np.corrcoef(own.T)[0, 1]) < 1e-6
    assert abs(np.corrcoef(rotated.joint_scores.T)[0, 1]) < 1e-6
    np.testing.assert_allclose(rotated.explained.sum("component"), model.explained.sum("component"))
    gaussian = rotated["gaussian"]
    squares = (gaussian["individual_scores"] ** 2).sum("sample")  # since the loadings have unit length
    assert np.ptp((gaussian["individual_explained"] / squares).values) < 1e-3 / squares.sum()
    again = rotated.transform(simulation.sources)
    np.testing.assert_allclose(again.score_table(), rotated.score_table(), atol=0.05)
    np.testing.assert_array_equal(again.weights("poisson"), rotated.weights("poisson"))


def test_associations_agree_with_scipy(model):
    scores, rng = model.score_table(), np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "dose": scores["joint_1"] / scores["joint_1"].std() + rng.normal(size=120),
            "site": rng.choice(list("abc"), 120),
            "case": scores["joint_2"] < 0,
            "id": scores.index,
        }
    )
    table.iloc[:15, :2] = np.nan
    found = model.associations(table[::-1]).set_index(["component", "column"])
    for component in ("joint_1", "poisson_individual_1"):
        both = pd.concat([scores[component], table], axis=1).dropna()
        expected = stats.spearmanr(both[component], both["dose"])
        assert found.loc[(component, "dose"), ["effect", "p_value"]].tolist() == pytest.approx(list(expected))
        groups = [ranks for _, ranks in both[component].rank().groupby(both["site"])]
        assert found.loc[(component, "site"), "p_value"] == pytest.approx(stats.f_oneway(*groups).pvalue)
    assert (
        found.loc[("joint_2", "case"), "effect"] < -0.8
        and found.loc[("joint_2", "case"), "highest"] == "False"
    )
    assert found.xs("id", level="column")["p_value"].isna().all()
    tested = found.dropna(subset="p_value")
    np.testing.assert_allclose(tested["fdr"], stats.false_discovery_control(tested["p_value"]))


def test_enrichment_finds_a_true_set_and_not_merely_correlated_ones(modules):
    model = modules[0].rotate()
    sets = {"true": [*GENES[:30], "absent"]} | {f"module {n}": GENES[n : n + 20] for n in range(60, 400, 20)}
    found = model.enrichment(sets)
    direction = "up" if model.weights("rna").sel(component=found["component"][0])[0] > 0 else "down"
    assert found.loc[0, ["gene_set", "direction", "size", "matched"]].tolist() == ["true", direction, 31, 30]
    assert found.loc[0, "fdr"] < 1e-4 and found.attrs["matched"] == {"rna": 370, "other": 0}
    weights = model.weights("rna").values
    plain = [
        stats.ranksums(weights[n : n + 20], np.delete(weights, slice(n, n + 20), 0))[1]
        for n in range(60, 400, 20)
    ]
    assert (found.query("gene_set != 'true'")["p_value"] < 0.05).sum() <= 3 < np.sum(np.less(plain, 0.05))


def test_a_gmt_file_is_read_as_people_save_it(modules, tmp_path):
    model, symbols = modules[0], {gene: f"G{number}" for number, gene in enumerate(GENES)}
    sets = {"first": [f"G{n}" for n in range(30)], "ÿ other": [f"G{n}" for n in range(90, 99)]}
    text = "".join(f"{name}\t\t" + "\t".join(members) + "\t\t\r\n\r\n" for name, members in sets.items())
    (tmp_path / "sets.gmt.gz").write_bytes(gzip.compress(text.encode("utf-8-sig")))
    pd.Series(symbols).to_csv(tmp_path / "names.csv")
    pd.testing.assert_frame_equal(
        model.enrichment(tmp_path / "sets.gmt.gz", feature_names=tmp_path / "names.csv"),
        model.enrichment(sets, feature_names=symbols),
    )
    with pytest.raises(gd.InputError, match="features have Ensembl ids.*feature_names="):
        model.enrichment(sets)
    with pytest.raises(gd.InputError, match="differ in case"):
        model.enrichment(sets, feature_names={gene: name.lower() for gene, name in symbols.items()})
    with pytest.warns(gd.GipcaWarning, match="only 6 of its 400 features"):
        model.enrichment({"few": [*GENES[:6], *map(str, range(1000, 1400))]}, "rna")
    for content, cause in (("a\nb\n", "no set with members"), ("a\t\tx\na\t\ty\n", "second set called 'a'")):
        (tmp_path / "bad.gmt").write_text(content)
        with pytest.raises(gd.InputError, match=cause):
            model.enrichment(tmp_path / "bad.gmt")


def test_a_model_of_format_1_has_weights_and_a_report_and_says_what_it_lacks(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "model-v1.zip", tmp_path / "model.zarr")
    model = gd.load(tmp_path / "model.zarr")
    np.testing.assert_array_equal(
        np.sign(model.weights("rna")[:, 0]), np.sign(model["rna"]["joint_loadings"][:, 0])
    )
    gd.write_report(model, tmp_path / "report.html", model.score_table())
    assert model.plot.explained_heatmap().axes[0].images and model.plot.rank_search().axes[0].lines
    lacking = (model.rotate, model.stability, lambda: model.draw("rna"), lambda: model.enrichment({"a": []}))
    for member in (*lacking, lambda: model.joint_score_errors):
        with pytest.raises(gd.InputError, match="Fit it again"):
            member()
