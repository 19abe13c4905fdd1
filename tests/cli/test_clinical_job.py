import numpy as np
import pandas as pd

import gipca_dask as gd

JOB = """
[sources.protein]
path = "protein.csv"
family = "gaussian"
censored = true

[sources.clinical]
path = "clinical.csv"
family = "categorical"
columns = ["subtype"]

[output]
model = "model.zarr"
report = "report.html"
classified = { clinical = "classes.csv" }
imputed = { clinical = "chances.csv", protein = "filled.csv" }
intervals = { protein = "ends.zarr" }
draws = { clinical = "draws.zarr" }
"""


def test_categories_and_limits_from_a_job_to_new_samples(gipca, tmp_path):
    random, ids = np.random.default_rng(0), [f"s{i}" for i in range(80)]
    subtype = pd.Series(random.choice(["basal", "none"], 80), ids, name="subtype")
    protein = pd.DataFrame(
        np.outer(subtype == "basal", random.normal(0, 2, 20)) + random.normal(size=(80, 20)), ids
    )
    protein.mask(protein < -1).add_prefix("p").to_csv(tmp_path / "protein.csv")
    pd.DataFrame({"subtype": subtype[:50], "patient": pd.Series(ids, ids)}).to_csv(tmp_path / "clinical.csv")
    (tmp_path / "job.toml").write_text(JOB)
    gipca("fit", "job.toml")
    gipca("transform", "model.zarr", "--source", "protein=protein.csv", "--classified", "clinical=new.csv")

    for name in ("classes.csv", "new.csv"):
        assert (pd.read_csv(tmp_path / name, index_col=0)["subtype"][ids] == subtype).all()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "chances.csv", index_col=0).sum(axis=1), 1, atol=1e-5)
    low = (protein < -1).to_numpy()
    assert pd.read_csv(tmp_path / "filled.csv", index_col=0).to_numpy()[low].max() < -1
    assert gd.load(tmp_path / "model.zarr").interval("protein")["upper"].values[low].max() < -0.8
    page = (tmp_path / "report.html").read_text()
    assert "subtype=basal" in page and "censored gaussian" in page
