"""Pixel formats, and copying between FFmpeg's padded frames and arrays."""

import re
from dataclasses import dataclass
from functools import cache

import av
import numpy as np
from numpy.typing import NDArray

PlaneArrays = tuple[NDArray[np.uint8 | np.uint16], ...]
"""A frame's samples, as arrays shaped (C, h, w) that are grouped as in `Layout.groups`."""

_PLANAR = re.compile(r"(gray|gbra?p|yuv[aj]?4[1-4][0-4]p)(\d+le)?")


@dataclass(frozen=True)
class Layout:
    """A planar, little-endian pixel format: one plane of uint8 or uint16 per component."""

    name: str
    bits: int
    is_rgb: bool
    has_colour: bool
    has_alpha: bool

    @property
    def without_range(self) -> "Layout":
        """The same planes under a name that leaves the range to a tag: yuvj420p gives yuv420p."""
        return layout_of(self.name.replace("yuvj", "yuv"))

    @property
    def chroma_samples(self) -> int:
        """The colour samples in 4x4 pixels: 16 in RGB and 4:4:4, 4 in 4:2:0, and 0 in grey."""
        block = av.VideoFormat(self.name, 4, 4)
        return block.chroma_width() * block.chroma_height() if self.has_colour else 0

    @property
    def groups(self) -> list[list[int]]:
        """FFmpeg's plane numbers, grouped as R, G, B(, A) or as Y; U, V; A."""
        if self.is_rgb:
            return [[2, 0, 1, 3]] if self.has_alpha else [[2, 0, 1]]  # FFmpeg stores G, B, R
        if not self.has_colour:
            return [[0]]
        return [[0], [1, 2], [3]] if self.has_alpha else [[0], [1, 2]]


@cache
def layout_of(pixel_format: str) -> Layout:
    """Return the planar format with the same samples: nv12 gives yuv420p, and rgb24 gbrp."""
    source = av.VideoFormat(pixel_format, 4, 4)
    count = len(source.components)
    alpha = source.has_palette or count in (2, 4)
    # FFmpeg has no planar format for grey with alpha, so that becomes RGBA.
    rgb = source.is_rgb or source.has_palette or count == 2 or pixel_format.startswith("xyz")
    bits = min(16, max(8, *(component.bits for component in source.components)))
    if _PLANAR.fullmatch(pixel_format) and source.components[0].bits <= 16:
        return Layout(pixel_format, bits, rgb, count > 1, alpha)
    if rgb:
        family = "gbrap" if alpha else "gbrp"
    elif count == 1:
        family = "gray"
    else:
        # As in "4:2:0": the chroma samples in a row of four pixels, then those in the next row.
        first_row = source.chroma_width()
        second_row = first_row if source.chroma_height() == 4 else 0
        family = f"{'yuva' if alpha else 'yuv'}4{first_row}{second_row}p"
    return layout_of(family if bits == 8 else f"{family}{bits}le")


def to_planes(frame: av.VideoFrame) -> PlaneArrays:
    """Copy a planar frame to arrays shaped (C, h, w), grouped as in `Layout.groups`."""
    views = _views(frame)
    return tuple(
        np.stack([views[i] for i in group]) for group in layout_of(frame.format.name).groups
    )


def from_planes(
    planes: PlaneArrays, layout: Layout, out: av.VideoFrame | None = None
) -> av.VideoFrame:
    """Undo `to_planes`, clamping to the bit depth. The frame is new, unless `out` is given."""
    _, height, width = planes[0].shape
    frame = av.VideoFrame(width, height, layout.name) if out is None else out
    views = _views(frame)
    for group, arrays in zip(layout.groups, planes, strict=True):
        for i, array in zip(group, arrays, strict=True):
            if layout.bits in (8, 16):
                views[i][:] = array
            else:
                np.minimum(array, 2**layout.bits - 1, out=views[i])
    return frame


def is_transparent(frame: av.VideoFrame) -> bool:
    """Return whether any pixel of a planar frame is less than opaque."""
    layout = layout_of(frame.format.name)
    return layout.has_alpha and int(_views(frame)[3].min()) < 2**layout.bits - 1


def is_translucent(frame: av.VideoFrame) -> bool:
    """Return whether any pixel of a planar frame is neither clear nor opaque."""
    layout = layout_of(frame.format.name)
    return layout.has_alpha and bool((_views(frame)[3] % (2**layout.bits - 1)).any())


def _views(frame: av.VideoFrame) -> list[NDArray[np.uint8 | np.uint16]]:
    """Return each plane's memory without its padding. A negative line size means bottom up."""
    dtype = np.dtype("u1" if layout_of(frame.format.name).bits == 8 else "<u2")
    views = []
    for plane in frame.planes:
        rows = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)
        views.append(rows[:: 1 if plane.line_size > 0 else -1, : plane.width])
    return views
