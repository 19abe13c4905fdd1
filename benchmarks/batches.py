"""Default fits with `batch=` of eight studies, beside Harmony and no correction.

    GIPCA_DATA=FOLDER python benchmarks/batches.py [--measures ...] [--peers none harmony] [--only STUDY ...]

integrated  carried: the balanced accuracy with which five neighbours from the other batches label a batch
            mixed: the share of a sample's neighbours within its label that come from other batches, over
            what chance would give. Both again after skewing the make-up, in two draws.
placed      each batch is left out, and placed by `transform`: its carried figure, and that when fitted
make-up     made-up batches that differ in their make-up alone, one of them with a kind of cell of its own
cost        processor seconds of 30,000 made-up cells in 200 random batches, and in none
million     a million cells in 50 batches on two workers: only if it is named
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import atlas
import by_hand
import numpy as np
import pandas as pd
import public_data
from harness import isolated, print_table
from labelled_cohorts import Cohort, carried_over, whole_accuracy
from large_studies import marrow
from sklearn.neighbors import NearestNeighbors

import gipca_dask as gd

STUDIES = (
    "bmmc_cite",
    "wnn_mosaic",
    "tcga_machines",
    "quartet_labs",
    "mixology",
    "cmi_pb",
    "asap_protein",
    "pancreas_species",
)
_FEWEST_OF_A_LABEL, _MOST_NEIGHBOURS = 8, 15


def read(name):
    return Cohort.read(name if (public_data.FOLDER / name).is_dir() else f"studies/{name}")


def ours(cohort):
    return gd.fit(cohort.sources(), batch=cohort.batch).embedding.to_pandas()


def uncorrected(cohort):
    return gd.fit(cohort.sources()).embedding.to_pandas()


def harmony(cohort):
    """harmonypy at its defaults, on the principal components that users would give it."""
    from harmonypy import run_harmony

    scores = by_hand.pca(cohort)
    batches = cohort.batch[scores.index].to_frame("batch")
    run = run_harmony(scores.to_numpy(), batches, "batch", verbose=False, random_state=0, ncores=1)
    moved = np.asarray(run.Z_corr)
    return pd.DataFrame(moved if moved.shape == scores.shape else moved.T, scores.index)


METHODS = {"ours": ours, "none": uncorrected, "harmony": harmony}


def without(cohort, samples):
    return cohort.dropping(dict.fromkeys(cohort.tables, samples))


def skew(cohort, seed):
    """In each batch, a random half of the labels lose four fifths of their samples."""
    random, labels, lost = np.random.default_rng(seed), cohort.labels, []
    for batch in cohort.batch.unique():
        rare = random.permutation(labels.unique().tolist())[: labels.nunique() // 2]
        at_risk = labels.index[labels.isin(rare) & cohort.batch[labels.index].eq(batch)]
        lost.extend(at_risk[random.random(len(at_risk)) > 0.2])
    return replace(without(cohort, lost), labels=labels.drop(lost))


def carried_to(batch, scores, cohort):
    """Only the labels that another batch has too are asked for."""
    labels = cohort.labels[cohort.labels.index.isin(scores.index)]
    inside = cohort.batch[labels.index] == batch
    asked = labels.index[inside & labels.isin(labels[~inside])]
    return carried_over(scores, labels, labels.index[~inside], asked) if len(asked) else np.nan


def carried(scores, cohort):
    return np.nanmean([carried_to(batch, scores, cohort) for batch in cohort.batch.unique()])


def mixed(scores, cohort):
    shares = []
    for _, members in cohort.labels[cohort.labels.index.isin(scores.index)].groupby(cohort.labels):
        batches, count = pd.factorize(cohort.batch[members.index])[0], len(members)
        if batches.any() and count >= _FEWEST_OF_A_LABEL:
            finder = NearestNeighbors(n_neighbors=min(_MOST_NEIGHBOURS, count // 6 + 1))
            near = finder.fit(scores.loc[members.index].to_numpy()).kneighbors(return_distance=False)
            by_chance = (count**2 - np.sum(np.bincount(batches) ** 2)) / (count * (count - 1))
            shares.append(min(np.mean(batches[near] != batches[:, None]) / by_chance, 1))
    return np.mean(shares)


def integrated(cohort, method):
    parts = [cohort, skew(cohort, 0), skew(cohort, 1)]
    scores = map(METHODS[method], parts)
    whole, *skewed = ([carried(*pair), mixed(*pair)] for pair in zip(scores, parts, strict=True))
    names = ("carried", "mixed", "skewed, carried", "skewed, mixed")
    return dict(zip(names, [*whole, *np.mean(skewed, axis=0)], strict=True))


def placed(cohort):
    """A batch is passed over if the others lack one of its sources."""
    fitted, found = ours(cohort), []
    for batch, members in cohort.batch.groupby(cohort.batch):
        known, new = without(cohort, members.index), without(cohort, cohort.samples.difference(members.index))
        if set(new.sources()) <= set(known.sources()):
            model = gd.fit(known.sources(), batch=cohort.batch)
            parts = (model, model.transform(new.sources(), batch=cohort.batch))
            both = pd.concat([part.embedding.to_pandas() for part in parts])
            found.append([carried_to(batch, scores, cohort) for scores in (both, fitted)])
    return dict(zip(("placed", "fitted"), np.nanmean(found, axis=0), strict=True))


def make_up(separation, seed, cells=300):
    """Three batches of six kinds of cell, with no batch effect. Only the first batch has kind 0."""
    random, batch = np.random.default_rng(seed), np.repeat(np.arange(3), cells)
    shares = random.dirichlet(np.ones(5), 3) * 0.8 + 0.04
    shares = np.column_stack([[0.3, 0, 0], shares * [[0.7], [1], [1]]])
    kinds, tables = np.concatenate([random.choice(6, cells, p=row) for row in shares]), {}
    ids = pd.Index([f"cell{number}" for number in range(len(kinds))])
    states = np.hstack([separation * np.eye(6)[kinds], 0.1 * random.normal(size=(len(kinds), 3))])
    for name, width in (("rna", 200), ("adt", 30)):
        rates = np.exp(0.5 + states @ random.normal(size=(9, width)))
        tables[name] = pd.DataFrame(random.poisson(rates), ids)
    labels = pd.Series(kinds, ids)
    cohort = Cohort(tables, dict.fromkeys(tables, "poisson"), {}, labels, "adt", pd.Series(batch, ids))
    found = {}
    for method in ("none", "ours"):
        scores = METHODS[method](cohort).loc[ids]
        near = NearestNeighbors(n_neighbors=10).fit(scores.to_numpy()).kneighbors(return_distance=False)
        found[f"accuracy, {method}"] = whole_accuracy(scores, labels)
        found[f"own kind's neighbours, {method}"] = np.mean(kinds[near[kinds == 0]] == 0)
    return found


def cost(cells, batches):
    counts, found = atlas.blood_cells(cells), {}
    batch = pd.Series(np.random.default_rng(0).integers(batches, size=cells))
    gd.fit({"rna": gd.Source(counts[:1000, :2000], "poisson", offset="library_size")}, batch=batch[:1000] % 3)
    for title, options in (("no batches", {}), (f"{batches} batches", {"batch": batch})):
        started = time.process_time()
        model = gd.fit({"rna": gd.Source(counts, "poisson", offset="library_size")}, **options)
        found[title] = {
            "seconds": time.process_time() - started,
            "sweeps": len(model.history),
            "rank": model.individual_ranks["rna"],
        }
    return found


def million(cells, batches):
    with tempfile.TemporaryDirectory() as folder:
        rare = isolated(atlas.write_marrow_cells, Path(folder), cells)
        batch = pd.Series(np.random.default_rng(0).integers(batches, size=cells))
        seconds, worker, driver, purity, *_ = isolated(marrow, Path(folder), rare, batch)
    found = {"seconds": seconds, "worker, GB": worker / 1e9, "driver, GB": driver / 1e9, "rare kept": purity}
    return {f"{cells:,} cells, {batches} batches": found}


def show(title, rows, *, mean=True):
    table = pd.DataFrame(rows).T
    if mean:
        table.loc["mean"] = table.mean()
    print_table(title, ["", *table.columns], table.map("{:.3f}".format).itertuples())


def main():
    measures = ["integrated", "placed", "make-up", "cost"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--measures", nargs="+", choices=[*measures, "million"], default=measures)
    parser.add_argument("--peers", nargs="*", choices=["none", "harmony"], default=["none", "harmony"])
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES, metavar="STUDY")
    parser.add_argument("--quick", action="store_true", help="one small study, only to see that it runs")
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    chosen = measures[:2] if options.quick else options.measures
    studies = {f"`{name}`": read(name) for name in (["quartet_labs"] if options.quick else options.only)}
    for method in ["ours", *options.peers] if "integrated" in chosen else []:
        show(f"integrated: {method}", {name: integrated(cohort, method) for name, cohort in studies.items()})
    if "placed" in chosen:
        show("placed", {name: placed(cohort) for name, cohort in studies.items()})
    if "make-up" in chosen:
        draws = {
            gap: pd.DataFrame([make_up(gap, seed) for seed in range(3)]) for gap in (0.1, 0.15, 0.3, 0.8)
        }
        show("make-up", {f"kinds {gap} apart": found.mean() for gap, found in draws.items()})
    if "cost" in chosen:
        show("cost", isolated(cost, 30_000, 200, one_core=True), mean=False)
    if "million" in chosen:
        show("million", million(1_000_000, 50), mean=False)


if __name__ == "__main__":
    main()
