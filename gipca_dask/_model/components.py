"""Joint and individual components under one naming, and the samples' patterns and order."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._model.decomposition import Decomposition, component_names
from gipca_dask._solver.signals import commonest_sets

_LONGEST_SERIES = 2000


@dataclass(frozen=True)
class Component:
    number: int  # from 1
    owner: str | None = None  # the source of an individual component

    @property
    def label(self) -> str:
        return f"joint {self.number}" if self.owner is None else f"{self.owner} individual {self.number}"

    def scores(self, model: Decomposition) -> np.ndarray:
        """One per sample; NaN where the sample lacks the owner."""
        table = model.joint_scores if self.owner is None else model[self.owner]["individual_scores"]
        return table.values[:, self.number - 1]

    @property
    def key(self) -> str:
        """Its name in tables."""
        return component_names(self.number, self.owner)[-1]

    def place(self, model: Decomposition) -> int:
        """Its column in a source's weights."""
        return self.number - 1 + (0 if self.owner is None else model.joint_rank)

    def weights(self, model: Decomposition, source: str) -> np.ndarray:
        return model.weights(source).values[:, self.place(model)]


def components_of(model: Decomposition, source: str | None = None) -> list[Component]:
    """The joint components, then the individual ones of one source or of all."""
    owners = model.sources if source is None else [source]
    joint = [Component(number + 1) for number in range(model.joint_rank)]
    return joint + [
        Component(number + 1, owner) for owner in owners for number in range(model.individual_ranks[owner])
    ]


def find_component(model: Decomposition, wanted: int | str, source: str | None = None) -> Component:
    """By label. A bare number is a joint component; given a source, "individual 1" is one of its own."""
    candidates = components_of(model, source)
    for component in candidates:
        if component.key == wanted or component.label in (wanted, f"joint {wanted}", f"{source} {wanted}"):
            return component
    ends = {component.owner: component for component in candidates}.values()
    spans = (
        f"{Component(1, last.owner).label!r} to " * (last.number > 1) + repr(last.label) for last in ends
    )
    choices = ", ".join(spans) or "none, as the ranks are 0"
    raise InputError(f"There is no component {wanted!r}. The components are: {choices}.")


def explained_shares(model: Decomposition, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a source's deviance that each joint, and each individual, component explains."""
    shares = np.nan_to_num(model.explained.values[model.sources.index(source)])
    is_joint = model.explained["kind"].values == "joint"
    return shares[is_joint], shares[~is_joint][: model.individual_ranks[source]]


def strongest(model: Decomposition, components: list[Component], most: int) -> list[Component]:
    """Those that explain most, summed over the sources, in their given order."""
    shares = np.nan_to_num(model.explained.values)
    rows = {name: slice(k, k + 1) for k, name in enumerate(model.sources)} | {None: slice(None)}
    ranked = sorted(components, key=lambda one: -shares[rows[one.owner], one.place(model)].sum())
    kept = set(ranked[:most])
    return [component for component in components if component in kept]


def sharing_groups(model: Decomposition) -> dict[tuple[str, ...], list[int]]:
    """The numbers of the joint components that each set of sources shares, widest set first."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for number, column in enumerate(model.sharing.values.T if model.format_version > 1 else [], 1):
        groups.setdefault(tuple(compress(model.sources, column)), []).append(number)
    return dict(sorted(groups.items(), key=lambda item: -len(item[0])))


def number_ranges(numbers: list[int]) -> str:
    """As in "1–3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def presence_patterns(model: Decomposition) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sets of sources that samples have (patterns × sources), commonest first, with counts."""
    return commonest_sets(np.column_stack([model[name]["observed"].values for name in model.sources]))


def numeric_labels(labels: pd.Index) -> np.ndarray | None:
    """The labels as distinct numbers, such as years or ages, if that is what they are. Dates become years."""
    if isinstance(labels, pd.DatetimeIndex):
        years = (labels.tz_localize(None) - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=365.2425)
        numbers = 1970 + np.asarray(years, dtype=float)
    else:
        numbers = np.asarray(pd.to_numeric(labels.astype(object), errors="coerce"), dtype=float)
    return numbers if np.isfinite(numbers).all() and pd.Index(numbers).is_unique else None


def is_series(positions: np.ndarray, scores: np.ndarray) -> bool:
    """Whether neighbours are alike, so that a line may join them. Years are; patient numbers are not."""
    series = scores[np.argsort(positions)[: np.isfinite(positions).sum()]]
    series = series[np.isfinite(series)]
    if len(series) < 20 or len(positions) > _LONGEST_SERIES:
        return False
    return bool(np.mean(np.diff(series) ** 2) < 0.6 * series.var())


def excursions(positions: np.ndarray, scores: np.ndarray, most: int = 3) -> list[int]:
    """The samples where a series leaves its local trend most sharply: one per excursion, in axis order."""
    known = np.flatnonzero(np.isfinite(scores) & np.isfinite(positions))
    known = known[np.argsort(positions[known], kind="stable")]
    if len(known) < 20:
        return []
    series = pd.Series(scores[known])
    reach = max(5, len(known) // 15)
    gaps = (series - series.rolling(2 * reach + 1, center=True, min_periods=1).median()).abs().to_numpy()
    # The trend lags at both ends, which is no excursion.
    floor = max(8 * np.median(gaps), 0.08 * np.ptp(scores[known]))
    remaining = np.where(np.minimum(np.arange(len(gaps)), np.arange(len(gaps))[::-1]) < 2, 0.0, gaps)
    peaks: list[int] = []
    while len(peaks) < most and remaining.max() > floor:
        peak = int(remaining.argmax())
        peaks.append(peak)
        remaining[max(0, peak - reach) : peak + reach + 1] = 0
    return [int(known[peak]) for peak in sorted(peaks)]


def shorten(label: object, most: int) -> str:
    """Cut from the middle, because long names often differ only at their ends."""
    text = str(label)
    if len(text) <= most:
        return text
    tail = (most - 1) // 3
    return f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"
