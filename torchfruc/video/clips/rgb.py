"""Decoded frames as a tensor of RGB, at one size and with one look."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import VideoReformatter
from numpy.typing import NDArray

from torchfruc._utils.limits import MAX_SIDE, check_integer, check_size
from torchfruc.video.clips import hdr
from torchfruc.video.clips.index import FrameIndex, Frames
from torchfruc.video.colour import ACCURATE, Colour, over_black, to_rgb
from torchfruc.video.deinterlacing import Deinterlacer
from torchfruc.video.errors import VideoError, check_frame_size
from torchfruc.video.filters import orientation
from torchfruc.video.pixels import from_planes, is_transparent, layout_of, to_planes
from torchfruc.video.reading.reader import Picture

Size = int | tuple[int, int] | None

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)
_BILINEAR = 0x42002  # `ACCURATE` with the filter of torchvision's Resize. It antialiases too.


def as_size(size: int | Sequence[int] | None) -> Size:
    """Check the option `size`: the shorter side, or (height, width)."""
    if size is None:
        return None
    sides = list(size) if isinstance(size, Sequence) and not isinstance(size, str) else [size]
    if len(sides) not in (1, 2):
        raise ValueError(f"size must be the shorter side or (height, width), got {size!r}.")
    checked = [check_integer("size", side, 1, MAX_SIDE) for side in sides]
    check_size(checked[0], checked[-1])
    return checked[0] if len(checked) == 1 else (checked[0], checked[1])


def check_dtype(dtype: torch.dtype) -> torch.dtype:
    """Check the option `dtype`."""
    if dtype not in _DTYPES:
        raise TypeError(
            f"dtype must be torch.uint8, torch.uint16 or a floating-point dtype, got {dtype!r}."
        )
    return dtype


def read_rgb(
    path: str, index: FrameIndex, numbers: Sequence[int], size: Size, dtype: torch.dtype | None
) -> torch.Tensor:
    """Return the frames with these rising numbers, shaped (N, 3, H, W).

    Each is converted as soon as it is decoded, so only one is ever held at its full size. Without a
    `dtype`, frames of more than 8 bits give uint16 and the others uint8.
    """
    with closing(_progressive(path, index, numbers)) as frames:
        first = next(frames)
        if dtype is None:
            dtype = torch.uint16 if layout_of(first.format.name).bits > 8 else torch.uint8
        convert = _Converter(path, first, index.pixel_shape, size, deep=dtype != torch.uint8)
        clip = torch.empty(len(numbers), 3, *convert.shape, dtype=dtype, device="cpu")
        for frame, out in zip(itertools.chain([first], frames), clip, strict=True):
            _store(convert(frame), out)
    return clip


def _store(rgb: NDArray[Any], out: torch.Tensor) -> None:
    """Copy uint8 or uint16 samples, scaled to the range of the dtype of `out`."""
    if out.is_floating_point():
        precision = "float64" if out.dtype == torch.float64 else "float32"
        scaled = np.divide(rgb, np.iinfo(rgb.dtype).max, dtype=precision, order="C")
        out.copy_(torch.from_numpy(scaled))
    elif out.itemsize == rgb.itemsize:
        out.numpy()[:] = rgb
    elif out.dtype == torch.uint16:
        out.numpy()[:] = rgb.astype(np.uint16) * 257
    else:
        out.numpy()[:] = (rgb.astype(np.uint32) + 128) // 257


def _progressive(path: str, index: FrameIndex, numbers: Sequence[int]) -> Frames:
    """Yield the frames with these numbers. An interlaced one gives its first field."""
    done = 0
    with closing(index.decode(path, numbers)) as frames:
        for frame in frames:
            if frame.interlaced_frame:
                break
            done += 1
            yield frame
    if done < len(numbers):
        yield from _deinterlaced(path, index, numbers[done:])


def _deinterlaced(path: str, index: FrameIndex, numbers: Sequence[int]) -> Iterator[av.VideoFrame]:
    # The lines that a field lacks are made from the frames before and after it.
    wanted = set(numbers)
    around = {number + step for number in numbers for step in (-1, 0, 1)}
    needed = sorted(number for number in around if 0 <= number < len(index))
    with closing(index.decode(path, needed)) as frames:
        pictures = (
            Picture(frame, time=Fraction(number), duration=Fraction(1), source=path)
            for number, frame in zip(needed, frames, strict=True)
        )
        for field in Deinterlacer(enabled=True, lossless=False)(pictures):
            if field.time in wanted:
                yield field.frame


class _Converter:
    """Scales frames and turns them into upright RGB.

    Args:
        path: For error messages.
        first: A frame that tells the size and the rotation of all.
        pixel_shape: A stored pixel's width over its height.
        size: As in `read_clip`.
        deep: Whether more than 8 bits are of any use.

    Attributes:
        shape: The height and the width of the results.
    """

    def __init__(
        self, path: str, first: av.VideoFrame, pixel_shape: Fraction, size: Size, *, deep: bool
    ) -> None:
        self._path = path
        self._deep = deep
        self._reformatter = VideoReformatter()
        self._stored_size = first.width, first.height
        self._is_transposed, self._mirrors_x, self._mirrors_y = orientation(first)
        self.shape = self._scaled_shape(first, pixel_shape, size)
        check_frame_size(path, self.shape[1], self.shape[0])

    def __call__(self, frame: av.VideoFrame) -> NDArray[Any]:
        """Return (3, H, W) samples of uint8 or uint16."""
        if (frame.width, frame.height) != self._stored_size:
            raise VideoError(
                f"{self._path}: the frame size changes from {self._stored_size[0]}x"
                f"{self._stored_size[1]} to {frame.width}x{frame.height}; scale the frames to one "
                "size first"
            )
        try:
            rgb = self._scaled_rgb(frame)
        except av.FFmpegError as error:
            problem = f"cannot be turned into RGB ({error.strerror})"
            raise VideoError(f"{self._path}: {problem}") from error
        if self._is_transposed:
            rgb = rgb.swapaxes(1, 2)
        return rgb[:, :: -1 if self._mirrors_y else 1, :: -1 if self._mirrors_x else 1]

    def _scaled_shape(
        self, first: av.VideoFrame, pixel_shape: Fraction, size: Size
    ) -> tuple[int, int]:
        if isinstance(size, tuple):
            return size
        height, width = first.height, first.width
        if size is not None:
            shown_width = width * pixel_shape
            scale = size / min(Fraction(height), shown_width)
            height, width = int(height * scale), int(shown_width * scale)
        return (width, height) if self._is_transposed else (height, width)

    def _scaled_rgb(self, frame: av.VideoFrame) -> NDArray[Any]:
        colour = Colour.of(frame)
        is_ordinary = hdr.is_ordinary(colour)
        layout = layout_of(frame.format.name)
        if layout.has_alpha and is_transparent(frame):  # before scaling mixes hidden colour in
            copy = from_planes(to_planes(frame), layout)  # the decoder may still need the frame
            colour.apply(copy)
            frame = to_rgb(over_black(copy), self._path)
        elif colour.rare_matrix or (layout.is_rgb and layout.has_alpha):
            frame = to_rgb(frame, self._path)

        # swscale rounds YUV to 8 bits well, but it would dither RGB and grey.
        is_yuv = layout.has_colour and not layout_of(frame.format.name).is_rgb
        keeps_depth = layout.bits > 8 and (self._deep or not is_ordinary or not is_yuv)
        height, width = self.shape[::-1] if self._is_transposed else self.shape
        scaled = self._reformatter.reformat(
            frame,
            width,
            height,
            "gbrp16le" if keeps_depth else "gbrp",
            interpolation=ACCURATE if (width, height) == self._stored_size else _BILINEAR,
            threads=1,
        )
        (rgb,) = to_planes(scaled)
        if is_ordinary:
            return rgb
        white = np.iinfo(rgb.dtype).max
        ordinary = hdr.to_ordinary(rgb.astype(np.float32) / white, colour)
        return (ordinary * white).round().astype(rgb.dtype)
