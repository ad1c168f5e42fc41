"""Methods by name."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from torchfruc.methods.base import Interpolator
from torchfruc.methods.baselines import Blend, Repeat, Wrapped
from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.pyramid import PyramidFRUC
from torchfruc.methods.triple import TripleFRUC
from torchfruc.ops.checks import Time

Method = str | nn.Module

_BUILDERS: dict[str, Callable[[], Interpolator]] = {
    "paper": TripleFRUC,
    "bilateral": partial(TripleFRUC, output="bilateral"),
    "unilateral": partial(TripleFRUC, output="unilateral"),
    "fast": partial(PyramidFRUC, "fast"),
    "quality": partial(PyramidFRUC, "quality"),
    "blend": Blend,
    "repeat": Repeat,
}
_SHARED = {name: build() for name, build in _BUILDERS.items()}  # never handed to users


def list_methods() -> list[str]:
    """The names that `method` accepts."""
    return list(_BUILDERS)


def get_method(method: Method) -> nn.Module:
    """A new module for a method's name. A module is returned as it is."""
    if isinstance(method, nn.Module):
        return method
    return _BUILDERS[_known(method)]()


def resolve(method: Method) -> Interpolator:
    """Any method as an `Interpolator`, to call but not to keep or change."""
    if isinstance(method, nn.Module):
        return method if isinstance(method, Interpolator) else Wrapped(method)
    return _SHARED[_known(method)]


def _known(name: object) -> str:
    choices = f"Pass an nn.Module or one of {', '.join(_BUILDERS)}."
    if not isinstance(name, str):
        raise TypeError(f"{name!r} is not a method. {choices}")
    if name not in _BUILDERS:
        raise ValueError(f"Unknown method {name!r}. {choices}")
    return name


def interpolate(
    frame0: Tensor,
    frame1: Tensor,
    t: Time = 0.5,
    *,
    method: Method = "quality",
    max_memory: int = DEFAULT_MEMORY,
) -> Tensor:
    """The frame at time t between two others, in their shape, dtype and device.

    Args:
        frame0, frame1: (..., C, H, W)
        t: From 0 (frame0) to 1 (frame1): a number, or one per sample.
        method: A name from `list_methods`, or a module called as `(frame0, frame1, t)`.
        max_memory: Bytes to spend on temporaries. Larger batches go in chunks.

    Example:
        >>> import torch
        >>> frames = torch.rand(2, 4, 3, 48, 64)
        >>> interpolate(frames[0], frames[1], torch.tensor([0.2, 0.4, 0.6, 0.8])).shape
        torch.Size([4, 3, 48, 64])
    """
    return resolve(method)(frame0, frame1, t, max_memory=max_memory)
