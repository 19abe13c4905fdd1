"""The public data sets, from the folder GIPCA_DATA. docs/accuracy.md says where they come from."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import gipca_dask as gd

FOLDER = Path(os.environ.get("GIPCA_DATA", Path(__file__).parents[2] / "shared" / "data"))
COUNTRIES = ("italy", "switzerland")
CASES = {
    "TCGA protein": ("tcga", "protein"),
    "CLL drugs": ("cll", "drugs"),
    "CLL mutations": ("cll", "mutations"),
    "CITE-seq proteins": ("citeseq", "adt"),
    "GEUVADIS expression": ("geuvadis", "expression"),
}


@cache
def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz", index_col=0)


def study(name):
    """Each source's table and family."""
    if name == "tcga":
        return {
            part: (read(f"tcga_breast_mixomics/{part}"), "gaussian") for part in ("mrna", "mirna", "protein")
        }
    if name == "cll":
        tables = {part: (read(f"cll/{part}"), "gaussian") for part in ("drugs", "methylation", "mrna")}
        return tables | {"mutations": (read("cll/mutations"), "bernoulli")}
    if name == "citeseq":
        rna = read("citeseq_pbmc/rna")
        variable = np.argsort(-(rna.var() / rna.mean()).to_numpy())[:1000]
        return {"rna": (rna.iloc[:, variable], "poisson"), "adt": (read("citeseq_pbmc/adt"), "poisson")}
    return {
        "genotypes": (read("geuvadis/genotypes"), "binomial"),
        "expression": (np.log1p(read("geuvadis/expression_chr22")), "gaussian"),
    }


def hide(case, draw):
    """The case's tables without a fifth of the target's samples, and those samples' values."""
    name, target = CASES[case]
    tables = study(name)
    table, family = tables[target]
    hidden = table.sample(frac=0.2, random_state=draw)
    return tables | {target: (table.drop(hidden.index), family)}, target, hidden


def as_sources(tables):
    return {
        name: gd.Source(table, family, trials=2 if family == "binomial" else None)
        for name, (table, family) in tables.items()
    }


def deviance_explained(hidden, predicted, shown, family):
    """1 - deviance(predicted) / deviance(feature means), over the hidden entries."""
    values = hidden.to_numpy(dtype=float)

    def deviance(mean):
        if family == "gaussian":
            return np.nansum((values - mean) ** 2)
        if family == "poisson":
            return np.nansum(special.kl_div(values, np.maximum(mean, 1e-3)))
        mean = np.clip(mean, 1e-3, 1 - 1e-3)
        return np.nansum(special.rel_entr(values, mean) + special.rel_entr(1 - values, 1 - mean))

    return 1 - deviance(predicted) / deviance(shown.mean().to_numpy())


def mortality(draw):
    """Sources without ten years of each country, never the same year; all death rates; the hidden years."""
    years = np.random.default_rng(draw).choice(np.arange(1876, 2015), (2, 10), replace=False)
    sources, rates = {}, {}
    for country, hidden in zip(COUNTRIES, years, strict=True):
        deaths, exposures = (
            read(f"hmd_italy_switzerland/{country}_{part}") for part in ("deaths", "exposures")
        )
        sources[country] = gd.Source(deaths.drop(hidden), "binomial", trials=exposures)
        rates[country] = deaths / exposures
    return sources, rates, dict(zip(COUNTRIES, years, strict=True))
