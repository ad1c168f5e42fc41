"""The steps of the methods, as modules that you can configure, hook or replace.

Each stage wraps a function of `torchfruc.ops`. It holds that function's settings, and has no
parameters, buffers or state.

The docstring of a stage's `forward` says what a method passes to it and expects back. Any module
that keeps to that can take its place. Keyword-only arguments are optional: a replacement gets those
that its own `forward` names, or all of them if it takes `**kwargs`. The stock stages that are given
luma also accept frames of any channels and dtype.

Frames are (N, C, H, W), and a grid with one value for each block is (..., h, w).
"""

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
