"""What became of the batches that were given, and components that follow what looks like another."""

import pandas as pd

from gipca_dask._report.digest import NOTABLE_SHARE, Digest
from gipca_dask._report.markup import Content, listing, named, note, percent, table_of, table_row, tag

_MOST_BATCHES, _MOST_COMPONENTS = 12, 5


def batch_card(digest: Digest) -> Content:
    found = {name: one for name, one in digest.model.summary()["batches"].items() if name in digest.sources}
    if not found:
        return ""
    rows = [
        table_row(named(name), f"{one['batches']:,}", percent(one["explained"]), f"{one['mixing']:.2f}")
        for name, one in found.items()
    ]
    header = ["Source", "Batches", "Explained by their effects", "Mixing now"]
    key = note(
        "Mixing is 0 if the batches lie apart, and 1 if a sample's neighbours are from any batch at random. "
        "Batches that hold different kinds of sample rightly stay below 1. The components' shares are of the "
        "variation that the batch effects leave."
    )
    summary = tag("summary", "What the components explain within each batch")
    within = tag("details", summary, [_within_batches(digest, name) for name in found])
    body = table_of(header, rows, "batches"), key, within
    return tag(
        "article", tag("h3", "What became of the batches"), body, id="given-batches", class_="card finding"
    )


def _within_batches(digest: Digest, name: str) -> Content:
    """Those in which the components explain least come first."""
    shares = pd.DataFrame(digest.model.explained_by_batch.sel(source=name).to_pandas()).dropna(how="all")
    totals = shares.sum(axis=1).sort_values(kind="stable")
    shown = [one for one in digest.ranked if name in digest.explains[one]][:_MOST_COMPONENTS]
    rows = [
        table_row(named(batch), percent(total), *(percent(shares.at[batch, one.key]) for one in shown))
        for batch, total in totals.head(_MOST_BATCHES).items()
    ]
    header = [["Batch of ", named(name)], "All components", *(named(one.label) for one in shown)]
    rest = len(totals) - len(rows)
    return [
        table_of(header, rows, "batches"),
        note(f"And {rest:,} more, in which they explain more.") if rest else "",
    ]


def _was_given(digest: Digest, name: str) -> bool:
    """Whether every source's batches determine the column. What still follows it is then their make-up."""
    batches, model = digest.model.batches, digest.model
    if batches is None or digest.metadata is None:
        return False
    values = pd.Series(
        digest.metadata.loc[:, digest.metadata.columns.astype(str) == name].iloc[:, 0].to_numpy()
    )
    return all(
        source in batches and not (values.groupby(batches[source].to_numpy()).nunique() > 1).any()
        for source in model
        if model[source].attrs["family"] != "categorical"
    )


def batch_alert(digest: Digest) -> Content:
    if digest.associations is None:
        return ""
    links, lines = digest.associations.batch_links, []
    largest = {one.key: max(shares.values(), default=0) for one, shares in digest.explains.items()}
    for column, rows in links.groupby("column", sort=False):
        if rows["component"].map(largest).sum() < NOTABLE_SHARE or _was_given(digest, str(column)):
            continue
        followers = [
            [digest.name(row.component), f" ({percent(row.explained)})"] for row in rows.itertuples()
        ]
        lines.append(tag("li", named(column), " accounts for part of ", listing(followers, 4), "."))
    if not lines:
        return ""
    advice = tag(
        "p",
        "If that difference is technical, fit again with the column as ",
        tag("code", "batch="),
        " (",
        tag("code", "--batch"),
        " on the command line), which removes it. If it is the biology that you study, leave it in.",
    )
    heading = tag("h3", "The components follow what looks like a batch")
    return tag("article", heading, tag("ul", lines), advice, id="batches", class_="card alert")
