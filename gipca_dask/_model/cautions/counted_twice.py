"""Samples or features that repeat what others say: their sums, or a second quantity for each."""

import numpy as np
import pandas as pd

from gipca_dask._io.matrices.labelled import examples
from gipca_dask._io.matrices.nesting import ROUNDING, group_sums, hierarchies
from gipca_dask._io.text import quantities
from gipca_dask._kernels.glm import Sums
from gipca_dask._model.cautions.suspect_values import root_mean_squares

_NAMES_JUDGED = {"sample": 1_000, "feature": 20_000}
_FEATURES_IN_PAIRS = 2_000
# Of the lines' sizes, between one kind and another. Features differ by nature, so it takes more.
_GAP = {"sample": 5.0, "feature": 10.0}
_LEAST_TURNS = {"sample": 4, "feature": 6}
_LONGEST_TURN = 6
_ADVICE = "Leave out what is not wanted with drop_columns=, drop_rows= or keep_features=."


def counted_twice(labels: pd.Index, rows: Sums, features: pd.Index, columns: Sums) -> list[str]:
    """Each goes on from "Source 'rna'". `labels` are those of the `rows`."""
    found = []
    for noun, names, sums, across in (
        ("sample", labels, rows, columns),
        ("feature", features, columns, rows),
    ):
        texts = names[: _NAMES_JUDGED[noun]].tolist() if names.dtype == object else []
        sign = _named_in_pairs(noun, texts) or _taking_turns(noun, names, sums)
        if not rows["negative"].any():
            sign = sign or _named_groups(noun, texts, sums)
        if len(across["count"]) >= 3:
            sign = sign or _subtotals(noun, names, sums, len(across["count"]))
        found += [f"has {sign}. {_ADVICE}"] * bool(sign)
    return found


def _named_in_pairs(noun: str, names: list[str]) -> str:
    """A mean and its spread may both be features, but a p-value is none, and a sample is measured once."""
    few = names if noun == "sample" else names[:_FEATURES_IN_PAIRS]
    found = quantities.quantities_of(dict(enumerate(few)))
    paired = quantities.paired(found)
    if not paired or (noun == "feature" and quantities.P_VALUES not in paired):
        return ""
    shown = examples((names[next(iter(found[quantity]))] for quantity in paired), 6)
    among = ", p-values among them" * (quantities.P_VALUES in paired)
    return f"{noun}s that come in sets, named as different quantities{among}: {shown}. All are fitted as data"


def _taking_turns(noun: str, labels: pd.Index, sums: Sums) -> str:
    """Whatever they are called, every other one, or every third, lies far below all of another turn."""
    sizes = root_mean_squares(sums)
    for period in range(2, min(_LONGEST_TURN, len(sizes) // _LEAST_TURNS[noun]) + 1):
        turns = sizes[: len(sizes) // period * period].reshape(-1, period)
        if noun == "sample":
            lows, highs = turns.min(axis=0), turns.max(axis=0)
        else:  # each is compared with its own partner, since features differ in scale
            turns = turns[turns.max(axis=1) > 0]
            if len(turns) < _LEAST_TURNS[noun]:
                continue
            lows, highs = np.quantile(turns / turns.max(axis=1, keepdims=True), [0.05, 0.95], axis=0)
        large, small = int(lows.argmax()), int(highs.argmin())
        if lows[large] > _GAP[noun] * highs[small]:
            return (
                f"{noun}s that come in sets of {period}, as a value and its p-value or its error would: "
                f"those like {examples(labels[small::period])} are over {_GAP[noun]:g} times smaller than "
                f"those like {examples(labels[large::period])}"
            )
    return ""


def _named_groups(noun: str, names: list[str], sums: Sums) -> str:
    """A group may hold more than its members, as a genus has reads that no species has."""
    totals = sums["total"][: len(names)]
    for groups in hierarchies(names):
        judged = (group_sums(groups, totals > 0) > 1) & (totals > 0)
        holding = judged & (totals >= (1 - ROUNDING) * group_sums(groups, totals))
        if 2 * (groups >= 0).sum() >= len(names) and holding.sum() >= max(2, 0.9 * judged.sum()):
            return (
                f"{holding.sum():,} {noun}s that are named as groups of others, and are as large as the sums "
                f"of those or larger: {examples(names[at] for at in np.flatnonzero(holding))}. If the "
                f"{noun}s are nested, the same values count twice"
            )
    return ""


def _subtotals(noun: str, labels: pd.Index, sums: Sums, length: int) -> str:
    """Lines that have the total and the probe of a run of the next ones, or of the previous ones.

    One may do so by chance, so there must be several, whose runs cover half of the lines.
    """
    if (sums["total"] < 0).any():
        return ""
    for order in (slice(None), slice(None, None, -1)):
        totals, probes, squares = (sums[name][order] for name in ("total", "probe", "squares"))
        running, probed, filled = (np.cumsum(values) for values in (totals, probes, totals > 0))
        room = 0.2 * ROUNDING * np.sqrt(squares)
        ends = np.minimum(
            np.searchsorted(running, running + totals - room * np.sqrt(length)), len(totals) - 1
        )
        agree = (np.abs(running[ends] - running - totals) <= room * np.sqrt(length)) & (
            np.abs(probed[ends] - probed - probes) <= room
        )
        found = np.flatnonzero(agree & (filled[ends] - filled > 1))
        covered = np.zeros(len(totals) + 1, int)
        np.add.at(covered, found, 1)
        np.add.at(covered, ends[found] + 1, -1)
        if len(found) >= max(2, len(totals) / 100) and 2 * (covered.cumsum() > 0).sum() >= len(totals):
            return (
                f"{len(found):,} {noun}s whose values are the sums of their neighbours', as subtotals are: "
                f"{examples(labels[order][found])}. So the same values count twice"
            )
    return ""
