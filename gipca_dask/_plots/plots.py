"""`model.plot`: the figures of a fitted model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._model.components import (
    Component,
    components_in,
    components_of,
    find_component,
    numeric_labels,
    strongest,
)
from gipca_dask._model.conclusions.associations import associate
from gipca_dask._model.conclusions.feature_names import FeatureNames, read_feature_names
from gipca_dask._model.conclusions.importance import closest_links, ranked_links, ranked_sets
from gipca_dask._model.conclusions.survival import read_survival
from gipca_dask._model.decomposition import check_name
from gipca_dask._model.metadata import Column, Metadata, align_metadata, as_column
from gipca_dask._model.model import Model
from gipca_dask._model.neighbourhood import fitted_axis
from gipca_dask._model.rank_evidence import rank_evidence
from gipca_dask._model.request import check_whole
from gipca_dask._plots import (
    feature_plots,
    finding_plots,
    fit_plots,
    imputation_plots,
    score_plots,
    survival_plots,
)
from gipca_dask._plots.canvas import key_width, new_axes, new_figure, say_instead
from gipca_dask._plots.embedding_map import umap_of, uses_umap
from gipca_dask._plots.feature_plots import TopFeatures
from gipca_dask._plots.groups import ShownColumn, shown_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

    from gipca_dask._sources.source import Source

_NO_COMPONENTS = "Every rank is 0, so there are no components."
_NOT_IN_SOURCE = "This source has no components."
_DEFAULT_PANELS = 4
_MOST_CURVES = 10
_MOST_NUMBERED_GROUPS = 16


class Plots:
    """The figures of a model. Each method returns a matplotlib figure.

    A component is named as in `Model.score_table`, such as "joint_1".

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> left, right = Figure(figsize=(10, 4)).subplots(1, 2)
    >>> figure = model.plot.explained(ax=left)
    >>> figure = model.plot.scores(ax=right)
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def presence(self, *, ax: "Axes | None" = None, figure: "FigureBase | None" = None) -> "Figure":
        """Which samples have which source.

        Parameters
        ----------
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.presence()
        """
        ax = new_axes(figure, ax, 7, 1.1 + 0.4 * len(self._model.sources))
        fit_plots.draw_presence(ax, self._model)
        return _figure_of(ax)

    def explained(self, *, ax: "Axes | None" = None, figure: "FigureBase | None" = None) -> "Figure":
        """How much of each source the components explain, joint beside individual.

        Parameters
        ----------
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.explained()
        """
        ax = new_axes(figure, ax, 7, 1.2 + 0.6 * len(self._model.sources))
        fit_plots.draw_explained(ax, self._model)
        return _figure_of(ax)

    def explained_heatmap(
        self, *, top: int = 20, ax: "Axes | None" = None, figure: "FigureBase | None" = None
    ) -> "Figure":
        """The share of each source's deviance that each component explains.

        A cell is grey where the source takes no part in the component.

        Parameters
        ----------
        top
            How many of the strongest components to show.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.explained_heatmap(top=4)
        """
        chosen = strongest(self._model, components_of(self._model), _checked_top(top))
        ax = new_axes(figure, ax, 4 + 0.6 * len(self._model.sources), 2 + 0.24 * len(chosen))
        if chosen:
            finding_plots.draw_explained_heatmap(ax, self._model, chosen)
        else:
            say_instead(ax, "Deviance explained", _NO_COMPONENTS)
        return _figure_of(ax)

    def scores(
        self,
        x: int | str | None = None,
        y: int | str | None = None,
        *,
        color: str | pd.Series | None = None,
        metadata: Metadata | None = None,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Two components' scores against each other, with a point for each sample.

        Parameters
        ----------
        x
            The component on the horizontal axis. By default it is the first.
        y
            The component on the vertical axis. By default it is the next.
        color
            What colours the samples: a column of `metadata`, a Series, or a component's name.
        metadata
            A table or its path, with a row for each sample id.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.scores("joint_1", "rna_individual_1", color="group", metadata=patients)
        """
        across, up = (None if wanted is None else find_component(self._model, wanted) for wanted in (x, y))
        spare = (component for component in components_of(self._model) if component not in (across, up))
        across, up = across or next(spare, None), up or next(spare, None)
        colour = self._column(color, metadata)
        ax = new_axes(figure, ax, 5.4 + _key_width(colour), 4.6)
        if across is not None:
            score_plots.draw_scatter(ax, self._model, across, up, colour)
        elif up is not None:
            score_plots.draw_scatter(ax, self._model, up, None, colour)
        else:
            say_instead(ax, "Scores", _NO_COMPONENTS)
        return _figure_of(ax)

    def embedding(
        self,
        color: str | pd.Series | None = None,
        *,
        metadata: Metadata | None = None,
        method: str = "auto",
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A map of the samples: `Model.embedding` in two dimensions.

        Parameters
        ----------
        color
            What colours the samples: a column of `metadata`, a Series, or a component's name.
        metadata
            A table or its path, with one row per sample label.
        method
            "umap" needs umap-learn, and maps up to 50,000 random samples. "axes" shows the first two
            principal axes. "auto" is UMAP if that is installed, given 50 samples and three dimensions.
        ax
            The axes to draw into.
        figure
            The figure or subfigure to draw into.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
        >>> figure = model.plot.embedding("joint_1", method="axes")
        >>> figure.axes[0].get_xlabel()
        'principal axis 1'
        """
        is_umap, colour = uses_umap(self._model, method), self._column(color, metadata)
        ax = new_axes(figure, ax, 5.6 + _key_width(colour), 5.2)
        if not self._model.embedding.shape[1]:
            say_instead(ax, "Embedding", _NO_COMPONENTS)
            return _figure_of(ax)
        coordinates = umap_of(self._model) if is_umap else self._model.embedding.values
        score_plots.draw_embedding(ax, coordinates, colour, is_umap=is_umap)
        return _figure_of(ax)

    def survival(
        self,
        component: int | str | None = None,
        *,
        metadata: Metadata,
        survival: tuple[str, str],
        groups: int = 2,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Kaplan–Meier curves of the samples with low and with high scores. It needs statsmodels.

        The test is that of `Model.associations`, on the uncut scores. Its false discovery rate (FDR) allows
        for having looked at every component.

        Parameters
        ----------
        component
            By default, the one with the smallest p-value.
        metadata
            A table or its path, with one row per sample label.
        survival
            The names of two of its columns: a time, and whether the event was seen then (1) or not (0).
        groups
            The number of equal groups that the scores are cut into.
        ax
            The axes to draw into.
        figure
            The figure or subfigure to draw into.

        Examples
        --------
        >>> import gipca_dask as gd
        >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
        >>> months = (-model.score_table()["joint_2"]).rank()
        >>> patients = months.clip(upper=60).to_frame("months").assign(died=months < 60)
        >>> figure = model.plot.survival(metadata=patients, survival=("months", "died"))
        >>> figure.axes[0].get_title("left")
        'Survival by joint 2'
        """
        if not isinstance(groups, int | np.integer) or not 2 <= groups <= _MOST_CURVES:
            raise InputError(f"groups must be a whole number from 2 to {_MOST_CURVES}, not {groups!r}.")
        table, scores = align_metadata(metadata, self._samples), self._model.score_table()
        times = read_survival(table, survival)
        tests = associate(self._model, scores.to_numpy(), list(scores), table[[]], times).sort_values(
            "p_value"
        )
        wanted = next(iter(tests["component"]), None) if component is None else component
        chosen = None if wanted is None else find_component(self._model, wanted)
        ax = new_axes(figure, ax, 7, 4.2)
        if chosen is None:
            say_instead(ax, "Survival", _NO_COMPONENTS)
        else:
            survival_plots.draw_survival(ax, self._model, chosen, times, int(groups), tests)
        return _figure_of(ax)

    def scores_by(
        self,
        group: str | pd.Series,
        component: int | str | None = None,
        *,
        metadata: Metadata | None = None,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A component's scores in each group of samples, as boxes over points.

        Parameters
        ----------
        group
            The samples' groups: a column of `metadata`, or a Series indexed by sample.
        component
            The component to show. By default it is the one that differs most between the groups.
        metadata
            A table or its path, with a row for each sample id.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.scores_by("group", metadata=patients)
        """
        series = self._series(group, metadata)
        if series.dtype.kind in "iuf" and series.nunique() <= _MOST_NUMBERED_GROUPS:
            series = series.astype("category")  # such as the days of visits
        if (groups := shown_column(series)).levels is None:
            raise InputError(f"{groups.name!r} is numeric. Use scores_along, or give it a categorical type.")
        if component is None and components_of(self._model):
            found = self._model.associations(series.to_frame("group"))
            component = found["component"][found["explained"].fillna(0).idxmax()]
        chosen = None if component is None else find_component(self._model, component)
        ax = new_axes(figure, ax, min(2.6 + 0.5 * len(groups.levels), 11), 4.2 + (len(groups.levels) > 20))
        if chosen is None:
            say_instead(ax, "Scores", _NO_COMPONENTS)
        else:
            score_plots.draw_groups(ax, self._model, chosen, groups)
        return _figure_of(ax)

    def scores_along(
        self,
        along: str | pd.Series | None = None,
        components: int | str | Sequence[int | str] | None = None,
        *,
        color: str | pd.Series | None = None,
        metadata: Metadata | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Scores along time or another ordered axis, with one panel for each component.

        If the fit had `subject`, a line draws each subject's course. Samples are joined if neighbours are
        alike, and the sharpest excursions from that trend are labelled. Otherwise a line follows the medians
        along `along`.

        Parameters
        ----------
        along
            The axis: a column of `metadata`, or a Series indexed by sample. By default it is the fit's
            `along`, or else the sample ids if they are numbers or dates, or else the samples' order.
        components
            The components to show. By default they are the first four.
        color
            What colours the samples: a column of `metadata`, a Series, or a component's name.
        metadata
            A table or its path, with a row for each sample id.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.scores_along("dose", ["joint_1", "joint_2"], metadata=patients)
        """
        if components is None:
            chosen = components_of(self._model)[:_DEFAULT_PANELS]
        else:
            wanted = [components] if isinstance(components, int | np.integer | str) else components
            chosen = [find_component(self._model, one) for one in wanted]
        along = fitted_axis(self._model._nodes, self._samples) if along is None else along
        axis, colour = self._axis(along, metadata), self._column(color, metadata)
        drawn = new_figure(figure, 8, 0.7 + 2 * max(len(chosen), 1))
        if chosen:
            score_plots.draw_series(drawn, self._model, chosen, axis, colour, has_trend=along is not None)
        else:
            say_instead(drawn.subplots(), "Scores", _NO_COMPONENTS)
        return drawn

    def loadings(
        self,
        source: str,
        component: int | str | None = None,
        *,
        top: int | None = 15,
        feature_names: FeatureNames | None = None,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """The features of a source that have the largest `Model.weights` on a component.

        Parameters
        ----------
        source
            The name of the source.
        component
            The component, such as "joint_1". By default it is the source's first.
        top
            How many features to show. None draws all the loadings in the features' order, which suits ages or
            positions on a genome. Gaussian loadings are then divided by the noise's standard deviation.
        feature_names
            The names to show in place of the features' ids: a dict, a Series, or a table of two columns.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.loadings("rna", "joint_1", top=10)
        """
        chosen = self._top(source, component, 1 if top is None else top, feature_names)
        ax = new_axes(figure, ax, 6.5, 1.1 + 0.22 * len(chosen.places) if top and chosen else 3.2)
        if chosen is None:
            say_instead(ax, "Loadings", _NOT_IN_SOURCE)
        elif top is None:
            feature_plots.draw_profile(ax, self._model, source, chosen.component)
        else:
            feature_plots.draw_weights(ax, chosen, self._model[source].sizes["feature"])
        return _figure_of(ax)

    def feature_heatmap(
        self,
        name: str,
        component: int | str | None = None,
        *,
        top: int = 20,
        source: Any = None,
        color: str | pd.Series | Sequence[str | pd.Series] | None = None,
        metadata: Metadata | None = None,
        feature_names: FeatureNames | None = None,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A heat map of the data of a component's top features, with the samples in order of score.

        It reads the data, and draws at most 5,000 random samples.

        Parameters
        ----------
        name
            The name of the source.
        component
            The component, such as "joint_1". By default it is the source's first.
        top
            How many features to show.
        source
            The source's data, if the model cannot read them itself: see `Model.impute`.
        color
            A column of `metadata` or a Series, or a list of them. Each becomes a bar above the samples.
        metadata
            A table or its path, with a row for each sample id.
        feature_names
            The names to show in place of the features' ids: a dict, a Series, or a table of two columns.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.feature_heatmap("rna", "joint_1", color="group", metadata=patients)
        """
        chosen = self._top(name, component, top, feature_names)
        several = color if isinstance(color, list | tuple) else [] if color is None else [color]
        bars = [shown_column(self._series(one, metadata)) for one in several]
        extra = sum(0.45 + 0.07 * len(bar.order) for bar in bars)
        ax = new_axes(figure, ax, 8, max(1.2 + 0.2 * len(chosen.places), 3) + extra if chosen else 2)
        if chosen is None:
            say_instead(ax, "Top features", _NOT_IN_SOURCE)
        else:
            feature_plots.draw_feature_heatmap(ax, self._model, chosen, source, bars)
        return _figure_of(ax)

    def feature_scatter(
        self,
        name: str,
        component: int | str | None = None,
        *,
        top: int = 6,
        source: Any = None,
        color: str | pd.Series | None = None,
        metadata: Metadata | None = None,
        feature_names: FeatureNames | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Each of a component's top features against its scores, with the weight in the panel's title.

        It reads the data, and draws at most 5,000 random samples.

        Parameters
        ----------
        name
            The name of the source.
        component
            The component, such as "joint_1". By default it is the source's first.
        top
            How many features to show, each in a panel.
        source
            The source's data, if the model cannot read them itself: see `Model.impute`.
        color
            What colours the samples: a column of `metadata`, a Series, or a component's name.
        metadata
            A table or its path, with a row for each sample id.
        feature_names
            The names to show in place of the features' ids: a dict, a Series, or a table of two columns.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.feature_scatter("rna", "joint_1", top=3)
        """
        chosen, colour = self._top(name, component, top, feature_names), self._column(color, metadata)
        count = len(chosen.places) if chosen else 1
        across = min(count, 3)
        drawn = new_figure(figure, 0.6 + 2.7 * across + _key_width(colour), 0.6 + 2.4 * -(-count // across))
        if chosen is None:
            say_instead(drawn.subplots(), "Top features", _NOT_IN_SOURCE)
        else:
            feature_plots.draw_feature_scatter(drawn, self._model, chosen, source, colour, across)
        return drawn

    def associations(
        self,
        metadata: Metadata,
        *,
        survival: tuple[str, str] | None = None,
        top: int = 15,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A heat map of the effects that `Model.associations` finds between components and metadata.

        Importance is the size of an effect, times what its component explains. Every column with a clear link
        is shown with the component that follows it most closely, even beyond `top`.

        Parameters
        ----------
        metadata
            A table or its path, with a row for each sample id.
        survival
            The names of two of its columns: a time, and whether the event was seen then (1) or not (0).
        top
            How many of the most important components, and of the most important columns, to show.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.associations(patients)
        """
        table = ranked_links(self._model, self._model.associations(metadata, survival=survival))
        closest = closest_links(table)
        components = self._leading(
            pd.concat([closest, table]), max(_checked_top(top), closest["component"].nunique())
        )
        columns = list(table["column"].unique()[: max(top, len(closest))])
        ax = new_axes(figure, ax, 5 + 0.42 * len(columns), 2.2 + 0.26 * max(len(components), 6))
        if components:
            finding_plots.draw_associations(ax, self._model, table, components, columns)
        else:
            say_instead(ax, "Components against metadata", "No component and column can be tested.")
        return _figure_of(ax)

    def enrichment(
        self,
        table: pd.DataFrame,
        *,
        top: int = 12,
        ax: "Axes | None" = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """The most important gene sets of each component, ranked as in `associations`.

        Parameters
        ----------
        table
            What `Model.enrichment` returned.
        top
            How many gene sets, and at most how many components, to show.
        ax
            The matplotlib axes to draw into.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> top = model.weights("rna").to_pandas()["joint_1"].nlargest(6).index
        >>> figure = model.plot.enrichment(model.enrichment({"my set": list(top)}, "rna"))
        """
        needed = {"gene_set", "component", "effect", "p_value", "fdr"}
        if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns):
            raise InputError("Give the table that model.enrichment(gene_sets) returns.")
        table = ranked_sets(self._model, table)
        sets = list(table["gene_set"].unique()[: _checked_top(top)])
        components = self._leading(table[table["gene_set"].isin(sets)], top)
        ax = new_axes(figure, ax, 5 + 0.42 * len(components), 2.4 + 0.24 * max(len(sets), 8))
        if components:
            finding_plots.draw_enrichment(ax, self._model, table, sets, components)
        else:
            say_instead(ax, "Enrichment", "The table has no rows.")
        return _figure_of(ax)

    def _leading(self, table: pd.DataFrame, top: int) -> list[str]:
        """The first components that a table names, in the model's order."""
        first = set(table["component"].unique()[: _checked_top(top)])
        return [one.key for one in components_of(self._model) if one.key in first]

    def imputed(
        self,
        name: str,
        source: "Source | None" = None,
        *,
        held_out: pd.DataFrame | xr.DataArray | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A source as observed, beside the same with its missing samples imputed.

        A large source is thinned evenly, to 300 samples and 200 features.

        Parameters
        ----------
        name
            The name of the source.
        source
            The source's data, if the model cannot read them itself: see `Model.impute`.
        held_out
            The true values of samples that you hid from the fit, as proportions for a binomial source. They
            add a panel of imputed against true.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.imputed("protein")
        """
        check_name(name, self._model.sources)
        drawn = new_figure(figure, 8.5 if held_out is None else 12, 4.2)
        imputation_plots.draw_imputed(drawn, self._model, name, source, held_out)
        return drawn

    def convergence(self, *, figure: "FigureBase | None" = None) -> "Figure":
        """The log-likelihood and the objective after each sweep, which should level off.

        Parameters
        ----------
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = model.plot.convergence()
        """
        drawn = new_figure(figure, 8.5, 3.2)
        fit_plots.draw_convergence(drawn, self._model)
        return drawn

    def rank_search(self, *, ax: "Axes | None" = None, figure: "FigureBase | None" = None) -> "Figure":
        """The evidence for each component, or after a search by BIC or cross-validation, its candidates.

        Parameters
        ----------
        ax
            The matplotlib axes to draw into. A search's candidates need two panels, so they take only
            `figure`.
        figure
            The figure or subfigure to draw into. By default a new one is made.

        Examples
        --------
        >>> figure = gd.fit(sources).plot.rank_search()
        """
        path, evidence = self._model.rank_path, rank_evidence(self._model)
        if path is not None and evidence is None:
            if ax is not None:
                raise InputError("A search's candidates need two panels: give figure= in place of ax=.")
            drawn = new_figure(figure, 8, 4 + 0.25 * len(self._model.sources))
            fit_plots.draw_rank_search(drawn, path)
            return drawn
        ax = new_axes(figure, ax, 7.5, 2 if path is None else 4)
        if evidence is None:
            say_instead(ax, "Rank search", "The ranks were given, so there was no search.")
        else:
            fit_plots.draw_rank_evidence(ax, evidence)
        return _figure_of(ax)

    @property
    def _samples(self) -> pd.Index:
        return self._model.joint_scores.get_index("sample")

    def _component_in(self, source: str, wanted: int | str | None) -> Component | None:
        check_name(source, self._model.sources)
        if wanted is None:
            return next(iter(components_in(self._model, source)), None)
        return find_component(self._model, wanted, source)

    def _top(
        self, source: str, wanted: int | str | None, top: int, names: FeatureNames | None
    ) -> TopFeatures | None:
        chosen, top = self._component_in(source, wanted), _checked_top(top)
        if chosen is None:
            return None
        return TopFeatures.of(self._model, source, chosen, top, read_feature_names(names, self._model, None))

    def _series(self, wanted: str | pd.Series, metadata: Metadata | None) -> pd.Series:
        if isinstance(wanted, pd.Series):
            table = align_metadata(wanted.to_frame("values"), self._samples)
            return table["values"].rename("" if wanted.name is None else wanted.name)
        if not isinstance(wanted, str):
            raise InputError(
                f"Give a metadata column's name or a Series indexed by sample, not a {type(wanted).__name__}."
            )
        table = None if metadata is None else align_metadata(metadata, self._samples)
        if table is not None and wanted in table.columns:
            return table[wanted]
        for one in components_of(self._model):
            if wanted in (one.key, one.label):
                return pd.Series(one.scores(self._model), name=one.label)
        if table is None:
            raise InputError(f"{wanted!r} names a metadata column, so pass the table as metadata=.")
        raise InputError(f"The metadata have no column {wanted!r}. They have: {list(table)[:20]}.")

    def _column(self, wanted: str | pd.Series | None, metadata: Metadata | None) -> ShownColumn | None:
        return None if wanted is None else shown_column(self._series(wanted, metadata))

    def _axis(self, along: str | pd.Series | None, metadata: Metadata | None) -> Column:
        if along is None:
            positions = numeric_labels(self._samples)
            if positions is None:
                return Column("sample, in order", np.arange(1.0, len(self._samples) + 1), None)
            return Column(
                "year" if isinstance(self._samples, pd.DatetimeIndex) else "sample", positions, None
            )
        series = self._series(along, metadata)
        axis = as_column(series, prefer_scale=True)
        if axis.levels is not None:
            raise InputError(f"An axis needs numbers or dates, and {axis.name!r} holds {axis.levels[:3]}.")
        return axis


def _key_width(colour: ShownColumn | None) -> float:
    if colour is None:
        return 0.0
    return key_width(colour.key(np.arange(len(colour.values))) if colour.levels else [])


def _figure_of(axes: Any) -> "Figure":
    return axes.figure


def _checked_top(top: int) -> int:
    check_whole("top", top, 1)
    return int(top)
