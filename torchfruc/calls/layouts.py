"""Frames as people hold them, to the (..., C, H, W) tensors that methods take, and back."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfruc.ops.checks import check_alike, check_frames

Frames = Any  # a tensor, a NumPy array, a PIL image, or a list of single frames of one such kind
Restore = Callable[[Tensor], Frames]

FRAME_LAYOUTS = {"CHW": -3, "HWC": -1}  # where each has its channels
CLIP_LAYOUTS = {"TCHW": -3, "CTHW": -4, "THWC": -1}

USUAL_CHANNELS = (1, 3, 4)


def channel_dim(layout: str | None, choices: dict[str, int] = CLIP_LAYOUTS) -> int:
    """Where `layout` has its channels, if it is one of the `choices` or None for the first."""
    if layout is not None and (not isinstance(layout, str) or layout not in choices):
        raise ValueError(
            f"layout must be one of {', '.join(choices)}, got {layout!r}. Any dimensions before "
            "those are a batch, and need no letter."
        )
    return -3 if layout is None else choices[layout]


def unpack_frames(frames: Frames, layout: str | None, name: str) -> tuple[Tensor, Restore]:
    """Checked (..., C, H, W) frames, and what gives such a result the form that they came in."""
    tensor, restore = _unpack(frames, channel_dim(layout, FRAME_LAYOUTS), name)
    check_frames(tensor, name, last="HWC")
    return tensor, restore


def unpack_clip(clip: Frames, layout: str | None) -> tuple[Tensor, Restore]:
    """A checked (..., T, C, H, W) clip, and what gives such a result the form that it came in."""
    tensor, restore = _unpack(clip, channel_dim(layout), "clip")
    check_frames(tensor, "clip", "(..., T, C, H, W)", last="THWC")
    length, channels = tensor.shape[-4:-2]
    if length == 0:
        raise ValueError(f"clip must have at least one frame, got shape {tuple(clip.shape)}.")
    guessed = layout is None and not isinstance(clip, (list, tuple))
    if guessed and not torch.compiler.is_compiling() and _looks_swapped(length, channels):
        warnings.warn(
            f"A clip shaped {tuple(clip.shape)} is taken as {length} frames of {channels} "
            'channels. Pass layout="CTHW" if its channels come before time, or layout="TCHW" to '
            "confirm.",
            stacklevel=3,
        )
    return tensor, restore


def _looks_swapped(length: int, channels: int) -> bool:
    return (length in USUAL_CHANNELS and channels > 4) or (length, channels) == (3, 2)


def stored_like(frames: Tensor, source: Tensor) -> Tensor:
    """(..., C, H, W) `frames` in channels-last memory if their `source` is, else as they are."""
    return _stored(frames, -3) if _interleaved(source) else frames


def _interleaved(frames: Tensor) -> bool:
    return frames.shape[-3] > 1 and frames.stride(-3) == 1 and frames.stride(-1) != 1


def _stored(tensor: Tensor, innermost: int) -> Tensor:
    """A dense copy, never a view, in which the dimension `innermost` varies fastest."""
    order = list(range(tensor.ndim))
    order.append(order.pop(innermost))
    strides, step = [0] * tensor.ndim, 1
    for dim in reversed(order):
        strides[dim], step = step, step * tensor.shape[dim]
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)


def _unpack(frames: Frames, channels: int, name: str) -> tuple[Tensor, Restore]:
    if isinstance(frames, Tensor):
        tensor, restore = _from_tensor(frames, channels, name)
        if type(frames) is not Tensor and _is_picture(frames):
            return tensor, lambda result: restore(result).as_subclass(type(frames))
        return tensor, restore
    if isinstance(frames, np.ndarray):
        return _from_array(frames, channels, name)
    if isinstance(frames, Image.Image):
        tensor, restore = _from_images([frames], name)
        return tensor[0], lambda result: restore(result[None])[0]
    if isinstance(frames, (list, tuple)):
        tensor, restore = _from_list(frames, channels, name)
        return tensor, restore if isinstance(frames, list) else lambda x: tuple(restore(x))
    raise TypeError(
        f"{name} must be a tensor, a NumPy array, or a list of frames or PIL images, got "
        f"{type(frames).__name__}. "
        + (
            "For frames that come one at a time, use upconvert_stream."
            if name == "clip"
            else "Pass its pixels."
        )
    )


def _is_picture(frames: Tensor) -> bool:
    """Whether this is one of torchvision's types, by which its transforms know what to change."""
    kinds = sys.modules.get("torchvision.tv_tensors")  # which takes seconds to import
    return kinds is not None and isinstance(frames, (kinds.Video, kinds.Image, kinds.Mask))


