"""Default fits of ten labelled cohorts, beside PCA and MOFA.

    GIPCA_DATA=FOLDER python benchmarks/cohorts.py [--measures ...] [--peers pca mofa] [--only COHORT ...]

whole     balanced accuracy of five nearest neighbours, cross-validated; and the fit's seconds on one core
mosaic    a third of the samples lose one source, a third all the others; the last third labels them.
          "third" is how well neighbours tell which third a sample is in, where chance is .33
imputed   the share of a source's deviance explained where a fifth of the samples lack it
left-out  a fifth of the samples are placed by `transform`: their accuracy beside that when fitted, and how
          many joint components correlate between two of their sources, each scored alone
"""

import argparse
import time
from itertools import combinations

import by_hand
import numpy as np
import pandas as pd
import public_data
from harness import isolated, print_table
from labelled_cohorts import NAMES, Cohort, carried_over, deviance_explained, mosaic_accuracy, whole_accuracy
from scipy import stats

import gipca_dask as gd

STUDIES = tuple(
    f"studies/{name}"
    for name in ("cmi_pb", "covid_serology", "pregnancy", "tara_oceans", "tcga_machines", "wnn_mosaic")
)
PEERS = {"pca": by_hand.pca, "mofa": by_hand.mofa}


def scores_of(cohort, peers):
    """Each method's scores, the seconds that it took, and our model."""
    started = time.perf_counter()
    model = gd.fit(cohort.sources())
    seconds = {"ours": time.perf_counter() - started}
    assert model.converged
    scores = {"embedding": model.embedding.to_pandas(), "joint": model.joint_scores.to_pandas()}
    for name in peers:
        started = time.perf_counter()
        scores[name] = PEERS[name](cohort)
        seconds[name] = time.perf_counter() - started
    return scores, seconds, model


def whole(cohort, seeds, peers):
    gd.fit(cohort.sources(), max_iter=1)  # loads the compiled kernels
    scores, seconds, model = scores_of(cohort, peers)
    found = {name: whole_accuracy(values, cohort.labels) for name, values in scores.items()}
    found |= {f"seconds, {name}": value for name, value in seconds.items() if name != "pca"}
    return found | {"ranks": f"({model.joint_rank}; {', '.join(map(str, model.individual_ranks.values()))})"}


def mosaic(cohort, seeds, peers):
    draws = []
    for seed in seeds:
        part, *thirds = cohort.mosaic(seed)
        scores = scores_of(part, peers)[0]
        found = {name: mosaic_accuracy(values, cohort.labels, *thirds) for name, values in scores.items()}
        third = pd.concat([pd.Series(number, ids) for number, ids in enumerate([thirds[0], *thirds[1]])])
        told = {f"third, {name}": whole_accuracy(scores[name], third) for name in ("embedding", *peers)}
        draws.append(found | told)
    return pd.DataFrame(draws).mean().to_dict()


def imputed(cohort, seeds, peers):
    shares = []
    for seed in seeds:
        shown, hidden = cohort.hiding(seed)
        predicted = gd.fit(shown.sources()).predict(cohort.target).sel(sample=hidden.index.to_numpy())
        shares.append(deviance_explained(shown, hidden, predicted.values))
    return {"ours": np.mean(shares)}


def left_out(cohort, seeds, peers):
    fitted, draws = gd.fit(cohort.sources()).embedding.to_pandas(), []
    for seed in seeds[:5]:
        known, new = cohort.holding_out(seed)
        model = gd.fit(known.sources())
        placed = pd.concat([part.embedding.to_pandas() for part in (model, model.transform(new.sources()))])
        pair = (
            carried_over(scores, cohort.labels, known.samples, new.samples) for scores in (placed, fitted)
        )
        draws.append((*pair, model.joint_rank, confirmed(model, new)))
    return dict(
        zip(("placed", "fitted", "joint components", "confirmed"), np.mean(draws, axis=0), strict=True)
    )


def confirmed(model, new):
    """How many joint components correlate, at p < 0.05, between two of their sources in the new samples."""
    alone = {
        name: model.transform({name: source}).joint_scores.to_pandas()
        for name, source in new.sources().items()
    }

    def correlates(first, second, component):
        both = alone[first].index.intersection(alone[second].index)
        pair = (alone[name].loc[both, component] for name in (first, second))
        return len(both) > 3 and stats.pearsonr(*pair, alternative="greater").pvalue < 0.05

    return sum(
        any(
            correlates(*pair, component) for pair in combinations([name for name in alone if shares[name]], 2)
        )
        for component, shares in model.sharing.to_pandas().items()
    )


MEASURES = {"whole": whole, "mosaic": mosaic, "imputed": imputed, "left-out": left_out}


def report(measure, names, peers, first_seed, most_draws):
    found = {}
    for name in names:
        cohort = Cohort.read(name)
        seeds = range(first_seed, first_seed + min(cohort.draws, most_draws))
        found[f"`{name}`"] = MEASURES[measure](cohort, seeds, peers)
    table = pd.DataFrame(found).T.infer_objects()
    table.loc["mean"] = table.mean(numeric_only=True)
    cells = table.map(lambda value: f"{value:.3f}".replace("nan", "") if isinstance(value, float) else value)
    print_table(measure, ["cohort", *table.columns], cells.itertuples())
    if "seconds, mofa" in table:
        ratios = (table["seconds, mofa"] / table["seconds, ours"]).drop("mean")
        print(
            f"\nMOFA's speed: {stats.gmean(ratios):.1f} times (geometric mean), {ratios.min():.1f} at least."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--only", nargs="+", choices=NAMES + STUDIES, default=NAMES, metavar="COHORT")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--quick", action="store_true", help="one draw of one cohort, only to see that it runs"
    )
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    for measure in options.measures:
        if options.quick:
            report(measure, NAMES[:1], options.peers, options.first_seed, 1)
        else:
            isolated(report, measure, options.only, options.peers, options.first_seed, 20, one_core=True)


if __name__ == "__main__":
    main()
