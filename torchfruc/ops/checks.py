"""Checks on the tensors that users pass in."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc._dispatch.ranges import checked_times
from torchfruc._dispatch.tracking import refuse_derivative
from torchfruc._utils.limits import check_share, check_size
from torchfruc._utils.tables import plan_table
from torchfruc._utils.torch_internals import transformed
from torchfruc.ops.blocks import upload

Time = float | Sequence[float] | Tensor

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_frames(frames: Tensor, name: str, layout: str = "(..., C, H, W)") -> None:
    """Refuse anything but a tensor of frames, of a supported dtype, shaped as `layout` says."""
    if not isinstance(frames, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor shaped {layout}, got {type(frames).__name__}. "
            "Convert it with torch.as_tensor, or torch.stack for a list of frames."
        )
    check_dtype(frames.dtype, name)
    check_shape(frames.shape, name, layout)


def check_dtype(dtype: torch.dtype, name: str) -> None:
    """Refuse a dtype that frames cannot have."""
    if dtype not in _DTYPES:
        raise TypeError(
            f"{name} must be uint8, uint16, float16, bfloat16, float32 or float64, got "
            f"{dtype}. Convert it with .to(torch.uint8) or .float()."
        )


def check_shape(shape: Sequence[int], name: str, layout: str, channels_last: str = "") -> None:
    """Refuse a shape that is not `layout`, or whose frames are past the limits.

    `channels_last` is the value of `layout=` that the user could pass for such frames, if any.
    """
    has_batch = layout.startswith("(...")
    least = layout.count(",") + 1 - has_batch
    if len(shape) < least or (len(shape) > least and not has_batch):
        remedy = "Add dimensions with .unsqueeze" if len(shape) < least else "Use .flatten"
        raise ValueError(f"{name} must be shaped {layout}, got {tuple(shape)}. {remedy}().")
    channels, height, width = shape[-3], shape[-2], shape[-1]
    if channels >= 8 and height >= 8 and width in (1, 3, 4):
        raise ValueError(
            f"{name} must be shaped {layout}, but {tuple(shape)} looks like it has its "
            "channels last. Move them with .movedim(-1, -3)"
            + (f', or pass layout="{channels_last}".' if channels_last else ".")
        )
    if channels == 0:
        raise ValueError(f"{name} needs at least one channel, got {tuple(shape)}.")
    if not torch.compiler.is_exporting():  # the comparisons would narrow a dynamic size
        check_size(height, width)


def is_mask(frames: Any) -> bool:
    """Return whether this is torchvision's `Mask`, whose values are class numbers."""
    if type(frames) is Tensor:
        return False
    types = sys.modules.get("torchvision.tv_tensors")  # which takes seconds to import
    return types is not None and isinstance(frames, types.Mask)


def refuse_mask(frames: Any) -> None:
    """Raise for a `Mask`, or a list of them, in a call that would mix its values."""
    if is_mask(frames[0] if isinstance(frames, (list, tuple)) and frames else frames):
        raise TypeError(
            "A Mask holds class numbers, and mixing them would invent classes. To move it with its "
            "video, pass both to a transform such as UpconvertFrameRate. To copy its nearest "
            'frames, use method="nearest".'
        )


def check_alike(first: Any, second: Any, names: str) -> None:
    """Refuse two tensors, or two stacks of frames, that differ in shape, dtype or device."""
    if first.shape != second.shape:
        raise ValueError(
            f"{names} must have the same shape, got {tuple(first.shape)} and "
            f"{tuple(second.shape)}. Resize or crop one to match."
        )
    if first.dtype != second.dtype:
        raise TypeError(
            f"{names} must have the same dtype, got {first.dtype} and {second.dtype}. Convert "
            "one with torchvision.transforms.v2.functional.to_dtype(..., scale=True)."
        )
    if first.device != second.device:
        raise ValueError(
            f"{names} must be on the same device, got {first.device} and {second.device}. "
            "Move one with .to(device)."
        )


def check_pair(frame0: Tensor, frame1: Tensor, layout: str = "(N, C, H, W)") -> None:
    """Refuse anything but two matching sets of frames."""
    check_frames(frame0, "frame0", layout)
    if not isinstance(frame1, Tensor) or frame1.shape != frame0.shape:
        check_frames(frame1, "frame1", layout)
    check_alike(frame0, frame1, "frame0 and frame1")


def as_times(t: Time, frames: Tensor) -> Tensor:
    """`differentiable_times`, for code that has no derivative in t."""
    times = differentiable_times(t, frames)
    if not (times.requires_grad or transformed()):
        return times
    remedy = (
        "It has one in a method's call, `render` or `decompose`, on float frames. Or detach it."
    )
    refuse_derivative("t", times, remedy)
    return times.detach()


def differentiable_times(t: Time, frames: Tensor) -> Tensor:
    """Return one checked time for each of `frames` (..., C, H, W), as (N,), on their device."""
    dtype = torch.float64 if frames.dtype == torch.float64 else torch.float32
    batch, device = frames.shape[:-3], frames.device
    count = math.prod(batch)
    expected = (count,), dtype, device
    if (
        isinstance(t, Tensor)
        and hasattr(t, "_in_range")
        and (t.shape, t.dtype, t.device) == expected
    ):
        return t

    compiling = torch.compiler.is_compiling()
    if not compiling and isinstance(t, Sequence) and not isinstance(t, (str, bytes)):
        t = list(t)
    if not isinstance(t, (Tensor, list, tuple, np.ndarray)):
        value = check_share("t", t)  # type: ignore[arg-type]
        if compiling:  # `full` would fix the value in the graph
            return mark_in_range(torch.ones(count, dtype=dtype, device=device) * value)
        return mark_in_range(torch.full((count,), value, dtype=dtype, device=device))

    times = _as_tensor(t, dtype)
    size = times.numel()
    if size != 1 and (size != count or times.shape[0] not in (size, *batch[:1])):
        raise ValueError(
            f"t must be a number or hold one time per sample, shaped {tuple(batch)}; got shape "
            f"{tuple(times.shape)}. For several times between two frames, stack the frames and "
            "call resample(clip, times)."
        )
    times = times.reshape(-1).to(dtype)
    if type(times) is Tensor and times.is_cpu and not (compiling or transformed()):
        values = [check_share("t", value) for value in times.tolist()]
        if not (frames.is_cpu or isinstance(t, Tensor) or times.requires_grad):
            times = plan_table(values, device, dtype)
    else:
        times = checked_times(times)
    return mark_in_range(upload(times, device).expand(count))


def mark_in_range(times: Tensor) -> Tensor:
    """Mark (N,) times as checked, so that the stages of a call do not check them again."""
    times._in_range = True  # type: ignore[attr-defined]
    return times


def _as_tensor(values: Any, dtype: torch.dtype) -> Tensor:
    """Nested numbers as a tensor, keeping the derivatives of tensors and the symbols of a graph."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, (list, tuple)) and values:
        return torch.stack([_as_tensor(value, dtype).to("cpu", dtype) for value in values])
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise TypeError("t is a masked array, and a hidden time has no frame. Use .filled().")
    if isinstance(values, float):
        return torch.ones((), dtype=dtype, device="cpu") * values
    return torch.tensor(values, dtype=dtype, device="cpu")


def usable_device(device: str | torch.device) -> torch.device:
    """The device of that name, if this machine can run on it."""
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # by build and kind of device
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {str(device)!r} cannot be used ({reason})") from None
    return torch.device(device)
