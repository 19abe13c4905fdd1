"""Censored times, and their Cox regression on a component."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from gipca_dask._errors import GipcaWarning, InputError, import_extra
from gipca_dask._io.matrices.labelled import examples, suggestion
from gipca_dask._model.metadata import as_column
from gipca_dask._sources.tables.column_types import typed

_FEWEST_EVENTS = 5
_LARGEST_LOG_RATIO = 10.0  # a score that orders the events perfectly has no finite estimate
_SEEN = ("1", "1.0", "true", "yes", "y", "event", "dead", "deceased", "died", "death")
_CENSORED = ("0", "0.0", "false", "no", "n", "censored", "alive", "living")
_EVENTS = dict.fromkeys(_SEEN, 1.0) | dict.fromkeys(_CENSORED, 0.0)


@dataclass(frozen=True)
class Survival:
    name: str  # of the column of times
    times: np.ndarray  # NaN where the time or the event is unknown
    events: np.ndarray  # 1 where the event was seen, and 0 where the time is censored


def read_survival(metadata: pd.DataFrame, columns: Any) -> Survival:
    if not isinstance(columns, tuple | list) or len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(
            f"survival names two columns, the time and whether the event was seen, not {columns!r}."
        )
    for name in columns:
        if list(metadata.columns).count(name) != 1:
            hint = suggestion(str(name), [*map(str, metadata.columns)])
            raise InputError(f"survival: the metadata must have one column {name!r}. {hint}")
    times, events = _times(metadata[columns[0]]), _events(metadata[columns[1]])
    censored = events == 0
    if censored.any() and np.isnan(times[censored]).all():
        warnings.warn(
            f"None of the {censored.sum():,} censored samples has a time in {columns[0]!r}, so only samples "
            "with an event are compared. Give the censored ones the time of their last follow-up.",
            GipcaWarning,
            stacklevel=4,
        )
    return Survival(str(columns[0]), np.where(np.isnan(events), np.nan, times), events)


def _times(series: pd.Series) -> np.ndarray:
    if series.dtype.kind == "m":
        series = series / pd.Timedelta(days=1)
    column = as_column(series, prefer_scale=True)
    if column.levels is not None or typed(series, quantity=True).kind == "date":
        raise InputError(
            f"survival: the times in {series.name!r} must be numbers, such as days since diagnosis, and they "
            f"are {examples(pd.Index(series.dropna().astype(str).unique()))}."
        )
    if (negative := column.values < 0).any():
        raise InputError(f"survival: {series.name!r} is negative for {examples(series.index[negative])}.")
    return column.values


def _events(series: pd.Series) -> np.ndarray:
    """cBioPortal writes the code before its meaning, as in 1:DECEASED."""
    text = series.astype(str).str.strip().str.casefold().where(series.notna(), "")
    events = text.str.partition(":")[0].map(_EVENTS).to_numpy(float)
    if (unknown := np.isnan(events) & (text != "").to_numpy()).any():
        raise InputError(
            f"survival: {series.name!r} must be 1 or True where the event was seen, and 0 or False where the "
            f"time is censored. It holds {examples(pd.Index(series[unknown].astype(str).unique()))}."
        )
    is_worded = text.str.contains("dead|deceased|died|death|alive|living|censored|event").any()
    if not is_worded and re.search("censor|cnsr|alive", str(series.name), re.IGNORECASE):
        warnings.warn(
            f"1 or True in {series.name!r} is read as an event that was seen, and the column's name suggests "
            "the opposite. If it marks the censored samples, reverse it.",
            GipcaWarning,
            stacklevel=5,
        )
    return events


def cox_test(scores: np.ndarray, survival: Survival, subjects: np.ndarray | None = None) -> dict[str, float]:
    """The likelihood-ratio test of the hazard h(t) exp(b z), for the standardised `scores` z (sample).

    Ties follow Efron. With the statistic G and d events, effect² is 1 − exp(−G / d), and `explained` is the
    same for G − 1, which takes off what chance gives. Subjects with one outcome each enter by their mean
    scores. If outcomes differ within subjects, G is (Σ U)² / Σ U², for each subject's term U in the score at
    b = 0 (Lin and Wei, 1989).
    """
    cox = import_extra("statsmodels.duration.hazard_regression", "survival", "Testing survival").PHReg
    rows = np.isfinite(scores) & np.isfinite(survival.times)
    table = pd.DataFrame({"score": scores.astype(float), "time": survival.times, "event": survival.events})[
        rows
    ]
    units = table.index.to_numpy() if subjects is None else subjects[rows]
    if subjects is not None and (table.groupby(units)[["time", "event"]].nunique() == 1).all(axis=None):
        table = table.groupby(units).agg({"score": "mean", "time": "first", "event": "first"})
        units = table.index.to_numpy()
    values, times, events = table.to_numpy().T
    if len(np.unique(units[events == 1])) < _FEWEST_EVENTS or not np.ptp(values):
        return {"samples": rows.sum()}
    regression = cox(times, stats.zscore(values)[:, None], events, ties="efron")

    def cost(log_ratio: float) -> float:
        with np.errstate(all="ignore"):
            value = -regression.loglike(np.array([log_ratio]))
        return value if np.isfinite(value) else float(np.finfo(np.float32).max)

    best = optimize.minimize_scalar(cost, bounds=(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO), method="bounded")
    statistic = max(2 * (cost(0) - best.fun), 0)
    gain, chance, null = statistic, 1.0, stats.chi2(1)
    if len(table) < rows.sum():  # subjects are often so few that χ² would reject too often
        null = stats.f(1, len(table) - 1)
    if not pd.Index(units).is_unique:
        terms = np.bincount(units, np.nan_to_num(regression.score_residuals(np.zeros(1))[:, 0]))
        statistic = terms.sum() ** 2 / (terms @ terms + 1e-300)
        chance = gain / (statistic + 1e-300)
    return {
        "samples": rows.sum(),
        "effect": np.sign(best.x) * np.sqrt(-np.expm1(-gain / events.sum())),
        "explained": -np.expm1(-max(gain - chance, 0) / events.sum()),
        "p_value": null.sf(statistic),
        "hazard_ratio": np.exp(best.x),
    }
