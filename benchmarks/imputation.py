"""Hide one source of real data for a fifth of its samples, and impute it: ours beside MOFA and kernel ridge.

    GIPCA_DATA=FOLDER python benchmarks/imputation.py [--draws 0 1 2] [--quick] [--only METHOD ...]

A score is the share of the hidden entries' deviance explained; imputing each feature's mean scores 0.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import peers
import public_data
from harness import print_table, timed

import gipca_dask as gd


def ours(tables, target, hidden, *ranks, **options):
    model = gd.fit(public_data.as_sources(tables), *ranks, **options)
    rows = {"sample": hidden.index.to_numpy()}
    lower, upper = model.interval(target).sel(rows).to_array().values
    values = hidden.to_numpy(dtype=float)
    facts = {
        "trust": model.trust[target],
        "coverage": np.mean(((lower <= values) & (values <= upper))[~np.isnan(values)]),
        "ranks": f"({model.joint_rank}; {', '.join(map(str, model.individual_ranks.values()))})",
    }
    return model.predict(target).sel(rows).values, facts


def on_arrays(method, tables, target, hidden):
    samples = pd.Index(
        np.concatenate([hidden.index, *(table.index for table, _ in tables.values())])
    ).unique()
    arrays = [table.reindex(samples).to_numpy(dtype=float) for table, _ in tables.values()]
    predicted = method(arrays, [family for _, family in tables.values()], list(tables).index(target))
    return predicted[: len(hidden)], {}


def mofa(factors):
    return partial(on_arrays, lambda arrays, families, target: peers.mofa(arrays, families, factors)[target])


METHODS = {
    "default": ours,
    "bic": partial(ours, criterion="bic"),
    "cv": partial(ours, criterion="cv"),
    "(3; 3)": lambda *case: ours(*case, 3, 3),
    "(10; 0)": lambda *case: ours(*case, 10, 0),
    "(20; 2)": lambda *case: ours(*case, 20, 2),
    "kernel ridge": partial(on_arrays, peers.kernel_ridge),
    "MOFA, 10 factors": mofa(10),
    "MOFA, 20 factors": mofa(20),
    "feature mean": partial(
        on_arrays, lambda arrays, _, k: np.broadcast_to(np.nanmean(arrays[k], 0), arrays[k].shape)
    ),
}


def run(method, case, draws):
    results = []
    for draw in draws:
        tables, target, hidden = public_data.hide(case, draw)
        seconds, (predicted, facts) = timed(METHODS[method], tables, target, hidden)
        score = public_data.deviance_explained(hidden, predicted, *tables[target])
        results.append({"score": score, "seconds": seconds} | facts)
    return pd.DataFrame(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--quick", action="store_true", help="one draw of one case, only to see that it runs")
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    cases, results = list(public_data.CASES), {}
    if options.quick:
        cases, options.draws, options.only = cases[:1], [0], ["default", "kernel ridge", "MOFA, 10 factors"]

    def scores():
        for method in options.only:
            results[method] = [run(method, case, options.draws) for case in cases]
            yield (
                method,
                *(f"{r['score'].median():.3f} ({r['seconds'].median():.1f} s)" for r in results[method]),
            )

    print_table(f"Deviance explained, median of draws {options.draws}", ["method", *cases], scores())
    chosen = [method for method in ("default", "bic", "cv") if method in results]
    facts = [
        (f"ranks by {method}, first draw", *(r["ranks"][0] for r in results[method])) for method in chosen
    ]
    for name, title in (
        (("trust", "stated trust"), ("coverage", "coverage of 90% intervals")) if chosen else ()
    ):
        facts.append((title, *(f"{r[name].median():.3f}" for r in results[chosen[0]])))
    print_table("What the models said", ["", *cases], facts)


if __name__ == "__main__":
    main()
