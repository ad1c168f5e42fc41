"""Frames as people hold them: in tensors, arrays, lists, PIL images or a decoder.

Each container becomes a `FrameStack`. That knows the frames' shape before it has copied any, reads
only those that are asked for, and puts a result back into the same kind of container.
"""

import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageMode
from torch import Tensor

from torchfruc._inputs import layouts
from torchfruc._inputs.layouts import CLIP_LAYOUTS, FRAME_LAYOUTS, channel_dim
from torchfruc.ops.checks import check_alike, check_dtype, check_shape

Frames = Any  # a tensor, a NumPy array, a PIL image, or a list of single frames of one such kind
Restore = Callable[[Tensor], Frames]
Rows = Sequence[int] | Mapping[int, int]


class FrameStack:
    """Frames in a user's container, numbered through all of their leading dimensions.

    Attributes:
        shape: (..., C, H, W), whatever layout the frames are stored in.
        dtype, device: Those of the tensors that reading gives.
    """

    shape: torch.Size
    dtype: torch.dtype
    device = torch.device("cpu")

    def read(self, numbers: Sequence[int]) -> Tensor:
        """Return a copy of some frames, as (K, C, H, W)."""
        raise NotImplementedError

    def restore(self, result: Tensor) -> Frames:
        """Return (..., C, H, W) frames in the container and layout that these came in."""
        raise NotImplementedError

    def whole(self) -> Tensor:
        """Return all frames as (..., C, H, W). It is a view where the container allows one."""
        frames = self.read(range(math.prod(self.shape[:-3])))
        return frames.view(*self.shape[:-3], *frames.shape[1:])

    def select(self, numbers: Sequence[int]) -> tuple[Tensor, Rows]:
        """Return (N, C, H, W) frames that include these `numbers`, and the row of each number."""
        return self.read(numbers), {number: row for row, number in enumerate(numbers)}

    def reserve(self, count: int) -> None:
        """Raise at once if there is no memory for `count` such frames in place of each clip."""
        shape = math.prod(self.shape[:-4]) * count, *self.shape[-3:]
        torch.empty(shape, dtype=self.dtype, device=self.device)


class TensorStack(FrameStack):
    """A tensor. It keeps torchvision's type, and its result keeps its order in memory."""

    def __init__(self, tensor: Tensor, channels: int = -3) -> None:
        self._type = type(tensor) if _is_picture(tensor) else None
        self._channels = channels
        self._frames = tensor if self._type is None else tensor.as_subclass(Tensor)
        if channels != -3 and tensor.ndim >= max(-channels, 3):
            self._frames = self._frames.movedim(channels, -3)
        self.shape = self._frames.shape
        self.dtype = tensor.dtype
        self.device = tensor.device

    def whole(self) -> Tensor:
        return self._frames

    def read(self, numbers: Sequence[int]) -> Tensor:
        places = zip(*np.unravel_index(numbers, self.shape[:-3]), strict=True)
        return torch.stack([self._frames[tuple(map(int, place))] for place in places])

    def select(self, numbers: Sequence[int]) -> tuple[Tensor, Rows]:
        count = math.prod(self.shape[:-3])
        # Merging the leading dimensions may copy every frame. On a GPU that is still one launch.
        may_copy = self._frames.ndim > 4 and not self._frames.is_contiguous()
        if may_copy and self._frames.is_cpu and 0 < len(numbers) < count // 2:
            return super().select(numbers)
        return self._frames.reshape(count, *self.shape[-3:]), range(count)

    def restore(self, result: Tensor) -> Frames:
        if self._channels == -3:
            result = layouts.stored_like(result, self._frames)
        else:
            innermost = self._channels if layouts.is_interleaved(self._frames) else -1
            result = layouts.dense_copy(result.movedim(-3, self._channels), innermost)
        return result if self._type is None else result.as_subclass(self._type)


class ArrayStack(FrameStack):
    """A NumPy array. torch cannot share one that is read-only, flipped or byte-swapped."""

    def __init__(self, array: np.ndarray, channels: int, name: str) -> None:
        if np.ma.is_masked(array):
            raise TypeError(
                f"{name} is a masked array, whose hidden values would leak into new frames. Fill "
                "them with .filled(), and pass the valid pixels as a last channel with alpha=True."
            )
        self._channels = channels
        self._native = array.dtype.newbyteorder("=")
        self._array = np.asarray(array)
        if array.ndim >= max(-channels, 3):
            self._array = np.moveaxis(self._array, channels, -3)
        self.shape = torch.Size(self._array.shape)
        self.dtype = torch.from_numpy(np.empty(0, self._native)).dtype
        is_flipped = any(stride < 0 for stride in array.strides)
        self._shareable = array.flags.writeable and array.dtype.isnative and not is_flipped

    def whole(self) -> Tensor:
        return torch.from_numpy(
            self._array if self._shareable else self._array.astype(self._native)
        )

    def read(self, numbers: Sequence[int]) -> Tensor:
        places = np.unravel_index(np.asarray(numbers, np.intp), self.shape[:-3])
        return torch.from_numpy(self._array[places].astype(self._native, copy=False))

    def select(self, numbers: Sequence[int]) -> tuple[Tensor, Rows]:
        if self._shareable:
            return TensorStack(self.whole()).select(numbers)
        return super().select(numbers)

    def restore(self, result: Tensor) -> Frames:
        channels, _, columns = map(abs, self._array.strides[-3:])
        is_interleaved = self.shape[-3] > 1 and channels == self._array.itemsize != columns
        if is_interleaved or self._channels != -3:
            innermost = self._channels if is_interleaved else -1
            result = layouts.dense_copy(result.movedim(-3, self._channels), innermost)
        return result.detach().numpy().astype(self._array.dtype, copy=False)


