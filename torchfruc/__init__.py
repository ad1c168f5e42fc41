"""Motion-compensated frame rate up-conversion as PyTorch modules, with no weights.

Names load on first use, so that `torchfruc --help` does not wait for torch.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchfruc._migrations import FormerModules

__version__ = "0.4.0"

sys.meta_path.append(FormerModules())

if TYPE_CHECKING:
    from torchfruc import datasets, evaluation, ops, stages, transforms
    from torchfruc import video as video
    from torchfruc._dispatch.backend import use_backend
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
    from torchfruc.ops.flow import warp
    from torchfruc.rate.blur import motion_blur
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
    "convert": "cli.function",
    "evaluate": "evaluation",
    "get_method": "methods",
    "interpolate": "methods",
    "list_methods": "methods",
    "motion_blur": "rate.blur",
    "resample": "rate.clips",
    "upconvert": "rate.clips",
    "upconvert_stream": "rate.iterator",
    "use_backend": "_dispatch.backend",
    "warp": "ops.flow",
}
_SUBMODULES = ("datasets", "evaluation", "ops", "stages", "transforms", "video")

__all__ = [  # without `convert` and `video`, so that `import *` needs no extra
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
    "motion_blur",
    "ops",
    "resample",
    "stages",
    "transforms",
    "upconvert",
    "upconvert_stream",
    "use_backend",
    "warp",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_HOMES, *_SUBMODULES})


if "torch" in sys.modules:  # nothing to save by waiting, and torch.export.load needs the custom ops
    importlib.import_module(f"{__name__}.methods")
