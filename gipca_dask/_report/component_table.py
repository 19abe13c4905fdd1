"""The components, strongest first, with their top features. The weak ones are folded away."""

import numpy as np

from gipca_dask._model.components import Component, shorten
from gipca_dask._report.digest import Digest
from gipca_dask._report.marks import MEANINGS
from gipca_dask._report.markup import Content, counted, named, note, percent, table_of, tag

_MOST_SOURCES = 5
_MOST_FEATURES = 6  # at each end of a component
_LONGEST_FEATURE = 30


def component_card(digest: Digest) -> Content:
    if not digest.components:
        return ""
    features = {name: _top_features(digest, name) for name in digest.sources}

    def table(components: list[Component]) -> Content:
        rows = [row for one in components for row in _rows(digest, one, features)]
        return table_of(["Component", "Source", "Explains", "Top features"], rows, "components")

    weak = digest.ranked[len(digest.leading) :]
    folded = tag("details", tag("summary", counted(len(weak), "weaker component")), table(weak))
    used = {mark for one in digest.components for mark in digest.marks[one]}
    notes = [
        note(
            "A component is a pattern among the samples. Features after ▲ rise with its scores, and those "
            "after ▼ fall. Which end is up is arbitrary."
        ),
        digest.features_note,
        [
            note([tag("span", mark, class_="badge mark"), " ", text])
            for mark, text in MEANINGS.items()
            if mark in used
        ],
    ]
    body = [table(digest.leading), folded if weak else "", notes]
    return tag("article", tag("h3", "The strongest components"), body, class_="card", id="components")


def _listed_sources(digest: Digest, one: Component) -> list[str]:
    shares = digest.explains[one]
    return sorted(filter(shares.__contains__, digest.sources), key=lambda name: -shares[name])[:_MOST_SOURCES]


def _rows(digest: Digest, one: Component, features: dict[str, dict[Component, Content]]) -> list[Content]:
    shares = digest.explains[one]
    rows: list[Content] = [
        [tag("td", named(name)), tag("td", percent(shares[name])), tag("td", features[name][one])]
        for name in _listed_sources(digest, one)
    ]
    if len(shares) > len(rows) or not rows:
        rest = f"and {counted(len(shares) - len(rows), 'more source')}" if shares else "No source takes part."
        rows.append(tag("td", rest, colspan=3, class_="faint"))
    return [[tag("th", digest.name(one.key), scope="rowgroup", rowspan=len(rows)), rows[0]], *rows[1:]]


def _top_features(digest: Digest, source: str) -> dict[Component, Content]:
    """Those with at least half of the largest weight, so that a component's idle end names none."""
    cells: dict[Component, Content] = {}
    for one, weights in digest.weights(source).items():
        if source not in _listed_sources(digest, one):
            continue
        ends = []
        for arrow, signed in (("▲", weights), ("▼", -weights)):
            places = np.flatnonzero(signed > np.abs(weights).max() / 2)
            places = places[np.argsort(-signed[places], kind="stable")][:_MOST_FEATURES]
            names = [named(shorten(name, _LONGEST_FEATURE)) for name in digest.features(source, places)]
            if names:
                listed = [[", " * bool(place), name] for place, name in enumerate(names)]
                ends.append(tag("p", tag("span", arrow, class_="faint"), " ", listed))
        cells[one] = ends
    return cells
