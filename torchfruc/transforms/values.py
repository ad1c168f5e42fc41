"""Values that belong to frames without being pictures: actions, poses, timestamps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors

# The calls that ask for a plain tensor. `__get__` is how `.data` and `.grad` are read.
_UNMARKING = ("as_subclass", "__get__")


class PerFrame(tv_tensors.TVTensor):
    """Marks a (T, ...) tensor as timed, so that the transforms keep it in step with the clip.

    It is a tensor itself. Other transforms pass it on, and the mark survives the default collate,
    casts and arithmetic.

    Args:
        values: A tensor, an array or a list, with an entry for each frame.
        mode: `"linear"` interpolates, and turns integers into float64. `"nearest"` takes the
            nearest frame's entry, as class numbers need. Floats default to `"linear"` and booleans
            to `"nearest"`. Integers may be classes or amounts, so they must be given a mode.

    Example:
        >>> from torchfruc.transforms import UpconvertFrameRate
        >>> timed = PerFrame([0.0, 0.04]), PerFrame([7, 9], mode="nearest")
        >>> _, seconds, classes = UpconvertFrameRate(2)(torch.zeros(2, 3, 16, 16), *timed)
        >>> seconds, classes.tolist()
        (PerFrame([0.0000, 0.0200, 0.0400]), [7, 7, 9])
    """

    def __new__(cls, values: Any, mode: str | None = None) -> "PerFrame":
        if mode not in (None, "linear", "nearest"):
            raise ValueError(f"mode must be linear or nearest, got {mode!r}.")
        tensor = as_tensor(values)
        if tensor.ndim == 0:
            raise ValueError(f"PerFrame needs an entry for each frame, got the one value {values}.")
        if tensor.dtype == torch.bool:
            if mode == "linear":
                raise TypeError('Booleans cannot be interpolated. Pass mode="nearest".')
            mode = "nearest"
        elif tensor.is_floating_point() or tensor.is_complex():
            mode = mode or "linear"
        elif mode is None:
            raise TypeError(
                'PerFrame of integers needs a mode. Pass mode="nearest" for class numbers, or '
                'mode="linear" for amounts that can be interpolated, such as timestamps.'
            )
        return tensor.as_subclass(PerFrame if mode == "linear" else NearestPerFrame)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Mark a result that stacks marked tensors, or keeps the time dimension of one."""
        result = super().__torch_function__(func, types, args, kwargs)
        if type(result) is not Tensor or (result.dtype == torch.bool and cls is PerFrame):
            return result
        if func is torch.stack:
            dim = args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)
            kept = dim == 0
        else:
            operands = (*args, *(kwargs or {}).values())
            kept = any(isinstance(x, cls) and _keeps_time(x, result) for x in operands)
        return result.as_subclass(cls) if kept and func.__name__ not in _UNMARKING else result


class NearestPerFrame(PerFrame):
    """`PerFrame(mode="nearest")`. It is a class so that it survives casts and pickling."""


def _keeps_time(marked: Tensor, result: Tensor) -> bool:
    """Return whether the shapes agree. The last dimension may differ unless it is the only one."""
    leading = max(marked.ndim - 1, 1)
    return marked.ndim == result.ndim and marked.shape[:leading] == result.shape[:leading]


def as_tensor(values: Any, *, exact: bool = False) -> Tensor:
    """Return numbers as a tensor. Python's floats are float32, or float64 if `exact` or large."""
    listed = isinstance(values, list | tuple)
    if any(map(np.ma.is_masked, values if listed else [values])):
        raise TypeError("A masked array would lose its mask. Pass its values and its mask apart.")
    try:
        if listed and any(isinstance(entry, Tensor | np.ndarray) for entry in values):
            return torch.stack([torch.as_tensor(entry) for entry in values])
        tensor = torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"Values must be numbers, shaped alike for each frame ({error}). Other things follow "
            "the clip as a list with a dict for each frame."
        ) from None
    if listed and tensor.is_floating_point():
        doubles = torch.as_tensor(values, dtype=torch.float64)
        if exact or ((doubles - tensor).abs() > 1e-3).any():  # such as Unix times
            return doubles
    return tensor


def mix_values(early: Tensor, late: Tensor, t: Tensor, *, rotation: bool = False) -> Tensor:
    """Interpolate values in a straight line, or as rotations.

    Args:
        early: Floats. For a rotation, the last dimension holds a unit quaternion. (N, ...)
        late: The values of the later frames, likewise.
        t: From 0 to 1. (N,)
        rotation: Whether the values are quaternions.

    Returns:
        The values at t. At 0 and 1 they are a source's, even if the other is NaN. (N, ...)
    """
    if rotation and early.shape[1:][-1:] != (4,):
        raise ValueError(
            "Rotations must be quaternions, with 4 numbers last, but each frame's are shaped "
            f"{tuple(early.shape[1:])}."
        )
    t = t.to(early.dtype).view(-1, *[1] * (early.ndim - 1))
    mixed = _slerp(early, late, t) if rotation else torch.lerp(early, late, t)
    return torch.where(t == 0, early, torch.where(t == 1, late, mixed))


def _slerp(early: Tensor, late: Tensor, t: Tensor) -> Tensor:
    """Turn unit quaternions at a steady rate, the short way round."""
    working = torch.promote_types(early.dtype, torch.float32)
    a, b, t = (x.to(working) for x in (early, late, t))
    b = torch.where((a * b).sum(-1, keepdim=True) < 0, -b, b)  # q and -q are the same pose
    apart = torch.linalg.vector_norm(a - b, dim=-1, keepdim=True)
    along = torch.linalg.vector_norm(a + b, dim=-1, keepdim=True)
    # The usual formula divides sines, which fails for equal poses. `sinc` is safe at zero.
    angle = 2 * torch.atan2(apart, along) / torch.pi
    mixed = a * (1 - t) * torch.sinc((1 - t) * angle) + b * t * torch.sinc(t * angle)
    return (mixed / torch.sinc(angle)).to(early.dtype)
