"""Ten public cohorts with labels, and how their scores and imputations are judged. No fit sees a label."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from public_data import FOLDER
from scipy import special
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.neighbors import KNeighborsClassifier

import gipca_dask as gd

NAMES = (
    "nutrimouse",
    "mini_acc",
    "tcga_breast_mixomics",
    "bmmc_cite",
    "cll",
    "xci_allelic",
    "uci_digits",
    "cancer_spectra",
    "citeseq_pbmc",
    "snare_cortex",
)
COUNTS = ("poisson", "negative_binomial")
_SMALLEST_CLASS = 8
_NEIGHBOURS = 5


@dataclass(frozen=True)
class Cohort:
    tables: dict[str, pd.DataFrame]
    families: dict[str, str]
    trials: dict[str, pd.DataFrame]
    labels: pd.Series
    target: str  # the source that is hidden
    batch: pd.Series | None = None

    @classmethod
    def read(cls, name: str) -> "Cohort":
        def table(stem: str) -> pd.DataFrame:
            frame = pd.read_csv(next((FOLDER / name).glob(f"{stem}.csv*")), index_col=0)
            return frame.set_axis(frame.index.astype(str))

        case = json.loads((FOLDER / name / "case.json").read_text())
        families, unwanted = case["sources"], case.get("leave_out", [])
        tables = {source: table(source).drop(columns=unwanted, errors="ignore") for source in families}
        trials = {source: table(f"{source}.trials") for source in families if families[source] == "binomial"}
        labels = table("labels")[case["label"]].dropna().astype(str)
        common = labels.groupby(labels).transform("size") >= _SMALLEST_CLASS
        batch = table("labels")[case["batch"]].astype(str) if case.get("batch") else None
        return cls(tables, families, trials, labels[common & (labels != "unknown")], case["hide"], batch)

    @property
    def samples(self) -> pd.Index:
        return pd.Index(np.concatenate([table.index for table in self.tables.values()])).unique()

    @property
    def draws(self) -> int:
        return 20 if len(self.samples) < 150 else 3 if len(self.samples) < 700 else 1

    def sources(self) -> dict[str, gd.Source]:
        """With no option but the families, and the library size for counts."""
        return {
            name: gd.Source(
                table,
                self.families[name],
                trials=self.trials.get(name),
                offset="library_size" if self.families[name] in COUNTS else None,
            )
            for name, table in self.tables.items()
            if len(table)
        }

    def dropping(self, samples_of: dict[str, pd.Index]) -> "Cohort":
        kept = {
            name: table[~table.index.isin(samples_of.get(name, []))] for name, table in self.tables.items()
        }
        return replace(self, tables=kept)

    def mosaic(self, seed: int) -> tuple["Cohort", pd.Index, list[pd.Index]]:
        """Of the complete samples, a third lose the target, a third lose all else, and a third stay whole."""
        complete = [sample for sample in self.samples if all(sample in t.index for t in self.tables.values())]
        *broken, whole = map(pd.Index, np.array_split(np.random.default_rng(seed).permutation(complete), 3))
        return self.dropping({name: broken[name != self.target] for name in self.tables}), whole, broken

    def hiding(self, seed: int) -> tuple["Cohort", pd.DataFrame]:
        """Without the target for a fifth of the samples that have another source too; and their values."""
        table = self.tables[self.target].dropna(how="all")
        elsewhere = np.concatenate([t.index for name, t in self.tables.items() if name != self.target])
        hidden = table[table.index.isin(elsewhere)].sample(frac=0.2, random_state=seed)
        return self.dropping({self.target: hidden.index}), hidden

    def holding_out(self, seed: int) -> tuple["Cohort", "Cohort"]:
        """Four fifths of the samples, and the rest."""
        rest = self.samples.to_series().sample(frac=0.2, random_state=seed).index
        return tuple(
            self.dropping(dict.fromkeys(self.tables, gone)) for gone in (rest, self.samples.difference(rest))
        )


def carried_over(
    scores: pd.DataFrame, labels: pd.Series, known: pd.Index, asked: pd.Index, most=_NEIGHBOURS
) -> float:
    """The balanced accuracy with which the nearest `known` samples label the `asked` ones."""
    if scores.shape[1] == 0:
        return 1 / labels.nunique()
    known, asked = labels.index.intersection(known), labels.index.intersection(asked)
    vote = KNeighborsClassifier(most).fit(scores.loc[known].to_numpy(), labels[known])
    right = labels[asked] == vote.predict(scores.loc[asked].to_numpy())
    return float(right.groupby(labels[asked]).mean().mean())


def whole_accuracy(scores: pd.DataFrame, labels: pd.Series) -> float:
    """Over five stratified folds, drawn three times unless the cohort is large."""
    labels = labels[labels.index.isin(scores.index)]
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1 if len(labels) >= 3000 else 3, random_state=0)
    pairs = ((labels.index[known], labels.index[asked]) for known, asked in folds.split(labels, labels))
    return float(np.mean([carried_over(scores, labels, *pair) for pair in pairs]))


def mosaic_accuracy(
    scores: pd.DataFrame, labels: pd.Series, whole: pd.Index, broken: list[pd.Index]
) -> float:
    most = min(_NEIGHBOURS, int(labels.index.isin(whole).sum()) // labels.nunique())
    return float(np.mean([carried_over(scores, labels, whole, part, most) for part in broken]))


def deviance_explained(shown: Cohort, hidden: pd.DataFrame, predicted: np.ndarray) -> float:
    """Against the features' means. Gaussian features count equally, and counts are shares of their depth."""
    family, table, values = shown.families[shown.target], shown.tables[shown.target], hidden.to_numpy(float)
    means = table.mean().to_numpy()
    trials = 1.0
    if family == "binomial":
        trials = shown.trials[shown.target].loc[hidden.index].to_numpy(float)
        means = (table.sum() / shown.trials[shown.target].loc[table.index].sum()).to_numpy()

    def deviance(guess: np.ndarray) -> float:
        guess = np.broadcast_to(guess, values.shape)
        if family == "gaussian":
            variances = table.var().to_numpy()
            return np.nansum(((values - guess) ** 2)[:, variances > 0] / variances[variances > 0])
        if family in COUNTS:
            depths = np.nansum(values, axis=1) / guess.sum(axis=1)
            return np.nansum(special.kl_div(values, np.maximum(guess * depths[:, None], 1e-3)))
        hits = trials * np.clip(guess, 1e-3, 1 - 1e-3)
        return np.nansum(special.rel_entr(values, hits) + special.rel_entr(trials - values, trials - hits))

    return float(1 - deviance(np.asarray(predicted, float)) / deviance(means))
