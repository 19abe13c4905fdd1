"""CITE-seq with missing proteins: into scanpy's UMAP and clusters, and on to enriched pathways.

    python examples/citeseq.py [--out citeseq]

Needs the extra `tutorials`. docs/tutorials/citeseq.md shows the output.
"""

import argparse
import os
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--out", type=Path, default=Path("citeseq"), help="a new folder for the results")
arguments = parser.parse_args()
if arguments.out.exists():
    parser.error(f"{arguments.out} exists: choose another --out")
arguments.out.mkdir(parents=True)
os.chdir(arguments.out)

# %% [markdown]
# # CITE-seq: missing proteins, clusters and pathways
#
# CITE-seq counts a cell's RNA and, with antibodies, some of its surface proteins. Studies often have the
# proteins for only part of their cells. This tutorial places all the cells in one map, clusters them with
# scanpy, imputes the missing proteins, and asks which pathways set one cluster apart.
#
# The 1,372 blood cells are from Wang et al. (2020), doi:10.1093/nar/gkaa314. The gene sets are the hallmark
# collection of MSigDB (Liberzon et al. 2015). Run `pip install ".[tutorials]"` in the clone. Then run
# [`examples/citeseq.py`](../../examples/citeseq.py), or start Python and follow along. `gd.datasets`
# [downloads both](../../examples/README.md#the-data), once.
#
# ## Read the counts
#
# Here every cell has both assays. We hide the proteins of a third of them, so that we can check the
# imputation later.

# %%
import numpy as np
import scanpy as sc

import gipca_dask as gd

blood = gd.datasets.citeseq()
rna, protein = blood["rna"].to_df(), blood["protein"].to_df()
protein.columns = protein.columns.str.replace(r"-[ACGT]+$", "", regex=True)  # cut off the barcodes
hidden = protein.sample(frac=1 / 3, random_state=0)

# %% [markdown]
# For a Cell Ranger matrix, read `both = sc.read_10x_h5(path, gex_only=False)` and call
# `both.var_names_make_unique()`. The two tables are then `both[:, both.var["feature_types"] ==
# kind].to_df()`, where `kind` is `"Gene Expression"` or `"Antibody Capture"`.
#
# ## Fit
#
# Give the raw counts, neither normalised nor logged. The offset `"library_size"` allows for each cell's
# depth. [Poisson suits both assays](../families.md#counts-of-single-cells). Keeping the 2,000 most
# informative genes saves time.

# %%
sources = {
    "rna": gd.Source(rna, "poisson", offset="library_size", top_features=2000),
    "protein": gd.Source(protein.drop(hidden.index), "poisson", offset="library_size"),
}
model = gd.fit(sources).rotate()
print(model)

# %% [markdown]
# *Joint* components are patterns among the cells that both assays show, and "own rank" counts those that
# only one shows. `rotate` turns the components so that each rests on few genes, which helps the search for
# pathways below.
#
# ## Cluster with scanpy
#
# `annotate` writes the results into an AnnData. Give scanpy `gipca_embedding` where you would give it a
# PCA. It holds both the joint and the individual structure, and has a row for every cell, with or without
# proteins.

# %%
cells = sc.AnnData(rna.astype("float32"))
cells.obs["proteins"] = np.where(cells.obs_names.isin(hidden.index), "hidden", "measured")
model.annotate(cells)

sc.pp.neighbors(cells, use_rep="gipca_embedding")  # slow the first time, while it compiles
sc.tl.leiden(cells, resolution=0.3, flavor="igraph", n_iterations=2, key_added="cluster")
sc.tl.umap(cells)
figure = sc.pl.umap(cells, color=["cluster", "proteins"], return_fig=True)
figure.savefig("UMAP_by_cluster_and_by_hidden_proteins.png", dpi=80, bbox_inches="tight")

# %% [markdown]
# Most cells without proteins lie among the others, so the clusters reflect the kind of cell and not what
# was measured. A few form a bridge between the two large groups of T cells. Look for such cells before you
# read a bridge as biology.
#
# ## Impute the proteins, and name the clusters
#
# Nobody knows how deeply a missing assay would have been sequenced, so the model imputes each antibody's
# *share* of the cell's counts. We compare those with the shares that we hid, and then take each cluster's
# median, in percent.

# %%
imputed = model.impute("protein").to_pandas()
shares = imputed.div(imputed.sum(axis=1), axis=0)  # the measured cells are still counts
true_shares = hidden.div(hidden.sum(axis=1), axis=0)
print("Correlation of the imputed shares with the hidden ones:")
print(shares.corrwith(true_shares).round(2).to_frame().T.to_string(index=False))

print("\nMedian shares in each cluster:")
medians = 100 * shares.groupby(cells.obs["cluster"], observed=True).median()
print(medians.round().astype(int).assign(cells=cells.obs["cluster"].value_counts()).to_string())

# %% [markdown]
# The antibodies name the clusters, and one kind of cell may fill several. T cells have CD3, with CD4 or
# CD8. B cells have CD19, natural killer cells have CD16 and CD56, and monocytes have CD14 and CD11c.
#
# ## Find enriched pathways
#
# Take the cluster with the most CD14, and find the component that best tells its cells from the rest.
# `enrichment` then asks which gene sets have unusually high or low *weights* on it. A gene's weight is its
# correlation with the component.

# %%
monocytes = cells.obs["cluster"] == medians["CD14"].idxmax()
best = model.associations(monocytes.rename("monocyte")).iloc[0]
print(f"{best['component']} is highest where monocyte is {best['highest']}")

gene_sets = gd.datasets.hallmark()
found = model.enrichment(gene_sets, "rna")
found = found[found["component"] == best["component"]]
print(found[["gene_set", "direction", "fdr", "leading"]].head(4).to_string(index=False))
model.plot.enrichment(found, top=8).savefig("enriched_pathways.png")
gd.write_report(model, "report.html", metadata=cells.obs, gene_sets=gene_sets)

# %% [markdown]
# `direction` says whether a set's genes rise or fall with the component's scores, `fdr` is the false
# discovery rate, and `leading` names the genes that go furthest. Signalling by TNF-α leads, as one expects
# of monocytes, which drive inflammation. Open `report.html` in a browser to see the gene sets of the other
# components.