class ListStack(FrameStack):
    """A list or a tuple of frames that are all tensors or all arrays."""

    def __init__(self, frames: Sequence[Any], channels: int, name: str) -> None:
        first = frames[0]
        kind = Tensor if isinstance(first, Tensor) else np.ndarray
        if channels == -4 or not all(isinstance(x, kind) and x.ndim == 3 for x in frames):
            found = {f"{type(x).__name__}{tuple(getattr(x, 'shape', ())) or ''}" for x in frames}
            raise TypeError(
                f"As a list, {name} must hold only PIL images, or only tensors or only arrays "
                'shaped (C, H, W), or (H, W, C) with a layout such as "THWC". Got '
                f"{', '.join(sorted(found))}."
            )
        self._type = list if isinstance(frames, list) else tuple
        self._frames: list[FrameStack] = [
            TensorStack(x, channels) if kind is Tensor else ArrayStack(x, channels, name)
            for x in frames
        ]
        first = self._frames[0]
        for frame in self._frames[1:]:
            check_alike(first, frame, f"All frames of {name}")
        self.shape = torch.Size([len(frames), *first.shape])
        self.dtype = first.dtype
        self.device = first.device

    def read(self, numbers: Sequence[int]) -> Tensor:
        return torch.stack([self._frames[number].whole() for number in numbers])

    def restore(self, result: Tensor) -> Frames:
        return self._type([self._frames[0].restore(frame.clone()) for frame in result])


class ImageStack(FrameStack):
    """A PIL image, or a list of them. They keep their mode, if they share one that can be mixed."""

    def __init__(self, images: Image.Image | Sequence[Image.Image], name: str) -> None:
        self._given = images
        self._images = [images] if isinstance(images, Image.Image) else images
        if len(sizes := {image.size for image in self._images}) > 1:
            raise ValueError(
                f"All frames of {name} must have the same shape, got images of sizes "
                f"{sorted(sizes)}. Resize or crop them to match."
            )
        self._mode = _common_mode(self._images)
        mode = ImageMode.getmode(self._mode)
        self._stored = np.dtype(mode.typestr)
        # float64 holds every 32-bit integer, which frames cannot be.
        self._working = np.dtype(
            np.float64 if self._mode == "I" else self._stored.newbyteorder("=")
        )
        width, height = sizes.pop()
        leading = () if isinstance(images, Image.Image) else (len(images),)
        self.shape = torch.Size([*leading, len(mode.bands), height, width])
        self.dtype = torch.from_numpy(np.empty(0, self._working)).dtype

    def read(self, numbers: Sequence[int]) -> Tensor:
        frames = []
        for number in numbers:
            image = self._images[number]
            pixels = np.asarray(image if image.mode == self._mode else image.convert(self._mode))
            frames.append(torch.from_numpy(np.atleast_3d(pixels).astype(self._working)))
        return torch.stack([frame.movedim(-1, 0) for frame in frames])

    def restore(self, result: Tensor) -> Frames:
        frames = result.detach().reshape(-1, *result.shape[-3:]).movedim(1, -1)
        arrays = (frames.round() if self._mode == "I" else frames).numpy().astype(self._stored)
        size = result.shape[-1], result.shape[-2]
        images = [Image.frombytes(self._mode, size, array.tobytes()) for array in arrays]
        if isinstance(self._given, Image.Image):
            return images[0]
        return images if isinstance(self._given, list) else tuple(images)


class DecoderStack(FrameStack):
    """torchcodec's `VideoDecoder`. A result is a tensor, like the frames that the decoder gives.

    The frames' shape is the file's until some are read, since the decoder may resize them.
    """

    def __init__(self, decoder: Any, layout: str | None) -> None:
        if layout == "CTHW":
            raise ValueError('A VideoDecoder gives time first. Leave out layout="CTHW".')
        self._decoder = decoder
        self._layout = layout
        self.shape = torch.Size([len(decoder), 3, decoder.metadata.height, decoder.metadata.width])
        self.dtype = torch.uint8

    def read(self, numbers: Sequence[int]) -> Tensor:
        self._decoded = open_clip(self._decoder.get_frames_at(list(numbers)).data, self._layout)
        self.shape = torch.Size([self.shape[0], *self._decoded.shape[1:]])
        self.dtype = self._decoded.dtype
        self.device = self._decoded.device
        return self._decoded.whole()

    def restore(self, result: Tensor) -> Frames:
        return self._decoded.restore(result)


