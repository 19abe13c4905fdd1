import os
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gipca_dask as gd
from gipca_dask._model.layout import node_names, read_loadings


@pytest.fixture(scope="session")
def simulation():
    return gd.simulate(4, samples=120, features=[30, 40, 50], missing=0.1)


def underfit(simulation, joint_rank, individual_ranks):
    with warnings.catch_warnings(action="ignore", category=gd.GipcaWarning):
        return gd.fit(simulation.sources, joint_rank, individual_ranks)


@pytest.fixture(scope="session")
def model(simulation):
    return underfit(simulation, 2, {"gaussian": 2, "poisson": 1, "binomial": 0})


@pytest.fixture(scope="session")
def empty_model(simulation):
    return underfit(simulation, 0, 0)


@pytest.fixture(scope="session")
def searched_model():
    return gd.fit(gd.simulate(5, samples=60, features=20).sources, criterion="bic")


@pytest.fixture(scope="session")
def default_model(simulation):
    return gd.fit(simulation.sources)


@pytest.fixture(scope="session")
def metadata(model):
    """Two columns that follow a joint component each, and three that follow nothing."""
    scores = model.joint_scores.to_pandas()
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "side": np.where(scores[1] > 0, "right", "left"),
            "dose": np.exp(scores[2] / scores[2].std()),
            "coin": rng.choice(["heads", "tails"], len(scores)),
            "barcode": [f"b{number}" for number in range(len(scores))],
            "constant": 1.5,
        },
        index=scores.index,
    )
    return table.sample(frac=1, random_state=0)


class MadeUpModel:
    """What plots and reports read of a model, at sizes and with labels that would be slow to fit."""

    converged, log_likelihood, bic, rank_path = True, -1000.0, 2100.0, None
    format_version, is_rotated, firm = 2, False, None

    def __init__(self, samples, features, names=("a", "b"), joint_rank=2, individual_rank=1):
        rng = np.random.default_rng(0)
        samples, features = pd.Index(samples, dtype=object), pd.Index(features, dtype=object)
        self.sources, self.joint_rank, self.warnings = list(names), joint_rank, []
        self.individual_ranks = dict.fromkeys(names, individual_rank)
        self.trust = dict.fromkeys(names, 0.3)
        self.history = pd.DataFrame({"log_likelihood": [-1100.0, -1000.0], "objective": [-1200.0, -1050.0]})

        def noise(*shape):
            return rng.standard_normal(shape, dtype=np.float32)

        joint, individual = np.arange(1, joint_rank + 1), np.arange(1, individual_rank + 1)
        self.joint_scores = xr.DataArray(
            noise(len(samples), joint_rank), {"sample": samples, "component": joint}
        )
        self.embedding = xr.DataArray(noise(len(samples), 2))
        self._parameters = {}
        for name in names:
            observed = rng.random(len(samples)) > 0.1
            own = np.where(observed[:, None], noise(len(samples), individual_rank), np.nan)
            variables = {
                "observed": ("sample", observed),
                "sharing": ("component", np.ones(joint_rank, bool)),
                "joint_explained": ("component", rng.random(joint_rank) / (joint_rank + individual_rank)),
                "individual_explained": ("individual_component", 0.1 / individual / individual),
                "joint_loadings": (("feature", "component"), noise(len(features), joint_rank)),
                "individual_scores": (("sample", "individual_component"), own),
                "individual_loadings": (
                    ("feature", "individual_component"),
                    noise(len(features), individual_rank),
                ),
            }
            coords = {"feature": features, "component": joint, "individual_component": individual}
            self._parameters[name] = xr.Dataset(variables, coords, {"family": "poisson"})
        self._root = xr.Dataset(attrs={"sources": self.sources})
        self._nodes = {f"/sources/{node}": self[name] for name, node in node_names(self.sources).items()}
        self._nodes["/"] = self._root
        kinds = ["joint"] * joint_rank + ["individual"] * individual_rank
        shares = [np.append(self[n]["joint_explained"], self[n]["individual_explained"]) for n in names]
        self.explained = xr.DataArray(shares, {"kind": ("component", kinds)}, ("source", "component"))

        self.sharing = xr.DataArray(np.ones((len(names), joint_rank), bool))

    def weights(self, name):
        return xr.DataArray(np.tanh(read_loadings(self[name]) / 4))

    def summary(self):
        return {"batches": {}}

    def score_table(self):
        parts = [self.joint_scores, *(self[name]["individual_scores"] for name in self.sources)]
        return pd.DataFrame(np.hstack(parts), self.joint_scores.indexes["sample"])

    def __getitem__(self, name):
        return self._parameters[name]


@pytest.fixture(scope="session")
def made_up_model():
    return MadeUpModel


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        excuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        excuse("Chromium is not on PATH, so the report cannot be opened in a browser")
    from playwright.sync_api import sync_playwright

    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    # Playwright holds this thread's event loop while it is open, so it must not outlive the module.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--no-first-run", *quiet]
        )


@pytest.fixture
def open_page(browser):
    """Opens a file. The test fails if the page logs, throws, opens a dialog or requests anything else."""
    context = browser.new_context(viewport={"width": 1200, "height": 900}, offline=True)
    faults = []

    def open_file(path):
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url.startswith(path.as_uri()) or faults.append(request.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_file
    context.close()
    assert faults == []
