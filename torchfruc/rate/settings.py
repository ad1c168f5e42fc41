"""The options that all ways of retiming a clip share, checked once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import nn

from torchfruc.methods import Interpolator
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, resolve
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.stages import SceneCutDetector

Result = TypeVar("Result")

_DEFAULT_DETECTOR = SceneCutDetector()  # never handed to users, so it can be shared


class Settings(NamedTuple):
    """The options of `upconvert`, with its method and its cut detector ready to call."""

    method: Interpolator
    detector: nn.Module | None
    loop: bool
    replace_repeats: bool
    max_memory: int


def check_settings(
    method: Method,
    *,
    alpha: bool = False,
    scene_cuts: SceneCuts = True,
    loop: bool = False,
    replace_repeats: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Settings:
    """Check the options of `upconvert`, and gather them for its planners."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot follow a clip's plan. Use torch.export or torch.compile."
        )
    detector = _DEFAULT_DETECTOR if scene_cuts is True else as_detector(scene_cuts)
    model = resolve(method, alpha=alpha)
    return Settings(model, detector, loop, replace_repeats, check_memory(max_memory))


def outside_graphs(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep `function` out of any compiled graph, since it plans in Python for one clip's length."""
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function
