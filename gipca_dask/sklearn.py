"""GIPCA as a scikit-learn transformer."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gipca_dask._errors import GipcaWarning, InputError, check_choice, import_extra
from gipca_dask._fitting.fit import fit
from gipca_dask._io.matrices.labelled import examples
from gipca_dask._model.model import Model
from gipca_dask._sources.source import Source

import_extra("sklearn", "sklearn", "gipca_dask.sklearn")

from sklearn.base import BaseEstimator, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["GIPCA"]

_ONLY_SOURCE = "data"


class GIPCA(TransformerMixin, BaseEstimator):
    """Turns several sources, some of them missing, into a few columns with no gaps.

    `X` is a DataFrame whose columns are (source, feature), as ``pd.concat({"rna": rna, "protein": protein},
    axis=1)`` makes it. A sample that lacks a source has NaN there. An array, or a DataFrame with plain
    columns, is one source.

    Parameters
    ----------
    families
        A dict from each source's name to its family, or one family for all.
    joint_rank
        The number of joint components, which is chosen from the data by default.
    individual_ranks
        The number of each source's own components, as one number or a dict, and chosen by default.
    source_options
        Further keywords of `Source`, by source, such as ``{"rna": {"offset": "library_size"}}``.
    output
        "embedding" gives `Model.embedding`, "joint" the joint scores, and "scores" the individual ones too,
        which are 0 where a sample lacks their source.
    rotate
        Whether to rotate the components, so that each loads on few features.
    max_rank
        The largest rank that may be chosen.
    random_state
        The seed of the fit.

    Attributes
    ----------
    model_
        The fitted `Model`. Its samples are named "row 0", "row 1" and so on.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import cross_val_score
    >>> from sklearn.pipeline import make_pipeline
    >>> import gipca_dask as gd
    >>> from gipca_dask.sklearn import GIPCA
    >>> study = gd.simulate(2, samples=150, features=40)
    >>> X = pd.concat({name: study.complete(name).to_pandas() for name in study.sources}, axis=1)
    >>> pipeline = make_pipeline(GIPCA({"gaussian": "gaussian", "poisson": "poisson"}), Ridge())
    >>> bool(cross_val_score(pipeline, X, study.joint_scores[:, 0].values, cv=3).mean() > 0.8)
    True
    """

    def __init__(
        self,
        families: str | Mapping[str, str] = "gaussian",
        joint_rank: int | None = None,
        individual_ranks: int | Mapping[str, int] | None = None,
        *,
        source_options: Mapping[str, Mapping[str, Any]] | None = None,
        output: str = "embedding",
        rotate: bool = False,
        max_rank: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.families = families
        self.joint_rank = joint_rank
        self.individual_ranks = individual_ranks
        self.source_options = source_options
        self.output = output
        self.rotate = rotate
        self.max_rank = max_rank
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "GIPCA":
        """Fit the model to the samples in `X`.

        Parameters
        ----------
        X
            The samples' data, with columns that are (source, feature).
        y
            It is not used. Pipelines pass it to every step.

        Examples
        --------
        >>> from gipca_dask.sklearn import GIPCA
        >>> GIPCA(joint_rank=2).fit(sources["protein"].data.to_pandas().dropna()).model_.joint_rank
        2
        """
        check_choice("output", self.output, ("embedding", "joint", "scores"))
        values = self._values(X, reset=True)
        self._columns = self._columns_of(X, values.shape[1])
        names = list(self._columns.unique(0))
        by_source = {"families": self._families(), "source_options": self.source_options or {}}
        for option, given in by_source.items():
            if strangers := [name for name in given if name not in names]:
                raise InputError(
                    f"{option} names {examples(strangers)}, and X has the sources {examples(names)}."
                )
        if bare := [name for name in names if name not in by_source["families"]]:
            raise InputError(f"families must give a family for {examples(bare)}.")
        sources = self._sources(values)
        if empty := [name for name in names if name not in sources]:
            raise InputError(f"None of these samples has the source {examples(empty)}.")
        seed = self.random_state
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        model = fit(sources, self.joint_rank, self.individual_ranks, max_rank=self.max_rank, seed=int(seed))
        self.model_ = model.rotate() if self.rotate else model
        if not len(self.get_feature_names_out()):
            message = f"The fit has no component for output={self.output!r}, so transform gives no columns."
            warnings.warn(message, GipcaWarning, stacklevel=2)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Place the samples of `X`, each from the sources that it has. The fit does not change.

        Parameters
        ----------
        X
            The new samples' data, with the columns that were fitted. Whole sources may be left out.

        Examples
        --------
        >>> from gipca_dask.sklearn import GIPCA
        >>> X = sources["protein"].data.to_pandas().dropna()
        >>> GIPCA(joint_rank=2, output="joint").fit(X[:80]).transform(X[80:]).shape
        (15, 2)
        """
        check_is_fitted(self, "model_")
        values = self._values(self._in_fitted_order(X), reset=False)
        if (blank := np.flatnonzero(np.isnan(values).all(axis=1))).size:
            raise InputError(f"X has no value in {examples(_row_labels(blank))}, which cannot be placed.")
        table = self._output(self.model_.transform(self._sources(values)))
        return table.loc[_row_labels(np.arange(len(values)))].fillna(0).to_numpy(values.dtype)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the output's columns, such as "embedding_1" or "joint_1".

        Parameters
        ----------
        input_features
            The names of the columns of `X`. They are only checked against the fitted ones.

        Examples
        --------
        >>> from gipca_dask.sklearn import GIPCA
        >>> X = sources["protein"].data.to_pandas().dropna()
        >>> GIPCA(joint_rank=2, output="joint").fit(X).get_feature_names_out().tolist()
        ['joint_1', 'joint_2']
        """
        check_is_fitted(self, "model_")
        if input_features is not None:
            if not np.array_equal(input_features, getattr(self, "feature_names_in_", input_features)):
                raise InputError("input_features is not equal to feature_names_in_.")
            if len(input_features) != self.n_features_in_:
                raise InputError(f"input_features should have length equal to {self.n_features_in_}.")
        return self._output(self.model_).columns.to_numpy(object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _values(self, X: Any, *, reset: bool) -> np.ndarray:
        least = 2 if reset else 1
        return validate_data(
            self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=least
        )

    def _columns_of(self, X: Any, count: int) -> pd.MultiIndex:
        if _has_sources(X):
            return _as_text(X.columns)
        names = [_ONLY_SOURCE] if isinstance(self.families, str) else list(self.families)
        if len(names) != 1:
            raise InputError(
                "X must be a DataFrame whose columns are (source, feature), as pd.concat({name: table, ...}, "
                "axis=1) makes it. An earlier step of a pipeline may have dropped those names."
            )
        features = getattr(self, "feature_names_in_", [f"x{place}" for place in range(count)])
        return pd.MultiIndex.from_product([names, features])

    def _in_fitted_order(self, X: Any) -> Any:
        """scikit-learn compares only plain column names. Here whole sources may be left out, too."""
        if not _has_sources(X) or (columns := _as_text(X.columns)).equals(self._columns):
            return X
        expected = self._columns[self._columns.isin(columns.unique(0), level=0)]
        if len(differing := columns.symmetric_difference(expected)) or not columns.is_unique:
            odd = examples([": ".join(pair) for pair in (*differing, *columns[columns.duplicated()])])
            raise InputError(f"The columns of X are not those of the fit. They differ in {odd}.")
        return X.set_axis(columns, axis=1).reindex(columns=self._columns)

    def _families(self) -> Mapping[str, str]:
        names = self._columns.unique(0)
        return dict.fromkeys(names, self.families) if isinstance(self.families, str) else self.families

    def _sources(self, values: np.ndarray) -> dict[str, Source]:
        """Rows go by their place, since resampling repeats the labels of `X`."""
        sources, options = {}, self.source_options or {}
        for name in self._columns.unique(0):
            own = self._columns.get_level_values(0) == name
            if (rows := np.flatnonzero(~np.isnan(values[:, own]).all(axis=1))).size:
                table = pd.DataFrame(
                    values[np.ix_(rows, own)], _row_labels(rows), self._columns[own].droplevel()
                )
                sources[name] = Source(table, self._families()[name], **options.get(name, {}))
        return sources

    def _output(self, model: Model) -> pd.DataFrame:
        if self.output == "embedding":
            return model.embedding.to_pandas().add_prefix("embedding_", axis=1)
        return model.score_table().iloc[:, : model.joint_rank if self.output == "joint" else None]


def _has_sources(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and X.columns.nlevels == 2


def _as_text(columns: pd.MultiIndex) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([columns.get_level_values(level).astype(str) for level in (0, 1)])


def _row_labels(rows: np.ndarray) -> list[str]:
    return [f"row {row}" for row in rows]
