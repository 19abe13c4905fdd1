"""The tables of Zhu, Li and Lock, written anew with this package.

    GIPCA_DATA=FOLDER python benchmarks/paper.py [--draws 20] [--only TABLE ...] [--quick]

"Paper's" is their estimator and rule: no shrinkage, Gaussian variance 1, and the mean plus the joint part for
a missing sample. "Default" has no option but the ranks. A loss is ‖Θ - Θ̂‖ / ‖Θ‖ over the missing rows, one
per source, and the median of the draws. Every draw has its own truth.
"""

import argparse

import baselines
import numpy as np
import pandas as pd
import public_data
from harness import figures, print_table

import gipca_dask as gd

SCENARIOS = [1, 2, 3, 4, 5]


def paper_fit(sources, *ranks, **options):
    fixed = {name: s.replace(dispersion=1) if s.family == "gaussian" else s for name, s in sources.items()}
    return gd.fit(fixed, *ranks, shrinkage=False, **options)


def links(model, missing):
    return [model.predict(name, scale="link", missing=missing).values for name in model.sources]


def losses(simulation, estimates):
    found = []
    for (name, truth), estimate in zip(simulation.truth.items(), estimates, strict=True):
        hidden = ~truth["observed"].values
        theta = simulation.link(name).values[hidden]
        found.append(np.linalg.norm(estimate[hidden] - theta) / np.linalg.norm(theta))
    return np.array(found)


def ranks(draws):
    def recovered(scenario, missing, **options):
        simulations = (
            gd.simulate(scenario, missing=missing, seed=seed, dispersion=1) for seed in range(draws)
        )
        found = (
            gd.select_ranks(simulation.sources, shrinkage=False, **options) for simulation in simulations
        )
        return sum({each.joint_rank, *each.individual_ranks.values()} == {2} for each in found)

    def by_default(scenario):
        models = (
            gd.select_ranks(gd.simulate(scenario, missing=0.1, seed=seed).sources, criterion="auto")
            for seed in range(draws)
        )
        return sum({each.joint_rank, *each.individual_ranks.values()} == {2} for each in models)

    header = ["scenario", "BIC, 0% missing", "5%", "10%", "the paper's moves, 10%", "default rule, 10%"]
    rows = (
        (
            s,
            *(recovered(s, missing) for missing in (0, 0.05, 0.1)),
            recovered(s, 0.1, moves="paper"),
            by_default(s),
        )
        for s in SCENARIOS
    )
    print_table(f"Draws with the true ranks, of {draws}", header, rows)


def compared(scenario, draws, with_baselines, **settings):
    results = []
    for seed in range(draws):
        simulation = gd.simulate(scenario, seed=seed, **settings)
        sources, model = simulation.sources, gd.fit(simulation.sources, 2, 2)
        estimates = [
            [simulation.oracle(name).values for name in sources],
            links(paper_fit(sources, 2, 2), "joint"),
            links(model, "calibrated"),
        ]
        if with_baselines:
            own = baselines.natural_parameters(sources, 4)
            estimates += [baselines.epca_pca(own, 2 + 2 * len(sources)), baselines.epca_smc(own)]
        found = [losses(simulation, estimate) for estimate in estimates]
        results.append([*found, found[2] / found[0], coverage(simulation, model)])
    return map(figures, np.median(results, axis=0))


def coverage(simulation, model):
    shares = []
    for name, source in simulation.sources.items():
        hidden = ~model[name]["observed"].values
        values = simulation.complete(name).values[hidden] / (source.trials or 1)
        lower, upper = model.interval(name).to_array().values[:, hidden]
        shares.append(np.mean((lower <= values) & (values <= upper)))
    return shares


def imputation(draws):
    header = [
        "scenario",
        "missing",
        "oracle",
        "paper's",
        "default",
        "EPCA-PCA",
        "EPCA-SMC",
        "default ÷ oracle",
        "90% intervals cover",
    ]
    rows = ((s, f"{m:.0%}", *compared(s, draws, True, missing=m)) for s in SCENARIOS for m in (0.05, 0.15))
    print_table("Imputation", header, rows)


def weak(draws):
    header = [
        "scenario",
        "joint signal",
        "oracle",
        "paper's",
        "default",
        "default ÷ oracle",
        "90% intervals cover",
    ]
    rows = (
        (s, f"1/{d}", *compared(s, draws, False, missing=0.15, joint_scale=1 / d))
        for s in SCENARIOS
        for d in (2, 5, 10)
    )
    print_table("Weak joint signal, 15% missing", header, rows)


def starts(draws):
    def spread(scenario):
        simulation = gd.simulate(scenario, missing=0.15)
        models = [paper_fit(simulation.sources, 2, 2, seed=seed) for seed in range(draws)]
        found = [losses(simulation, links(model, "joint")) for model in models]
        likelihoods = [model.log_likelihood for model in models]
        return (
            scenario,
            figures(np.median(found, axis=0)),
            f"{np.ptp(found, axis=0).max():.1g}",
            f"{np.ptp(likelihoods):.1g}",
        )

    header = ["scenario", "loss", "range of the loss", "range of the log-likelihood"]
    print_table(f"{draws} randomised starts on one data set", header, map(spread, SCENARIOS))


def mortality(draws):
    if not public_data.FOLDER.is_dir():
        print("\nThe mortality study is skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    results = {}
    for draw in range(draws):
        sources, rates, hidden = public_data.mortality(draw)
        for method, guesses in mortality_guesses(sources, rates, hidden):
            truths = [rates[country].loc[years].to_numpy() for country, years in hidden.items()]
            found = [
                np.linalg.norm(guess - truth) / np.linalg.norm(truth)
                for guess, truth in zip(guesses, truths, strict=True)
            ]
            results.setdefault(method, []).append(found)
    rows = ((method, figures(np.median(found, axis=0), 3)) for method, found in results.items())
    print_table(
        f"Mortality, ten years of each country hidden, {draws} times", ["method", "Italy / Switzerland"], rows
    )


def mortality_guesses(sources, rates, hidden):
    def predicted(model, missing="calibrated"):
        return [model.predict(c, missing=missing).sel(sample=years).values for c, years in hidden.items()]

    yield "paper's, (1; 1, 0)", predicted(paper_fit(sources, 1, {"italy": 1, "switzerland": 0}), "joint")
    for joint in (3, 4):
        yield f"default, ({joint}; 2, 1)", predicted(gd.fit(sources, joint, {"italy": 2, "switzerland": 1}))
    yield "default, no ranks given", predicted(gd.fit(sources))
    shown = [rates[country].drop(years) for country, years in hidden.items()]
    pairs = list(zip(shown, hidden.values(), strict=True))
    yield "the age's mean", [table.mean().to_numpy() for table, _ in pairs]
    yield (
        "the other country, same year",
        [table.loc[years].to_numpy() for table, years in zip(shown[::-1], hidden.values(), strict=True)],
    )
    yield (
        "mean of the ±5 adjacent years",
        [pd.DataFrame([table.loc[y - 5 : y + 5].mean() for y in years]).to_numpy() for table, years in pairs],
    )


def main():
    tables = {table.__name__: table for table in (ranks, imputation, weak, starts, mortality)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument(
        "--quick", action="store_true", help="one draw of one scenario, only to see that it runs"
    )
    options = parser.parse_args()
    if options.quick:
        SCENARIOS[:] = [2]
    for name in options.only:
        tables[name](1 if options.quick else options.draws)


if __name__ == "__main__":
    main()
