"""Whether conclusions drawn from a model hold: rotation, the tests' size, and the coverage of its intervals.

python benchmarks/conclusions.py [--quick] [--only PART ...] [--seed N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from labelled_cohorts import Cohort
from public_data import FOLDER
from scipy import stats

import gipca_dask as gd


def auc(values, is_case) -> float:
    return stats.mannwhitneyu(values[is_case], values[~is_case]).statistic / is_case.sum() / (~is_case).sum()


def sparse_recovery(random: np.random.Generator) -> dict[str, float]:
    """Three joint and two individual components of equal strength, each on a tenth of a source's features."""
    joint, sources, active = random.standard_normal((200, 3)), {}, {}
    for name in ("gaussian", "poisson"):
        active[name] = np.array([random.permutation(200) < 20 for _ in range(5)]).T
        loadings = active[name] * random.uniform(0.3, 0.8, (200, 5)) * random.choice([-1, 1], (200, 5))
        theta = np.hstack([joint, random.standard_normal((200, 2))]) @ loadings.T
        if name == "gaussian":
            values = random.normal(theta) * np.exp(random.normal(size=200))
        else:
            values = random.poisson(np.exp(theta + random.normal(0.5, 1, 200)))
        sources[name] = gd.Source(values, name)
    model = gd.fit(sources)

    def mean_auc(fitted: gd.Model) -> float:
        sizes = {name: np.abs(fitted.weights(name).values).T for name in sources}
        return np.mean(
            [max(auc(w, true) for w in sizes[name]) for name in sources for true in active[name].T]
        )

    return {"as fitted": mean_auc(model), "rotated": mean_auc(model.rotate())}


def null_p_values(random: np.random.Generator) -> dict[str, np.ndarray]:
    """40 modules of 15 genes correlate at .2 beyond two joint components, whose loadings ignore them."""
    joint = random.standard_normal((150, 2))
    noise = np.sqrt(0.2) * random.standard_normal((150, 40)).repeat(15, axis=1)
    noise += np.sqrt(0.8) * random.standard_normal((150, 600))
    # Most genes have no loading, so that their weights are all correlated noise: the hardest case.
    loadings = random.standard_normal((2, 600)) * (random.random((2, 600)) < 0.1)
    tables = {
        "rna": joint @ loadings + noise,
        "other": random.normal(joint @ random.standard_normal((2, 40))),
    }
    model = gd.fit({name: gd.Source(values, "gaussian") for name, values in tables.items()}, 2, 0)
    modules = dict(enumerate(np.arange(600).reshape(40, 15)))
    scattered = {number: random.choice(600, 15, replace=False) for number in range(40)}
    metadata = {f"skewed {number}": random.lognormal(size=150) for number in range(20)}
    metadata |= {f"groups {n}": random.choice(list("abcd"), 150, p=[0.6, 0.3, 0.07, 0.03]) for n in range(20)}
    weights = model.weights("rna").values
    plain = [stats.mannwhitneyu(weights[one], np.delete(weights, one, 0)).pvalue for one in modules.values()]
    return {
        "enrichment, correlated sets": model.enrichment(modules, "rna")["p_value"].to_numpy(),
        "enrichment, random sets": model.enrichment(scattered, "rna")["p_value"].to_numpy(),
        "a plain rank test, correlated sets": np.ravel(plain),
        "associations": model.associations(pd.DataFrame(metadata))["p_value"].to_numpy(),
    }


def regression_covers(random: np.random.Generator, draws: int = 20) -> dict[str, bool]:
    """The outcome is the mean of ten features plus noise, so the true slope is 1. 30% lack those features."""
    joint, own = random.standard_normal((2, 200, 2))
    panel = random.normal(np.hstack([joint, own]) @ random.normal(0.3, 0.7, (4, 30)))
    other = random.normal(joint @ random.standard_normal((2, 30)))
    outcome = random.normal(panel[:, :10].mean(axis=1), 0.7)
    panel[random.permutation(200)[:60]] = np.nan
    tables = {"panel": panel, "other": other, "outcome": outcome[:, None]}
    model = gd.fit({name: gd.Source(values, "gaussian") for name, values in tables.items()})

    fits = [stats.linregress(one[:, :10].mean(axis=1), outcome) for one in model.draw("panel", draws).values]
    slopes, within = np.array([fit.slope for fit in fits]), np.mean([fit.stderr**2 for fit in fits])
    between = (1 + 1 / draws) * slopes.var(ddof=1)
    missing_share = between / (within + between)  # Barnard and Rubin's degrees of freedom
    freedom = 1 / (missing_share**2 / (draws - 1) + 201 / (199 * 198 * (1 - missing_share)))
    single = stats.linregress(model.impute("panel").values[:, :10].mean(axis=1), outcome)
    return {
        f"{draws} draws": abs(slopes.mean() - 1) < stats.t.ppf(0.975, freedom) * np.sqrt(within + between),
        "single imputation": abs(single.slope - 1) < stats.t.ppf(0.975, 198) * single.stderr,
    }


