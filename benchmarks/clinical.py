"""Categories and detection limits: the figures of docs/categories.md and docs/detection-limits.md.

    GIPCA_DATA=FOLDER python benchmarks/clinical.py

labels     two thirds of a cohort's labels are a categorical source, and the rest are classified
severity   the embedding of a serology study with its clinical table, judged on left-out patients
simulated  a quarter of a simulated source's values fall below a soft limit
proteins   each protein of a breast cancer study loses its lowest fifth
"""

import argparse
import warnings

import by_hand
import numpy as np
import pandas as pd
import public_data
from harness import print_table
from labelled_cohorts import NAMES, Cohort
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier

import gipca_dask as gd

SIMULATIONS = {  # the limit is the source's or each feature's; its softness, in deviations of the noise
    "one limit, sharp": (False, 0.0),
    "one limit, softness 0.5": (False, 0.5),
    "one limit, softness 1.5": (False, 1.5),
    "a limit by feature, softness 0.5": (True, 0.5),
    "a limit by feature, softness 1.5": (True, 1.5),
}


def classified(cohort, seed):
    """Our accuracy, balanced accuracy and mean top probability; then those of the logistic regression."""
    labels = cohort.labels[cohort.labels.index.isin(cohort.samples)]
    shown = labels.sample(frac=2 / 3, random_state=seed)
    asked = labels.drop(shown.index)
    model = gd.fit(cohort.sources() | {"labels": gd.Source(shown.to_frame("label"), "categorical")})
    ours = (
        model.classify("labels")["label"][asked.index],
        model.predict("labels").to_pandas().loc[asked.index],
    )
    scores = by_hand.pca(cohort)
    rival = LogisticRegressionCV(cv=min(5, max(2, shown.value_counts().min())), max_iter=300)
    rival.fit(scores.loc[shown.index], shown)
    theirs = rival.predict(scores.loc[asked.index]), rival.predict_proba(scores.loc[asked.index])
    return [
        figure
        for guesses, chances in (ours, theirs)
        for right in [asked == guesses]
        for figure in (right.mean(), right.groupby(asked).mean().mean(), np.max(chances, axis=1).mean())
    ]


def labels(options):
    header = ["cohort", "accuracy", "balanced", "top probability", "logistic: accuracy", "balanced", "top"]
    for design in ("whole", "mosaic"):
        rows = {}
        for name in options.cohorts:
            cohort = Cohort.read(name)
            seeds = range(min(cohort.draws, options.draws))
            parts = [cohort.mosaic(seed)[0] if design == "mosaic" else cohort for seed in seeds]
            rows[name] = np.mean([*map(classified, parts, seeds)], axis=0)
        rows["mean"] = np.mean([*rows.values()], axis=0)
        print_table(design, header, [[name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()])


def severity(options):
    folder = public_data.FOLDER / "studies" / "covid_serology"
    notes = pd.read_csv(folder / "labels.csv", index_col=0)
    notes = notes[notes.groupby("group")["group"].transform("size") >= 8]
    assays = {n: gd.Source(folder / f"{n}.csv.gz", "gaussian") for n in ("titres", "receptors", "functions")}
    choices = {
        "left out": {},
        "bernoulli": {"clinical": gd.Source(folder / "clinical.csv.gz", "bernoulli")},
        "categorical": {"clinical": gd.Source(folder / "clinical.levels.csv.gz", "categorical")},
    }
    rows = []
    for name, clinical in choices.items():
        places, truth = gd.fit(assays | clinical).embedding.to_pandas().loc[notes.index], notes["group"]
        guesses = cross_val_predict(
            KNeighborsClassifier(5),
            places.to_numpy(),
            truth,
            groups=notes["patient_ID"],
            cv=LeaveOneGroupOut(),
        )
        rows.append([name, f"{(truth == guesses).groupby(truth).mean().mean():.3f}"])
    print_table("severity of a left-out patient", ["clinical table", "balanced accuracy"], rows)


def recovered(others, truth, low, censored):
    """The imputed values' mean error, their root mean square error, and the cover of 90% intervals."""
    model = gd.fit(others | {"low": gd.Source(truth.mask(low), "gaussian", censored=censored)})
    ends = model.interval("low")
    filled, lower, upper = (
        one.to_pandas().loc[truth.index].to_numpy()
        for one in (model.impute("low"), ends["lower"], ends["upper"])
    )
    errors, values = (filled - truth.to_numpy())[low], truth.to_numpy()
    return errors.mean(), np.sqrt(np.mean(errors**2)), np.mean(((lower <= values) & (values <= upper))[low])


def simulate(by_feature, softness, seed):
    """150 samples of 100 and 200 features in unit noise, with two joint and two individual components."""
    random = np.random.default_rng(seed)
    joint = random.normal(size=(150, 2))
    other, values = (
        np.hstack([joint, random.normal(size=(150, 2))]) @ random.normal(0, 0.5, (4, width))
        + random.normal(size=(150, width))
        for width in (100, 200)
    )
    values += random.normal(28, 2, 200)
    blurred = values + softness * random.normal(size=values.shape)
    low = blurred < np.quantile(blurred, 0.25, axis=0 if by_feature else None)
    kept = low.mean(axis=0) < 0.9
    return {"other": gd.Source(pd.DataFrame(other), "gaussian")}, pd.DataFrame(values[:, kept]), low[:, kept]


def simulated(options):
    rows = []
    for name, design in SIMULATIONS.items():
        studies = [simulate(*design, seed) for seed in range(min(options.draws, 3))]
        found = [
            np.mean([recovered(*one, censored) for one in studies], axis=0) for censored in (True, False)
        ]
        rows.append([name, *(f"{figure:.2f}" for figure in np.concatenate(found))])
    header = ["simulation", "censored: bias", "error", "cover", "otherwise: bias", "error", "cover"]
    print_table("values below the limit, in deviations of the noise", header, rows)


def proteins(options):
    cohort = Cohort.read("tcga_breast_mixomics")
    truth = cohort.tables["protein"]
    others = {name: source for name, source in cohort.sources().items() if name != "protein"}
    low = (truth < truth.quantile(0.2)).to_numpy()
    errors = (truth.mask(low).min() - truth).to_numpy()[low]
    rows = {f"censored={choice}": recovered(others, truth, low, choice) for choice in (True, False)}
    rows["each protein's minimum"] = errors.mean(), np.sqrt(np.mean(errors**2)), np.nan
    table = [[name, *(f"{figure:.3f}" for figure in row)] for name, row in rows.items()]
    print_table("proteins without their lowest fifth", ["method", "bias", "error", "cover"], table)


PARTS = {part.__name__: part for part in (simulated, proteins, severity, labels)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    parser.add_argument("--cohorts", nargs="+", choices=NAMES, default=NAMES, metavar="COHORT")
    parser.add_argument("--draws", type=int, default=10, help="at most so many random draws")
    parser.add_argument("--quick", action="store_true", help="one draw of the simulations alone")
    options = parser.parse_args()
    if options.quick:
        options.only, options.draws = ["simulated"], 1
    for category in (gd.GipcaWarning, ConvergenceWarning, FutureWarning):
        warnings.simplefilter("ignore", category)
    for name in options.only:
        if name == "simulated" or public_data.FOLDER.is_dir():
            PARTS[name](options)
        else:
            print(f"Skipped {name}: set GIPCA_DATA to the folder of the public data sets.")


if __name__ == "__main__":
    main()
