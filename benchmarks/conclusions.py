"""Whether conclusions drawn from a model hold: rotation, the tests' size, and the coverage of its intervals.

python benchmarks/conclusions.py [--quick] [--only PART ...] [--seed N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from labelled_cohorts import Cohort
from public_data import FOLDER
from scipy import special, stats

import gipca_dask as gd

DONORS = {
    "12 donors of 50 cells": np.full(12, 50),
    "12 donors of 5 to 300 cells": np.geomspace(5, 300, 12).round().astype(int),
    "60 subjects of 1 to 3 visits": np.arange(60) % 3 + 1,
}
KINDS = (
    "gaussian",
    "poisson",
    "overdispersed poisson",
    "negative binomial",
    "binomial",
    "overdispersed binomial",
)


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


def nested(random: np.random.Generator, sizes: np.ndarray) -> tuple[dict, np.ndarray, np.ndarray]:
    """Two sources with three joint components, which are the donors' by 80%, 30% and 0%."""
    donors, shares = np.repeat(np.arange(len(sizes)), sizes), np.array([0.8, 0.3, 0])
    joint = random.normal(size=(len(sizes), 3))[donors] * np.sqrt(shares)
    joint += random.normal(size=joint.shape) * np.sqrt(1 - shares)
    return {name: random.normal(joint @ random.normal(size=(3, 30))) for name in "ab"}, joint, donors