def scores_cover(scenario: int, seed: int) -> dict[str, np.ndarray]:
    """The truth is mapped onto the fitted components by least squares over all samples."""
    simulation = gd.simulate(scenario, seed=seed)
    model = gd.fit(simulation.sources, 2, 2)
    fitted, true = model.joint_scores.values, simulation.joint_scores.values
    errors = fitted - true @ np.linalg.lstsq(true, fitted, rcond=None)[0]
    covered = np.abs(errors) < stats.norm.ppf(0.95) * model.joint_score_errors.values
    complete = np.all([model[name]["observed"].values for name in model], axis=0)
    return {"complete": covered[complete], "incomplete": covered[~complete]}


def real_data() -> None:
    model = gd.fit(Cohort.read("cll").sources())
    labels = pd.read_csv(FOLDER / "cll" / "labels.csv", index_col=0)["trisomy12"].dropna()
    for title, fitted in (("as fitted", model), ("rotated", model.rotate())):
        areas = (
            fitted.score_table().loc[labels.index].apply(lambda s: auc(s.dropna(), labels[s.notna()] == 1))
        )
        areas = np.maximum(areas, 1 - areas)
        print(f"CLL, trisomy 12, {title}: AUC {areas.max():.3f} for {areas.idxmax()}")

    cohort = Cohort.read("citeseq_pbmc")
    model, is_monocyte = gd.fit(cohort.sources()), cohort.labels.str.contains("onocyte")
    for title, fitted in (("as fitted", model), ("rotated", model.rotate())):
        best = fitted.associations(is_monocyte).sort_values("explained").iloc[-1]
        found = fitted.enrichment(FOLDER / "gene_sets" / "hallmark.gmt", "rna")
        found = found[(found["component"] == best["component"]) & (found["effect"] * best["effect"] > 0)]
        print(f"CITE-seq, {title}: the sets that are up in monocytes along {best['component']}")
        print(found[["gene_set", "matched", "effect", "p_value", "fdr"]].head(4).to_string(index=False))


def report_means(title: str, results: list[dict]) -> None:
    for key in results[0]:
        values = np.concatenate([np.ravel(result[key]) for result in results])
        print(f"{title}, {key}: {values.mean():.3f} over {len(values):,}", flush=True)


def main() -> None:
    parts = ("rotation", "null", "draws", "scores", "real")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the replicates, and no real data")
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    wanted = arguments.only or parts[: 4 if arguments.quick else 5]
    warnings.simplefilter("ignore", gd.GipcaWarning)

    def seeds(count: int) -> range:
        return range(
            1000 * arguments.seed, 1000 * arguments.seed + (count // 10 if arguments.quick else count)
        )

    def repeated(experiment, count: int) -> list[dict]:
        return [experiment(np.random.default_rng(seed)) for seed in seeds(count)]

    if "rotation" in wanted:
        report_means("AUC of the weights for sparse components", repeated(sparse_recovery, 10))
    if "null" in wanted:
        rejected = [{key: p < 0.05 for key, p in found.items()} for found in repeated(null_p_values, 30)]
        report_means("Rejected under the null at 5%", rejected)
    if "draws" in wanted:
        report_means("Coverage of a slope's 95% interval", repeated(regression_covers, 200))
    for scenario in range(1, 6) if "scores" in wanted else ():
        found = [scores_cover(scenario, seed) for seed in seeds(10)]
        report_means(f"Coverage of the scores' 90% intervals, scenario {scenario}", found)
    if "real" in wanted and FOLDER.is_dir():
        real_data()
    elif "real" in wanted:
        print(f"The public data are not at {FOLDER}, so their figures are left out.")


if __name__ == "__main__":
    main()
