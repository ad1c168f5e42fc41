"""Pixel formats, and the passage between FFmpeg's padded frames and arrays."""

import itertools
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

Planes = tuple[NDArray[np.uint8 | np.uint16], ...]

_ICC_PROFILE, _UNNAMED = 15, range(28, 32)  # of AVFrameSideDataType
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
    def groups(self) -> list[list[int]]:
        """FFmpeg's plane numbers, grouped as R, G, B(, A) or as Y; U, V; A."""
        if self.is_rgb:
            return [[2, 0, 1, 3][: 3 + self.has_alpha]]
        return [[0], [1, 2], [3]][: 1 + self.has_colour + self.has_alpha]


@cache
def layout_of(pixel_format: str) -> Layout:
    """The planar format with the samples of `pixel_format`: nv12 gives yuv420p, rgb24 gbrp."""
    source = av.VideoFormat(pixel_format, 4, 4)
    count = len(source.components)
    alpha = source.has_palette or count in (2, 4)
    rgb = source.is_rgb or source.has_palette or count == 2 or pixel_format.startswith("xyz")
    bits = min(16, max(8, *(component.bits for component in source.components)))
    if _PLANAR.fullmatch(pixel_format) and source.components[0].bits <= 16:
        return Layout(pixel_format, bits, rgb, count > 1, alpha)
    if rgb:
        family = "gbrap" if alpha else "gbrp"
    elif count == 1:
        family = "gray"
    else:
        across = source.chroma_width()
        down = across if source.chroma_height() == 4 else 0
        family = f"yuv{'a' * alpha}4{across}{down}p"
    return layout_of(family if bits == 8 else f"{family}{bits}le")


def to_planes(frame: av.VideoFrame) -> Planes:
    """Copy a planar frame to arrays shaped (C, h, w), grouped as in `Layout.groups`."""
    views = _views(frame)
    return tuple(
        np.stack([views[i] for i in group]) for group in layout_of(frame.format.name).groups
    )


def from_planes(planes: Planes, layout: Layout) -> av.VideoFrame:
    """Undo `to_planes`, clamping to the bit depth."""
    _, height, width = planes[0].shape
    frame = av.VideoFrame(width, height, layout.name)
    views = _views(frame)
    for group, arrays in zip(layout.groups, planes, strict=True):
        for i, array in zip(group, arrays, strict=True):
            if layout.bits in (8, 16):
                views[i][:] = array
            else:
                np.minimum(array, 2**layout.bits - 1, out=views[i])
    return frame


def is_transparent(frame: av.VideoFrame) -> bool:
    """Whether any pixel of a planar frame is less than opaque."""
    layout = layout_of(frame.format.name)
    return layout.has_alpha and int(_views(frame)[3].min()) < 2**layout.bits - 1


def is_translucent(frame: av.VideoFrame) -> bool:
    """Whether any pixel of a planar frame is neither clear nor opaque."""
    layout = layout_of(frame.format.name)
    return layout.has_alpha and bool((_views(frame)[3] % (2**layout.bits - 1)).any())


def side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    """A frame's side data by kind, but for its ICC profile. Never read `frame.side_data` itself.

    PyAV frees an entry's metadata, which FFmpeg then frees again, and a PNG's profile has some: its
    name. Before 18.1, PyAV also fails on kinds that it has no name for, such as EXIF.
    """
    copy = _through_sidedata(frame, "delete", _ICC_PROFILE, *_UNNAMED)
    assert copy is not None
    found: dict[str, bytes] = {}
    with suppress(IndexError):  # its length counts kinds, not entries
        for n in itertools.count():
            found[copy.side_data[n].type.name] = bytes(copy.side_data[n])
    return found


def has_icc_profile(frame: av.VideoFrame) -> bool:
    """Whether a frame's side data holds one."""
    return _through_sidedata(frame, "select", _ICC_PROFILE) is not None


def _through_sidedata(frame: av.VideoFrame, mode: str, *kinds: int) -> av.VideoFrame | None:
    graph, size = av.filter.Graph(), f"{frame.width}x{frame.height}"
    graph.threads = 1
    source = graph.add("buffer", video_size=size, pix_fmt=frame.format.name, time_base="1")
    filters = (graph.add("sidedata", mode=mode, type=str(kind)) for kind in kinds)
    graph.link_nodes(source, *filters, graph.add("buffersink")).vpush(frame)
    try:
        return graph.vpull()
    except BlockingIOError:
        return None


def display_matrix(frame: av.VideoFrame) -> list[int] | None:
    """The 3x3 matrix, in FFmpeg's fixed point, by which a player turns the frame."""
    data = side_data(frame).get("DISPLAYMATRIX")
    return None if data is None else np.frombuffer(data, np.int32).tolist()


def orientation(frame: av.VideoFrame) -> tuple[bool, bool, bool]:
    """Whether a player transposes the frame, then mirrors it left to right, and top to bottom."""
    a, b, _, c, d, *_ = display_matrix(frame) or (1, 0, 0, 0, 1)
    return (True, c < 0, b < 0) if abs(b) > abs(a) else (False, a < 0, d < 0)


def upright(planes: NDArray[Any], frame: av.VideoFrame) -> NDArray[Any]:
    """A view of a frame's (C, H, W) pixels, turned as a player shows them."""
    transpose, flip_x, flip_y = orientation(frame)
    planes = planes.swapaxes(1, 2) if transpose else planes
    return planes[:, :: -1 if flip_y else 1, :: -1 if flip_x else 1]


def _views(frame: av.VideoFrame) -> list[NDArray[np.uint8 | np.uint16]]:
    """Each plane's memory, less its line padding. A negative line size means bottom row first."""
    dtype = np.dtype("u1" if layout_of(frame.format.name).bits == 8 else "<u2")
    views = []
    for plane in frame.planes:
        rows = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)
        views.append(rows[:: 1 if plane.line_size > 0 else -1, : plane.width])
    return views
