"""The tutorials' data, from a server on 127.0.0.1."""

import doctest

import numpy as np
import pandas as pd
import pytest
from web_server import serving

import gipca_dask as gd


@pytest.fixture
def requests(public_data, tmp_path, monkeypatch):
    """The paths that the mirror is asked for."""
    (folder := tmp_path / "mirror").mkdir()
    for path in (*public_data.glob("cll/native/*"), *public_data.glob("citeseq_pbmc/native/*")):
        (folder / path.name).symlink_to(path.resolve())
    (folder / "h.all.v7.0.symbols.gmt").symlink_to((public_data / "gene_sets/hallmark.gmt").resolve())
    seen = []
    with serving(folder, seen.append) as url:
        monkeypatch.setenv("GIPCA_MIRROR", url)
        monkeypatch.setenv("GIPCA_CACHE", str(tmp_path / "cache"))
        yield seen


@pytest.mark.slow
def test_the_examples_download_each_file_once(requests):
    for function in (gd.datasets.cll, gd.datasets.citeseq, gd.datasets.hallmark) * 2:
        text = function.__doc__.replace("# doctest: +SKIP", "")
        example = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, None)
        assert doctest.DocTestRunner().run(example)[:2] == (0, 2)
    assert len(requests) == 5


@pytest.mark.slow
def test_citeseq_has_the_counts_that_r_exports(requests, public_data):
    cells = gd.datasets.citeseq()
    for name, file in (("rna", "rna"), ("protein", "adt")):
        expected = pd.read_csv(public_data / f"citeseq_pbmc/{file}.csv.gz", index_col=0)
        np.testing.assert_array_equal(cells[name].to_df().loc[expected.index], expected)
    types = pd.read_csv(public_data / "citeseq_pbmc/labels.csv", index_col=0)["cell_type"]
    assert cells.obs["cell_type"].astype(str).to_dict() == types.to_dict()


def test_a_damaged_copy_is_fetched_again(requests):
    whole = (path := gd.datasets.hallmark()).read_bytes()
    path.write_bytes(whole[:100])
    assert gd.datasets.hallmark().read_bytes() == whole


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [(None, gd.InputError, "wrong hash"), (404, OSError, "could not be downloaded")],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(tmp_path, fault, error, cause):
    (tmp_path / "h.all.v7.0.symbols.gmt").write_text("<html>Please log in</html>")
    with serving(tmp_path, lambda _: fault) as url, pytest.raises(error, match=f"{cause}.*put the file into"):
        gd.datasets.hallmark(cache=tmp_path / "cache", mirror=url)
    assert list((tmp_path / "cache").iterdir()) == []
