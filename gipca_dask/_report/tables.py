"""The report's tables, which are readable without its script."""

from collections.abc import Sequence

import numpy as np

from gipca_dask._model.components import presence_patterns
from gipca_dask._report.digest import MOST_COMPONENTS, MOST_TESTED_SAMPLES, Digest
from gipca_dask._report.markup import Content, Markup, counted, named, percent, tag

_MOST_PATTERNS = 10
_MOST_STEPS = 200
_HEAT_SHADES = 6
_RANK_PREFIX = "individual_rank:"


def _table(header: Sequence[Content], rows: Sequence[Content], style: str) -> Markup:
    head = tag("thead", tag("tr", [tag("th", cell, scope="col") for cell in header]))
    body = tag("tbody", [tag("tr", row) for row in rows])
    return tag("div", tag("table", head, body, class_=style), class_="scroll")


def _row(heading: Content, *cells: Content) -> Content:
    return [tag("th", heading, scope="row"), [tag("td", cell) for cell in cells]]


def note(text: Content) -> Markup:
    return tag("p", text, class_="note")


def sources_table(digest: Digest) -> Content:
    model = digest.model
    longest = max(np.maximum(part, 0).sum() for parts in digest.shares.values() for part in parts) or 1
    rows = []
    for name, (joint, individual) in digest.shares.items():
        parameters = model[name]
        rows.append(
            _row(
                named(name),
                parameters.attrs["family"].replace("_", " "),
                f"{int(parameters['observed'].sum()):,}",
                f"{parameters.sizes['feature']:,}",
                [_bar(joint, "joint", longest), _bar(individual, "individual", longest)],
                percent(1 - joint.sum() - individual.sum()),
            )
        )
    key = [tag("span", kind, class_=f"key {kind}") for kind in ("joint", "individual")]
    header = ["Source", "Family", "Samples", "Features", ["Deviance explained", key], "Remainder"]
    return _table(header, rows, "sources")


def _bar(shares: np.ndarray, kind: str, longest: float) -> Markup:
    widths = 88 * np.maximum(shares, 0) / longest
    starts = np.cumsum(widths) - widths
    segments = [
        tag(
            "rect",
            tag("title", f"{kind} {place + 1}: {percent(shares[place])}"),
            x=f"{starts[place]:.2f}%",
            width=f"{widths[place] if place + 1 < MOST_COMPONENTS else widths[place:].sum():.2f}%",
            height="16",
        )
        for place in range(min(len(shares), MOST_COMPONENTS))
    ]
    total = tag("text", percent(shares.sum()), x=f"{widths.sum():.2f}%", dx="5", y="13")
    return tag("svg", segments, total, class_=f"bar {kind}", width="100%", height="18")


def presence_table(digest: Digest) -> Content:
    patterns, counts = presence_patterns(digest.model)
    marks = (tag("span", "missing", class_="lacks"), tag("span", "✓", class_="has"))
    rows = [
        _row(
            [f"{count:,} ", tag("span", f"({percent(count / counts.sum())})", class_="faint")],
            *(marks[int(has)] for has in pattern[: len(digest.sources)]),
        )
        for pattern, count in zip(patterns[:_MOST_PATTERNS], counts, strict=False)
    ]
    table = _table(["Samples", *map(named, digest.sources)], rows, "presence")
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
    rows = [
        [
            tag("th", named(component.label), scope="row"),
            [
                _heat_cell(found.shares[row, at], found.followed[row, at], row, at)
                for at in range(len(found.names))
            ],
        ]
        for row, component in enumerate(digest.components)
    ]
    explanation = (
        "The share of each component's variance that a column explains: adjusted R² between groups, or of "
        "the ranks for a numeric column. Bold values are at least 10% and unlikely to be chance (F test, 1% "
        "over all pairs, samples taken as independent). A dash is a constant column, an identifier or "
        "too few values. Click a value to plot it."
    )
    if len(digest.samples) > MOST_TESTED_SAMPLES:
        explanation += f" Measured on at most {MOST_TESTED_SAMPLES:,} random samples."
    if found.offered > len(found.names):
        explanation += f" These are the {len(found.names)} strongest of {found.offered:,} columns."
    table = _table(["Component", *map(named, found.names)], rows, "heat")
    return tag(
        "section", tag("h2", "Metadata"), tag("div", table, note(explanation), class_="card"), id="metadata"
    )


def _heat_cell(share: float, followed: bool, component: int, column: int) -> Markup:
    if np.isnan(share):
        return tag("td", "–")
    shade = f"heat{min(int(np.sqrt(share) * _HEAT_SHADES), _HEAT_SHADES - 1)}"
    style = f"{shade} followed" if followed else shade
    return tag(
        "td", tag("button", f"{share:.0%}", class_=style, data_component=component, data_column=column)
    )


def rank_search_card(digest: Digest) -> Content:
    path = digest.model.rank_path
    if path is None:
        return ""
    accepted = path[path["accepted"].to_numpy(dtype=bool)]
    columns = ["joint_rank", *(_RANK_PREFIX + name for name in digest.sources)]
    header: list[Content] = ["Criterion", "joint", *map(named, digest.sources)]
    if path["samples"].nunique() > 1:  # criteria on subsamples of different sizes do not compare
        columns.append("samples")
        header.append("On samples")
    shown = accepted.tail(_MOST_STEPS)
    rows = [
        _row(f"{criterion:,.1f}" if abs(criterion) >= 1000 else f"{criterion:.5g}", *map(str, ranks))
        for criterion, ranks in zip(shown["criterion"], shown[columns].to_numpy(dtype=int), strict=True)
    ]
    summary = (
        f"The search tried {counted(len(path), 'candidate')} and accepted {len(accepted):,}, in this order"
    )
    ending = f" (the last {len(shown)})." if len(shown) < len(accepted) else "."
    explanation = note(f"{summary}{ending} A lower criterion is better.")
    return tag("div", tag("h3", "Rank search"), explanation, _table(header, rows, "steps"), class_="card")


def fit_facts(digest: Digest) -> Content:
    model = digest.model
    facts = {
        "Ranks": "given" if model.rank_path is None else "searched",
        "Converged": "yes" if model.converged else "no",
        "Sweeps": f"{len(model.history):,}",
        "Log-likelihood": f"{model.log_likelihood:,.1f}",
        "BIC": f"{model.bic:,.1f}",
    }
    return tag("dl", [tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items()])
