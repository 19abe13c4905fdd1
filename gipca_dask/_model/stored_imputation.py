"""The solver's objects for imputation and uncertainty, as arrays of a model's tree and back."""

from typing import Any

import numpy as np
import xarray as xr

from gipca_dask._solver.estimate import Estimate
from gipca_dask._solver.imputation.calibration import Calibration
from gipca_dask._solver.imputation.completion import Predictor
from gipca_dask._solver.imputation.covariance import ScoreCovariance
from gipca_dask._solver.imputation.regression import ScoreRegression
from gipca_dask._solver.imputation.support import Support
from gipca_dask._solver.imputation.version_2 import PatternRegressions
from gipca_dask._solver.own_fits.own_fit import OwnModel
from gipca_dask._solver.uncertainty import Donors

# A pattern of sources has been stored as a "rule" since format 1.
_OWN_DIMS = {
    "coefficients": ("feature", "fixed_and_axis"),
    "dispersion": ("feature",),
    "copies": ("feature",),
    "precision": ("axis", "other_axis"),
}
_REGRESSION_DIMS = {
    "weights": ("predictor", "axis"),
    "landmarks": ("landmark", "input_axis"),
    "bandwidth": (),
    "patterns": ("pattern", "source"),
    "r_squared": ("pattern",),
    "usual_variance": (),
}
_SUPPORT_DIMS = {
    "references": ("reference", "any_axis"),
    "usual_distances": ("source",),
    "inverse_gram": ("fixed", "other_fixed"),
}
_CALIBRATION_DIMS = dict.fromkeys(("intercept", "slope", "spread"), ("feature", "rule")) | {
    "explained": ("rule",)
}
_DONORS_DIMS = {
    "places": ("donor",),
    "fixed": ("donor", "fixed_column"),
    "scores": ("donor", "axis"),
    "left_out": ("donor", "rule", "axis"),
}
_EVIDENCE_DIMS = {
    "information": ("feature",),
    "sketch": ("feature", "probe"),
    "subject_sketch": ("feature", "subject_probe"),
    "to_joint": ("axis", "joint"),
    "kept_share": (),
    "worth": ("feature", "term"),
    "products": ("feature", "factor"),
    "extreme_products": ("feature", "factor"),
}
_VERSION_2_NAMES = ("sources", "weights", "landmarks", "bandwidths", "worth")


def covariance_variables(found: Estimate) -> dict[str, Any]:
    model = found.relation.covariance
    return {"mean": ("any_axis", model.mean), "covariance": (("any_axis", "other_axis"), model.covariance)}


def imputation_variables(found: Estimate, k: int) -> dict[str, Any]:
    own = found.relation.fits[k]
    return (
        {
            "to_scores": (("axis", "factor"), found.to_scores[k]),
            "errors": (("axis", "other_axis"), own.errors),
            "entry_spread": ("feature", found.evidence[k].entry_spread),
            "basis": (("feature", "axis"), own.unshrunk_loadings),
        }
        | variables_of(own.model, _OWN_DIMS)
        | regression_variables(found.relation.regressions[k])
        | variables_of(found.relation.supports[k], _SUPPORT_DIMS)
        | variables_of(found.calibrations[k], _CALIBRATION_DIMS)
    )


def regression_variables(regression: ScoreRegression) -> dict[str, Any]:
    return variables_of(regression, _REGRESSION_DIMS)


def uncertainty_variables(found: Estimate, k: int) -> dict[str, Any]:
    return variables_of(found.evidence[k], _EVIDENCE_DIMS) | variables_of(
        found.evidence[k].donors, _DONORS_DIMS
    )


def read_predictors(maps: xr.Dataset, imputations: list[xr.Dataset]) -> list[Predictor]:
    if "covariance" not in maps:
        return [
            PatternRegressions(_owners(imputations), *(node[name].values for name in _VERSION_2_NAMES))
            for node in imputations
        ]
    return [
        read_regression(node, read_covariance(maps, imputations), k) for k, node in enumerate(imputations)
    ]


def read_covariance(maps: xr.Dataset, imputations: list[xr.Dataset]) -> ScoreCovariance:
    return ScoreCovariance(maps["mean"].values, maps["covariance"].values, _owners(imputations))


def read_regression(node: xr.Dataset, covariance: ScoreCovariance, k: int) -> ScoreRegression:
    return ScoreRegression(covariance, k, **arrays_of(node, _REGRESSION_DIMS))


def _owners(imputations: list[xr.Dataset]) -> np.ndarray:
    return np.repeat(np.arange(len(imputations)), [node.sizes["axis"] for node in imputations])


def read_supports(imputations: list[xr.Dataset]) -> list[Support]:
    return [Support(**arrays_of(node, _SUPPORT_DIMS)) for node in imputations if "references" in node]


def read_own_model(imputation: xr.Dataset) -> OwnModel:
    return OwnModel(**arrays_of(imputation, _OWN_DIMS))


def read_calibration(imputation: xr.Dataset) -> Calibration:
    return Calibration(**arrays_of(imputation, _CALIBRATION_DIMS))


def read_donors(uncertainty: xr.Dataset) -> Donors:
    return Donors(**arrays_of(uncertainty, _DONORS_DIMS))


def read_axes(imputation: xr.Dataset) -> np.ndarray:
    """(feature, axis): what turns `absent_scores` into link-scale values."""
    basis, is_format_1 = imputation["basis"].values, "sensitivity" in imputation
    return basis / imputation["sensitivity"].values[:, None] if is_format_1 else basis


def variables_of(holder: object, dims: dict[str, Any]) -> dict[str, Any]:
    return {name: (names, getattr(holder, name)) for name, names in dims.items()}


def arrays_of(node: xr.Dataset, dims: dict[str, Any]) -> dict[str, Any]:
    return {name: node[name].values[()] for name in dims}
