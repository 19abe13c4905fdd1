"""What a fitted model holds, read from its stored layout."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import suggestion
from gipca_dask._model import batch_findings, layout, selection
from gipca_dask._model.layout import Nodes
from gipca_dask._model.naming import component_names, knowing_names
from gipca_dask._model.weights import source_weights


def check_name(name: str, names: list[str], error: type[Exception] = InputError) -> None:
    if name not in names:
        raise error(f"the model has no source {name!r}. {suggestion(name, names)}")


class Decomposition:
    """Scores, loadings and the figures of a fit. `Model` adds all that is computed from them."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes  # all of the fit, whereas `_root` and `self[name]` hold the selected components

    @cached_property
    def _root(self) -> xr.Dataset:
        return knowing_names(selection.shown(self._nodes, self._nodes["/"]))

    @cached_property
    def _shown_sources(self) -> dict[str, xr.Dataset]:
        shown = {}
        for name, node in layout.source_nodes(self._nodes).items():
            part = selection.shown(self._nodes, node, name).assign_coords(self._root.coords)
            shown[name] = knowing_names(part, "individual_component", name)
        return shown

    def __getstate__(self) -> dict[str, Any]:
        """Indexes forget the components' names in a pickle, so those that know them are made again."""
        return {key: value for key, value in vars(self).items() if key not in ("_root", "_shown_sources")}

    @property
    def sources(self) -> list[str]:
        """The sources' names, in order.

        Examples
        --------
        >>> model.sources
        ['protein', 'rna']
        """
        return list(self._root.attrs["sources"])

    @property
    def joint_rank(self) -> int:
        """The number of joint components.

        Examples
        --------
        >>> model.joint_rank
        2
        """
        return self._root.sizes["component"]

    @property
    def individual_ranks(self) -> dict[str, int]:
        """The number of each source's own components.

        Examples
        --------
        >>> model.individual_ranks
        {'protein': 2, 'rna': 2}
        """
        return {name: int(selection.is_selected(self._nodes, name).sum()) for name in self.sources}

    @property
    def joint_scores(self) -> xr.DataArray:
        """Where each sample lies on the joint components, as (sample, component).

        The components count from 1, and ``sel(component="joint_1")`` finds one by its name too.

        Examples
        --------
        >>> model.joint_scores.sel(component="joint_1").shape
        (100,)
        """
        return self._root["joint_scores"]

    def score_table(self) -> pd.DataFrame:
        """All the scores in one table.

        Returns
        -------
        DataFrame
            A row for each sample, and the columns ``joint_1``, ``joint_2``, …, ``rna_individual_1``, ….
            Individual scores are NaN where a sample lacks their source.

        Examples
        --------
        >>> list(model.score_table())[:3]
        ['joint_1', 'joint_2', 'protein_individual_1']
        """
        parts = [self.joint_scores.values, *(self[name]["individual_scores"].values for name in self)]
        return pd.DataFrame(np.hstack(parts), self._root.indexes["sample"], self._component_index())

    def _component_index(self) -> pd.Index:
        names = [label for owner in (None, *self.sources) for label in self._component_names(owner)]
        return pd.Index(names, dtype=object, name="component")

    def _component_names(self, owner: str | None = None) -> list[str]:
        numbers = self._root["component"] if owner is None else self[owner]["individual_component"]
        return component_names(numbers.values, owner)

    def weights(self, name: str) -> xr.DataArray:
        """How closely each of a source's features follows each component. Rank the features by this.

        A weight is the correlation, on the link scale, that the model gives a feature with a component. It
        does not depend on the feature's units, and a rare count or a noisy feature gets little, however large
        its loading. What a single extreme sample adds to the correlation does not count. A feature that some
        batches lack is judged by the others alone.

        Parameters
        ----------
        name
            The source.

        Returns
        -------
        DataArray
            (feature, component), between -1 and 1: the joint components, then the source's own, named as in
            `score_table`.

        Examples
        --------
        >>> weights = model.weights("rna").to_pandas()
        >>> len(weights["joint_1"].abs().nlargest(5))  # the five genes that follow it most closely
        5
        """
        check_name(name, self.sources)
        labels = self._component_names() + self._component_names(name)
        kept = np.append(selection.is_selected(self._nodes), selection.is_selected(self._nodes, name))
        features = layout.source_nodes(self._nodes)[name]["feature"]
        coords = {"feature": features, "component": np.array(labels, dtype=object)}
        values = source_weights(self._nodes, name)[:, kept]
        return xr.DataArray(values, coords, ("feature", "component"), "weights")

    @property
    def is_rotated(self) -> bool:
        """Whether the components come from `rotate`.

        Examples
        --------
        >>> model.is_rotated, model.rotate().is_rotated
        (False, True)
        """
        return bool(self._root.attrs.get("rotated", False))

    @property
    def embedding(self) -> xr.DataArray:
        """The coordinates for neighbours, UMAP and clustering, as (sample, dimension). They have no gaps.

        It holds what each source shows by itself, with absent sources predicted and shared structure counted
        double. The dimensions are principal axes, strongest first.

        Examples
        --------
        >>> model.embedding.dims
        ('sample', 'dimension')
        """
        self._needs_format_2("an embedding")
        return self._root["embedding"]

    @property
    def sharing(self) -> xr.DataArray:
        """Whether each source takes part in each joint component, as (source, component).

        Examples
        --------
        >>> bool(model.sharing.sel(source="rna", component="joint_1"))
        True
        """
        self._needs_format_2("a record of which sources share each component")
        values = np.array([self[name]["sharing"].values for name in self])
        coords = {"source": np.array(self.sources, dtype=object), "component": self._root["component"]}
        return knowing_names(xr.DataArray(values, coords, ("source", "component"), name="sharing"))

    @property
    def firm(self) -> xr.DataArray | None:
        """Whether each joint component lies far beyond chance. Those that do not are marginal.

        It is None if that was not tested: with `shrinkage=False` at given ranks, or in formats 1 and 2.

        Examples
        --------
        >>> bool(model.firm.sel(component="joint_1"))
        True
        """
        return self._root.get("firm")

    @property
    def format_version(self) -> int:
        """The version of the model's stored format. Format 1 lacks `embedding`, `sharing` and their uses.

        Examples
        --------
        >>> model.format_version
        3
        """
        return layout.format_version(self._nodes)

    def _needs_format_2(self, what: str) -> None:
        if self.format_version < 2:
            raise InputError(f"This model is of format 1, without {what}. Fit it again.")

    @property
    def covariates(self) -> xr.DataArray | None:
        """The covariates as centred numbers, which `covariate_effects` multiply; None if there are none.

        Examples
        --------
        >>> gd.fit(sources, 1, 2, covariates=patients[["dose"]]).covariates.shape
        (100, 1)
        """
        return self._root.get("covariates")

    def __getitem__(self, name: str) -> xr.Dataset:
        """A source's mean, loadings, individual scores (NaN where it is missing) and dispersion."""
        check_name(name, self.sources, KeyError)
        return self._shown_sources[name].copy()

    def __iter__(self) -> Any:
        return iter(self.sources)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed entries, with all constants and without any penalty.

        Examples
        --------
        >>> model.log_likelihood < 0
        True
        """
        return self._root.attrs["log_likelihood"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion of Zhu, Li and Lock. Lower is better.

        Examples
        --------
        >>> model.bic < gd.fit(sources, 0, 1).bic
        True
        """
        return self._root.attrs["bic"]

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance before the sweeps ran out.

        Examples
        --------
        >>> model.converged
        True
        """
        return self._nodes["/"].attrs["converged"]

    @property
    def history(self) -> pd.DataFrame:
        """One row per sweep, with its `log_likelihood`, `objective` and `settled`.

        With shrinkage they are sums over the sources' own fits. `objective` never falls once the dispersions
        have `settled`.

        Examples
        --------
        >>> list(model.history)
        ['log_likelihood', 'objective', 'settled']
        """
        return self._nodes["/history"].to_dataframe()[["log_likelihood", "objective", "settled"]]

    @property
    def explained_by_component(self) -> xr.DataArray:
        """The share of each source's deviance that each component explains, as (source, component).

        The components are named as in `score_table`. An individual one explains 0 of the other sources.
        Where given ranks make a component fit only a source's noise, its share there is 0 too. But with
        `shrinkage=False`, or for a lone source at a given rank, the shares include what is fitted by chance.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
        >>> share = model.explained_by_component.sel(source="poisson", component="poisson_individual_1")
        >>> bool(0 < share < 1)
        True
        """
        names = self._component_index()
        shares = np.zeros((len(self.sources), len(names)))
        for row, name in zip(shares, self.sources, strict=True):
            row[: self.joint_rank] = self[name]["joint_explained"].values
            row[names.get_indexer(self._component_names(name))] = self[name]["individual_explained"].values
        coords = {"source": np.array(self.sources, dtype=object), "component": names}
        return xr.DataArray(shares, coords, ("source", "component"), name="explained")

    @property
    def explained_by_batch(self) -> xr.DataArray:
        """(batch, source, component): `explained_by_component` within each of the fit's batches.

        The shares are of the deviance about the batch's own means. They are NaN where a source has no such
        batch.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> sources = gd.simulate(4, samples=100, features=30).sources
        >>> model = gd.fit(sources, 2, 2, batch=["first", "second"] * 50)
        >>> model.explained_by_batch.sel(source="poisson").sum("component").to_pandas().index.tolist()
        ['first', 'second']
        """
        if self.batches is None:
            raise InputError("This model was fitted without batch=.")
        return batch_findings.explained_by_batch(self._nodes, self._component_index())

    @property
    def batches(self) -> pd.DataFrame | None:
        """Each sample's batch, with a column for each source that has batches; None if none has.

        It is NaN where the source has no data from the sample's batch, so that the batch's effect is unknown.

        Examples
        --------
        >>> list(gd.fit(sources, 2, 2, batch=["first", "second"] * 50).batches)
        ['protein', 'rna']
        """
        table = batch_findings.sample_batches(self._nodes)
        return table if table.shape[1] else None

    @property
    def explained(self) -> xr.DataArray:
        """`explained_by_component` in a narrower table, whose column "individual 1" serves every source.

        The coordinate `kind` says whether a component is "joint" or "individual". A share is 0 where a source
        has no such component.

        Examples
        --------
        >>> model.explained.groupby("kind").sum().to_pandas().columns.tolist()
        ['individual', 'joint']
        """
        nodes, joint = [self[name] for name in self], self._root["component"].values
        own = np.unique(np.concatenate([node["individual_component"].values for node in nodes]))
        shares = np.zeros((len(nodes), len(joint) + len(own)))
        for row, node in zip(shares, nodes, strict=True):
            row[: len(joint)] = node["joint_explained"].values
            places = len(joint) + np.searchsorted(own, node["individual_component"].values)
            row[places] = node["individual_explained"].values
        kinds = ["joint"] * len(joint) + ["individual"] * len(own)
        labels = [f"{kind} {number}" for kind, number in zip(kinds, [*joint, *own], strict=True)]
        coords = {
            "source": np.array(self.sources, dtype=object),
            "component": np.array(labels, dtype=object),
            "kind": ("component", np.array(kinds, dtype=object)),
        }
        return knowing_names(xr.DataArray(shares, coords, ("source", "component"), name="explained"))

    @property
    def trust(self) -> dict[str, float]:
        """The share of each source's deviance that its imputation from the others is expected to explain.

        For a Gaussian source that is the mean R² of its features. It is NaN if too few samples can tell.

        Examples
        --------
        >>> 0.1 < model.trust["rna"] < 1
        True
        """
        return {
            name: float(node["trust"])
            for name, node in layout.source_nodes(self._nodes, "imputation").items()
        }

    @property
    def warnings(self) -> list[str]:
        """The text of each warning that the fit gave.

        Examples
        --------
        >>> gd.fit(sources, 2, 2, max_iter=1).warnings[0].split(".")[0]
        'The fit has not converged after 1 sweeps'
        """
        return list(self._nodes["/"].attrs["warnings"])

    @property
    def rank_path(self) -> pd.DataFrame | None:
        """The evidence for each rank, or the candidates of a search; None if all ranks were given.

        Examples
        --------
        >>> model.rank_path is None, gd.fit(sources).rank_path is None
        (True, False)
        """
        node = self._nodes.get("/rank_path")
        return None if node is None else layout.path_table(node, self.sources)

    @property
    def provenance(self) -> dict[str, Any]:
        """The options, the versions of the libraries, and a fingerprint of the data and options.

        Examples
        --------
        >>> model.provenance["options"]["seed"]
        0
        """
        return copy.deepcopy(self._root.attrs["provenance"])
