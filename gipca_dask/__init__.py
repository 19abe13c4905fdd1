"""Generalized Integrative PCA: what several sources share, what is each one's own, and the missing blocks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gipca_dask._errors import ConvergenceWarning, GipcaWarning, InputError, Stopped
from gipca_dask._main_guard import watch_for_missing_guard as _watch_for_missing_guard
from gipca_dask._version import __version__

if TYPE_CHECKING:
    from gipca_dask._fitting.fit import fit, select_ranks
    from gipca_dask._model.export import write
    from gipca_dask._model.model import Model, load
    from gipca_dask._report import write_report
    from gipca_dask._simulation.simulate import simulate
    from gipca_dask._sources.conversion import convert
    from gipca_dask._sources.opening.collections import sources_from
    from gipca_dask._sources.source import Source
    from gipca_dask._sources.tables.sample_table import SampleTable

_watch_for_missing_guard()

# Imported on first use, so that `gipca --help` does not wait for Dask and Numba.
_HOMES = {
    "Model": "_model.model",
    "SampleTable": "_sources.tables.sample_table",
    "Source": "_sources.source",
    "convert": "_sources.conversion",
    "fit": "_fitting.fit",
    "load": "_model.model",
    "select_ranks": "_fitting.fit",
    "simulate": "_simulation.simulate",
    "sources_from": "_sources.opening.collections",
    "write": "_model.export",
    "write_report": "_report",
}

__all__ = [
    "ConvergenceWarning",
    "GipcaWarning",
    "InputError",
    "Model",
    "SampleTable",
    "Source",
    "Stopped",
    "__version__",
    "convert",
    "fit",
    "load",
    "select_ranks",
    "simulate",
    "sources_from",
    "write",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
