"""Every plot of a model, drawn from simulated data.

    python examples/gallery.py [--out gallery]

Needs the extras `plot` and `survival`. docs/tutorials/gallery.md shows the pictures.
"""

import argparse
import os
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path("gallery"), help="a new folder for the results")
arguments = parser.parse_args()
if arguments.out.exists():
    parser.error(f"{arguments.out} exists: choose another --out")
arguments.out.mkdir(parents=True)
os.chdir(arguments.out)

# %% [markdown]
# # A gallery of the plots
#
# Each method of `model.plot` returns a matplotlib figure. [Plots and the report](../plots-and-report.md)
# explains their options. The data here are simulated, so [`examples/gallery.py`](../../examples/gallery.py)
# needs only `pip install ".[plot,survival]"` in the clone.

# %%
import numpy as np
import pandas as pd

import gipca_dask as gd

simulation = gd.simulate(4, samples=150, features=60, missing=0.1)
model = gd.fit(simulation.sources)

truth = simulation.joint_scores.to_pandas()
labels = pd.DataFrame({"group": np.where(truth[1] > 0, "case", "control"), "dose": truth[2]})

# %% [markdown]
# ## The study and the fit
#
# Start with which samples have which source, and with how much of each source the components explain.

# %%
model.plot.presence().savefig("presence.png")
model.plot.explained().savefig("explained.png")
model.plot.explained_heatmap().savefig("explained_heatmap.png")

# %% [markdown]
# A component is kept if its evidence is above 1. The second figure shows that the fit has settled.

# %%
model.plot.rank_search().savefig("rank_search.png")
model.plot.convergence().savefig("convergence.png")

# %% [markdown]
# ## The samples
#
# Map the samples, and draw two components against each other, one by group, or several along a quantity such
# as time or dose. Without `method="axes"`, the map is a UMAP if umap-learn is installed.

# %%
model.plot.embedding("group", metadata=labels, method="axes").savefig("embedding.png")
model.plot.scores(color="group", metadata=labels).savefig("scores.png")
model.plot.scores_by("group", metadata=labels).savefig("scores_by.png")
model.plot.scores_along("dose", [1, 2], metadata=labels).savefig("scores_along.png")

# %% [markdown]
# To learn where to look, test every component against every column of the metadata. Censored times get
# survival curves.

# %%
model.plot.associations(labels).savefig("associations.png")

months = np.random.default_rng(0).exponential(24, 150) * np.exp(truth[2] / truth[2].std())
followed = pd.DataFrame({"months": months.clip(upper=60), "relapsed": months < 60})
model.plot.survival(metadata=followed, survival=("months", "relapsed")).savefig("survival.png")

# %% [markdown]
# ## The features
#
# These show the features with the largest weights on a component, and then their measured values.

# %%
model.plot.loadings("gaussian", "joint_1", top=10).savefig("loadings.png")
model.plot.feature_heatmap("gaussian", "joint_1", top=10, color=labels["group"]).savefig(
    "feature_heatmap.png"
)
model.plot.feature_scatter("gaussian", "joint_1", top=3).savefig("feature_scatter.png")

# %% [markdown]
# `model.plot.enrichment` needs real genes, so the [CITE-seq tutorial](citeseq.md#find-enriched-pathways)
# shows it.
#
# ## The imputation
#
# If you hid some samples yourself, give their true values as `held_out` to compare the imputation with
# them.

# %%
model.plot.imputed("gaussian", held_out=simulation.complete("gaussian")).savefig("imputed.png")
