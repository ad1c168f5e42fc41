"""One thin module for each op. A stage holds settings and no state, so any can be replaced."""

from torchfruc.stages.cuts import SceneCutDetector
from torchfruc.stages.paper import (
    OBMC,
    AdaptiveFusion,
    BilateralSearch,
    HoleFilling,
    Projection,
    UnilateralSearch,
    VectorMedian,
)
from torchfruc.stages.pyramid import Acceleration, PyramidSearch, StaticMask, Tracing, WeightedOBMC

__all__ = [
    "OBMC",
    "Acceleration",
    "AdaptiveFusion",
    "BilateralSearch",
    "HoleFilling",
    "Projection",
    "PyramidSearch",
    "SceneCutDetector",
    "StaticMask",
    "Tracing",
    "UnilateralSearch",
    "VectorMedian",
    "WeightedOBMC",
]
