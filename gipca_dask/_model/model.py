"""A fitted model."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.stores.model_store import read_model, write_model
from gipca_dask._model import summary
from gipca_dask._model.annotation import write_back
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.layout import Nodes
from gipca_dask._model.prediction.filler import Filler
from gipca_dask._model.transform import transform
from gipca_dask._sources.opened import OpenedSource

if TYPE_CHECKING:
    from distributed import Client

    from gipca_dask._plots.plots import Plots


class Model(Decomposition):
    """Scores, loadings and imputation rules, as `fit`, `load` and `transform` return them."""

    def __init__(
        self, nodes: Nodes, opened: dict[str, OpenedSource], storage_options: StorageOptions = None
    ) -> None:
        super().__init__(nodes)
        self._opened = opened
        self._storage_options = storage_options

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

        `sources` is a dict by name, or a MuData or another collection, in memory or in a file.

        Read their `joint_scores`, and `impute` the sources that they lack. The log-likelihood, the history
        and the deviance explained remain those of the fit.
        """
        return Model(*transform(self._nodes, sources, covariates, client))

    def annotate(self, data: Any, *, key: str = "gipca") -> None:
        """Write the embedding and scores to `obsm`, and the loadings to `varm` of an AnnData or a MuData."""
        write_back(self, data, key=key)

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """One Zarr store, which `load` and `xarray.open_datatree` open. It holds none of the data."""
        write_model(
            xr.DataTree.from_dict(self._nodes),
            path,
            version=self.format_version,
            overwrite=overwrite,
            storage_options=storage_options,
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
