"""The finding that components of some strength follow what looks like a batch."""

from gipca_dask._report.digest import NOTABLE_SHARE, Digest
from gipca_dask._report.markup import Content, listing, named, percent, tag


def batch_alert(digest: Digest) -> Content:
    if digest.associations is None:
        return ""
    links, lines = digest.associations.batch_links, []
    largest = {one.key: max(shares.values(), default=0) for one, shares in digest.explains.items()}
    for column, rows in links.groupby("column", sort=False):
        if rows["component"].map(largest).sum() < NOTABLE_SHARE:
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
