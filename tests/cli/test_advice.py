"""On the command line, advice names flags, and tables take options."""

import json
import subprocess
import sys

import anndata
import mudata
import pandas as pd
import pytest
from guard_checks import logged_table, raw_counts

from gipca_dask._cli.wording import in_flags

RANKS = ("--joint-rank", 1, "--individual-rank", 0, "--max-iter", 2)


def test_advice_names_flags(gipca):
    raw_counts().to_csv("x.csv")
    said = gipca("fit", "--source", "x=x.csv,family=gaussian", *RANKS, "--tol", 0, "--out", "m.zarr").err
    assert "offset=library_size," in said and "max_iter" not in said
    said = gipca(
        "fit", "--source", "x=x.csv,family=gaussian", "--max-iter", 0, "--out", "n.zarr", status=2
    ).err
    assert "--max-iter must be" in said


def test_the_users_own_text_is_not_reworded():
    message = "Source 'max_iter' in tol.csv and data/tol: the model's 'a=True'. Pass features_in_rows=True"
    assert in_flags(message) == message.replace("rows=True", "rows=true")


def test_a_collection_gets_suggested_families_and_is_transformed(gipca):
    parts = {"rna": raw_counts(), "protein": logged_table(prefix="p")}
    mudata.MuData({name: anndata.AnnData(table) for name, table in parts.items()}).write_h5mu("x.h5mu")
    said = gipca("fit", "--source", "x.h5mu", "--out", "m.zarr", status=2).err
    assert "rna=PATH,family=negative_binomial,offset=library_size" in said and "sources_from" not in said
    gipca("fit", "--source", "rna=x.h5mu,modality=rna,family=poisson", *RANKS, "--out", "m.zarr")
    assert "40 samples from rna" in gipca("transform", "m.zarr", "--source", "x.h5mu", "--out", "s.csv").out


def test_covariates_and_metadata_take_options(gipca):
    logged_table().to_csv("x.csv")
    notes = pd.DataFrame({"sample": logged_table().index + "_a", "batch": [1, 2] * 20, "note": "-"})
    notes.to_csv("notes.csv", index=False)
    table = "notes.csv,id_replace=_a|,drop_columns=note"
    flags = "--covariates", f"{table},categorical=batch", "--metadata", table, "--report", "r.html", "--json"
    summary = json.loads(
        gipca("fit", "--source", "x=x.csv,family=gaussian", *RANKS, *flags, "--out", "m.zarr").out
    )
    assert summary["covariates"] == {"batch": "groups, with an indicator for '2' against '1'"}


@pytest.mark.slow
def test_a_script_with_no_main_guard_gets_one_line(tmp_path):
    (tmp_path / "script.py").write_text(
        "import gipca_dask\n"
        "from distributed import LocalCluster\n"
        "LocalCluster(n_workers=1, host='127.0.0.1', dashboard_address='127.0.0.1:0')\n"
    )
    ended = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120
    )
    assert ended.returncode == 1
    (line,) = ended.stderr.splitlines()
    assert "script.py" in line and 'if __name__ == "__main__":' in line
