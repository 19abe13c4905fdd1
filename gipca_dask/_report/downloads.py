"""The report's tables as CSV files inside the page."""

from base64 import b64encode
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gipca_dask._model.components import components_of
from gipca_dask._model.export import frame_lines
from gipca_dask._report.digest import Digest
from gipca_dask._report.markup import Content, counted, note, tag

_MOST_BYTES = 400_000  # of each table
_MOST_SCORES = 40_000
_TOP_FEATURES = 25


def downloads(digest: Digest) -> Content:
    links = [_link(name, what, table) for name, what, table in _tables(digest) if table.size]
    advice = "Numbers have six digits. gipca export writes tables of any size, in full."
    return [tag("ul", links), note(advice)]


def _tables(digest: Digest) -> Iterator[tuple[str, str, pd.DataFrame]]:
    model = digest.model
    if len(digest.samples) * len(components_of(model)) <= _MOST_SCORES:
        yield "scores", "every sample's scores", model.score_table()
    shares = [(one.key, name, share) for one in digest.ranked for name, share in digest.explains[one].items()]
    columns = ["component", "source", "explained"]
    yield (
        "explained",
        "the share of each source that each component explains",
        pd.DataFrame(shares, columns=columns),
    )
    yield "weights", f"each component's top {_TOP_FEATURES} features in each source", _top_weights(digest)
    if digest.associations is not None:
        yield "associations", "the tests against the metadata", digest.associations.table
    if digest.enrichment is not None:
        yield "enrichment", "the tests of the gene sets", digest.enrichment
    if model.rank_path is not None:
        yield "ranks", "how the ranks were chosen", model.rank_path


def _top_weights(digest: Digest) -> pd.DataFrame:
    rows = []
    for name in digest.sources:
        features = digest.model[name].get_index("feature")
        for one, weights in digest.weights(name).items():
            top = np.argsort(-np.abs(weights), kind="stable")[:_TOP_FEATURES]
            rows += [
                (name, one.key, feature, w) for feature, w in zip(features[top], weights[top], strict=True)
            ]
    return pd.DataFrame(rows, columns=["source", "component", "feature", "weight"])


def _link(name: str, what: str, table: pd.DataFrame) -> Content:
    lines, size = [], 0
    for line in frame_lines(table, ",", digits=6):
        lines.append(f"{line}\n".encode(errors="replace"))
        if (size := size + len(lines[-1])) > _MOST_BYTES:
            lines.pop()
            break
    count = max(len(lines) - 1, 0)
    rows = counted(count, "row") if count == len(table) else f"the first {count:,} of {len(table):,} rows"
    address = f"data:text/csv;charset=utf-8;base64,{b64encode(b''.join(lines)).decode()}"
    return tag("li", tag("a", f"{name}.csv", href=address, download=f"{name}.csv"), f": {what} ({rows})")
