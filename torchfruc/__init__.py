"""Motion-compensated frame rate up-conversion as PyTorch modules, with no weights.

Names load on first use, so that `torchfruc --help` does not wait for torch.
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

from torchfruc import _migrations

__version__ = "0.4.0"

_sys.meta_path.append(_migrations.FormerModules())

if _typing.TYPE_CHECKING:
    from torchfruc import datasets, evaluation, ops, stages, transforms
    from torchfruc import video as video
    from torchfruc._dispatch.backend import use_backend
    from torchfruc.evaluation import evaluate
    from torchfruc.methods import (
        Decomposition,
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
    "Decomposition": "methods",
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
    "Decomposition",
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


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    """List the public names alone, for completion in a shell or a notebook."""
    dunders = (name for name in globals() if name.startswith("__"))
    return sorted({*dunders, *_HOMES, *_SUBMODULES})


# With torch loaded, waiting saves nothing, and `torch.export.load` needs the custom ops.
if "torch" in _sys.modules:
    _importlib.import_module(f"{__name__}.methods")
