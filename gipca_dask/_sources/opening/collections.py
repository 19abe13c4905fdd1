"""Several sources at once: a MuData, a 10x matrix, a Dataset or a DataTree, in memory or in a file."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from gipca_dask._errors import InputError
from gipca_dask._io.matrices.labelled import choose, examples
from gipca_dask._io.readers.formats import Input, is_location
from gipca_dask._io.readers.scverse import is_mudata
from gipca_dask._io.readers.xarrays import shared_dim
from gipca_dask._sources.opening.likely_family import likely_family, usual_options
from gipca_dask._sources.source import Source

Families = str | Mapping[str, str | Mapping[str, Any] | None] | None

_ANTIBODIES = re.compile(r"adts?|prot(eins?)?|antibod(y|ies).*|cite.*|htos?", re.IGNORECASE)


def sources_from(data: Any, families: Families = None, **options: Any) -> dict[str, Source]:
    """Make a `Source` of each modality of a MuData, or of each matrix in another collection.

    10x counts, of genes and antibodies alike, become Poisson with the library size as offset. Other families
    are known only where the data state them: in `uns["family"]` of a modality, or `attrs["family"]` of a
    variable.

    Parameters
    ----------
    data
        A MuData, a 10x matrix with several feature types, or an xarray Dataset or tree, in memory or in a
        file.
    families
        One family for all, or a dict by name. Each value of the dict is a family, a dict of `Source`
        arguments, or None to leave that source out.
    **options
        Arguments of `Source` that go to every source.

    Returns
    -------
    dict
        The sources by name, ready for `fit`.

    Examples
    --------
    >>> import anndata, mudata
    >>> rna, protein = (anndata.AnnData(np.ones((5, 3))) for _ in range(2))
    >>> protein.var_names = ["CD3", "CD4", "CD8"]
    >>> cells = mudata.MuData({"rna": rna, "protein": protein})
    >>> list(gd.sources_from(cells, "poisson", offset="library_size"))
    ['rna', 'protein']
    """
    parts = Input.of(data, options.get("format"), options.get("storage_options")).parts()
    if not parts:
        raise InputError(
            "these data hold one source, not several. Give the sources by name: {'rna': Source(data, family)}"
        )
    by_name = (
        dict(families)
        if isinstance(families, Mapping)
        else dict.fromkeys(parts if families else (), families)
    )
    for name in by_name:
        choose(name, parts, "source", "the collection")
    keywords = {
        name: _keywords(found, options, by_name.get(name, {}))
        for name, found in parts.items()
        if by_name.get(name, {}) is not None
    }
    trials = {one.get("trials_layer") for one in keywords.values()}
    keywords = {name: one for name, one in keywords.items() if name in by_name or name not in trials}
    if unknown := [name for name, one in keywords.items() if one["family"] is None]:
        likely = _suggestions({name: Source(data, **keywords[name]) for name in unknown[:10]})
        raise InputError(
            f"the family of {examples(unknown, 10)} is not known. Use sources_from(data, families={likely}), "
            "as their first values suggest, where None leaves a source out"
        )
    return {name: Source(data, **one) for name, one in keywords.items()}


def _suggestions(sources: dict[str, Source]) -> dict[str, Any]:
    """A value for `families`. Antibodies have few zeros, but they are counts of single cells too."""
    families = {name: _likely_family(source) for name, source in sources.items()}
    has_sparse_counts, suggested = "poisson" in families.values(), {}
    for name, family in families.items():
        of_cells = sources[name].options.modality and (has_sparse_counts or _ANTIBODIES.fullmatch(name))
        family = "poisson" if family == "negative_binomial" and of_cells else family
        options = usual_options(family)
        suggested[name] = {"family": family, **options} if options else family
    return suggested


def _likely_family(source: Source) -> str:
    return likely_family(source._input().read(source.options, None).values)[1] or "gaussian"


def is_collection(data: Any) -> bool:
    return is_location(data) or is_mudata(data) or isinstance(data, xr.Dataset | xr.DataTree)


def _keywords(found: dict[str, Any], shared: dict[str, Any], own: Any) -> dict[str, Any]:
    given = {**shared, **(own if isinstance(own, Mapping) else {"family": own})}
    keywords = {**found, **given}
    if "offset" not in given and keywords["family"] not in ("poisson", "negative_binomial"):
        keywords.pop("offset", None)
    return keywords


def as_sources(sources: Any) -> dict[str, Source]:
    """What `fit` takes, as sources by name."""
    if isinstance(sources, Source | list | tuple):
        raise InputError("give the sources by name: {'rna': Source(…), 'protein': Source(…)}")
    if not isinstance(sources, Mapping) or is_collection(sources):
        return sources_from(sources)
    if not sources:
        raise InputError("there are no sources")
    for name in sources:
        if not isinstance(name, str) or not name:
            raise InputError(f"a source's name must be text, and not empty: {name!r}")
    named = {name: one if isinstance(one, Source) else Source(one) for name, one in sources.items()}
    return _with_shared_dim(named)


def _with_shared_dim(sources: dict[str, Source]) -> dict[str, Source]:
    arrays = {name: one for name, one in sources.items() if isinstance(one.data, xr.DataArray)}
    dim = shared_dim(one.data.dims for one in arrays.values())
    if dim is None or dim.startswith("dim_"):
        return sources
    undecided = {
        name: one.replace(sample_dim=dim)
        for name, one in arrays.items()
        if one.options.sample_dim is None and one.options.features_in_rows is None
    }
    return {**sources, **undecided}
