"""What a fit found, in plain words."""

from typing import Any

import numpy as np

from gipca_dask._model.components import Component, number_ranges, sharing_groups, shorten
from gipca_dask._model.conclusions.importance import SET_DISCOVERIES
from gipca_dask._model.summary import CHANCE
from gipca_dask._model.trust import NO_TRUST
from gipca_dask._report.batches import batch_alert, batch_card
from gipca_dask._report.component_table import component_card
from gipca_dask._report.digest import MOST_COLUMNS, NOTABLE_SHARE, Digest
from gipca_dask._report.markup import Content, Markup, counted, listing, named, note, percent, tag

_MOST_LINES = 8
_MOST_WARNINGS = 30
_GRADES = ((0.5, "good"), (0.2, "fair"), (0.0, "rough"))  # by the least share of deviance


def findings(digest: Digest) -> Content:
    """Doubts come first, then what the components mean, how they divide the sources, and their features."""
    meanings = []
    if digest.associations is not None:
        meanings.append(_card("follows", "What the components follow", _follows(digest)))
    if digest.enrichment is not None:
        meanings.append(_card("enriched", "Which gene sets they carry", _enriched(digest)))
    warnings, by_chance = _warnings(digest), digest.model.summary().get("explained_includes_chance")
    return [
        warnings or "",
        tag("p", CHANCE, id="chance", class_="card alert") if by_chance else "",
        batch_alert(digest),
        batch_card(digest),
        meanings,
        _card("shared", "What is shared", _shared(digest)),
        _card("own", "What is each source's own", _own(digest)),
        _card("trust", "How far the imputation can be trusted", _trust(digest)),
        component_card(digest),
        "" if warnings else tag("p", "The fit converged and gave no warnings.", class_="calm"),
    ]


def _card(identifier: str, title: str, body: Content) -> Markup:
    return tag("article", tag("h3", title), body, class_="card finding", id=identifier)


def _bullets(lines: list[Content], most: int = _MOST_LINES) -> Content:
    if len(lines) > most:
        lines = [*lines[: most - 1], f"And {len(lines) - most + 1:,} more."]
    return tag("ul", [tag("li", line) for line in lines]) if lines else ""


def _shared(digest: Digest) -> Content:
    model = digest.model
    if model.joint_rank == 0:
        are_related = any(trust >= NO_TRUST for trust in model.trust.values())
        advice = " Yet the sources partly predict each other, so a higher joint rank is worth a try."
        return tag("p", "Nothing: the model has no joint component.", advice if are_related else "")
    totals = {name: float(joint.sum()) for name, (joint, _) in digest.shares.items()}
    sharers = {name for one, shares in digest.explains.items() if one.owner is None for name in shares}
    ranked = sorted((name for name in totals if name in sharers), key=totals.__getitem__, reverse=True)
    if not ranked:
        return tag("p", "Nothing: the sources agree on the joint components no more than by chance.")
    amounts = [
        [
            tag("strong", percent(totals[name])),
            " of the variation in " if name == ranked[0] else " in ",
            named(name),
        ]
        for name in ranked
    ]
    verb = "explains" if model.joint_rank == 1 else "explain"
    lead = tag("p", f"{counted(model.joint_rank, 'joint component')} {verb} ", listing(amounts), ".")
    if len(model.sources) == 1:
        return [lead, tag("p", "With one source, nothing tells joint from individual.")]
    lines = _series_lines(digest, joint=True)
    for names, numbers in sharing_groups(model).items():
        who = (
            f"All {len(names)} sources"
            if len(names) == len(model.sources) > 2
            else listing([*map(named, names)])
        )
        verb = " share " if len(names) > 1 else " alone shows " if names else "No source takes part in "
        lines.append([who, verb, tag("strong", f"joint {number_ranges(numbers)}"), "."])
    for component in digest.components if model.joint_rank > 1 and model.format_version == 1 else []:
        if component.owner is None:
            lines.append(_carriers(digest, component))
    apart = [named(name) for name in totals if name not in sharers]
    outside = tag("p", "No joint component is shared by ", listing(apart), ".") if apart else ""
    marginal = [one.number for one, marks in digest.marks.items() if "marginal" in marks]
    doubt = ""
    if marginal:
        doubt = note(f"Marginal: joint {number_ranges(marginal)}, which another cohort may not show.")
    return [lead, _bullets(lines, 6), outside, doubt]


def _carriers(digest: Digest, component: Component) -> Content:
    shares = {name: joint[component.position] for name, (joint, _) in digest.shares.items()}
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    notable = [
        [named(name), f" ({percent(shares[name])})"] for name in ranked if shares[name] >= NOTABLE_SHARE
    ]
    if not notable:
        return [named(component.label), f" explains under {NOTABLE_SHARE:.0%} of any source."]
    verb = " shows almost only in " if len(notable) == 1 else " shows in "
    return [named(component.label), verb, listing(notable, 4), "."]


