"""Checks on the tensors that users pass in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc.dispatch.tracking import clamped, transformed, warn_if_tracked
from torchfruc.limits import check_share, check_size
from torchfruc.ops.blocks import constant, upload

Time = float | Sequence[float] | Tensor

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_frames(
    frames: Tensor, name: str, layout: str = "(..., C, H, W)", *, last: str = ""
) -> None:
    """Refuse anything but frames of a supported dtype whose dimensions are `layout`.

    `last` is what the caller's user can pass as `layout=` for channels that come last, if anything.
    """
    if not isinstance(frames, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor shaped {layout}, got {type(frames).__name__}. "
            "Convert it with torch.as_tensor, or torch.stack for a list of frames."
        )
    if frames.dtype not in _DTYPES:
        raise TypeError(
            f"{name} must be uint8, uint16, float16, bfloat16, float32 or float64, got "
            f"{frames.dtype}. Convert it with .to(torch.uint8) or .float()."
        )
    needed = layout.count(",") + 1 - ("..." in layout)
    if frames.ndim < needed or (frames.ndim > needed and "..." not in layout):
        remedy = "Add dimensions with .unsqueeze" if frames.ndim < needed else "Use .flatten"
        raise ValueError(f"{name} must be shaped {layout}, got {tuple(frames.shape)}. {remedy}().")
    channels, height, width = frames.shape[-3:]
    if channels >= 8 and height >= 8 and width in (1, 3, 4):
        raise ValueError(
            f"{name} must be shaped {layout}, but {tuple(frames.shape)} looks like it has its "
            "channels last. Move them with .movedim(-1, -3)"
            + (f', or pass layout="{last}".' if last else ".")
        )
    if channels == 0:
        raise ValueError(f"{name} needs at least one channel, got {tuple(frames.shape)}.")
    if not torch.compiler.is_exporting():  # the comparisons would narrow a dynamic size
        check_size(height, width)


def check_alike(first: Tensor, second: Tensor, names: str) -> None:
    """Refuse two tensors that differ in shape, dtype or device."""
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
    check_frames(frame1, "frame1", layout)
    check_alike(frame0, frame1, "frame0 and frame1")


def check_out(out: Tensor | None, frames: Tensor) -> None:
    """Refuse room for new frames that is not like the `frames` they are made from."""
    if out is not None:
        check_frames(out, "out", "(N, C, H, W)")
        check_alike(out, frames, "out and the frames")


def as_times(t: Time, frames: Tensor) -> Tensor:
    """`live_times`, for code that has no derivative in t."""
    times = live_times(t, frames)
    advice = "It gets one from a method's call or `render`, on float frames. Or pass it detached."
    warn_if_tracked("t", times, advice)
    return times.detach() if times.requires_grad or transformed() else times


def live_times(t: Time, frames: Tensor) -> Tensor:
    """One time for each of `frames` (..., C, H, W), flattened to (N,), on their device.

    Times on an accelerator or in a graph are clamped to [0, 1]: a check would wait for them.
    """
    dtype, batch = torch.promote_types(frames.dtype, torch.float32), frames.shape[:-3]
    count, device, compiling = math.prod(batch), frames.device, torch.compiler.is_compiling()
    if not compiling and isinstance(t, Sequence) and not isinstance(t, (str, bytes)):
        t = list(t)
    if not isinstance(t, (Tensor, list, tuple, np.ndarray)):
        value = check_share("t", t)  # type: ignore[arg-type]
        if compiling:  # `full` would fix the value in the graph
            return torch.ones(count, dtype=dtype, device=device) * value
        return mark_in_range(torch.full((count,), value, dtype=dtype, device=device))
    times = _as_tensor(t, dtype)
    checked = not compiling and hasattr(times, "_in_range")
    if checked and (times.shape, times.dtype, times.device) == ((count,), dtype, device):
        return times
    size = times.numel()
    if size != 1 and (size != count or times.shape[0] not in (size, *batch[:1])):
        raise ValueError(
            f"t must be a number or hold one time per sample, shaped {tuple(batch)}; got shape "
            f"{tuple(times.shape)}. For several times between two frames, use upconvert."
        )
    times = times.reshape(-1).to(dtype)
    if type(times) is Tensor and times.is_cpu and not (compiling or transformed()):
        values = [check_share("t", value) for value in times.tolist()]
        if not (frames.is_cpu or isinstance(t, Tensor) or times.requires_grad):
            times = constant(values, device, dtype)
    else:
        times = clamped(times.nan_to_num(), 0, 1)
    return mark_in_range(upload(times, device).expand(count))


def mark_in_range(times: Tensor) -> Tensor:
    """Mark times on an accelerator as checked, so that later stages do not clamp them again."""
    if not (times.is_cpu or torch.compiler.is_compiling()):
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
