"""CITE-seq into scanpy: cluster cells on what their RNA and their surface proteins share.

    python examples/citeseq.py DATA [--out citeseq] [--umap]

DATA is a Cell Ranger matrix with gene expression and antibody capture: the folder filtered_feature_bc_matrix
or its .h5 file, for instance of the data set pbmc_10k_protein_v3 at www.10xgenomics.com/datasets. It may also
be a folder with the cells × features tables rna.csv.gz and adt.csv.gz.

Needs the extras `anndata` and `plot`, and the package scanpy.
"""

import argparse
from pathlib import Path

import anndata
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.cluster import KMeans

import gipca_dask as gd

GENES = 1000
CLUSTERS = 6


def read_cells(path):
    """The RNA counts, with the antibody counts in obsm["protein"]."""
    if (path / "rna.csv.gz").is_file():
        rna, protein = (pd.read_csv(path / f"{name}.csv.gz", index_col=0) for name in ("rna", "adt"))
        cells = anndata.AnnData(sparse.csr_matrix(rna.to_numpy("float32")), obs=rna[[]], var=rna.T[[]])
        cells.obsm["protein"] = protein.loc[rna.index]
        return cells
    both = sc.read_10x_mtx(path, gex_only=False) if path.is_dir() else sc.read_10x_h5(path, gex_only=False)
    both.var_names_make_unique()
    cells = both[:, both.var["feature_types"] == "Gene Expression"].copy()
    cells.obsm["protein"] = both[:, both.var["feature_types"] == "Antibody Capture"].to_df()
    return cells


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="a Cell Ranger matrix, or a folder of two tables")
    parser.add_argument("--out", type=Path, default=Path("citeseq"), help="a new folder for the results")
    parser.add_argument("--umap", action="store_true", help="draw a UMAP, not the first two joint scores")
    arguments = parser.parse_args()
    out = arguments.out
    if out.exists():
        parser.error(f"{out} exists: choose another --out")

    cells = read_cells(arguments.data)
    # Raw counts go in as they are: the offset does the work of normalising.
    sources = {
        "rna": gd.Source(
            cells, family="poisson", offset="library_size", top_features=min(GENES, cells.n_vars)
        ),
        "protein": gd.Source(cells.obsm["protein"], family="negative_binomial"),
    }
    model = gd.fit(sources, joint_rank=6, individual_ranks={"rna": 3, "protein": 1})
    print(model)

    model.annotate(cells)  # the joint scores are now cells.obsm["X_gipca"], where scanpy expects a PCA
    clusters = KMeans(CLUSTERS, n_init=10, random_state=0).fit_predict(cells.obsm["X_gipca"])
    cells.obs["cluster"] = pd.Categorical(clusters.astype(str))
    if arguments.umap:
        sc.pp.neighbors(cells, use_rep="X_gipca")
        sc.tl.umap(cells)
    print("\nMedian antibody counts in each cluster:")
    print(cells.obsm["protein"].groupby(cells.obs["cluster"], observed=True).median().round().T.to_string())

    out.mkdir(parents=True)
    basis = "umap" if arguments.umap else "gipca"
    figure = sc.pl.embedding(cells, basis, color="cluster", show=False, return_fig=True)
    figure.savefig(out / "clusters.png", bbox_inches="tight")
    anndata.settings.allow_write_nullable_strings = True  # which labels are under pandas 3
    cells.write_h5ad(out / "cells.h5ad")
    gd.write_report(model, out / "report.html", metadata=cells.obs)
    print(f"\ncells.h5ad, clusters.png and report.html are in {out}")


if __name__ == "__main__":
    main()
