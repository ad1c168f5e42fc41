"""Checks on the tensors that users pass in."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfruc.limits import check_share, check_size

Time = float | Sequence[float] | Tensor

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_frames(frames: Tensor, name: str, layout: str = "(..., C, H, W)") -> None:
    """Refuse anything but frames of a supported dtype whose dimensions are `layout`."""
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
            "channels last. Move them with .movedim(-1, -3)."
        )
    if channels == 0:
        raise ValueError(f"{name} needs at least one channel, got {tuple(frames.shape)}.")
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
    """One time for each of `frames` (..., C, H, W), flattened to (N,), on their device.

    Times that are already on an accelerator are clamped to [0, 1]: a check would wait for it.
    """
    dtype, batch = torch.promote_types(frames.dtype, torch.float32), frames.shape[:-3]
    if not isinstance(t, Tensor):
        if not isinstance(t, (list, tuple, np.ndarray)):
            value = check_share("t", t)  # type: ignore[arg-type]
            return torch.full(batch, value, dtype=dtype, device=frames.device).reshape(-1)
        t = torch.tensor(t, dtype=dtype, device="cpu")
    if t.numel() != 1 and (
        t.numel() != math.prod(batch) or t.shape[0] not in (t.numel(), *batch[:1])
    ):
        raise ValueError(
            f"t must be a number or hold one time per sample, shaped {tuple(batch)}; got shape "
            f"{tuple(t.shape)}. For several times between two frames, use upconvert."
        )
    t = t.detach().reshape(-1).to(dtype)
    if type(t) is Tensor and t.is_cpu and not torch.compiler.is_compiling():
        for value in t.tolist():
            check_share("t", value)
    else:
        t = t.nan_to_num().clamp(0, 1)
    return t.to(frames.device, non_blocking=t.is_cpu).expand(math.prod(batch))


def usable_device(device: str | torch.device) -> torch.device:
    """The device of that name, if this machine can run on it."""
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # by build and kind of device
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {str(device)!r} cannot be used ({reason})") from None
    return torch.device(device)
