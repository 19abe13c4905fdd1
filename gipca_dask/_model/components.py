"""Joint and individual components under one naming, and the samples' patterns and order."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gipca_dask._errors import InputError
from gipca_dask._model.decomposition import Decomposition
from gipca_dask._model.naming import component_names
from gipca_dask._solver.own_scores import commonest_sets

_LONGEST_SERIES = 2000


@dataclass(frozen=True)
class Component:
    number: int  # from 1, with gaps in a selected model
    owner: str | None  # the source of an individual component
    position: int  # among the model's joint components, or among its owner's

    @property
    def label(self) -> str:
        return f"joint {self.number}" if self.owner is None else f"{self.owner} individual {self.number}"

    def scores(self, model: Decomposition) -> np.ndarray:
        """One per sample; NaN where the sample lacks the owner."""
        table = model.joint_scores if self.owner is None else model[self.owner]["individual_scores"]
        return table.values[:, self.position]

    @property
    def key(self) -> str:
        """Its name in tables."""
        return component_names([self.number], self.owner)[0]

    def place(self, model: Decomposition) -> int:
        """Its column in a source's weights."""
        return self.position + (0 if self.owner is None else model.joint_rank)

    def weights(self, model: Decomposition, source: str) -> np.ndarray:
        return model.weights(source).values[:, self.place(model)]


def components_of(model: Decomposition, source: str | None = None) -> list[Component]:
    """The joint components, then the individual ones of one source or of all."""
    owners = model.sources if source is None else [source]
    numbers: dict[str | None, np.ndarray] = {None: model.joint_scores["component"].values}
    numbers |= {owner: model[owner]["individual_component"].values for owner in owners}
    return [
        Component(int(number), owner, position)
        for owner, part in numbers.items()
        for position, number in enumerate(part)
    ]


def find_component(model: Decomposition, wanted: int | str, source: str | None = None) -> Component:
    """By name or label. A bare number is a joint one; given a source, "individual 1" is one of its own."""
    candidates = components_of(model, source)
    for one in candidates:
        if one.key in (wanted, f"{source}_{wanted}") or one.label in (
            wanted,
            f"joint {wanted}",
            f"{source} {wanted}",
        ):
            return one
    spans = []
    for owner in dict.fromkeys(one.owner for one in candidates):
        numbers = [one.number for one in candidates if one.owner == owner]
        names = [*map(repr, component_names(numbers, owner))]
        spans += [f"{names[0]} to {names[-1]}"] if 1 < len(names) == numbers[-1] - numbers[0] + 1 else names
    choices = ", ".join(spans) or "none, as the ranks are 0"
    raise InputError(f"There is no component {wanted!r}. The components are: {choices}.")


def explained_shares(model: Decomposition, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a source's deviance that each joint, and each individual, component explains.

    What a joint component fits of a source that takes no part in it is chance, and counts as 0.
    """
    joint, own = (
        np.nan_to_num(model[source][f"{kind}_explained"].values) for kind in ("joint", "individual")
    )
    return joint * _takes_part(model, source), own


def _takes_part(model: Decomposition, source: str) -> np.ndarray:
    """In each joint component. Format 1 does not record it."""
    return model[source]["sharing"].values if model.format_version > 1 else np.ones(model.joint_rank, bool)


def components_in(model: Decomposition, source: str) -> list[Component]:
    """Those that a source takes part in."""
    takes_part = _takes_part(model, source)
    return [one for one in components_of(model, source) if one.owner is not None or takes_part[one.position]]


def shares_by_source(model: Decomposition) -> dict[Component, dict[str, float]]:
    """What each component explains of the sources that take part in it."""
    shares: dict[Component, dict[str, float]] = {one: {} for one in components_of(model)}
    for name in model.sources:
        joint, own = explained_shares(model, name)
        for one in components_in(model, name):
            shares[one][name] = float((joint if one.owner is None else own)[one.position])
    return shares


def strengths(model: Decomposition) -> dict[Component, float]:
    """What each component explains, summed over its sources, strongest first."""
    totals = {one: max(sum(shares.values()), 0.0) for one, shares in shares_by_source(model).items()}
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def strongest(model: Decomposition, components: list[Component], most: int) -> list[Component]:
    """Those that explain most, in their given order."""
    given = set(components)
    kept = set([one for one in strengths(model) if one in given][:most])
    return [component for component in components if component in kept]


def chosen_names(
    model: Decomposition, wanted: Iterable[int | str] | int | str | None, top: int | None
) -> list[str]:
    """The names of the `wanted` components, or of the `top` ones of each part, in the model's order."""
    components = components_of(model)
    if top is not None:
        parts = ([one for one in components if one.owner == owner] for owner in (None, *model.sources))
        return [one.key for part in parts for one in strongest(model, part, top)]
    several = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not (kept := {find_component(model, one) for one in np.array([*several], dtype=object)}):
        raise InputError("select needs at least one component, and the list is empty.")
    return [one.key for one in components if one in kept]


def sharing_groups(model: Decomposition) -> dict[tuple[str, ...], list[int]]:
    """The numbers of the joint components that each set of sources shares, widest set first."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for one, shares in shares_by_source(model).items() if model.format_version > 1 else ():
        if one.owner is None:
            groups.setdefault(tuple(shares), []).append(one.number)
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
