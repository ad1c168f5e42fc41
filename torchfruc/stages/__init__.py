"""One thin module for each op. A stage holds settings and no state, so any can be replaced."""

from torchfruc import _migrations
from torchfruc.stages.cuts import SceneCutDetector
from torchfruc.stages.guide import Guide
from torchfruc.stages.paper import (
    OBMC,
    AdaptiveFusion,
    BilateralSearch,
    HoleFilling,
    Projection,
    UnilateralSearch,
    VectorMedian,
)
from torchfruc.stages.pyramid import (
    Acceleration,
    NeighbouringMotion,
    ObjectTracing,
    PyramidSearch,
    Tracing,
    WeightedOBMC,
)
from torchfruc.stages.scene import Bars, LightMatching, ObjectSearch, Overlays, StaticMask

__all__ = [
    "OBMC",
    "Acceleration",
    "AdaptiveFusion",
    "Bars",
    "BilateralSearch",
    "Guide",
    "HoleFilling",
    "LightMatching",
    "NeighbouringMotion",
    "ObjectSearch",
    "ObjectTracing",
    "Overlays",
    "Projection",
    "PyramidSearch",
    "SceneCutDetector",
    "StaticMask",
    "Tracing",
    "UnilateralSearch",
    "VectorMedian",
    "WeightedOBMC",
]

__getattr__ = _migrations.former_names(__name__)
