"""Pairing samples: near matches, positions, and changing ids. And selecting features by name."""

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from guard_checks import logged_table
from input_checks import assert_holds, opened, values_of

import gipca_dask as gd
from gipca_dask._model.cautions.about_input import about_labels
from gipca_dask._sources.study import Study


def cautions(**sources):
    given = {k: s if isinstance(s, gd.Source) else gd.Source(s, "gaussian") for k, s in sources.items()}
    return "\n".join(about_labels(Study.open(given, None, None, None)))


def with_ids(ids, prefix="g"):
    return logged_table(samples=len(ids), prefix=prefix).set_axis(ids)


CONTROLS, PATIENTS = [f"ctl{i}" for i in range(10)], [f"7pt-{i}" for i in range(10)]


@pytest.mark.parametrize(
    ("mangle", "reason"),
    [
        (lambda name: name.replace("-", "."), "punctuation"),
        (str.upper, "letter case"),
        (lambda name: name.replace("-", "-0"), "leading zeros"),
        (lambda name: "X" + name, "the X that R"),
        (lambda name: "X" + name.replace("-", "."), "punctuation or letter case"),
        (lambda name: name + "_rna", "a suffix"),
    ],
)
def test_near_matches_are_found_though_other_ids_match(mangle, reason):
    message = cautions(a=with_ids(CONTROLS + PATIENTS), b=with_ids(CONTROLS + [*map(mangle, PATIENTS)], "p"))
    assert f"10 ids that differ only in {reason}" in message and repr(mangle("7pt-0")) in message


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (["1-11", "s1"], ["11-1", "s11"]),
        (["AC-1", "AG-1"], ["AC-2", "AG-2"]),
        (["p1_T", "p2_T"], ["p1_N", "p2_N"]),
    ],
)
def test_different_samples_with_similar_ids_are_left_alone(left, right):
    assert cautions(a=with_ids(CONTROLS + left), b=with_ids(CONTROLS + right, "p")) == ""


def test_two_turned_tables_whose_genes_overlap(tmp_path):
    paths = tmp_path / "a.csv", tmp_path / "b.csv"
    for path, features in zip(paths, (25, 8), strict=True):
        logged_table(features=features).T.to_csv(path)
    assert "features_in_rows=True" in cautions(a=paths[0], b=paths[1])
    a, b = (gd.Source(path, "gaussian", features_in_rows=True) for path in paths)
    assert cautions(a=a, b=b) == ""
    assert cautions(a=logged_table(), b=logged_table(1)[:30]) == ""  # two assays of the same genes


def test_two_cohorts_are_told_to_stack():
    with pytest.raises(gd.InputError, match="transposed.*two cohorts.*stack"):
        cautions(a=with_ids(CONTROLS), b=with_ids([f"other{c}" for c in "abcdefgh"]))


def test_a_file_paired_by_position_is_said_aloud(tmp_path):
    table = logged_table()
    np.save(tmp_path / "bare.npy", table.to_numpy())
    np.save(tmp_path / "offset.npy", np.zeros(40))
    assert "'b' has no sample ids, so its rows are paired by position" in cautions(
        a=table, b=tmp_path / "bare.npy"
    )
    assert "by position with its offset" in cautions(
        a=gd.Source(table, "gaussian", offset=tmp_path / "offset.npy")
    )
    assert cautions(a=tmp_path / "bare.npy", b=tmp_path / "bare.npy") == ""


def test_barcodes_are_cut_and_their_normals_left_out(tmp_path, any_size):
    patients = [f"TCGA-AB-000{i}" for i in range(6)]
    table = with_ids([f"{name}-{kind}A-11R" for name in patients for kind in ("01", "11")]).round(3)
    table.to_csv(tmp_path / "t.csv")
    with pytest.raises(gd.InputError, match="first 12 characters.*id_length="):
        cautions(a=table, b=with_ids(patients, "p"))
    with pytest.raises(gd.InputError, match="all become 'TCGA-AB-0000'.*id_pattern"):
        opened(table, id_length=12)
    source = opened(tmp_path / "t.csv", id_pattern="^(.{12})-01", offset=table["g0"])
    assert_holds(source, table[::2].set_axis(patients))
    np.testing.assert_array_equal(source.offset, table["g0"][::2])
    assert source.reading.left_out == ("6 samples that id_pattern does not match",)
    assert list(opened(table[::2], id_length="12").samples) == patients


def test_ids_are_replaced_and_mapped(tmp_path):
    table = with_ids(["a.1", "007", "c"])
    (tmp_path / "map.csv").write_text("\ufeffold,new\r\n007,bond\r\na-1,one\r\n")
    for id_map in (tmp_path / "map.csv", {"007": "bond", "a-1": "one"}):
        assert list(opened(table, id_replace=".|-", id_map=id_map).samples) == ["one", "bond", "c"]
    with pytest.raises(gd.InputError, match="Put the old ids first"):
        opened(table, id_map={"see": "c"})


def test_features_are_kept_by_list_file_mask_or_var(tmp_path):
    table, names = logged_table(), ["g2", "g5", "g11"]
    mask = table.columns.isin(names)
    (tmp_path / "r.csv").write_text('"","x"\n"1","g11"\n"2","g2"\n"3","g5"\n')
    for wanted in (names[::-1], "g2|g5|g11", tmp_path / "r.csv", mask, pd.Series(mask, table.columns)[::-1]):
        source = opened(table, keep_features=wanted)
        assert_holds(source, table[names])
        assert not source.reading.cautions
    assert "1 of the 2 names in keep_features: 'zz'" in cautions(
        a=gd.Source(table, "gaussian", keep_features=["g1", "zz"])
    )
    with pytest.raises(gd.InputError, match="letter case"):
        opened(table, keep_features=["G2", "G5"])

    data = anndata.AnnData(table, var=pd.DataFrame({"highly_variable": mask, "mean": table.mean()}))
    mudata.MuData({"rna": data}).write_h5mu(tmp_path / "x.h5mu")
    for holder in (data, tmp_path / "x.h5mu"):
        np.testing.assert_array_equal(
            values_of(opened(holder, keep_var="highly_variable").data), table[names]
        )
    with pytest.raises(gd.InputError, match="'mean' must be true or false"):
        opened(data, keep_var="mean")