def donors_rejected(random: np.random.Generator, sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Columns of each kind that have no effect, and one that has."""
    tables, joint, donors = nested(random, sizes)
    sources, count, cells = {n: gd.Source(x, "gaussian") for n, x in tables.items()}, len(sizes), len(donors)

    def of_donors() -> np.ndarray:
        return random.normal(size=count)[donors]

    def uneven() -> np.ndarray:  # it follows the component in each donor, but in no common direction
        within = joint[:, 2] - pd.Series(joint[:, 2]).groupby(donors).transform("mean").to_numpy()
        return within * of_donors() + random.normal(size=cells)

    kinds = {
        "donors' numbers": of_donors,
        "donors' two groups": lambda: (random.permutation(count) < count // 3)[donors],
        "donors' three groups": lambda: (random.permutation(count) % 3)[donors],
        "cells' numbers": lambda: random.normal(size=cells),
        "cells' five groups": lambda: random.integers(5, size=cells),
        "mostly the donors'": lambda: of_donors() + 0.3 * random.normal(size=cells),
        "groups whose mix is the donors'": lambda: np.digitize(random.normal(of_donors()), [-1, 0, 1]),
        "a slope for each donor": uneven,
        "true: cells' numbers": lambda: random.normal(0.15 * joint[:, 2]),
    }
    table = pd.DataFrame({f"{kind}|{n}": make() for kind, make in kinds.items() for n in range(10)})
    found = {}
    for title, subject in (("with subject=", pd.Series(donors)), ("without", None)):
        model = gd.fit(sources, 3, 0, subject=subject)
        tests = model.associations(table)
        carrier = model.score_table().corrwith(pd.Series(joint[:, 2])).abs().idxmax()
        tests = tests[~tests["column"].str.startswith("true") | (tests["component"] == carrier)]
        for kind, p_values in tests.groupby(tests["column"].str.partition("|")[0])["p_value"]:
            found[f"{title}, {kind}"] = p_values.to_numpy() < 0.05
        for _ in range(10 * (subject is not None)):
            times = pd.DataFrame({"time": random.exponential(size=count)[donors], "event": 1})
            tests = model.associations(times, survival=("time", "event"))
            found.setdefault(f"{title}, donors' survival", []).extend(tests["p_value"] < 0.05)
    return found


def donors_sets_rejected(random: np.random.Generator) -> dict[str, np.ndarray]:
    """40 modules of 10 genes vary together between 12 donors, beyond a component that is the donors'."""
    donors = np.repeat(np.arange(12), 50)
    joint = random.normal(random.normal(size=(12, 1))[donors], 0.3)
    rna = random.normal(0.3 * random.normal(size=(12, 40))[donors].repeat(10, axis=1))
    rna += joint * random.normal(size=400) * (random.random(400) < 0.1)
    tables = {"rna": rna, "other": random.normal(joint * random.normal(size=40))}
    sources, modules = (
        {n: gd.Source(x, "gaussian") for n, x in tables.items()},
        np.arange(400).reshape(40, 10),
    )
    return {
        title: gd.fit(sources, 1, 0, subject=subject).enrichment(dict(enumerate(modules)), "rna")["p_value"]
        < 0.05
        for title, subject in (("with subject=", pd.Series(donors)), ("without", None))
    }


def donors_mean_covers(random: np.random.Generator, draws: int = 20) -> dict[str, np.ndarray]:
    """Of 30 donors with 10 cells, 10 lack a source, which has two components that belong to the donors."""
    tables, _, donors = nested(random, np.full(30, 10))
    whole = tables["a"] + random.normal(size=(30, 2))[donors] @ random.normal(size=(2, 30))
    tables["a"], found = np.where(donors[:, None] < 10, np.nan, whole), {}
    for title, subject in (("with subject=", pd.Series(donors)), ("without", None)):
        model = gd.fit({name: gd.Source(x, "gaussian") for name, x in tables.items()}, subject=subject)
        means = model.draw("a", draws).values.mean(axis=1)
        error = np.sqrt(1 + 1 / draws) * means.std(axis=0, ddof=1)
        found[title] = np.abs(means.mean(axis=0) - whole.mean(axis=0)) < stats.t.ppf(0.95, draws - 1) * error
    return found


def uneven_source(
    random: np.random.Generator, kind: str, joint: np.ndarray
) -> tuple[np.ndarray, dict, np.ndarray]:
    """60 features on `joint`, the options of their source, and each sample's depth, which varies 100-fold."""
    theta = joint @ random.normal(0, 0.4, (joint.shape[1], 60)) + random.normal(0, 0.5, 60)
    depth = 10 ** random.uniform(-1, 1, (len(joint), 1))
    mean, share, trials = 5 * depth * np.exp(theta), special.expit(theta), np.ceil(10 * depth + 0 * theta)
    counts = {"family": "poisson", "offset": np.log(depth[:, 0])}
    proportions, whole = {"family": "binomial", "trials": trials}, trials.astype(int)
    values, options = {
        "gaussian": (random.normal(theta, 0.5 * depth**-0.5), {"family": "gaussian"}),
        "gaps": (
            np.where(random.random(theta.shape) < 0.3 * depth**0.5, random.normal(theta, 0.3), np.nan),
            {"family": "gaussian"},
        ),
        "poisson": (random.poisson(mean), counts),
        "overdispersed poisson": (random.poisson(mean * random.gamma(3, 1 / 3, mean.shape)), counts),
        "negative binomial": (
            random.poisson(mean * random.gamma(3, 1 / 3, mean.shape)),
            counts | {"family": "negative_binomial"},
        ),
        "binomial": (random.binomial(whole, share), proportions),
        "overdispersed binomial": (
            random.binomial(whole, random.beta(4 * share, 4 - 4 * share)),
            proportions,
        ),
    }[kind]
    return values, options, depth[:, 0]


def entries_cover(random: np.random.Generator, kind: str) -> dict[str, np.ndarray]:
    """A tenth of the entries are hidden. The range of 19 draws is a 90% interval too."""
    values, options, depth = uneven_source(random, kind, random.normal(size=(200, 3)))
    hidden = random.random(values.shape) < 0.1
    model = gd.fit({"x": gd.Source(np.where(hidden, np.nan, values), **options)})
    trials = {"trials": options["trials"]} if "trials" in options else {}
    ends, draws = model.interval("x", **trials), model.draw("x", 19, **trials).values
    inside = (ends["lower"].values - 1e-9 <= values) & (values <= ends["upper"].values + 1e-9)
    jittered = np.concatenate([draws, values[None]]) + random.uniform(
        0, 1e-6, (20, *values.shape)
    )  # breaks ties
    drawn = (jittered[:-1].min(axis=0) < jittered[-1]) & (jittered[-1] < jittered[:-1].max(axis=0))
    thirds = {"shallow": depth < 0.45, "deep": depth > 2.2}
    return {
        f"{title} of {third} samples": covered[hidden & rows[:, None]]
        for title, covered in (("intervals", inside), ("draws", drawn))
        for third, rows in thirds.items()
    }


def depths_cover(random: np.random.Generator, kind: str) -> dict[str, np.ndarray]:
    """Two sources of one kind. 300 samples are fitted, a fifth of them with one source, and 200 are new."""
    joint = random.normal(size=(500, 2))
    made = {name: uneven_source(random, kind, joint) for name in "ab"}

    def sources(rows: slice) -> dict[str, gd.Source]:
        found = {}
        for name, (values, options, _) in made.items():
            lacking = (np.arange(500) < 60)[:, None] & (name == "b")
            cut = {key: value if key == "family" else value[rows] for key, value in options.items()}
            found[name] = gd.Source(np.where(lacking, np.nan, values)[rows], **cut)
        return found

    fitted = gd.fit(sources(slice(300)), 2, 0)
    models = (fitted, fitted.transform(sources(slice(300, 500))))
    scores, errors = (
        np.vstack([getattr(m, name) for m in models]) for name in ("joint_scores", "joint_score_errors")
    )
    design = np.c_[np.ones(500), joint]
    covered = np.abs(scores - design @ np.linalg.lstsq(design, scores)[0]) < stats.norm.ppf(0.95) * errors
    depth = np.where(np.arange(500) < 60, made["a"][2], np.sqrt(made["a"][2] * made["b"][2]))
    parts = {"incomplete": slice(60), "complete": slice(60, 300), "new": slice(300, 500)}
    return {
        f"{part}, {third}": covered[rows][chosen[rows]]
        for part, rows in parts.items()
        for third, chosen in (("shallow", depth < 0.5), ("deep", depth > 2))
    }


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
    parts = ("rotation", "null", "donors", "draws", "entries", "scores", "depths", "real")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the replicates, and no real data")
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    wanted = arguments.only or parts[: -1 if arguments.quick else None]
    warnings.simplefilter("ignore", gd.GipcaWarning)

    def seeds(count: int) -> range:
        return range(
            1000 * arguments.seed, 1000 * arguments.seed + (count // 10 if arguments.quick else count)
        )

    def repeated(experiment, count: int, *options) -> list[dict]:
        return [experiment(np.random.default_rng(seed), *options) for seed in seeds(count)]

    if "rotation" in wanted:
        report_means("AUC of the weights for sparse components", repeated(sparse_recovery, 10))
    if "null" in wanted:
        rejected = [{key: p < 0.05 for key, p in found.items()} for found in repeated(null_p_values, 30)]
        report_means("Rejected under the null at 5%", rejected)
    if "donors" in wanted:
        for title, sizes in DONORS.items():
            report_means(f"Rejected at 5%, {title}", repeated(donors_rejected, 10, sizes))
        report_means("Gene sets rejected at 5%, 12 donors of 50 cells", repeated(donors_sets_rejected, 10))
        report_means("Coverage of a mean's 90% interval from draws", repeated(donors_mean_covers, 20))
    for kind in KINDS if "entries" in wanted else ():
        report_means(f"Coverage of single entries at 90%, {kind}", repeated(entries_cover, 10, kind))
    for kind in (*KINDS, "gaps") if "depths" in wanted else ():
        report_means(f"Coverage of the scores at 90%, {kind}", repeated(depths_cover, 10, kind))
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
