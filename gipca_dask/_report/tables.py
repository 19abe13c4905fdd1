"""The report's tables, which are readable without its script."""

import numpy as np
import pandas as pd

from gipca_dask._model.components import presence_patterns
from gipca_dask._model.conclusions.importance import (
    LINK_DISCOVERIES,
    SET_DISCOVERIES,
    WEAKEST_LINK,
    closest_links,
)
from gipca_dask._model.layout import RANK_PREFIX
from gipca_dask._model.rank_evidence import by_part, rank_evidence
from gipca_dask._report.digest import MOST_COMPONENTS, MOST_TESTED_SAMPLES, Digest
from gipca_dask._report.markup import Content, Markup, counted, named, note, percent, table_of, table_row, tag

_MOST_PATTERNS = 10
_MOST_STEPS = 200
_FEWEST_ROWS, _MOST_ROWS = 12, 30
_COLUMNS_ACROSS = 8
_HEAT_SHADES = 6


def sources_table(digest: Digest) -> Content:
    model = digest.model
    longest = max(np.maximum(part, 0).sum() for parts in digest.shares.values() for part in parts) or 1
    rows = []
    for name, (joint, individual) in digest.shares.items():
        parameters = model[name]
        rows.append(
            table_row(
                named(name),
                "censored " * ("limit" in parameters) + parameters.attrs["family"].replace("_", " "),
                f"{int(parameters['observed'].sum()):,}",
                f"{parameters.sizes['feature']:,}",
                [
                    _bar(joint, parameters["component"].values, "joint", longest),
                    _bar(individual, parameters["individual_component"].values, "individual", longest),
                ],
                percent(1 - joint.sum() - individual.sum()),
            )
        )
    key = [tag("span", kind, class_=f"key {kind}") for kind in ("joint", "individual")]
    header = ["Source", "Family", "Samples", "Features", ["Variation explained", key], "Unexplained"]
    return table_of(header, rows, "sources")


def _bar(shares: np.ndarray, numbers: np.ndarray, kind: str, longest: float) -> Markup:
    widths = 88 * np.maximum(shares, 0) / longest
    starts = np.cumsum(widths) - widths
    segments = [
        tag(
            "rect",
            tag("title", f"{kind} {numbers[place]}: {percent(shares[place])}"),
            x=f"{starts[place]:.2f}%",
            width=f"{widths[place] if place + 1 < MOST_COMPONENTS else widths[place:].sum():.2f}%",
            height="16",
        )
        for place in range(min(len(shares), MOST_COMPONENTS))
    ]
    total = tag("text", percent(shares.sum()), x=f"{widths.sum():.2f}%", dx="5", y="13")
    return tag("svg", segments, total, class_=f"bar {kind}", width="100%", height="18")


def sharing_card(digest: Digest) -> Content:
    model = digest.model
    if model.format_version == 1 or not model.joint_rank or len(model.sources) == 1:
        return ""
    sharing, joint = model.sharing.values, [one for one in digest.components if one.owner is None]
    shares = np.array([part for part, _ in digest.shares.values()])

    def cell(k: int, at: int) -> Markup:
        if not sharing[k, at]:
            return tag("span", "–", class_="faint")
        return tag("span", percent(shares[k, at]), class_=_shade(shares[k, at] / (shares.max() or 1), True))

    rows = [
        table_row(digest.name(one.key), *(cell(k, one.position) for k in range(len(shares)))) for one in joint
    ]
    table = table_of(["Component", *map(named, digest.sources)], rows, "heat")
    explanation = (
        "The share of each source's variation that a joint component explains. A dash: it takes no part."
    )
    return tag("div", tag("h3", "Who shares what"), table, note(explanation), class_="card", id="sharing")


def enrichment_section(digest: Digest) -> Content:
    if (found := digest.sets) is None:
        return ""
    count = int((found["fdr"] < SET_DISCOVERIES).sum())
    rows = [
        table_row(
            Markup(named(row.gene_set).replace("_", "_<wbr>")),
            digest.name(row.component),
            named(row.source),
            f"{row.direction} ({row.effect:+.2f})",
            f"{row.matched:,} of {row.size:,}",
            f"{row.fdr:.2g}",
            named(row.leading),
        )
        for row in found.head(np.clip(count, _FEWEST_ROWS, _MOST_ROWS)).itertuples()
    ]
    table = table_of(
        ["Set", "Component", "Source", "Effect", "Features", "FDR", "Leading features"], rows, "sets"
    )
    explanation = (
        f"The {len(rows)} most important of {counted(len(found), 'test')}, of which {count:,} have a false "
        f"discovery rate (FDR) under {SET_DISCOVERIES:.0%}. The effect is the mean weight of a set's "
        "features, minus that of the others. Large effects on strong components come first."
    )
    doubt = "" if count else tag("p", tag("strong", "No set stands out."), " All of these may be chance.")
    card = tag("div", doubt, table, note(explanation), class_="card")
    return tag("section", tag("h2", "Gene sets"), card, id="gene-sets")


def presence_table(digest: Digest) -> Content:
    patterns, counts = presence_patterns(digest.model)
    marks = (tag("span", "missing", class_="lacks"), tag("span", "✓", class_="has"))
    rows = [
        table_row(
            [f"{count:,} ", tag("span", f"({percent(count / counts.sum())})", class_="faint")],
            *(marks[int(has)] for has in pattern[: len(digest.sources)]),
        )
        for pattern, count in zip(patterns[:_MOST_PATTERNS], counts, strict=False)
    ]
    table = table_of(["Samples", *map(named, digest.sources)], rows, "presence")
    rare = counts[_MOST_PATTERNS:]
    if not len(rare):
        return table
    return [
        table,
        note(f"Not shown: {counted(len(rare), 'rarer pattern')} ({counted(rare.sum(), 'sample')})."),
    ]


