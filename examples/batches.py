"""Four donors' blood cells, two of them with only one assay: the embedding before and after `batch=`.

    python examples/batches.py FOLDER [--out batches]

Needs the extra `plot`. examples/README.md says what FOLDER holds, and docs/tutorials/batches.md shows the
output.
"""

import argparse
import os
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path, help="with rna.csv.gz, adt.csv.gz and labels.csv")
parser.add_argument("--out", type=Path, default=Path("batches"), help="a new folder for the results")
arguments = parser.parse_args()
if arguments.out.exists():
    parser.error(f"{arguments.out} exists: choose another --out")
folder = arguments.folder.resolve()
arguments.out.mkdir(parents=True)
os.chdir(arguments.out)

# %% [markdown]
# # Batches: four donors, and two assays that not all have
#
# One lab runs RNA, and another RNA and protein: whoever has missing assays has batches too. This tutorial
# joins four donors' blood cells in one map, imputes the proteins of the donor who has none, and places a
# donor whom the model has never seen.
#
# The 1,600 cells are from Hao et al. (2021), as picked for MIDAS by He et al. (2024).
# [Put their three tables](../../examples/README.md#the-data) in a `folder`, and run
# `pip install ".[plot]"` in the clone. Then run [`examples/batches.py`](../../examples/batches.py), or start
# Python and follow along.
#
# ## Who has what

# %%
import matplotlib.pyplot as plt
import pandas as pd

import gipca_dask as gd

counts = {name: pd.read_csv(folder / f"{name}.csv.gz", index_col=0) for name in ("rna", "adt")}
cells = pd.read_csv(folder / "labels.csv", index_col=0)
donor = cells["batch"].rename("donor")
has = pd.DataFrame({name: donor.index.isin(counts[name].index) for name in counts}, donor.index)
print(has.groupby(donor).sum())
print(pd.crosstab(donor, cells["celltype"]))

# %% [markdown]
# The donors differ in their make-up too: one has 77 NK cells, and another 9. That is biology, and must stay.
# The cell types only colour the figures; no fit sees them.
#
# ## Fit without and with `batch=`

# %%
sources = {name: gd.Source(table, "poisson", offset="library_size") for name, table in counts.items()}
before = gd.fit(sources)
after = gd.fit(sources, batch=donor)
print(after)

# %% [markdown]
# The last lines say how much the batch effects explained, and how well the donors mix in each assay. With
# umap-learn installed the maps below are UMAPs, and else the first two axes of the embedding.
# Look at the monocytes, which lie donor by donor before and are mixed after.

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
for row, (title, model) in zip(axes, {"before": before, "after": after}.items(), strict=True):
    for ax, color in zip(row, (donor, cells["celltype"]), strict=True):
        model.plot.embedding(color, ax=ax)
        ax.set_title(title, loc="left", fontweight="bold")
figure.savefig("before_and_after.png", dpi=80)

# %% [markdown]
# ## Do the components hold in every donor?
#
# A component that explains much in one batch only may be an artefact of that batch. NaN marks the donor
# without the assay.

# %%
within = after.explained_by_batch.sel(source="adt").to_pandas()
print(within.iloc[:, :4].round(3))

# %% [markdown]
# ## Impute
#
# One donor has no proteins, so nothing shows what their batch would have done to the proteins. They are
# imputed for the average batch, with wider intervals and less trust. `corrected=True` gives every cell's
# values as if from that batch, which suits figures that compare the donors. The second donor has a trust of
# 0 only because there is no RNA to impute from; those cells have their proteins.

# %%
print(after.sample_trust("adt").to_pandas().groupby(donor).mean().round(2).to_dict())
proteins = after.impute("adt", corrected=True).to_pandas()

# %% [markdown]
# ## Place a new donor
#
# We fit three donors, and place the fourth. The fitted cells do not move. Each new cell then takes the type
# of its nearest fitted cell.

# %%
from scipy.spatial import KDTree


def cells_of(chosen):
    return {
        name: source.replace(data=counts[name][chosen[counts[name].index]])
        for name, source in sources.items()
    }


is_new = donor == "p4_0"
atlas = gd.fit(cells_of(~is_new), batch=donor)
placed = atlas.transform(cells_of(is_new), batch=donor)
known, new = (model.embedding.to_pandas() for model in (atlas, placed))
guesses = cells["celltype"][known.index[KDTree(known).query(new)[1]]]
agreement = (guesses.to_numpy() == cells["celltype"][new.index]).mean()
print(f"{agreement:.0%} of the new cells get the type that the study gave them")

# %% [markdown]
# [Batches](../batches.md) says when `covariates=` is the better choice, and what `batch=` cannot do.
