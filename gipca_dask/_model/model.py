"""A fitted model."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import GipcaWarning, InputError, about
from gipca_dask._io.locations import Location, StorageOptions
from gipca_dask._io.matrices.labelled import as_labels
from gipca_dask._io.stores.model_store import read_model, write_model
from gipca_dask._model import layout, selection, summary
from gipca_dask._model.annotation import write_back
from gipca_dask._model.components import chosen_names
from gipca_dask._model.conclusions.associations import associate, false_discovery_rates
from gipca_dask._model.conclusions.enrichment import enrich
from gipca_dask._model.conclusions.feature_names import FeatureNames, read_feature_names
from gipca_dask._model.conclusions.gene_sets import GeneSets, read_gene_sets
from gipca_dask._model.conclusions.rotation import rotated
from gipca_dask._model.conclusions.score_errors import joint_score_errors
from gipca_dask._model.conclusions.stability import stability
from gipca_dask._model.conclusions.survival import read_survival
from gipca_dask._model.decomposition import Decomposition, check_name
from gipca_dask._model.layout import Nodes
from gipca_dask._model.metadata import Metadata, align_metadata
from gipca_dask._model.neighbourhood import smoothness
from gipca_dask._model.prediction.categorical import CategoricalFiller
from gipca_dask._model.prediction.filler import Filler
from gipca_dask._model.request import check_whole
from gipca_dask._model.transform import transform
from gipca_dask._model.trust import sample_trust
from gipca_dask._sources.opening.opened import OpenedSource
from gipca_dask._sources.samples.covariates import code_covariates
from gipca_dask._sources.source import CATEGORICAL

if TYPE_CHECKING:
    from distributed import Client

    from gipca_dask._plots.plots import Plots

# A source of so few features, such as an outcome, enters multiple imputations with its own values.
_NARROW = 10


class Model(Decomposition):
    """A fitted model, as `fit`, `load` and `transform` return it.

    `model[name]` is an xarray Dataset with one source's mean, loadings, individual scores and dispersion.

    Examples
    --------
    The examples throughout this reference use these imports, and this small study of 100 patients.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import gipca_dask as gd
    >>> study = gd.simulate(2, samples=100, features=30)
    >>> sources = {"protein": study.sources["gaussian"], "rna": study.sources["poisson"]}
    >>> truth = study.joint_scores.to_pandas()
    >>> patients = pd.DataFrame({"group": np.where(truth[1] > 0, "case", "control"), "dose": truth[2]})
    >>> model = gd.fit(sources, joint_rank=2, individual_ranks=2)
    >>> model["rna"]["individual_scores"].shape
    (100, 2)
    """

    def __init__(
        self, nodes: Nodes, opened: dict[str, OpenedSource], storage_options: StorageOptions = None
    ) -> None:
        super().__init__(nodes)
        self._opened = opened
        self._storage_options = storage_options

    @property
    def plot(self) -> "Plots":
        """The figures, such as `model.plot.scores()`. They need matplotlib.

        Examples
        --------
        >>> model.plot.explained().savefig("explained.png")
        """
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
        corrected: bool = False,
    ) -> xr.DataArray:
        """The model's value for every sample and feature of a source, even where one was measured.

        Parameters
        ----------
        name
            The name of the source.
        scale
            "response" gives the mean in the data's units, and for a binomial source the probability. "link"
            gives its logarithm for counts and its logit for proportions, with offsets and covariate effects.
        missing
            How a sample that lacks the source is predicted. "calibrated" uses all that its other sources
            show. "joint" is the paper's rule: the mean plus the joint part.
        trials
            For a binomial source, the trials wherever its own are unknown: a number, one value for each
            sample, or a matrix. With them the result is in counts rather than proportions.
        offset
            The offset, such as the log of the sequencing depth, wherever the source's own is unknown. It has
            the same forms as `trials`. Without it those samples get rates rather than counts.
        corrected
            Leave the batch effects out, as if every sample had been measured in the average batch.

        Returns
        -------
        DataArray
            (sample, feature). It is computed when you use it.

        Examples
        --------
        >>> model.predict("protein").shape
        (100, 30)
        """
        check_name(name, self.sources)
        nodes = selection.with_other_scores_zero(self._nodes, name)
        return self._filler(name, None, trials, offset, nodes).correcting(corrected).predict(scale, missing)

    def impute(
        self,
        name: str,
        source: Any = None,
        *,
        missing: str = "calibrated",
        trials: Any = None,
        offset: Any = None,
        corrected: bool = False,
    ) -> xr.DataArray:
        """A source with its gaps filled: the observed values stay, and the rest are predicted.

        Parameters
        ----------
        name
            The name of the source.
        source
            The source's data, or a `Source`. By default it is the one that was fitted. A loaded model reads
            that from its path, so give it if it has moved or was in memory.
        missing
            How a sample that lacks the source is predicted. "calibrated" uses all that its other sources
            show. "joint" is the paper's rule: the mean plus the joint part.
        trials
            For a binomial source, the trials wherever its own are unknown: a number, one value for each
            sample, or a matrix. With them the result is in counts rather than proportions.
        offset
            The offset, such as the log of the sequencing depth, wherever the source's own is unknown. It has
            the same forms as `trials`. Without it those samples get rates rather than counts.
        corrected
            Take the batch effects out, of the observed values too. Counts are then no longer whole.

        Returns
        -------
        DataArray
            (sample, feature). It is computed when you use it. A binomial source is all proportions, unless
            you give `trials`.

        Examples
        --------
        >>> filled = model.impute("protein").to_pandas()
        >>> int(sources["protein"].data.isnull().sum()), int(filled.isna().sum().sum())
        (150, 0)
        """
        return self._filler(name, source, trials, offset).correcting(corrected).impute(missing)

    def classify(self, name: str) -> pd.DataFrame:
        """A categorical source's observed levels, and in its gaps the most probable ones.

        Parameters
        ----------
        name
            The name of a source of the family "categorical".

        Returns
        -------
        DataFrame
            (sample, column), for all the model's samples. `predict` gives the levels' probabilities.

        Examples
        --------
        >>> labels = gd.Source(patients[["group"]][:60], "categorical")
        >>> gd.fit(sources | {"labels": labels}).classify("labels").shape
        (100, 1)
        """
        filler = self._filler(name, None, None, None)
        if not isinstance(filler, CategoricalFiller):
            raise InputError(
                f"classify needs a categorical source, and {name!r} is {self[name].attrs['family']}"
            )
        return filler.classify()

    def interval(
        self,
        name: str,
        level: float = 0.9,
        *,
        source: Any = None,
        trials: Any = None,
        offset: Any = None,
        corrected: bool = False,
    ) -> xr.Dataset:
        """For every sample and feature of a source, a range in which a measurement would probably lie.

        Parameters
        ----------
        name
            The name of the source.
        level
            The share of measurements that the ranges should hold.
        source
            The data of a censored source, whose ranges are lower in its gaps. Give them only if the model
            cannot read them itself: see `impute`.
        trials
            For a binomial source, the trials wherever its own are unknown: a number, one value for each
            sample, or a matrix. With them the result is in counts rather than proportions.
        offset
            The offset, such as the log of the sequencing depth, wherever the source's own is unknown. It has
            the same forms as `trials`. Without it those samples get rates rather than counts.
        corrected
            Leave the batch effects out, as if every sample had been measured in the average batch.

        Returns
        -------
        Dataset
            `lower` and `upper`, each (sample, feature), in the units of `predict`. They are computed when you
            use them.

        Examples
        --------
        >>> bounds = model.interval("protein", 0.9)
        >>> bool((bounds["lower"] < bounds["upper"]).all())
        True
        """
        return self._filler(name, source, trials, offset).correcting(corrected).interval(level)

    def sample_trust(self, name: str) -> xr.DataArray:
        """For each sample, the share of a source's deviance that imputing it is expected to explain.

        It depends on which other sources the sample has, and falls where the sample is unlike all those that
        have the source. For a sample that has the source, it is what to expect if it did not.

        Parameters
        ----------
        name
            The source.

        Returns
        -------
        DataArray
            (sample,), from 0 to 1. It is NaN if too few samples have the source together with another.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(2, samples=100, features=30).sources)
        >>> lacking = ~model["poisson"]["observed"]
        >>> bool(model.sample_trust("poisson")[lacking].mean() > 0.1)
        True
        """
        check_name(name, self.sources)
        self._needs_format_2("what the trust of single samples needs")
        return xr.DataArray(
            sample_trust(self._nodes, name), {"sample": self._root["sample"]}, "sample", "sample_trust"
        )

    def draw(
        self,
        name: str,
        count: int = 20,
        source: Any = None,
        *,
        seed: int = 0,
        predictors: Any = None,
        others: Mapping[str, Any] | None = None,
        trials: Any = None,
        offset: Any = None,
    ) -> xr.DataArray:
        """Several plausible ways to fill a source's gaps, for multiple imputation.

        Analyse each draw, and pool the results by Rubin's rules. The analysis's outcome must be a source of
        up to ten features, or among the `predictors`. Otherwise the draws weaken its relation to the
        features.

        Observed values stay. A sample that lacks the source gets its prediction plus the errors of a similar
        fitted sample, so its features keep their correlations and the noise of their family. With `subject`,
        the samples of one subject share part of their errors, as the fitted ones do.

        Parameters
        ----------
        name
            The name of the source.
        count
            The number of imputations.
        source
            The source's data, or a `Source`. By default it is the one that was fitted. A loaded model reads
            that from its path, so give it if it has moved or was in memory.
        seed
            The same seed gives the same values, on any cluster. Draws of different sources with the same seed
            belong together.
        predictors
            A few more columns for the draws to agree with, such as an outcome. Give them as `fit` takes
            `covariates`.
        others
            By name, the data of other sources of up to ten features, which serve as predictors. They are
            needed only if the model was saved after a fit from memory.
        trials
            For a binomial source, the trials wherever its own are unknown: a number, one value for each
            sample, or a matrix. With them the result is in counts rather than proportions.
        offset
            The offset, such as the log of the sequencing depth, wherever the source's own is unknown. It has
            the same forms as `trials`. Without it those samples get rates rather than counts.

        Returns
        -------
        DataArray
            (draw, sample, feature), in the units of `impute`. It is computed when you use it, and `write`
            stores it piece by piece.

        Examples
        --------
        >>> model.draw("protein", 5, predictors=patients[["dose"]]).shape
        (5, 100, 30)
        """
        self._needs_format_2("what multiple imputation needs")
        check_whole("count", count, 1)
        check_whole("seed", seed, 0)
        filler = self._filler(name, source, trials, offset)
        if predictors is not None and not self._has_fitted_samples:
            raise InputError("predictors= needs the fitted samples, and this model holds new ones.")
        samples = as_labels(self._root.indexes["sample"])
        with about("predictors"):
            extra = code_covariates(predictors, samples, self._storage_options).values
        return filler.draw(int(count), int(seed), self._narrow_values(name, others or {}), extra)

    def _narrow_values(self, target: str, given: Mapping[str, Any]) -> dict[int, np.ndarray]:
        for name in given:
            check_name(name, self.sources)
        values: dict[int, np.ndarray] = {}
        if not self._has_fitted_samples or self[target]["observed"].all() or "level" in self[target]:
            return values
        for k, (name, node) in enumerate(layout.source_nodes(self._nodes).items()):
            if name == target or node.sizes["feature"] > _NARROW:
                continue
            if name in given or self._can_read(name):
                filled = self.impute(name, given.get(name))
                values[k] = np.log1p(filled.values) if "count" in filled.attrs["unit"] else filled.values
            else:
                warnings.warn(
                    f"Source {name!r} was fitted from memory, so the draws know it only by its scores, and "
                    f"may weaken its relation to {target!r}. Give its data as others={{{name!r}: ...}}.",
                    GipcaWarning,
                    stacklevel=3,
                )
        return values

    @property
    def joint_score_errors(self) -> xr.DataArray:
        """Standard errors of `joint_scores`, in the same shape.

        They count the noise in each sample's data, given its library size, trials and gaps, and what it loses
        by each source that it lacks. They take the loadings as known: `stability` says how firm those are.

        Examples
        --------
        >>> model.joint_score_errors.shape
        (100, 2)
        """
        self._needs_format_2("what the scores' errors need")
        errors = joint_score_errors(self._nodes)[:, selection.is_selected(self._nodes)]
        return self.joint_scores.copy(data=errors).rename("joint_score_errors")

    @property
    def smoothness(self) -> xr.DataArray:
        """The share of each component's variance that is smooth in `along`, from 0 to 1.

        That is how well a sample's neighbours predict its score, beyond what its subject's average does.

        Examples
        --------
        >>> import numpy as np
        >>> import gipca_dask as gd
        >>> random, days = np.random.default_rng(0), np.arange(100)
        >>> values = np.outer(np.sin(days / 10), random.normal(size=30)) + random.normal(0, 0.3, (100, 30))
        >>> model = gd.fit({"protein": gd.Source(values, "gaussian")}, along=dict(enumerate(days)))
        >>> bool(model.smoothness[0] > 0.9)
        True
        """
        if "along" not in self._root or not self._has_fitted_samples:
            raise InputError(
                "Smoothness belongs to a model that was fitted with along=, and to its own samples."
            )
        values = smoothness(
            self._nodes["/"],
            self._nodes["/neighbours"],
            self.score_table().to_numpy(),
            layout.presence(self._nodes),
        )
        return xr.DataArray(values, {"component": self._component_index()}, "component", "smoothness")

    def stability(
        self,
        refits: int = 6,
        *,
        sources: Mapping[str, Any] | None = None,
        seed: int = 0,
        client: "Client | None" = None,
    ) -> xr.DataArray:
        """How well each component comes back when the model is fitted again to random halves of its samples.

        If the fit had `subject`, a half is the samples of half of the subjects. Refits have the fit's
        options, and are rotated if this model is. Each takes about half the fit's time.

        Parameters
        ----------
        refits
            How many halves to fit.
        sources
            By name, the data of sources that the model cannot read itself: see `impute`.
        seed
            The seed that chooses the halves.
        client
            The Dask client that does the work. By default it is the current one, or else local threads.

        Returns
        -------
        DataArray
            For each component of `score_table`, from 0 to 1: the absolute correlation of its scores with the
            closest component of a refit, averaged over the refits. A joint one must come back as joint.

        Examples
        --------
        >>> bool(model.stability(refits=2).sel(component="joint_1") > 0.7)
        True
        """
        self._needs_format_2("what stability needs")
        check_whole("refits", refits, 1)
        check_whole("seed", seed, 0)
        if not self._has_fitted_samples:
            raise InputError("Stability belongs to the fitted model, and this one holds new samples.")
        for name in sources or {}:
            check_name(name, self.sources)
        opened = [self._filler(name, (sources or {}).get(name), None, None).opened() for name in self]
        whole = self._whole
        values = stability(whole, opened, int(refits), int(seed), client)
        found = xr.DataArray(values, {"component": whole._component_index()}, "component", "stability")
        return found.sel(component=self._component_index().to_numpy())

    def select(
        self, names: Iterable[int | str] | int | str | None = None, *, top: int | None = None
    ) -> "Model":
        """A model with only some of the components, under the same names.

        Its scores, loadings, tests, figures and report have only those, and so has what `predict` gives for
        samples that have the source. The `embedding`, and all that `impute`, `interval` and `draw` fill in,
        still use the whole fit.

        Parameters
        ----------
        names
            The components to keep, such as ``["joint_1", "rna_individual_2"]``.
        top
            In place of names, keep this many of the strongest joint components, and as many of each source's.

        Returns
        -------
        Model
            A new one, which saves, transforms and plots like any other.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
        >>> list(model.select(["joint_2", "poisson_individual_1"]).score_table())
        ['joint_2', 'poisson_individual_1']
        >>> model.select(top=1).individual_ranks
        {'gaussian': 1, 'poisson': 1, 'binomial': 1}
        """
        if (names is None) == (top is None):
            raise InputError("select takes either the components' names or top=.")
        check_whole("top", top, 1, optional=True)
        nodes = selection.with_selection(self._nodes, chosen_names(self, names, top))
        return Model(nodes, self._opened, self._storage_options)

    @property
    def _whole(self) -> Decomposition:
        return Decomposition(selection.without_selection(self._nodes))

    def rotate(self) -> "Model":
        """The same model, with components that each load on few features.

        The varimax rotation of the `weights` mixes each source's individual components, and joint components
        that the same sources share. Fitted values, imputations and the embedding stay as they are, and scores
        stay uncorrelated. Loadings need not stay orthogonal.

        Returns
        -------
        Model
            A new one, which saves, transforms and plots like any other.

        Examples
        --------
        >>> model.rotate().weights("rna").shape
        (30, 4)
        """
        self._needs_format_2("a record of which sources share each component")
        return Model(rotated(self._nodes), self._opened, self._storage_options)

    def associations(self, metadata: Metadata, *, survival: tuple[str, str] | None = None) -> pd.DataFrame:
        """Test every component against every column of the samples' metadata.

        The tests use ranks. If the fit had `subject`, the subjects are the independent units, and else the
        samples are. A warning names the columns whose effect the fit has removed with its covariates
        or batches.

        Parameters
        ----------
        metadata
            A DataFrame, a Series, a table's path or a `SampleTable`, matched by sample label. Text, and up to
            six distinct whole numbers, are groups. Other numbers, and dates, are numeric.
        survival
            The names of two of its columns: a time, and whether the event was seen then (1) or the time is
            censored (0). The pair gets a Cox regression on each component, which needs statsmodels.

        Returns
        -------
        DataFrame
            A row for each `component` and `column`, with the smallest `p_value` first. It also has:

            - `fdr`, the false discovery rate over all the rows.
            - `kind`: "numeric", "two groups", "groups" or "survival".
            - `effect`, Spearman's correlation with the column. For two groups it is positive if the later one
              scores higher, by name (5 before 10) or in an ordered categorical. For more groups it is the
              correlation ratio, which has no sign. For survival it is positive if higher scores bring the
              event sooner.
            - `explained`, the share of the component that the column accounts for: the square of `effect`,
              adjusted for chance.
            - `highest`, the group with the highest scores.
            - `samples`, the number that have both a score and a value.
            - `hazard_ratio`, for survival, per standard deviation of the scores.

            Constants, identifiers and columns of fewer than five values or events have NaN.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
        >>> months = (-model.score_table()["joint_2"]).rank()
        >>> patients = months.clip(upper=60).to_frame("months").assign(died=months < 60)
        >>> found = model.associations(patients, survival=("months", "died"))
        >>> found.loc[0, ["component", "column", "kind"]].tolist()
        ['joint_2', 'months', 'survival']
        """
        scores = self.score_table()
        table = align_metadata(
            metadata.to_frame() if isinstance(metadata, pd.Series) else metadata, scores.index
        )
        times = None if survival is None else read_survival(table, survival)
        found = associate(
            self, scores.to_numpy(), list(scores.columns), table.drop(columns=[*(survival or ())]), times
        )
        return found.sort_values("p_value", kind="stable", ignore_index=True)

    def enrichment(
        self,
        gene_sets: GeneSets,
        source: str | None = None,
        *,
        feature_names: FeatureNames | None = None,
        min_size: int = 5,
    ) -> pd.DataFrame:
        """Test whether sets of features have higher, or lower, `weights` than a source's other features.

        The test allows for the correlation between a set's features, which would otherwise make any set of
        co-regulated genes look enriched in every component.

        Parameters
        ----------
        gene_sets
            A dict from each set's name to its members; a GMT or GMX file; or a DataFrame or file with a row
            for each member, as decoupler and msigdbr give.
        source
            By default, every source that has features in the sets.
        feature_names
            From the features' ids to the names in the sets: a dict, a Series, or a table of two columns.
            An id may have several names. The versions of Ensembl ids are ignored.
        min_size
            Sets with fewer of the source's features are not tested.

        Returns
        -------
        DataFrame
            A row for each `source`, `component` and `gene_set`, with the smallest `p_value` first. It has:

            - `fdr`, the false discovery rate over all the rows.
            - `effect`, the set's mean weight minus that of the other features.
            - `direction`, whether the set goes "up" or "down" with the scores.
            - `size`, the number of the set's members, and `matched`, the number of features that they match.
            - `leading`, the five features that go furthest in that direction.

            ``attrs["matched"]`` counts each source's features that are in any set.

        Examples
        --------
        >>> top = model.weights("rna").to_pandas()["joint_1"].nlargest(6).index
        >>> found = model.enrichment({"my set": list(top)}, "rna")
        >>> found.loc[0, ["component", "gene_set", "direction"]].tolist()
        ['joint_1', 'my set', 'up']
        """
        self._needs_format_2("the correlations that enrichment needs")
        check_whole("min_size", min_size, 1)
        if source is not None:
            check_name(source, self.sources)
        sets = read_gene_sets(gene_sets, self._storage_options)
        names = read_feature_names(feature_names, self, self._storage_options)
        # The test of one component allows for all the others, selected or not.
        found = enrich(self._whole, sets, self.sources if source is None else [source], names, min_size)
        found = found[found["component"].isin(self._component_index())].reset_index(drop=True)
        return found.assign(fdr=false_discovery_rates(found["p_value"].to_numpy(float)))

    def transform(
        self,
        sources: Any,
        *,
        covariates: Any = None,
        subject: Any = None,
        batch: Any = None,
        along: Any = None,
        client: "Client | None" = None,
    ) -> "Model":
        """Place new samples in the model, from any of its sources. The fit does not change.

        Parameters
        ----------
        sources
            The new samples' data: a dict by source name, or a MuData or another collection, in memory or in a
            file.
        covariates
            The new samples' covariates, if the fit had any.
        subject
            Whose sample each new one is. The subjects may be new or known.
        batch
            Each new sample's batch, if the fit had batches. One that the model has not seen is aligned to the
            fitted samples, which stay where they are.
        along
            When or where each new sample was taken, if the fit had `along`. With no sources, ``transform({},
            along=times)`` places times or positions at which nothing was measured.
        client
            The Dask client that does the work. By default it is the current one, or else local threads.

        Returns
        -------
        Model
            One that holds the new samples in place of the fitted ones. Read their `joint_scores`, and
            `impute` the sources that they lack. The log-likelihood, the history and the deviance explained
            remain those of the fit.

        Examples
        --------
        >>> new_protein = study.complete("gaussian").to_pandas()[:3]
        >>> model.transform({"protein": new_protein}).impute("rna").shape
        (3, 30)
        """
        return Model(*transform(self._nodes, sources, covariates, subject, batch, along, client))

    def annotate(self, data: Any, *, key: str = "gipca") -> None:
        """Write the embedding, scores and loadings into an AnnData or a MuData, where scanpy finds them.

        `obsm["gipca_embedding"]` gets the embedding, `obsm["X_gipca"]` the joint scores, and
        `obsm["X_gipca_<source>"]` a source's individual scores. `varm["gipca"]` gets the joint loadings, and
        `varm["gipca_<source>"]` the individual ones.

        Parameters
        ----------
        data
            The AnnData or MuData to change, whose samples and features are matched by name. For a source in
            parts, it may be a dict of them.
        key
            The word that stands in place of "gipca" in those names.

        Examples
        --------
        >>> import anndata
        >>> cells = anndata.AnnData(study.complete("poisson").to_pandas())
        >>> model.annotate(cells)
        >>> cells.obsm["X_gipca"].shape
        (100, 2)
        """
        write_back(self, data, key=key)

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Save the model as one Zarr store, which `load` and `xarray.open_datatree` open.

        The store holds sample ids and scores, but no data except the levels of a categorical source.

        Parameters
        ----------
        path
            The path or URL of the store.
        overwrite
            Replace a store that this package wrote there.
        storage_options
            Options for fsspec, such as keys, if `path` is a URL.

        Examples
        --------
        >>> model.save("model.zarr")
        """
        write_model(
            xr.DataTree.from_dict(self._nodes),
            path,
            version=self.format_version,
            overwrite=overwrite,
            storage_options=storage_options,
        )

    def summary(self) -> dict[str, Any]:
        """The main figures, as plain values that JSON can hold.

        Examples
        --------
        >>> model.summary()["joint_rank"]
        2
        """
        return summary.as_json(self)

    def __repr__(self) -> str:
        return summary.as_text(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self.summary())

    @property
    def _has_fitted_samples(self) -> bool:
        return all(
            node.attrs["donors_are_here"] for node in layout.source_nodes(self._nodes, "uncertainty").values()
        )

    def _can_read(self, name: str) -> bool:
        recipe = layout.source_nodes(self._nodes, "imputation")[name].attrs["recipe"]
        return name in self._opened or "level" in self[name] or bool(recipe)

    def _filler(self, name: str, source: Any, trials: Any, offset: Any, nodes: Nodes | None = None) -> Filler:
        check_name(name, self.sources)
        source = self._opened.get(name) if source is None else source
        family = layout.source_nodes(self._nodes)[name].attrs["family"]
        kind = CategoricalFiller if family == CATEGORICAL else Filler
        return kind(nodes or self._nodes, name, source, trials, offset, self._storage_options)


def load(path: Location, *, storage_options: StorageOptions = None) -> Model:
    """Open a model that `Model.save` wrote.

    Parameters
    ----------
    path
        The path or URL of the store.
    storage_options
        Options for fsspec, such as keys. They also serve the URLs of the model's sources.

    Examples
    --------
    >>> model.save("saved.zarr")
    >>> gd.load("saved.zarr").sources
    ['protein', 'rna']
    """
    tree = read_model(path, storage_options=storage_options)
    return Model({node.path: node.to_dataset(inherit=False) for node in tree.subtree}, {}, storage_options)