def associations_section(digest: Digest) -> Content:
    found = digest.associations
    if found is None or not found.shares.size:
        return ""
    keys = [one.key for one in digest.components]
    needed = dict.fromkeys([*closest_links(found.links)["component"], *(one.key for one in digest.leading)])
    chosen = list(needed | dict.fromkeys(found.links["component"]))[: max(len(needed), _FEWEST_ROWS)]
    shown = [keys.index(one.key) for one in digest.ranked if one.key in chosen]
    censored = set(found.table.loc[found.table["kind"] == "survival", "column"])
    headings = [[named(name), " (survival)" * (name in censored)] for name in found.names]
    # Tables below one another, since columns beyond the edge would never be seen.
    blocks = np.array_split(np.arange(len(found.names)), -(-len(found.names) // _COLUMNS_ACROSS))
    table = [
        table_of(
            ["Component", *(headings[at] for at in block)],
            [
                [
                    tag("th", digest.name(keys[row]), scope="row"),
                    [_heat_cell(found.shares[row, at], found.followed[row, at], row, at) for at in block],
                ]
                for row in shown
            ],
            "heat pairs",
        )
        for block in blocks
    ]
    explanation = (
        "How much of each component a column accounts for, from 0% to 100%. Click a value to plot it. "
        f"Bold values are at least {WEAKEST_LINK:.0%} and unlikely to be chance (a false discovery rate "
        f"under {LINK_DISCOVERIES:.0%}, among subjects if the fit has them). A dash marks a column that "
        "cannot be tested: a constant, an identifier, or too few values."
    )
    if len(shown) < len(digest.components):
        explanation += " The weaker components are in associations.csv, under Downloads."
    if len(digest.samples) > MOST_TESTED_SAMPLES:
        explanation += f" Measured on at most {MOST_TESTED_SAMPLES:,} random samples."
    if found.offered > len(found.names):
        explanation += f" These are the {len(found.names)} strongest of {found.offered:,} columns."
    return tag(
        "section", tag("h2", "Metadata"), tag("div", table, note(explanation), class_="card"), id="metadata"
    )


def _shade(level: float, is_bold: bool) -> str:
    shade = f"heat{min(int(np.sqrt(max(level, 0)) * _HEAT_SHADES), _HEAT_SHADES - 1)}"
    return f"{shade} followed" if is_bold else shade


def _heat_cell(share: float, followed: bool, component: int, column: int) -> Markup:
    if np.isnan(share):
        return tag("td", "–")
    style = _shade(share, followed)
    return tag(
        "td", tag("button", f"{abs(share):.0%}", class_=style, data_component=component, data_column=column)
    )


def _evidence_card(evidence: pd.DataFrame) -> Content:
    rows = []
    for owner, steps in by_part(evidence)[:_MOST_STEPS]:
        kept, left = steps["evidence"][steps["kept"]], steps["evidence"][~steps["kept"]]
        values = [f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in kept]
        values = values if len(values) <= 8 else [*values[:4], "…", *values[-3:]]
        following = (
            "none allowed" if left.empty else f"{left.iloc[0]:.3g}" if left.iloc[0] > 0 else "none left"
        )
        rows.append(
            table_row(
                "joint" if owner is None else named(owner),
                str(len(kept)),
                ", ".join(values) or "–",
                following,
            )
        )
    explanation = note(
        "A rank is a number of components. Evidence says how many times stronger a component is than "
        "chance alone would make it. Components above 1 are kept."
    )
    table = table_of(["Part", "Rank", "Evidence for those kept", "For the next"], rows, "evidence")
    return tag("div", tag("h3", "Evidence for the ranks"), explanation, table, class_="card", id="ranks")


def rank_search_card(digest: Digest) -> Content:
    path = digest.model.rank_path
    if path is None:
        return ""
    if (evidence := rank_evidence(digest.model)) is not None:
        return _evidence_card(evidence)
    accepted = path[path["accepted"].to_numpy(dtype=bool)]
    columns = ["joint_rank", *(RANK_PREFIX + name for name in digest.sources)]
    header: list[Content] = ["Criterion", "joint", *map(named, digest.sources)]
    if path["samples"].nunique() > 1:  # criteria on subsamples of different sizes do not compare
        columns.append("samples")
        header.append("On samples")
    shown = accepted.tail(_MOST_STEPS)
    rows = [
        table_row(f"{criterion:,.1f}" if abs(criterion) >= 1000 else f"{criterion:.5g}", *map(str, ranks))
        for criterion, ranks in zip(shown["criterion"], shown[columns].to_numpy(dtype=int), strict=True)
    ]
    summary = (
        f"The search tried {counted(len(path), 'candidate')} and accepted {len(accepted):,}, in this order"
    )
    ending = f" (the last {len(shown)})." if len(shown) < len(accepted) else "."
    explanation = note(
        f"{summary}{ending} The last row was chosen. "
        + (
            "A lower criterion is better."
            if shown["criterion"].iloc[-1] <= shown["criterion"].min()
            else "Criteria compare only between like fits to the same samples, so an earlier one is lower."
        )
    )
    return tag("div", tag("h3", "Rank search"), explanation, table_of(header, rows, "steps"), class_="card")


def fit_facts(digest: Digest) -> Content:
    model = digest.model
    facts = {
        "Ranks": "given" if model.rank_path is None else "selected",
        "Converged": "yes" if model.converged else "no",
        "Sweeps": f"{len(model.history):,}",
        "Log-likelihood": f"{model.log_likelihood:,.1f}",
        "BIC": f"{model.bic:,.1f}",
    }
    return tag("dl", [tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items()])