def _from_tensor(frames: Tensor, channels: int, name: str) -> tuple[Tensor, Restore]:
    if channels == -3 or frames.ndim < max(-channels, 3):  # too few are refused by the caller
        return frames, lambda result: stored_like(result, frames)
    tensor = frames.movedim(channels, -3)
    if channels == -1 and tensor.shape[-2] in USUAL_CHANNELS and min(frames.shape[-2:]) >= 8:
        raise ValueError(
            f"The layout puts the channels last, but {name} is shaped {tuple(frames.shape)} and "
            "looks like (..., C, H, W). Leave the layout out."
        )
    innermost = channels if _interleaved(tensor) else -1
    return tensor, lambda result: _stored(result.movedim(-3, channels), innermost)


def _from_array(frames: np.ndarray, channels: int, name: str) -> tuple[Tensor, Restore]:
    if np.ma.is_masked(frames):
        raise TypeError(
            f"{name} is a masked array, whose hidden values would leak into new frames. Fill them "
            "with .filled(), and pass the valid pixels as a last channel with alpha=True."
        )
    shareable = frames.flags.writeable and frames.dtype.isnative and min(frames.strides or [0]) >= 0
    array = frames if shareable else np.array(frames, frames.dtype.newbyteorder("="))
    tensor, restore = _from_tensor(torch.from_numpy(array), channels, name)
    return tensor, lambda result: restore(result).detach().numpy().astype(frames.dtype, copy=False)


def _from_list(frames: Sequence[Any], channels: int, name: str) -> tuple[Tensor, Restore]:
    if not frames:
        raise ValueError(f"{name} must have at least one frame, got an empty list.")
    if all(isinstance(frame, Image.Image) for frame in frames):
        return _from_images(frames, name)
    if channels == -4 or not any(
        all(isinstance(frame, kind) and frame.ndim == 3 for frame in frames)
        for kind in (Tensor, np.ndarray)
    ):
        found = {f"{type(x).__name__}{tuple(getattr(x, 'shape', ())) or ''}" for x in frames}
        raise TypeError(
            f"As a list, {name} must hold only PIL images, or only tensors or only arrays shaped "
            f'(C, H, W), or (H, W, C) with a layout such as "THWC". Got {", ".join(sorted(found))}.'
        )
    tensors, (restore, *_) = zip(*(_unpack(x, channels, name) for x in frames), strict=True)
    return _stack(tensors, name), lambda result: [restore(frame.clone()) for frame in result]


def _from_images(images: Sequence[Image.Image], name: str) -> tuple[Tensor, Restore]:
    """Images keep their mode, unless they differ in it or its values cannot be mixed."""
    mode = "L" if images[0].mode == "1" else images[0].mode
    if mode in ("P", "PA") or any(image.mode != images[0].mode for image in images):
        clear = any(image.mode.endswith("A") or "transparency" in image.info for image in images)
        mode = "RGBA" if clear else "RGB"
    arrays = [np.atleast_3d(np.asarray(x if x.mode == mode else x.convert(mode))) for x in images]
    stored = arrays[0].dtype
    working = np.float64 if mode == "I" else stored.newbyteorder("=")

    def restore(result: Tensor) -> list[Image.Image]:
        pixels = (result.round() if mode == "I" else result).detach().movedim(1, -1).numpy()
        size = result.shape[3], result.shape[2]
        return [Image.frombytes(mode, size, x.astype(stored).tobytes()) for x in pixels]

    frames = [torch.from_numpy(array.astype(working)).movedim(-1, 0) for array in arrays]
    return _stack(frames, name), restore


def _stack(frames: Sequence[Tensor], name: str) -> Tensor:
    for frame in frames[1:]:
        check_alike(frames[0], frame, f"All frames of {name}")
    return torch.stack(list(frames))