def open_clip(clip: Frames, layout: str | None) -> FrameStack:
    """Return a checked (..., T, C, H, W) clip, of which no frame has been copied yet."""
    channels = channel_dim(layout)
    if is_decoder(clip):
        stack: FrameStack = DecoderStack(clip, layout)
    else:
        stack = _open(clip, channels, "clip")
    if layout is None and len(stack.shape) >= 4:
        layouts.check_default_layout(stack.shape, "a clip", CLIP_LAYOUTS)
    _check(stack, channels, "clip", "(..., T, C, H, W)", "THWC")
    if stack.shape[-4] == 0:
        raise ValueError(f"clip must have at least one frame, got shape {tuple(stack.shape)}.")
    return stack


def open_frames(frames: Frames, layout: str | None, name: str) -> FrameStack:
    """Return checked (..., C, H, W) frames, of which none has been copied yet."""
    channels = channel_dim(layout, FRAME_LAYOUTS)
    stack = _open(frames, channels, name)
    _check(stack, channels, name, "(..., C, H, W)", "HWC")
    return stack


def unpack_clip(clip: Frames, layout: str | None) -> tuple[Tensor, Restore]:
    """Return all of a clip as a tensor, and the function that gives a result its container."""
    stack = open_clip(clip, layout)
    return stack.whole(), stack.restore


def unpack_frames(frames: Frames, layout: str | None, name: str) -> tuple[Tensor, Restore]:
    """Return frames as a tensor, and the function that gives a result their container."""
    stack = open_frames(frames, layout, name)
    return stack.whole(), stack.restore


def states_alpha(frames: Frames) -> bool:
    """Return whether these are PIL images whose mode says that their last channel is alpha."""
    images = frames if isinstance(frames, (list, tuple)) else [frames]
    if not images or not all(isinstance(image, Image.Image) for image in images):
        return False
    return _common_mode(images) in ("RGBA", "LA")


def is_decoder(clip: Any) -> bool:
    """Return whether this is torchcodec's `VideoDecoder`, without importing torchcodec."""
    if isinstance(clip, Tensor):
        return False
    decoders = sys.modules.get("torchcodec.decoders")
    return decoders is not None and isinstance(clip, decoders.VideoDecoder)


def _open(frames: Frames, channels: int, name: str) -> FrameStack:
    if isinstance(frames, Tensor):
        return TensorStack(frames, channels)
    if isinstance(frames, np.ndarray):
        return ArrayStack(frames, channels, name)
    if isinstance(frames, Image.Image):
        return ImageStack(frames, name)
    if isinstance(frames, (list, tuple)):
        if not frames:
            raise ValueError(f"{name} must have at least one frame, got an empty list.")
        if all(isinstance(frame, Image.Image) for frame in frames):
            return ImageStack(frames, name)
        return ListStack(frames, channels, name)

    if name != "clip":
        remedy = "Pass its pixels."
    elif isinstance(frames, (str, os.PathLike)):
        remedy = "For a file, use torchfruc.convert, or torchfruc.video.read_clip to get a tensor."
    else:
        remedy = "For frames that come one at a time, use upconvert_stream."
    raise TypeError(
        f"{name} must be a tensor, a NumPy array, or a list of frames or PIL images, got "
        f"{type(frames).__name__}. {remedy}"
    )


def _check(stack: FrameStack, channels: int, name: str, shape: str, channels_last: str) -> None:
    check_dtype(stack.dtype, name)
    if channels == -1 and len(stack.shape) >= 3 and not isinstance(stack, ImageStack):
        layouts.check_channels_last(stack.shape, name)
    check_shape(stack.shape, name, shape, channels_last)


def _is_picture(frames: Tensor) -> bool:
    """Return whether this is one of the types by which torchvision's transforms know a picture."""
    if type(frames) is Tensor:
        return False
    types = sys.modules.get("torchvision.tv_tensors")  # which takes seconds to import
    return types is not None and isinstance(frames, (types.Video, types.Image, types.Mask))


def _common_mode(images: Sequence[Image.Image]) -> str:
    """Return the images' own mode, unless they differ in it or its values cannot be mixed."""
    mode = images[0].mode
    if mode in ("P", "PA") or any(image.mode != mode for image in images):
        has_alpha = any(x.mode.endswith("A") or "transparency" in x.info for x in images)
        return "RGBA" if has_alpha else "RGB"
    return "L" if mode == "1" else mode
