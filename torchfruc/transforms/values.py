"""Values that belong to frames without being pictures: actions, poses, timestamps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors

_UNMARKING = ("as_subclass", "__get__")  # asked for a plain tensor, or for `.data` or `.grad`


class PerFrame(tv_tensors.TVTensor):
    """Marks a (T, ...) tensor as timed, so that the transforms keep it in step with the clip.

    It is a tensor itself. Other transforms pass it on, and the mark survives the default collate,
    casts and arithmetic.

    Args:
        values: A tensor, an array or a list, with an entry for each frame.
        mode: `"linear"` interpolates, across cuts too, and turns integers into float64.
            `"nearest"` takes the nearest frame's entry, as class numbers need.

    Example:
        >>> from torchfruc.transforms import UpconvertFrameRate
        >>> timed = PerFrame([0.0, 0.04]), PerFrame([7, 9], mode="nearest")
        >>> _, seconds, classes = UpconvertFrameRate(2)(torch.zeros(2, 3, 16, 16), *timed)
        >>> seconds, classes.tolist()
        (PerFrame([0.0000, 0.0200, 0.0400]), [7, 7, 9])
    """

    def __new__(cls, values: Any, mode: str = "linear") -> "PerFrame":
        if mode not in ("linear", "nearest"):
            raise ValueError(f"mode must be linear or nearest, got {mode!r}.")
        tensor = as_tensor(values)
        if tensor.ndim == 0:
            raise ValueError(f"PerFrame needs an entry for each frame, got the one value {values}.")
        if mode == "linear" and tensor.dtype == torch.bool:
            raise TypeError('Booleans cannot be interpolated. Pass mode="nearest".')
        return tensor.as_subclass(PerFrame if mode == "linear" else NearestPerFrame)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """A result keeps the mark if it stacks marked tensors, or keeps the time of one."""
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) is not Tensor or (result.dtype == torch.bool and cls is PerFrame):
            return result
        if func is torch.stack:
            kept = (args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)) == 0
        else:
            operands = (*args, *(kwargs or {}).values())
            kept = any(isinstance(x, cls) and _keeps_time(x, result) for x in operands)
        return result.as_subclass(cls) if kept and func.__name__ not in _UNMARKING else result


class NearestPerFrame(PerFrame):
    """`PerFrame(mode="nearest")`. It is a class so that it survives casts and pickling."""


def _keeps_time(marked: Tensor, result: Tensor) -> bool:
    """Whether the shapes agree. The last dimension may differ unless it is the only one."""
    leading = max(marked.ndim - 1, 1)
    return marked.ndim == result.ndim and marked.shape[:leading] == result.shape[:leading]


def as_tensor(values: Any, *, exact: bool = False) -> Tensor:
    """Numbers as a tensor. Python's floats become float32, or float64 if `exact` or large."""
    listed = isinstance(values, list | tuple)
    if any(map(np.ma.is_masked, values if listed else [values])):
        raise TypeError("A masked array would lose its mask. Pass its values and its mask apart.")
    try:
        if listed and any(isinstance(entry, Tensor | np.ndarray) for entry in values):
            return torch.stack([torch.as_tensor(entry) for entry in values])
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"PerFrame needs numbers, shaped alike for each frame ({error}). Other things follow "
            "the clip as a list with a dict for each frame."
        ) from None
    if listed and tensor.is_floating_point():
        doubles = torch.as_tensor(values, dtype=torch.float64)
        if exact or ((doubles - tensor).abs() > 1e-3).any():  # such as Unix times
            return doubles
    return tensor


class Span(NamedTuple):
    """A time, as the source frames on either side of it and how far it is between them."""

    start: int
    end: int
    phase: float


def is_clock(values: Tensor) -> bool:
    """Whether one clip's (T, ...) values are timestamps: a rising number for each frame."""
    if values.shape[1:].numel() != 1 or values.is_complex():
        return False
    return bool((values.cpu().double().diff(dim=0) > 0).all())


def between(values: Tensor, spans: Sequence[Span], *, turning: bool = False) -> Tensor:
    """`values` interpolated along their first dimension, in a straight line or as rotations."""
    if not (values.is_floating_point() or values.is_complex()):
        values = values.double()
    early, late = values[[span.start for span in spans]], values[[span.end for span in spans]]
    phases = values.new_tensor([span.phase for span in spans]).view(-1, *[1] * (values.ndim - 1))
    return torch.where(phases == 0, early, (_slerp if turning else torch.lerp)(early, late, phases))


def _slerp(early: Tensor, late: Tensor, phases: Tensor) -> Tensor:
    """Unit quaternions, turned at a steady rate the short way round. q and -q are one pose."""
    a, b, t = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in (early, late, phases))
    b = torch.where((a * b).sum(-1, keepdim=True) < 0, -b, b)
    apart, along = (torch.linalg.vector_norm(x, dim=-1, keepdim=True) for x in (a - b, a + b))
    angle = 2 * torch.atan2(apart, along) / torch.pi  # in the unit of `sinc`, which is safe at zero
    mixed = a * (1 - t) * torch.sinc((1 - t) * angle) + b * t * torch.sinc(t * angle)
    return (mixed / torch.sinc(angle)).to(early.dtype)
