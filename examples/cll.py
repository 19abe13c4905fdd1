"""Leukaemia: from four assays of 200 patients to top features and survival.

    python examples/cll.py [--out cll]

Needs the extra `tutorials`. docs/tutorials/cll.md shows the output.
"""

import argparse
import os
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path("cll"), help="a new folder for the results")
arguments = parser.parse_args()
if arguments.out.exists():
    parser.error(f"{arguments.out} exists: choose another --out")
arguments.out.mkdir(parents=True)
os.chdir(arguments.out)

# %% [markdown]
# # Leukaemia: from four assays to top features and survival
#
# Two hundred patients with chronic lymphocytic leukaemia (CLL) had up to four assays: the response of their
# cells to drugs, DNA methylation, gene expression, and mutations. This tutorial finds what the assays
# share, names it, and asks whether it predicts the time until a patient needs treatment.
#
# The data are those of Dietrich et al. (2018), J Clin Invest 128:427–445, as prepared by Argelaguet et al.
# (2018), Mol Syst Biol 14:e8124. Run `pip install ".[tutorials]"` in the clone. Then run
# [`examples/cll.py`](../../examples/cll.py), or start Python and follow along. The first line after the
# imports [downloads the data](../../examples/README.md#the-data), once.
#
# ## Describe the sources
#
# Each assay is a *source*: a table of patients by features, with a [family](../families.md) that says what
# kind of numbers it holds. Three are continuous, and a mutation is present or absent. Two clinical markers,
# IGHV status and trisomy 12, are among the mutations. We keep them out of the fit, so that they can test
# it.

# %%
import gipca_dask as gd

study = gd.datasets.cll()
mutations = study["Mutations"].to_df()
patients = study.obs.copy()
patients["IGHV"] = mutations.pop("IGHV").map({0: "unmutated", 1: "mutated"})
patients["trisomy12"] = mutations.pop("trisomy12").map({0: "absent", 1: "present"})

sources = {
    "drugs": gd.Source(study["Drugs"], "gaussian"),
    "methylation": gd.Source(study["Methylation"], "gaussian"),
    "mrna": gd.Source(study["mRNA"], "gaussian"),
    "mutations": gd.Source(mutations, "bernoulli"),
}

# %% [markdown]
# ## Fit
#
# The fit matches the patients by their ids, and chooses the number of components. `rotate` then turns the
# components so that each rests on few features, which makes them easier to name. The first fit after
# installing takes longer, because it compiles its inner loops.

# %%
model = gd.fit(sources).rotate()
print(model)
model.plot.explained().savefig("variation_explained.png")

# %% [markdown]
# A *joint* component is a pattern among the patients that several assays show. An *individual* component
# shows in one assay only, and "own rank" counts those. The percentages are shares of *deviance*, which is
# the variance of continuous data, and its counterpart for counts and mutations. Only 121 patients have all
# four assays, but all 200 get joint scores.
#
# ## Name the components
#
# A patient's *score* says where they lie along a component. `associations` tests every component against
# every clinical column. Here `effect` is a rank correlation, and `fdr` is the false discovery rate.

# %%
found = model.associations(patients)
print(found[["component", "column", "effect", "fdr"]].head(5).to_string(index=False))

best = found.groupby("column")["component"].first()
ighv, trisomy = best["IGHV"], best["trisomy12"]
model.plot.scores(ighv, trisomy, color="IGHV", metadata=patients).savefig("scores_by_IGHV_status.png")

# %% [markdown]
# The strongest component is IGHV status, and another is trisomy 12, though the fit saw neither marker. The
# sign of a component is arbitrary, so look at the plot to learn which end is which.
#
# ## Find the top features
#
# A feature's *weight* is its correlation with a component, so weights compare across features and assays.
# This file names genes by their Ensembl ids, and drugs by a code that ends in the step of their dilution.
# The plots take `feature_names=` if you have better names.

# %%
weights = model.weights("mrna").to_pandas()[ighv]
print(weights.sort_values(key=abs, ascending=False).head(5).round(2).to_string())
model.plot.loadings("drugs", ighv, top=10).savefig("top_drug_responses.png")
model.plot.feature_heatmap("mrna", ighv, top=15).savefig("expression_of_the_top_genes.png")

# %% [markdown]
# The heat map shows the measured values, with the patients in order of their score. It lets you check that
# a component is in the data, and does not rest on a few patients.
#
# ## Relate the components to survival
#
# `TTT` is the time to the next treatment. It is censored for patients who were not treated during the
# study, and `treatedAfter` says who was. `survival=` tests such a pair by a Cox model. A hazard ratio is the
# change in risk for one standard deviation of a score.

# %%
treatment = ("TTT", "treatedAfter")
hazards = model.associations(patients[list(treatment)], survival=treatment)
print(hazards[["component", "hazard_ratio", "fdr"]].head(3).to_string(index=False))
model.plot.survival(ighv, metadata=patients, survival=treatment).savefig("time_to_treatment.png")

# %% [markdown]
# A ratio above 1 means that patients with high scores are treated sooner, and one below 1 that they are
# treated later. The curves show it for the IGHV component, cut at its median. The fit never saw the outcome,
# but this is one cohort, so a new finding needs another to confirm it.
#
# ## Fill the gaps, and keep the results
#
# Sixteen patients have no drug responses. `impute` predicts them from the other assays, and `trust` is the
# share of their variation that the predictions should explain. A share like this one can suggest which
# patients to test, and cannot replace the test.

# %%
print(f"trust: {model.trust['drugs']:.0%}")
gd.write(model.impute("drugs"), "drugs.csv")
model.save("model.zarr")
gd.write_report(model, "report.html", metadata=patients, survival=treatment)

# %% [markdown]
# Open `report.html` in a browser to explore every component. [From components to
# conclusions](../conclusions.md) goes on to standard errors, stability and multiple imputation.
