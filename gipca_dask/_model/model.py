"""A fitted model."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.stores.model_store import read_model, write_model
from gipca_dask._model import layout, summary
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.filler import Filler, check_name
from gipca_dask._sources.opened import OpenedSource

if TYPE_CHECKING:
    from distributed import Client

    from gipca_dask._plots.plots import Plots


class Model:
    """Scores, loadings and imputation rules, as `fit`, `load` and `transform` return them."""

    def __init__(
        self, nodes: Nodes, opened: dict[str, OpenedSource], storage_options: StorageOptions = None
    ) -> None:
        self._nodes = nodes
        self._opened = opened
        self._storage_options = storage_options
        self._root = nodes["/"]

    @property
    def sources(self) -> list[str]:
        return list(self._root.attrs["sources"])

    @property
    def joint_rank(self) -> int:
        return layout.read_ranks(self._nodes).joint

    @property
    def individual_ranks(self) -> dict[str, int]:
        return dict(zip(self.sources, layout.read_ranks(self._nodes).individual, strict=True))

    @property
    def joint_scores(self) -> xr.DataArray:
        return self._root["joint_scores"]

    @property
    def covariates(self) -> xr.DataArray | None:
        """The centred columns that each source's `covariate_effects` multiply."""
        return self._root.get("covariates")

    def __getitem__(self, name: str) -> xr.Dataset:
        """A source's mean, loadings, individual scores (NaN where it is missing) and dispersion."""
        check_name(name, self.sources, KeyError)
        return layout.source_nodes(self._nodes)[name].assign_coords(self._root.coords)

    def __iter__(self) -> Any:
        return iter(self.sources)

    @property
    def log_likelihood(self) -> float:
        """Of the observed entries, with all constants and without any penalty."""
        return self._root.attrs["log_likelihood"]

    @property
    def bic(self) -> float:
        return self._root.attrs["bic"]

    @property
    def converged(self) -> bool:
        return self._root.attrs["converged"]

    @property
    def history(self) -> pd.DataFrame:
        """One row per sweep. `objective` never falls once the dispersions have `settled`."""
        return self._nodes["/history"].to_dataframe()[["log_likelihood", "objective", "settled"]]

    @property
    def explained(self) -> xr.DataArray:
        """The share of each source's deviance that each component explains; 0 beyond a source's rank."""
        joint, most = self.joint_rank, max(self.individual_ranks.values())
        shares = np.zeros((len(self.sources), joint + most))
        for row, node in zip(shares, layout.source_nodes(self._nodes).values(), strict=True):
            own = np.concatenate([node["joint_explained"].values, node["individual_explained"].values])
            row[: len(own)] = own
        kinds = ["joint"] * joint + ["individual"] * most
        labels = [
            f"{kind} {number + 1}" for kind, number in zip(kinds, [*range(joint), *range(most)], strict=True)
        ]
        coords = {
            "source": np.array(self.sources, dtype=object),
            "component": np.array(labels, dtype=object),
            "kind": ("component", np.array(kinds, dtype=object)),
        }
        return xr.DataArray(shares, coords, ("source", "component"), name="explained")

    @property
    def trust(self) -> dict[str, float]:
        """The share of each source's deviance that its imputation from the others is expected to explain."""
        return {
            name: float(node["trust"])
            for name, node in layout.source_nodes(self._nodes, "imputation").items()
        }

    @property
    def warnings(self) -> list[str]:
        return list(self._root.attrs["warnings"])

    @property
    def rank_path(self) -> pd.DataFrame | None:
        """The candidates of the rank search, or None if all ranks were given."""
        node = self._nodes.get("/rank_path")
        return None if node is None else layout.path_table(node, self.sources)

    @property
    def provenance(self) -> dict[str, Any]:
        """The options, the versions of the libraries, and a fingerprint of the data and options."""
        return copy.deepcopy(self._root.attrs["provenance"])

    @property
    def plot(self) -> "Plots":
        from gipca_dask._plots.plots import Plots

        return Plots(self)

    def predict(
        self,
        name: str,
        *,
        scale: str = "response",
        missing: str = "calibrated",
        trials: Any = None,
        offset: Any = None,
    ) -> xr.DataArray:
        """The model's value for every sample and feature of a source, lazily.

        Parameters
        ----------
        scale
            "response" is the mean, and for a binomial the probability. "link" is Θ with offsets and
            covariate effects.
        missing
            For samples that lack the source: "calibrated", or "joint" for the mean plus the joint part.
        trials, offset
            A number, one value per sample, or a matrix, for wherever the source's own are unknown. With
            trials a binomial comes as counts. With no offset a count comes as a rate, and the coordinate
            `unit` says so.
        """
        return self._filler(name, None, trials, offset).predict(scale, missing)

    def impute(
        self,
        name: str,
        source: Any = None,
        *,
        missing: str = "calibrated",
        trials: Any = None,
        offset: Any = None,
    ) -> xr.DataArray:
        """The observed values, with the rest filled in as `predict` would, lazily.

        A binomial source is all proportions, unless `trials` is given. `source` is a `Source` or its data,
        and defaults to the one that was fitted, or to its saved path.
        """
        return self._filler(name, source, trials, offset).impute(missing)

    def interval(
        self, name: str, level: float = 0.9, *, trials: Any = None, offset: Any = None
    ) -> xr.Dataset:
        """The `lower` and `upper` ends of prediction intervals, in the units of `predict`, lazily."""
        return self._filler(name, None, trials, offset).interval(level)

    def transform(self, sources: Any, *, covariates: Any = None, client: "Client | None" = None) -> "Model":
        """The same model with new samples in place of its own, from any subset of the sources.

        Read their `joint_scores`, and `impute` the sources that they lack. The log-likelihood, the history
        and the deviance explained remain those of the fit.
        """
        from gipca_dask._model.transform import transform

        return Model(*transform(self._nodes, sources, covariates, client))

    def annotate(self, data: Any, *, key: str = "gipca") -> None:
        """Write the scores to `obsm` and the loadings to `varm` of an AnnData or a MuData."""
        from gipca_dask._model.annotation import write_back

        write_back(self, data, key=key)

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """One Zarr store, which `load` and `xarray.open_datatree` open. It holds none of the data."""
        write_model(
            xr.DataTree.from_dict(self._nodes), path, overwrite=overwrite, storage_options=storage_options
        )

    def summary(self) -> dict[str, Any]:
        """The main figures, as plain values that JSON can hold."""
        return summary.as_json(self)

    def __repr__(self) -> str:
        return summary.as_text(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self.summary())

    def _filler(self, name: str, source: Any, trials: Any, offset: Any) -> Filler:
        source = self._opened.get(name) if source is None else source
        return Filler(self._nodes, name, source, trials, offset, self._storage_options)


def load(path: Location, *, storage_options: StorageOptions = None) -> Model:
    """Open a model that `Model.save` wrote. The storage options also serve its sources' URLs."""
    tree = read_model(path, storage_options=storage_options)
    return Model({node.path: node.to_dataset(inherit=False) for node in tree.subtree}, {}, storage_options)
