import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import gipca_dask as gd
from gipca_dask.sklearn import GIPCA

pytestmark = pytest.mark.filterwarnings("ignore::gipca_dask.GipcaWarning")
FAMILIES = {"gaussian": "gaussian", "poisson": "poisson"}


@pytest.fixture(scope="module")
def X(simulation):
    return pd.concat({name: simulation.sources[name].data.to_pandas() for name in FAMILIES}, axis=1)


@pytest.fixture(scope="module")
def fitted(X):
    return GIPCA(FAMILIES, 2, 1, output="scores").set_output(transform="pandas").fit(X)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks([GIPCA(joint_rank=1, individual_ranks=0)])
def test_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        "dataframe_column_names_consistency",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform_pandas",
    ],
)
def test_the_checks_of_names(check):
    getattr(estimator_checks, f"check_{check}")("GIPCA", GIPCA(joint_rank=1, individual_ranks=0))


def test_it_gives_the_scores_of_a_plain_fit(X, fitted):
    model = gd.fit({name: gd.Source(X[name].dropna(), family) for name, family in FAMILIES.items()}, 2, 1)
    expected, found = model.score_table().loc[X.index].fillna(0), fitted.transform(X)
    assert list(found) == list(expected) and found.index.equals(X.index)
    assert found.corrwith(expected).abs().min() > 0.999


def test_rows_and_columns_may_come_in_any_order_and_repeat(X, fitted):
    rows = np.random.default_rng(0).integers(0, len(X), 50)
    np.testing.assert_allclose(
        fitted.transform(X.iloc[rows, ::-1]), fitted.transform(X).iloc[rows], atol=1e-3
    )


def test_a_source_may_be_left_out(X, fitted):
    some = X.dropna().copy()
    alone = fitted.transform(some[["poisson"]])
    some["gaussian"] = np.nan
    pd.testing.assert_frame_equal(alone, fitted.transform(some))


@pytest.mark.slow
def test_a_grid_search_finds_the_rank_that_predicts(X, simulation):
    truth = simulation.joint_scores.to_pandas().loc[X.index]
    pipeline = make_pipeline(GIPCA(FAMILIES, individual_ranks=2, output="joint"), LogisticRegression())
    search = GridSearchCV(pipeline, {"gipca__joint_rank": [1, 2]}, cv=3, error_score="raise").fit(
        X, truth[2] > 0
    )
    assert search.best_params_ == {"gipca__joint_rank": 2} and search.best_score_ > 0.8


def test_mistakes_are_named(X, fitted):
    for attempt, cause in [
        (lambda: GIPCA(FAMILIES).fit(X.to_numpy()), r"\(source, feature\)"),
        (lambda: GIPCA({"gaussian": "gaussian"}).fit(X), "a family for 'poisson'"),
        (lambda: GIPCA(FAMILIES, source_options={"rna": {}}).fit(X), "source_options names 'rna'"),
        (lambda: fitted.transform(X.iloc[:, 1:]), "differ in 'gaussian: f"),
        (lambda: fitted.transform(X[:2] * np.nan), "no value in 'row 0'"),
    ]:
        with pytest.raises(gd.InputError, match=cause):
            attempt()
