"""What a fitted model holds, read from its stored layout."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import suggestion
from gipca_dask._model import layout
from gipca_dask._model.layout import Nodes
from gipca_dask._model.weights import source_weights


def check_name(name: str, names: list[str], error: type[Exception] = InputError) -> None:
    if name not in names:
        raise error(f"the model has no source {name!r}. {suggestion(name, names)}")


def component_names(rank: int, owner: str | None = None) -> list[str]:
    """As every table has them: joint_1, or rna_individual_1."""
    return [f"{'joint' if owner is None else f'{owner}_individual'}_{number + 1}" for number in range(rank)]


class Decomposition:
    """Scores, loadings and the figures of a fit. `Model` adds all that is computed from them."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._root = nodes["/"]

    @property
    def sources(self) -> list[str]:
        """The sources' names, in order."""
        return list(self._root.attrs["sources"])

    @property
    def joint_rank(self) -> int:
        """The number of joint components."""
        return layout.read_ranks(self._nodes).joint

    @property
    def individual_ranks(self) -> dict[str, int]:
        """The number of each source's own components."""
        return dict(zip(self.sources, layout.read_ranks(self._nodes).individual, strict=True))

    @property
    def joint_scores(self) -> xr.DataArray:
        """(sample, component): where each sample lies on the joint components, which count from 1."""
        return self._root["joint_scores"]

    def score_table(self) -> pd.DataFrame:
        """All the scores in one table.

        Returns
        -------
        DataFrame
            A row for each sample, and the columns ``joint_1``, ``joint_2``, …, ``rna_individual_1``, ….
            Individual scores are NaN where a sample lacks their source.
        """
        parts = [self.joint_scores.values, *(self[name]["individual_scores"].values for name in self)]
        return pd.DataFrame(np.hstack(parts), self._root.indexes["sample"], self._component_index())

    def _component_index(self) -> pd.Index:
        own = (label for name, rank in self.individual_ranks.items() for label in component_names(rank, name))
        return pd.Index([*component_names(self.joint_rank), *own], dtype=object, name="component")

    def weights(self, name: str) -> xr.DataArray:
        """A source's loadings on a scale that compares across features: the one to rank them by.

        A weight is the correlation, on the link scale, that the model gives a feature with a component. It
        does not depend on the feature's units, and a rare count or a noisy feature gets little, however large
        its loading.

        Parameters
        ----------
        name
            The source.

        Returns
        -------
        DataArray
            (feature, component), between -1 and 1: the joint components, then the source's own, named as in
            `score_table`.
        """
        check_name(name, self.sources)
        labels = component_names(self.joint_rank) + component_names(self.individual_ranks[name], name)
        features = layout.source_nodes(self._nodes)[name]["feature"]
        coords = {"feature": features, "component": np.array(labels, dtype=object)}
        return xr.DataArray(source_weights(self._nodes, name), coords, ("feature", "component"), "weights")

    @property
    def is_rotated(self) -> bool:
        """Whether the components come from `rotate`."""
        return bool(self._root.attrs.get("rotated", False))

    @property
    def embedding(self) -> xr.DataArray:
        """(sample, dimension), with no NaN: the coordinates for neighbours, UMAP and clustering.

        It holds what each source shows by itself, with absent sources predicted and shared structure counted
        double. The dimensions are principal axes, strongest first.
        """
        self._needs_format_2("an embedding")
        return self._root["embedding"]

    @property
    def sharing(self) -> xr.DataArray:
        """(source, component): whether the source takes part in the joint component."""
        self._needs_format_2("a record of which sources share each component")
        values = np.array([node["sharing"].values for node in layout.source_nodes(self._nodes).values()])
        coords = {"source": np.array(self.sources, dtype=object), "component": self._root["component"]}
        return xr.DataArray(values, coords, ("source", "component"), name="sharing")

    @property
    def format_version(self) -> int:
        """Of the model's store. A model of format 1 lacks `embedding`, `sharing` and what rests on them."""
        return layout.format_version(self._nodes)

    def _needs_format_2(self, what: str) -> None:
        if self.format_version < 2:
            raise InputError(f"This model was fitted by an earlier release, without {what}. Fit it again.")

    @property
    def covariates(self) -> xr.DataArray | None:
        """(sample, covariate): the centred columns that `covariate_effects` multiply, or None."""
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
        """The Bayesian information criterion of Zhu, Li and Lock. Lower is better."""
        return self._root.attrs["bic"]

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance before the sweeps ran out."""
        return self._root.attrs["converged"]

    @property
    def history(self) -> pd.DataFrame:
        """One row per sweep, with its `log_likelihood`, `objective` and `settled`.

        With shrinkage they are sums over the sources' own fits. `objective` never falls once the dispersions
        have `settled`.
        """
        return self._nodes["/history"].to_dataframe()[["log_likelihood", "objective", "settled"]]

    @property
    def explained(self) -> xr.DataArray:
        """(source, component): the share of deviance explained; 0 beyond a source's rank.

        The coordinate `kind` says whether a component is "joint" or "individual".
        """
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
        """The share of each source's deviance that its imputation from the others is expected to explain.

        For a Gaussian source that is R². It is NaN if too few samples can tell.
        """
        return {
            name: float(node["trust"])
            for name, node in layout.source_nodes(self._nodes, "imputation").items()
        }

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        return list(self._root.attrs["warnings"])

    @property
    def rank_path(self) -> pd.DataFrame | None:
        """The evidence for each rank, or the candidates of a search; None if all ranks were given."""
        node = self._nodes.get("/rank_path")
        return None if node is None else layout.path_table(node, self.sources)

    @property
    def provenance(self) -> dict[str, Any]:
        """The options, the versions of the libraries, and a fingerprint of the data and options."""
        return copy.deepcopy(self._root.attrs["provenance"])
