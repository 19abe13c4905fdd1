"""Puts the report together, within its size limit, and writes it."""

from base64 import b64encode
from collections.abc import Mapping
from hashlib import sha256
from importlib.resources import files
from os import PathLike
from string import Template
from typing import Any

from gipca_dask._errors import InputError
from gipca_dask._model.conclusions.feature_names import FeatureNames, read_feature_names
from gipca_dask._model.conclusions.gene_sets import GeneSets, read_gene_sets
from gipca_dask._model.export import check_output, writing_file
from gipca_dask._model.metadata import Metadata
from gipca_dask._model.model import Model
from gipca_dask._report import tables
from gipca_dask._report.digest import Digest, digest_model
from gipca_dask._report.downloads import downloads
from gipca_dask._report.findings import findings
from gipca_dask._report.marks import Stability, read_stability
from gipca_dask._report.markup import Content, Markup, counted, embedded_json, listing, named, render, tag
from gipca_dask._report.payload import chart_data
from gipca_dask._sources.tables.sample_table import read_sample_table, table_files
from gipca_dask._version import __version__

_MOST_BYTES = 9_500_000
_MOST_SAMPLES = 50_000
_MOST_FEATURES = 120_000  # over all sources
_SCRIPTS = ("dom.js", "chart.js", "colouring.js", "scores.js", "embedding.js", "loadings.js", "report.js")


def write_report(
    model: Model,
    out: str | PathLike[str],
    metadata: Metadata | None = None,
    overwrite: bool = False,
    *,
    gene_sets: GeneSets | None = None,
    feature_names: FeatureNames | None = None,
    survival: tuple[str, str] | None = None,
    stability: Stability | None = None,
    umap: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a model's findings and charts as one HTML page, which works offline and stays under 10 MB.

    The page holds sample labels, their scores and the metadata's values.

    Parameters
    ----------
    model
        From `fit`, `load`, `Model.rotate` or `Model.transform`. Its data are not read.
    out
        The path or URL of the page.
    metadata
        A table or its path, with one row per sample label. Its columns colour the scores, and the page says
        which of them each component follows.
    overwrite
        Replace the page if it exists.
    gene_sets
        Sets of features to test, as in `Model.enrichment`.
    feature_names
        From the features' ids to the names that the sets have, and that the page shows.
    survival
        The names of the metadata's columns of censored times and of events, as in `Model.associations`.
    stability
        What `Model.stability` returned, or a file of it. The page marks the unstable components.
    umap
        Show the embedding as a UMAP too, and not only on its principal axes. It needs umap-learn.
    storage_options
        For fsspec, where a path is a URL.

    Examples
    --------
    >>> import tempfile
    >>> import gipca_dask as gd
    >>> model = gd.fit(gd.simulate(4, samples=100, features=30).sources, 2, 2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gd.write_report(model, f"{folder}/report.html", stability=model.stability(2))
    """
    if survival is not None and metadata is None:
        raise InputError("survival names two columns of the metadata, so give those too.")
    if not hasattr(model, "joint_scores"):
        raise InputError(f"A report needs a model from fit or load, not a {type(model).__name__}.")
    inputs = [
        *table_files(metadata),
        *(one for one in (gene_sets, feature_names, stability) if isinstance(one, str | PathLike)),
    ]
    check_output(out, overwrite=overwrite, single_file=True, inputs=inputs, storage_options=storage_options)
    samples = model.joint_scores.indexes["sample"]
    table = (
        None
        if metadata is None
        else read_sample_table(metadata, samples=samples, storage_options=storage_options)
    )
    names, enrichment = read_feature_names(feature_names, model, storage_options), None
    if gene_sets is not None:
        enrichment = model.enrichment(read_gene_sets(gene_sets, storage_options), feature_names=names)
    stable = None if stability is None else read_stability(stability, model, storage_options)
    page = _page(digest_model(model, table, enrichment, names, survival, stable, umap))
    with writing_file(out, overwrite=overwrite, storage_options=storage_options) as draft:
        draft.write_bytes(page)


def _page(digest: Digest) -> bytes:
    template, parts = Template(_asset("page.html")), _fixed_parts(digest)
    widest = max(digest.model[name].sizes["feature"] for name in digest.sources)
    samples = min(len(digest.samples), _MOST_SAMPLES)
    features = min(widest, _MOST_FEATURES // len(digest.sources))
    # Everything but the samples and features has a cap well below the limit, so thinning them ends this.
    while True:
        data = chart_data(digest, samples, features)
        page = template.substitute(parts, data=embedded_json(data)).encode(errors="replace")
        if len(page) <= _MOST_BYTES:
            return page
        shrink = min(0.7, max(0.3, _MOST_BYTES / len(page)))
        if len(embedded_json(data["sources"]).encode(errors="replace")) > 0.4 * len(embedded_json(data)):
            features = int(features * shrink)
        else:
            samples = int(samples * shrink)


def _fixed_parts(digest: Digest) -> dict[str, Markup]:
    model = digest.model
    style = _asset("report.css")
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    associations = tables.associations_section(digest)
    parts: dict[str, Content] = {
        "style": Markup(style),
        "script": Markup(script),
        "style_hash": _hash(style),
        "script_hash": _hash(script),
        "version": __version__,
        "headline": listing([named(name) for name in model.sources], 5),
        "outline": _outline(digest),
        "findings": findings(digest),
        "sources": tables.sources_table(digest),
        "presence": tables.presence_table(digest),
        "embedding_link": tag("a", "Embedding", href="#embedding") if digest.has_embedding else "",
        "metadata_link": tag("a", "Metadata", href="#metadata") if associations else "",
        "associations": associations,
        "sharing": tables.sharing_card(digest),
        "enrichment_link": "" if digest.enrichment is None else tag("a", "Gene sets", href="#gene-sets"),
        "enrichment": tables.enrichment_section(digest),
        "features_note": digest.features_note,
        "downloads": downloads(digest),
        "facts": tables.fit_facts(digest),
        "rank_search": tables.rank_search_card(digest),
    }
    return {name: render(content) for name, content in parts.items()}


def _outline(digest: Digest) -> str:
    model = digest.model
    individual = sum(model.individual_ranks.values())
    text = (
        f"{counted(len(digest.samples), 'sample')} and {counted(len(model.sources), 'source')}, with "
        f"{model.joint_rank} joint and {counted(individual, 'individual component')}."
    )
    if model.is_rotated:
        text += " They are rotated, so that each loads on few features."
    if "selected" in model._root.attrs:
        text += " They are a selection from the fit's."
    if len(digest.sources) < len(model.sources):
        text += f" This page shows the first {len(digest.sources)} sources."
    if len(digest.components) < model.joint_rank + individual:
        text += f" Its charts show the {len(digest.components)} strongest components."
    return text


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return "sha256-" + b64encode(sha256(text.encode()).digest()).decode()
