"""Studies with repeated visits, time and positions: what is imputed, and what trust says of it.

    GIPCA_DATA=FOLDER python benchmarks/subjects.py [--measures ...] [--quick]

subjects   a fifth of the subjects lose a source in all their samples, in five draws; `subject=` is given
visits     a fifth of the samples lose it, in three draws; with `subject=` and `along=`, and with less
mortality  Italy loses a random fifth of its years, or a run of ten: the error of the logits
ocean      the water chemistry of a fifth of the samples, with and without their positions
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
import public_data
from harness import print_table
from labelled_cohorts import Cohort, deviance_explained
from scipy import special

import gipca_dask as gd

STUDIES = ("pregnancy", "cmi_pb", "covid_serology")


def read(name):
    """The cohort, and its `subject` and `along` as `fit` takes them."""
    folder = public_data.FOLDER / "studies" / name
    case, notes = (
        json.loads((folder / "case.json").read_text()),
        pd.read_csv(folder / "labels.csv", index_col=0),
    )
    notes = notes.set_axis(notes.index.astype(str))
    design = {"subject": notes[case["subject"]]} if "subject" in case else {}
    return Cohort.read(f"studies/{name}"), design | {"along": notes[case.get("time") or case["position"]]}


def judged(shown, hidden, **design):
    """The share of deviance explained, and the hidden samples' mean trust."""
    model = gd.fit(shown.sources(), **design)
    hidden = hidden[hidden.index.isin(shown.samples)]
    predicted, trust = (
        call(shown.target).sel(sample=hidden.index.to_numpy()) for call in (model.predict, model.sample_trust)
    )
    return deviance_explained(shown, hidden, predicted.values), float(trust.mean())


def subjects(names, draws):
    for name in names:
        cohort, design = read(name)
        table, found = cohort.tables[cohort.target].dropna(how="all"), []
        whose = design["subject"][table.index]
        for seed in range(min(draws, 5)):
            hidden = table[whose.isin(whose.drop_duplicates().sample(frac=0.2, random_state=seed))]
            found.append(
                judged(cohort.dropping({cohort.target: hidden.index}), hidden, subject=design["subject"])
            )
        yield name, dict(zip(("imputed", "sample_trust"), np.mean(found, axis=0), strict=True))


def visits(names, draws):
    for name in names:
        cohort, design = read(name)
        found = []
        for seed in range(min(draws, 3)):
            parts, along = cohort.hiding(seed), design["along"]
            shuffled = along.sample(frac=1, random_state=seed).set_axis(along.index)
            less = ({}, {"subject": design["subject"]}, design | {"along": shuffled})
            found.append([*judged(*parts, **design), *(judged(*parts, **options)[0] for options in less)])
        columns = ("imputed", "sample_trust", "with neither", "with subject", "with shuffled times")
        yield name, dict(zip(columns, np.mean(found, axis=0), strict=True))


def ocean(_, draws):
    cohort, design = read("tara_oceans")
    found = [
        [*judged(*cohort.hiding(seed), **design), judged(*cohort.hiding(seed))[0]] for seed in range(draws)
    ]
    yield (
        "tara_oceans",
        dict(zip(("imputed", "sample_trust", "without"), np.mean(found, axis=0), strict=True)),
    )


def mortality(_, draws):
    folder, countries = public_data.FOLDER / "hmd_italy_switzerland", ("italy", "switzerland")
    deaths, exposures = (
        {name: pd.read_csv(folder / f"{name}_{kind}.csv.gz", index_col=0) for name in countries}
        for kind in ("deaths", "exposures")
    )
    truth = special.logit(deaths["italy"] / exposures["italy"])
    both = truth.index.intersection(deaths["switzerland"].index)

    def errors(years):
        shown = deaths | {"italy": deaths["italy"].drop(years)}
        sources = {name: gd.Source(shown[name], "binomial", trials=exposures[name]) for name in countries}
        models = gd.fit(sources, along=truth.index.to_series()), gd.fit(sources)
        guesses = [special.logit(model.predict("italy").to_pandas().rename(int)) for model in models]
        guesses.append(truth.drop(years).reindex(truth.index).interpolate(limit_direction="both"))
        return [
            np.sqrt(np.mean((guess.loc[years].to_numpy() - truth.loc[years].to_numpy()) ** 2))
            for guess in guesses
        ]

    designs = {
        "a random fifth": [
            np.random.default_rng(seed).choice(both, len(both) // 5, False) for seed in range(min(draws, 3))
        ],
        "each decade from 1880": [np.arange(first, first + 10) for first in range(1880, 2010, 10)][:draws],
    }
    for name, hidden in designs.items():
        found = np.mean([errors(years) for years in hidden], axis=0)
        yield name, dict(zip(("with along", "without", "a straight line"), found, strict=True))


MEASURES = {"subjects": subjects, "visits": visits, "mortality": mortality, "ocean": ocean}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument(
        "--quick", action="store_true", help="one draw of one study, only to see that it runs"
    )
    options = parser.parse_args()
    if not public_data.FOLDER.is_dir():
        print("Skipped: set GIPCA_DATA to the folder of the public data sets.")
        return
    warnings.simplefilter("ignore", gd.GipcaWarning)
    for measure in options.measures:
        table = pd.DataFrame(
            dict(MEASURES[measure](*((STUDIES[:1], 1) if options.quick else (STUDIES, 20))))
        ).T
        print_table(measure, ["", *table.columns], table.map("{:.3f}".format).itertuples())


if __name__ == "__main__":
    main()
