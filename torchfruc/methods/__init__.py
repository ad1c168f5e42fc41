"""Interpolators: short compositions of stages, and the names they go by."""

from torchfruc.methods.base import Interpolator
from torchfruc.methods.decomposition import Decomposition
from torchfruc.methods.network import NetworkMethod
from torchfruc.methods.pyramid import PyramidFRUC
from torchfruc.methods.registry import get_method, interpolate, list_methods
from torchfruc.methods.triple import TripleFRUC

__all__ = [
    "Decomposition",
    "Interpolator",
    "NetworkMethod",
    "PyramidFRUC",
    "TripleFRUC",
    "get_method",
    "interpolate",
    "list_methods",
]