def _series_lines(digest: Digest, *, joint: bool) -> list[Content]:
    lines: list[Content] = [
        [
            named(component.label),
            " leaves its trend most sharply at ",
            listing([tag("strong", shorten(digest.samples[peak], 40)) for peak in peaks]),
            ".",
        ]
        for component, peaks in (digest.peaks or {}).items()
        if peaks and (component.owner is None) == joint
    ]
    return lines[:3]


def _own(digest: Digest) -> Content:
    ranks = digest.model.individual_ranks
    if not any(ranks.values()):
        return tag("p", "Nothing: no source has an individual component.")
    lines: list[Content] = []
    for name in digest.sources:
        if ranks[name] == 0:
            lines.append([named(name), " has no component of its own."])
            continue
        share = tag("strong", percent(float(digest.shares[name][1].sum())))
        explain = "explains" if ranks[name] == 1 else "explain"
        lines.append([named(name), f" has {counted(ranks[name], 'component')}, which {explain} ", share, "."])
    return _bullets([*lines, *_series_lines(digest, joint=False)])


def _trust(digest: Digest) -> Content:
    model, trust = digest.model, digest.model.trust
    lacking = {name: int((~model[name]["observed"].values).sum()) for name in digest.sources}
    lines: list[Content] = []
    for name in sorted(digest.sources, key=lambda name: lacking[name] == 0):
        who = f"{counted(lacking[name], 'sample')} imputed" if lacking[name] else "no sample lacks it"
        word, outlook = _verdict(trust[name])
        badge = tag("span", word, class_=f"badge {word.replace(' ', '-')}")
        lines.append([badge, " ", tag("span", named(name), f" ({who}): ", outlook)])
    key = "How well the other sources predict a missing one: 0% is no better than the average, 100% is exact."
    return [tag("p", key), _bullets(lines)]


def _verdict(trust: float) -> tuple[str, Content]:
    if np.isnan(trust):
        return "unknown", "it cannot be estimated from these samples."
    if trust < NO_TRUST:
        return "do not use", "hardly better than each feature's mean."
    word = next(word for least, word in _GRADES if round(trust, 2) >= least)
    return word, ["about ", tag("strong", percent(trust)), "."]


def _follows(digest: Digest) -> Content:
    """A line for each column, with its most important component and then its closest."""
    assert digest.associations is not None
    lines: list[Content] = []
    for column, links in digest.associations.links.groupby("column", sort=False):
        first, *others = links.itertuples()
        others.sort(key=lambda link: link.explained < links["explained"].max())
        subject = ["survival, by ", named(column)] if first.kind == "survival" else named(column)
        line = [
            digest.name(first.component),
            " follows ",
            subject,
            " (",
            tag("strong", _link_size(first)),
            ")",
        ]
        if others:
            rest = [[digest.name(link.component), f" ({_link_size(link)})"] for link in others]
            line += [", as does " if len(rest) == 1 else ", as do ", listing(rest, 3)]
        lines.append([line, ". ", _direction(first, alone=not others)])
    if not lines:
        return tag("p", "No component clearly follows a column of the metadata.")
    key = "A percentage is how much of the component the column accounts for."
    return [_bullets(lines, MOST_COLUMNS + 1), note(key)]


def _direction(link: Any, *, alone: bool) -> Content:
    who = "It" if alone else "The first"
    if link.kind == "numeric":
        return f"{who} is higher at {'high' if link.effect > 0 else 'low'} values."
    return "" if link.kind == "survival" else [f"{who} is highest in ", named(link.highest), "."]


def _link_size(link: Any) -> str:
    return (
        f"hazard ratio {link.hazard_ratio:.2f} per SD" if link.kind == "survival" else percent(link.explained)
    )


def _enriched(digest: Digest) -> Content:
    assert digest.sets is not None
    found = digest.sets.query("found").drop_duplicates(["component", "gene_set"])
    if found.empty:
        return tag("p", f"No set stands out, at a false discovery rate of {SET_DISCOVERIES:.0%}.")
    lines: list[Content] = []
    for key, rows in found.groupby("component", sort=False):
        first, *others = ([named(row.gene_set), f" ({row.direction})"] for row in rows.itertuples())
        leaders = [", led by ", named(rows["leading"].iloc[0])]
        lines.append(
            [digest.name(key), ": ", first, leaders, ["; ", listing(others, 2)] if others else "", "."]
        )
    return _bullets(lines, 6)


def _warnings(digest: Digest) -> Markup | None:
    model = digest.model
    lines: list[Content] = [shorten(warning, 1500) for warning in model.warnings]
    if not model.converged and not any("converge" in warning for warning in model.warnings):
        lines.insert(0, "The fit had not converged when it stopped, so its figures may still change.")
    if not lines:
        return None
    heading = tag("h3", counted(len(lines), "warning"))
    return tag("article", heading, _bullets(lines, _MOST_WARNINGS), id="warnings", class_="card alert")
