"""FFmpeg's filters. They crop, turn and scale frames, and show side data that PyAV cannot."""

import itertools
from contextlib import suppress
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from torchfruc.video.colour import Colour

Step = tuple[str, str]
"""An FFmpeg filter and its arguments."""

PALETTE: Step = "paletteuse", "new=1:dither=bayer:bayer_scale=4"
"""A last step that reduces each frame to its own best 256 colours."""

# Values of FFmpeg's AVFrameSideDataType.
_ICC_PROFILE = 15
_UNKNOWN_TO_OLD_PYAV = range(28, 32)


def conversion(size: tuple[int, int], pixel_format: str, colour: Colour) -> list[Step]:
    """Return the steps to a size, a pixel format, and its colour matrix and range."""
    matrix = f":out_color_matrix={colour.matrix}" if colour.matrix else ""
    flags = "bicubic+accurate_rnd+full_chroma_int"
    return [
        ("scale", f"{size[0]}:{size[1]}:flags={flags}:out_range={colour.range}{matrix}"),
        ("format", "bgra" if pixel_format == "pal8" else pixel_format),
    ]


class Filters:
    """A chain of steps. The first frame fixes the size, the format and the colour tags of all."""

    def __init__(self, *steps: Step) -> None:
        self._steps = steps
        self._graph: av.filter.Graph | None = None

    def __call__(self, frame: av.VideoFrame | None) -> list[av.VideoFrame]:
        """Push a frame, or None at the end, and take the frames that are ready."""
        if self._graph is None:
            assert frame is not None
            self._graph = self._build(frame)
        self._graph.vpush(frame)
        ready = []
        with suppress(BlockingIOError, EOFError):
            while True:
                ready.append(self._graph.vpull())
        return ready

    def _build(self, first: av.VideoFrame) -> av.filter.Graph:
        colour = Colour.of(first)
        graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer",
            video_size=f"{first.width}x{first.height}",
            pix_fmt=first.format.name,
            time_base="1",
            colorspace=str(colour.matrix),
            range=str(colour.range),
        )
        chain = [source, *(graph.add(name, arguments or None) for name, arguments in self._steps)]
        if PALETTE in self._steps:  # its second input is the palette, made from a copy of the frame
            split = graph.add("split")
            make_palette = graph.add("palettegen", stats_mode="single")
            split.link_to(make_palette, 1, 0)
            make_palette.link_to(chain[-1], 0, 1)
            chain.insert(-1, split)
        graph.link_nodes(*chain, graph.add("buffersink")).configure()
        return graph


def side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    """Return a frame's side data by kind, but for its ICC profile.

    Use this, and never ``frame.side_data``, which can crash: PyAV frees an entry's metadata, and
    FFmpeg then frees it again. A PNG's profile has such metadata, its name. Before 18.1, PyAV also
    fails on kinds that it has no name for, such as EXIF.
    """
    unsafe = (_ICC_PROFILE, *_UNKNOWN_TO_OLD_PYAV)
    deletions = (("sidedata", f"mode=delete:type={kind}") for kind in unsafe)
    (copy,) = Filters(*deletions)(frame)
    found: dict[str, bytes] = {}
    with suppress(IndexError):  # its length counts kinds, not entries
        for n in itertools.count():
            found[copy.side_data[n].type.name] = bytes(copy.side_data[n])
    return found


def has_icc_profile(frame: av.VideoFrame) -> bool:
    """Return whether a frame's side data holds an ICC profile."""
    return bool(Filters(("sidedata", f"mode=select:type={_ICC_PROFILE}"))(frame))


def display_matrix(frame: av.VideoFrame) -> list[int] | None:
    """Return the 3x3 matrix, in FFmpeg's fixed point, by which a player turns the frame."""
    data = side_data(frame).get("DISPLAYMATRIX")
    return None if data is None else np.frombuffer(data, np.int32).tolist()


def orientation(frame: av.VideoFrame) -> tuple[bool, bool, bool]:
    """Return whether a player transposes the frame, then flips it left to right, and top down."""
    a, b, _, c, d, *_ = display_matrix(frame) or (1, 0, 0, 0, 1)
    if abs(b) > abs(a):  # nearer to a quarter turn than to none
        return True, c < 0, b < 0
    return False, a < 0, d < 0


def upright(planes: NDArray[Any], frame: av.VideoFrame) -> NDArray[Any]:
    """Return a view of a frame's (C, H, W) pixels, turned as a player shows them."""
    transpose, flip_x, flip_y = orientation(frame)
    planes = planes.swapaxes(1, 2) if transpose else planes
    return planes[:, :: -1 if flip_y else 1, :: -1 if flip_x else 1]
