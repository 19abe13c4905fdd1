"""The true parameters of the five simulation scenarios of Zhu, Li and Lock, at any size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

RANK = 2
TRIALS = 100
_PAPER_SAMPLES = 200
_PAPER_FEATURES = 150
_MEAN_RANGES = {"gaussian": (-0.5, 0.5), "poisson": (0.0, 1.0), "binomial": (-1.5, 1.5)}


@dataclass(frozen=True)
class SourceDesign:
    name: str
    family: str
    joint_range: float  # the joint loadings start uniform on ± this
    individual_values: tuple[float, float]


@dataclass(frozen=True)
class Scenario:
    joint_values: tuple[float, float]
    sources: tuple[SourceDesign, ...]


SCENARIOS = {
    1: Scenario(
        (250, 150),
        (
            SourceDesign("gaussian_1", "gaussian", 0.5, (150, 100)),
            SourceDesign("gaussian_2", "gaussian", 0.5, (150, 140)),
        ),
    ),
    2: Scenario(
        (240, 220),
        (
            SourceDesign("gaussian", "gaussian", 1.0, (90, 80)),
            SourceDesign("poisson", "poisson", 0.25, (90, 80)),
        ),
    ),
    3: Scenario(
        (240, 220),
        (
            SourceDesign("gaussian", "gaussian", 0.5, (90, 80)),
            SourceDesign("binomial", "binomial", 1.5, (100, 80)),
        ),
    ),
    4: Scenario(
        (300, 280),
        (
            SourceDesign("gaussian", "gaussian", 0.5, (150, 120)),
            SourceDesign("poisson", "poisson", 0.5, (150, 140)),
            SourceDesign("binomial", "binomial", 1.5, (200, 180)),
        ),
    ),
    # The paper gives no singular values for this one; these are scenario 3's.
    5: Scenario(
        (240, 220),
        (
            SourceDesign("poisson", "poisson", 0.5, (90, 80)),
            SourceDesign("binomial", "binomial", 1.5, (100, 80)),
        ),
    ),
}


def draw_parameters(
    scenario: Scenario, samples: int, features: Sequence[int], joint_scale: float, rng: np.random.Generator
) -> tuple[xr.DataArray, dict[str, xr.Dataset]]:
    """The joint scores, and each source's mean, loadings and individual scores."""
    designs = scenario.sources
    scores = rng.uniform(-0.5, 0.5, (samples, RANK * (1 + len(designs))))
    joint_basis, *individual_bases = np.hsplit(_orthonormal(scores - scores.mean(axis=0)), 1 + len(designs))

    individual_loadings = [_orthonormal(rng.uniform(-0.5, 0.5, (count, RANK))) for count in features]
    joint_blocks = []
    for design, own in zip(designs, individual_loadings, strict=True):
        block = rng.uniform(-design.joint_range, design.joint_range, own.shape)
        joint_blocks.append(block - own @ (own.T @ block))
    joint_loadings = np.split(_orthonormal(np.vstack(joint_blocks)), np.cumsum(features)[:-1])

    def growth(width: float) -> float:
        """The factor on singular values that keeps the paper's signal per entry."""
        return float(np.sqrt(samples * width / (_PAPER_SAMPLES * _PAPER_FEATURES)))

    # Sources count by their share of the stacked loadings, or unequal widths would inflate one's signal.
    joint_width = float(np.average(features, weights=[design.joint_range**2 for design in designs]))
    sample_labels = _labels("s", samples)
    components = np.arange(1, RANK + 1)
    joint_scores = xr.DataArray(
        joint_basis * scenario.joint_values * joint_scale * growth(joint_width),
        coords={"sample": sample_labels, "component": components},
        dims=("sample", "component"),
        name="joint_scores",
    )
    truth = {}
    for k, (design, count) in enumerate(zip(designs, features, strict=True)):
        individual_scores = individual_bases[k] * design.individual_values * growth(count)
        truth[design.name] = xr.Dataset(
            {
                "mean": ("feature", rng.uniform(*_MEAN_RANGES[design.family], count)),
                "joint_loadings": (("feature", "component"), joint_loadings[k]),
                "individual_scores": (("sample", "individual_component"), individual_scores),
                "individual_loadings": (("feature", "individual_component"), individual_loadings[k]),
            },
            coords={
                "sample": sample_labels,
                "feature": _labels("f", count),
                "component": components,
                "individual_component": components,
            },
            attrs={"family": design.family},
        )
        if design.family == "gaussian":
            truth[design.name]["dispersion"] = ("feature", np.ones(count))
    return joint_scores, truth


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    basis, triangle = np.linalg.qr(columns)
    return basis * np.sign(np.diag(triangle))  # LAPACK builds differ in their signs


def _labels(prefix: str, count: int) -> pd.Index:
    digits = len(str(count))
    return pd.Index([f"{prefix}{number:0{digits}}" for number in range(1, count + 1)], dtype=object)
