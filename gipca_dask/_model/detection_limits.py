"""A censored source's limits of detection, as arrays of a model's tree and back."""

import xarray as xr

from gipca_dask._kernels.censored import Censored
from gipca_dask._kernels.families import Family


def limit_variables(family: Family) -> dict[str, tuple[str, object]]:
    if not isinstance(family, Censored):
        return {}
    return {"limit": ("feature", family.limit), "softness": ("feature", family.softness)}


def read_limits(source: xr.Dataset) -> Censored | None:
    return Censored(source["limit"].values, source["softness"].values) if "limit" in source else None
