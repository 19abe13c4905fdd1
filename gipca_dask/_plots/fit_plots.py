"""Draws a fit as a whole: its samples, its explained deviance, its loadings and how it was reached."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gipca_dask._model.components import explained_shares, presence_patterns, shorten
from gipca_dask._model.layout import RANK_PREFIX
from gipca_dask._model.metadata import PALETTE
from gipca_dask._model.model import Model
from gipca_dask._model.rank_evidence import by_part
from gipca_dask._plots.canvas import ABSENT, INDIVIDUAL, JOINT, LITERAL, MUTED, add_key, dress, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRIP_BINS = 2000


def draw_presence(axes: "Axes", model: Model) -> None:
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import StrMethodFormatter

    patterns, counts = presence_patterns(model)
    total = int(counts.sum())
    middles = (np.arange(_STRIP_BINS) + 0.5) * total / _STRIP_BINS
    strips = patterns[np.searchsorted(np.cumsum(counts), middles)].T
    shades = LinearSegmentedColormap.from_list("presence", [ABSENT, JOINT])
    for row, (strip, count) in enumerate(zip(strips, counts @ patterns, strict=True)):
        extent = (0, total, row + 0.4, row - 0.4)
        axes.imshow([strip], cmap=shades, vmin=0, vmax=1, extent=extent, aspect="auto")
        axes.annotate(f"{count:,}", (total, row), (5, 0), textcoords="offset points", va="center")
    name_rows(axes, model.sources)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    complete = int(counts[patterns.all(axis=1)].sum())
    title = f"{complete:,} of {total:,} samples have every source"
    dress(axes, title, "samples, grouped by pattern (grey: missing)")
    axes.spines["left"].set_visible(False)


def draw_explained(axes: "Axes", model: Model) -> None:
    from matplotlib.ticker import PercentFormatter

    longest = 0.0
    for row, name in enumerate(model.sources):
        bars = zip(explained_shares(model, name), (-0.2, 0.2), (JOINT, INDIVIDUAL), strict=True)
        for shares, shift, shade in bars:
            widths = np.maximum(shares, 0)
            starts = np.cumsum(widths) - widths
            axes.barh(row + shift, widths, 0.38, starts, color=shade, edgecolor="white", linewidth=0.6)
            end = (widths.sum(), row + shift)
            axes.annotate(f"{shares.sum():.1%}", end, (4, 0), textcoords="offset points", va="center")
            longest = max(longest, widths.sum())
    name_rows(axes, model.sources)
    axes.set_xlim(0, longest * 1.18 or 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    dress(axes, "Deviance explained", "one segment per component")
    add_key(axes, [("joint", JOINT), ("individual", INDIVIDUAL)])


def draw_convergence(figure: Any, model: Model) -> None:
    from matplotlib.ticker import MaxNLocator

    history = model.history
    level, change = figure.subplots(1, 2, sharex=True)
    level.plot(history.index, history["log_likelihood"], ".-", color=JOINT, label="log-likelihood")
    if not np.allclose(history["objective"], history["log_likelihood"], rtol=1e-12):
        level.plot(history.index, history["objective"], ".--", color=INDIVIDUAL, label="objective")
    level.legend(frameon=False)
    verdict = "Converged after" if model.converged else "Not converged after"
    title = f"{verdict} {len(history):,} sweep{'s' * (len(history) != 1)}"
    dress(level, title, "sweep", "summed over the sources")
    level.ticklabel_format(axis="y", useOffset=False)
    level.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    steps = history["objective"].diff().abs()
    steps = steps[steps > 1e-14 * history["objective"].abs()]
    if len(steps):
        change.semilogy(steps.index, steps, ".-", color=INDIVIDUAL)
    else:
        change.set_yticks([])
        change.text(0.5, 0.5, "No change", ha="center", color=MUTED, transform=change.transAxes)
    dress(change, "Change in the objective", "sweep")


def draw_rank_evidence(axes: "Axes", evidence: pd.DataFrame) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

    key = []
    for (owner, steps), shade in zip(by_part(evidence), cycle(PALETTE)):
        key.append((f"{'joint' if owner is None else shorten(owner, 20)}: {steps['kept'].sum()}", shade))
        steps = steps[steps["evidence"] > 0]  # 0 says that nothing was left to test
        axes.plot(steps["rank"], steps["evidence"], color=shade, linewidth=1.2)
        faces = np.where(steps["kept"], shade, "white")
        axes.scatter(steps["rank"], steps["evidence"], 22, faces, edgecolors=shade, zorder=3)
    axes.axhline(1, color=MUTED, linestyle="--", linewidth=1)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    dress(
        axes, "Evidence for each rank", "component (filled: kept, above 1)", "strength over chance or noise"
    )
    add_key(axes, key, "rank")


def draw_rank_search(figure: Any, path: pd.DataFrame) -> None:
    from matplotlib.ticker import MaxNLocator

    accepted = path["accepted"].to_numpy(dtype=bool)
    # Large data are searched on subsamples of growing size, and criteria compare only within one size.
    excess = (path["criterion"] - path.groupby("samples")["criterion"].transform("min")).to_numpy()
    sizes = path["samples"].to_numpy()
    columns = ["joint_rank", *(column for column in path if column.startswith(RANK_PREFIX))]
    names = ["joint", *(column.removeprefix(RANK_PREFIX) for column in columns[1:])]
    ranks = path.loc[accepted, columns].to_numpy(dtype=int)

    curve, table = figure.subplots(2, height_ratios=[3, 0.3 + 0.26 * len(names)], sharex=True)
    # Each rejected candidate stands above the step that it competed for.
    steps = np.cumsum(accepted) - accepted
    if not accepted.all():
        curve.scatter(steps[~accepted], excess[~accepted], 18, "none", edgecolors=MUTED, label="rejected")
    for size, shade in zip(np.unique(sizes), cycle(PALETTE)):
        stage = accepted & (sizes == size)
        curve.plot(steps[stage], excess[stage], "o-", color=shade, label=f"accepted, on {size:,} samples")
    curve.legend(frameon=False)
    # The first steps gain thousands of times more than the last, which are the ones to weigh.
    closest = 10 ** np.floor(np.log10(excess[excess > 0].min())) if (excess > 0).any() else 1
    curve.set_yscale("symlog", linthresh=closest, linscale=0.5)
    curve.set_ylim(-closest / 2, 2 * max(closest, excess[np.isfinite(excess)].max()))
    dress(curve, f"Rank search: {len(path):,} candidates", y="criterion above the best")
    for step in np.unique(np.linspace(0, len(ranks) - 1, min(len(ranks), 30)).round().astype(int)):
        for row, rank in enumerate(ranks[step]):
            is_new = step > 0 and rank != ranks[step - 1, row]
            style = {"color": "black", "fontweight": "bold"} if is_new else {"color": MUTED}
            table.text(step, row, rank, ha="center", va="center", **style, **LITERAL)
    name_rows(table, names)
    table.set_xlim(-0.5, steps.max() + 0.5)
    table.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    dress(table, x="step, with the ranks accepted")
