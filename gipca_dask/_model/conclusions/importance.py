"""Ranking tests by what matters: the size of the effect, times what the component explains.

With thousands of samples, a p-value ranks a trifle on a weak component above a large effect on a strong one.
"""

import pandas as pd

from gipca_dask._model.components import shares_by_source, strengths
from gipca_dask._model.decomposition import Decomposition

WEAKEST_LINK = 0.05  # of a component's variation, that a column explains
LINK_DISCOVERIES = 0.01  # the false discovery rate at which a link is a finding
SET_DISCOVERIES = 0.05  # and a gene set


def is_link(associations: pd.DataFrame) -> pd.Series:
    return (associations["explained"] >= WEAKEST_LINK) & (associations["fdr"] < LINK_DISCOVERIES)


def ranked_links(model: Decomposition, associations: pd.DataFrame) -> pd.DataFrame:
    """The tests that could be made, those that are `found` first, and then by falling `importance`."""
    tested = associations.dropna(subset="p_value")
    return _ranked(model, tested, tested["explained"], is_link(tested))


def ranked_sets(model: Decomposition, enrichment: pd.DataFrame) -> pd.DataFrame:
    """As `ranked_links`, without the tests in sources that take no part in the component."""
    if "source" in enrichment:
        sources = {one.key: shares for one, shares in shares_by_source(model).items()}
        pairs = zip(enrichment["component"], enrichment["source"], strict=True)
        enrichment = enrichment.loc[[name in sources.get(key, ()) for key, name in pairs]]
    return _ranked(model, enrichment, enrichment["effect"] ** 2, enrichment["fdr"] < SET_DISCOVERIES)


def _ranked(model: Decomposition, tests: pd.DataFrame, size: pd.Series, found: pd.Series) -> pd.DataFrame:
    strength = tests["component"].map({one.key: share for one, share in strengths(model).items()})
    tests = tests.assign(found=found, importance=size * strength.astype(float))
    return tests.sort_values(["found", "importance"], ascending=False, kind="stable")


def closest_links(links: pd.DataFrame) -> pd.DataFrame:
    """Of `ranked_links`: for each column with a link, the component that follows it most closely."""
    found = links[links["found"]]
    return found.loc[found.groupby("column", sort=False)["explained"].idxmax()]
