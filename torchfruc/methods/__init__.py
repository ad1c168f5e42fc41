"""Interpolators: short compositions of stages, and the names they go by."""

from torchfruc.methods.base import Interpolator
from torchfruc.methods.decomposition import Decomposition
from torchfruc.methods.network import NetworkMethod
from torchfruc.methods.pyramid import PyramidAnalysis, PyramidFRUC, PyramidMotion
from torchfruc.methods.registry import get_method, interpolate, list_methods
from torchfruc.methods.triple import TripleAnalysis, TripleFRUC, TripleMotion

__all__ = [
    "Decomposition",
    "Interpolator",
    "NetworkMethod",
    "PyramidAnalysis",
    "PyramidFRUC",
    "PyramidMotion",
    "TripleAnalysis",
    "TripleFRUC",
    "TripleMotion",
    "get_method",
    "interpolate",
    "list_methods",
]
