"""Chronic lymphocytic leukaemia: four assays of 200 patients, 79 of whom lack one or two of them.

    python examples/cll.py cll.h5mu [--out cll]

The data are those of Dietrich et al. (2018), as prepared for MOFA by Argelaguet et al. (2018). The source
distribution of the Python package mofaflex 0.1.2 has them as tests/data/cll.h5mu.

Needs the extras `anndata` and `plot`.
"""

import argparse
from pathlib import Path

import h5py
from anndata.io import read_elem

import gipca_dask as gd

MARKERS = ["IGHV", "trisomy12"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, help="cll.h5mu")
    parser.add_argument("--out", type=Path, default=Path("cll"), help="a new folder for the results")
    arguments = parser.parse_args()
    out = arguments.out
    if out.exists():
        parser.error(f"{out} exists: choose another --out")

    with h5py.File(arguments.file) as file:
        patients, mutations = read_elem(file["obs"]), read_elem(file["mod/Mutations"]).to_df()
    # The two clinical markers are among the mutations. Kept out of the fit, they can test it.
    patients["IGHV"] = mutations["IGHV"].map({0: "unmutated", 1: "mutated"})
    patients["trisomy12"] = mutations["trisomy12"].map({0: "absent", 1: "present"})

    sources = {
        name.lower(): gd.Source(arguments.file, "gaussian", modality=name)
        for name in ("Drugs", "Methylation", "mRNA")
    }
    sources["mutations"] = gd.Source(mutations.drop(columns=MARKERS), "bernoulli")
    model = gd.fit(
        sources, joint_rank=5, individual_ranks={"drugs": 3, "methylation": 3, "mrna": 3, "mutations": 0}
    )
    print(model)

    scores = model.joint_scores.to_pandas()
    closest = {}
    print()
    for marker in MARKERS:
        correlations = scores.corrwith(mutations[marker]).abs()
        closest[marker] = int(correlations.idxmax())
        print(f"{marker} correlates with joint {closest[marker]} at {correlations.max():.2f}")

    out.mkdir(parents=True)
    model.save(out / "model.zarr")
    model.plot.presence().savefig(out / "presence.png")
    model.plot.explained().savefig(out / "explained.png")
    model.plot.scores(closest["IGHV"], color="IGHV", metadata=patients).savefig(out / "scores.png")
    model.plot.loadings("drugs", closest["IGHV"]).savefig(out / "drugs.png")
    gd.write(model.impute("drugs"), out / "drugs.csv")
    gd.write_report(model, out / "report.html", metadata=patients)
    print(f"\nThe model, the figures, the imputed drug responses and report.html are in {out}")


if __name__ == "__main__":
    main()
