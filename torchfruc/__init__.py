"""Motion-compensated frame rate up-conversion as PyTorch modules, with no weights.

Names load on first use, so that `torchfruc --help` does not wait for torch.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchfruc.moved import Redirect

__version__ = "0.2.0"

sys.meta_path.append(Redirect())

if TYPE_CHECKING:
    from torchfruc import datasets, evaluation, ops, stages, transforms
    from torchfruc.evaluation import evaluate
    from torchfruc.methods import (
        Interpolator,
        NetworkMethod,
        PyramidFRUC,
        TripleFRUC,
        get_method,
        interpolate,
        list_methods,
    )
    from torchfruc.ops import MotionField
    from torchfruc.ops.backend import use_backend
    from torchfruc.rate.clips import RateConverter, resample, upconvert
    from torchfruc.rate.iterator import upconvert_stream
    from torchfruc.stages import SceneCutDetector
    from torchfruc.video.convert import convert as convert

_HOMES = {
    "Interpolator": "methods",
    "MotionField": "ops",
    "NetworkMethod": "methods",
    "PyramidFRUC": "methods",
    "RateConverter": "rate.clips",
    "SceneCutDetector": "stages",
    "TripleFRUC": "methods",
    "convert": "video.convert",
    "evaluate": "evaluation",
    "get_method": "methods",
    "interpolate": "methods",
    "list_methods": "methods",
    "resample": "rate.clips",
    "upconvert": "rate.clips",
    "upconvert_stream": "rate.iterator",
    "use_backend": "ops.backend",
}
_SUBMODULES = ("datasets", "evaluation", "ops", "stages", "transforms")

__all__ = [  # without `convert`, so that `import *` needs no extra
    "Interpolator",
    "MotionField",
    "NetworkMethod",
    "PyramidFRUC",
    "RateConverter",
    "SceneCutDetector",
    "TripleFRUC",
    "datasets",
    "evaluate",
    "evaluation",
    "get_method",
    "interpolate",
    "list_methods",
    "ops",
    "resample",
    "stages",
    "transforms",
    "upconvert",
    "upconvert_stream",
    "use_backend",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_HOMES})


if "torch" in sys.modules:  # nothing to save by waiting, and torch.export.load needs the custom ops
    importlib.import_module(f"{__name__}.methods")
