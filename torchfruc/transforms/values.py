"""Values that belong to frames without being pictures: actions, poses, timestamps."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors


class PerFrame(tv_tensors.TVTensor):
    """Marks a (T, ...) tensor as timed, so that the transforms keep it in step with the clip.

    It is a tensor itself: other transforms pass it on, and the default collate stacks it.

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
        tensor = _as_tensor(values)
        if tensor.ndim == 0:
            raise ValueError(f"PerFrame needs an entry for each frame, got the one value {values}.")
        if mode == "linear" and tensor.dtype == torch.bool:
            raise TypeError('Booleans cannot be interpolated. Pass mode="nearest".')
        return tensor.as_subclass(PerFrame if mode == "linear" else NearestPerFrame)


class NearestPerFrame(PerFrame):
    """The mode is a class, because that is what survives `clone`, `to` and pickling."""


def _as_tensor(values: Any) -> Tensor:
    listed = isinstance(values, list | tuple)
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
        exact = torch.as_tensor(values, dtype=torch.float64)
        if ((exact - tensor).abs() > 1e-3).any():  # such as Unix times
            return exact
    return tensor


def between(values: Tensor, dim: int, times: Sequence[Fraction]) -> Tensor:
    """`values` interpolated along `dim`. After the last entry comes the first, as in a loop."""
    values = values.movedim(dim, -1)
    if not (values.is_floating_point() or values.is_complex()):
        values = values.double()
    early, late = (
        values[..., [whole(time) % values.shape[-1] for time in times]]
        for whole in (math.floor, math.ceil)
    )
    phases = values.new_tensor([float(time % 1) for time in times])
    return torch.where(phases == 0, early, early.lerp(late, phases)).movedim(-1, dim).contiguous()
