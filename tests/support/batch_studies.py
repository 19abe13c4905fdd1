"""Made-up studies with batches, whose kinds of sample and batch effects are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import gipca_dask as gd

# The batches differ in their make-up, and only the first has the last kind.
SHARES = {"a": [0.4, 0.2, 0.1, 0.3], "b": [0.15, 0.35, 0.5, 0], "c": [0.3, 0.5, 0.2, 0]}
WIDTHS = {"gaussian": 40, "poisson": 80, "negative_binomial": 60, "binomial": 50}
TRIALS = 20


@dataclass
class BatchStudy:
    tables: dict[str, pd.DataFrame]  # by family
    clean: dict[str, pd.DataFrame]  # θ without the batch effects
    batch: pd.Series
    kind: pd.Series

    def sources(self, keep=None, **tables):
        options = {"binomial": {"trials": TRIALS}, "poisson": {"offset": "library_size"}}
        tables = {name: table for name, table in (self.tables | tables).items() if table is not None}
        return {
            name: gd.Source(
                table if keep is None else table[keep[table.index]], name, **options.get(name, {})
            )
            for name, table in tables.items()
        }

    def carried(self, *models):
        """The share of the samples of common kinds whose nearest sample in another batch is of their kind."""
        points, batch, kind = self._labelled(models)
        nearest = np.where(batch[:, None] == batch, np.inf, cdist(points, points)).argmin(axis=1)
        return np.mean((kind[nearest] == kind)[kind < 3])

    def neighbours(self, *models):
        """The share from another batch among the common kinds; and that of its own kind, for the last."""
        points, batch, kind = self._labelled(models)
        near = cdist(points, points).argsort(axis=1)[:, 1:9]
        return np.mean((batch[near] != batch[:, None])[kind < 3]), np.mean(kind[near][kind == 3] == 3)

    def _labelled(self, models):
        points = pd.concat([model.embedding.to_pandas() for model in models])
        return points.to_numpy(), self.batch[points.index].to_numpy(), self.kind[points.index].to_numpy()


def batch_study(families=("gaussian", "poisson"), effect=0.7, size=100, seed=0):
    random, codes = np.random.default_rng(seed), np.repeat(np.arange(len(SHARES)), size)
    kind = np.concatenate([random.choice(4, size, p=shares) for shares in SHARES.values()])
    ids, tables, clean = pd.Index([f"s{number}" for number in range(len(kind))]), {}, {}
    states = np.hstack([0.7 * np.eye(4)[kind], 0.15 * random.normal(size=(len(kind), 2))])
    for family in families:
        signal = 1 + states @ random.normal(size=(6, WIDTHS[family]))
        theta = signal + effect * random.normal(size=(len(SHARES), WIDTHS[family]))[codes]
        values = {
            "gaussian": random.normal(theta, 0.5),
            "poisson": random.poisson(np.exp(theta)),
            "negative_binomial": random.negative_binomial(8, 8 / (8 + np.exp(theta))),
            "binomial": random.binomial(TRIALS, expit(theta)),
        }[family]
        tables[family], clean[family] = (
            pd.DataFrame(x, ids, dtype=float).add_prefix("f") for x in (values, signal)
        )
    return BatchStudy(tables, clean, pd.Series(np.array(list(SHARES))[codes], ids), pd.Series(kind, ids))
