"""Which family suits the RNA and the antibody counts of CITE-seq: the basis of docs/families.md.

    GIPCA_DATA=FOLDER python benchmarks/count_families.py

whole, mosaic  the embedding's accuracy, as in cohorts.py
counts         the share of the Poisson deviance of hidden antibodies that their imputation explains
log ratios     the same for the variance of their centred log ratios
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import public_data
from harness import print_table
from labelled_cohorts import COUNTS, Cohort, deviance_explained, mosaic_accuracy, whole_accuracy

import gipca_dask as gd

DRAWS = {"bmmc_cite": 2, "citeseq_pbmc": 1}
CHOICES = [  # for RNA, and for antibodies
    ("poisson", "poisson"),
    ("poisson", "negative_binomial"),
    ("poisson", "clr"),
    ("poisson", "log"),
    ("negative_binomial", "negative_binomial"),
]
COLUMNS = ["RNA", "antibodies", "whole", "mosaic", "counts", "log ratios"]


def centred_log_ratios(counts):
    logs = np.log1p(counts)
    return logs.sub(logs.mean(axis=1), axis=0)


TRANSFORMS = {"clr": centred_log_ratios, "log": np.log1p}


def fit(cohort, rna, antibodies):
    tables, families = dict(cohort.tables), {"rna": rna, "adt": antibodies}
    if antibodies not in COUNTS:
        tables["adt"], families["adt"] = TRANSFORMS[antibodies](tables["adt"]), "gaussian"
    return gd.fit(replace(cohort, tables=tables, families=families).sources())


def imputation(cohort, rna, antibodies, seed):
    """Every prediction is first scaled to the hidden cells' true totals, so that all are judged alike."""
    shown, hidden = cohort.hiding(seed)
    predicted = fit(shown, rna, antibodies).predict("adt").sel(sample=hidden.index.to_numpy()).to_pandas()
    if antibodies == "clr":
        weights = np.exp(predicted)
        predicted = weights.mul((hidden + 1).sum(axis=1) / weights.sum(axis=1), axis=0) - 1
    elif antibodies == "log":
        predicted = np.expm1(predicted)
    predicted = predicted.clip(lower=1e-9)
    predicted = predicted.mul(hidden.sum(axis=1) / predicted.sum(axis=1), axis=0)
    logged = replace(
        shown, tables={"adt": centred_log_ratios(shown.tables["adt"])}, families={"adt": "gaussian"}
    )
    return (
        deviance_explained(shown, hidden, predicted.to_numpy()),
        deviance_explained(logged, centred_log_ratios(hidden), centred_log_ratios(predicted).to_numpy()),
    )


def measure(cohort, rna, antibodies, draws):
    model = fit(cohort, rna, antibodies)
    by_draw = []
    for seed in range(draws):
        part, *thirds = cohort.mosaic(seed)
        embedding = fit(part, rna, antibodies).embedding.to_pandas()
        mosaic = mosaic_accuracy(embedding, cohort.labels, *thirds)
        by_draw.append((mosaic, *imputation(cohort, rna, antibodies, seed)))
    figures = [whole_accuracy(model.embedding.to_pandas(), cohort.labels), *pd.DataFrame(by_draw).mean()]
    return [rna, antibodies, *(f"{figure:.3f}" for figure in figures)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=DRAWS, default=list(DRAWS), metavar="COHORT")
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    warnings.simplefilter("ignore", gd.GipcaWarning)
    for name in options.only:
        cohort = Cohort.read(name)
        print_table(name, COLUMNS, [measure(cohort, *choice, DRAWS[name]) for choice in CHOICES])


if __name__ == "__main__":
    main()
