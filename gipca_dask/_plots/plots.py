"""`model.plot`: the figures of a fitted model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._model.components import components_of, find_component, numeric_labels
from gipca_dask._model.metadata import Column, Metadata, align_metadata, as_column
from gipca_dask._model.model import Model
from gipca_dask._plots import fit_plots, imputation_plots, score_plots
from gipca_dask._plots.canvas import new_figure, say_instead

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

    from gipca_dask._sources.source import Source

_NO_COMPONENTS = "Every rank is 0, so there are no components."
_DEFAULT_PANELS = 4


class Plots:
    """Each method returns a new matplotlib figure, or draws into the figure or subfigure given as `figure`.

    A component is named "joint 1" (or just 1) or "rna individual 1". `color` and `along` are a column of
    `metadata` (a table or CSV file with one row per sample label), or a Series indexed by sample.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def presence(self, *, figure: "FigureBase | None" = None) -> "Figure":
        """Which samples have which source."""
        drawn = new_figure(figure, 7, 1.1 + 0.4 * len(self._model.sources))
        fit_plots.draw_presence(drawn, self._model)
        return drawn

    def explained(self, *, figure: "FigureBase | None" = None) -> "Figure":
        """Each source's deviance explained, joint beside individual."""
        drawn = new_figure(figure, 7, 1.2 + 0.6 * len(self._model.sources))
        fit_plots.draw_explained(drawn, self._model)
        return drawn

    def scores(
        self,
        x: int | str | None = None,
        y: int | str | None = None,
        *,
        color: str | pd.Series | None = None,
        metadata: Metadata | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Two components' scores against each other; by default the first two."""
        across, up = (None if wanted is None else find_component(self._model, wanted) for wanted in (x, y))
        spare = (component for component in components_of(self._model) if component not in (across, up))
        across, up = across or next(spare, None), up or next(spare, None)
        colour = self._column(color, metadata)
        drawn = new_figure(figure, 5.4 if colour is None else 6.8, 4.6)
        if across is not None:
            score_plots.draw_scatter(drawn, self._model, across, up, colour)
        elif up is not None:
            score_plots.draw_scatter(drawn, self._model, up, None, colour)
        else:
            say_instead(drawn, "Scores", _NO_COMPONENTS)
        return drawn

    def scores_along(
        self,
        along: str | pd.Series | None = None,
        components: int | str | Sequence[int | str] | None = None,
        *,
        color: str | pd.Series | None = None,
        metadata: Metadata | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """Scores along an ordered axis, one panel per component; by default the first four.

        Without `along`, the axis is the samples' labels if they are numbers or dates, else their order.
        The sharpest excursions from a trend are labelled.
        """
        if components is None:
            chosen = components_of(self._model)[:_DEFAULT_PANELS]
        else:
            wanted = [components] if isinstance(components, int | str) else components
            chosen = [find_component(self._model, one) for one in wanted]
        axis, colour = self._axis(along, metadata), self._column(color, metadata)
        drawn = new_figure(figure, 8, 0.7 + 2 * max(len(chosen), 1))
        if chosen:
            score_plots.draw_series(drawn, self._model, chosen, axis, colour)
        else:
            say_instead(drawn, "Scores", _NO_COMPONENTS)
        return drawn

    def loadings(
        self,
        source: str,
        component: int | str | None = None,
        *,
        top: int | None = 15,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A source's largest loadings on a component such as "joint 1" or "individual 1".

        `top=None` draws them all in the features' order, which suits ages or positions on a genome.
        Gaussian loadings are divided by the noise standard deviation.
        """
        self._check_source(source)
        if top is not None and (not isinstance(top, int | np.integer) or top < 1):
            raise InputError(f"top must be a whole number of at least 1, or None, not {top!r}.")
        chosen = next(iter(components_of(self._model, source)), None)
        if component is not None:
            chosen = find_component(self._model, component, source)
        height = 3.2 if top is None else 1.1 + 0.22 * min(top, self._model[source].sizes["feature"])
        drawn = new_figure(figure, 6.5, height)
        if chosen is None:
            say_instead(drawn, "Loadings", "This source has no components.")
        else:
            fit_plots.draw_loadings(drawn, self._model, source, chosen, top)
        return drawn

    def imputed(
        self,
        name: str,
        source: "Source | None" = None,
        *,
        held_out: pd.DataFrame | xr.DataArray | None = None,
        figure: "FigureBase | None" = None,
    ) -> "Figure":
        """A source as observed, beside the same with its missing samples imputed.

        Large sources are thinned evenly. `source` is as in `Model.impute`. `held_out` holds true values
        of samples that were hidden from the fit (proportions for a binomial source), and adds a panel
        of imputed against true.
        """
        self._check_source(name)
        drawn = new_figure(figure, 8.5 if held_out is None else 12, 4.2)
        imputation_plots.draw_imputed(drawn, self._model, name, source, held_out)
        return drawn

    def convergence(self, *, figure: "FigureBase | None" = None) -> "Figure":
        """The log-likelihood and the objective, sweep by sweep."""
        drawn = new_figure(figure, 8.5, 3.2)
        fit_plots.draw_convergence(drawn, self._model)
        return drawn

    def rank_search(self, *, figure: "FigureBase | None" = None) -> "Figure":
        """The criterion of every candidate that the search tried, and the ranks that it accepted."""
        path = self._model.rank_path
        drawn = new_figure(figure, 8, 2 if path is None else 4 + 0.25 * len(self._model.sources))
        if path is None:
            say_instead(drawn, "Rank search", "The ranks were given, so there was no search.")
        else:
            fit_plots.draw_rank_search(drawn, path)
        return drawn

    @property
    def _samples(self) -> pd.Index:
        return self._model.joint_scores.get_index("sample")

    def _check_source(self, name: str) -> None:
        if name not in self._model.sources:
            raise InputError(f"The model has no source {name!r}. It has: {self._model.sources}.")

    def _series(self, wanted: str | pd.Series, metadata: Metadata | None) -> pd.Series:
        if isinstance(wanted, pd.Series):
            table = align_metadata(wanted.to_frame("values"), self._samples)
            return table["values"].rename("" if wanted.name is None else wanted.name)
        if not isinstance(wanted, str):
            raise InputError(
                f"Give a metadata column's name or a Series indexed by sample, not a {type(wanted).__name__}."
            )
        if metadata is None:
            raise InputError(f"{wanted!r} names a metadata column, so pass the table as metadata=.")
        table = align_metadata(metadata, self._samples)
        if wanted not in table.columns:
            raise InputError(f"The metadata have no column {wanted!r}. They have: {list(table)[:20]}.")
        return table[wanted]

    def _column(self, wanted: str | pd.Series | None, metadata: Metadata | None) -> Column | None:
        return None if wanted is None else as_column(self._series(wanted, metadata))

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
