"""FFmpeg's filters, for what cannot stay a tag: cropping, turning, scaling and palettes."""

import av

from torchfruc.video.colour import Colour
from torchfruc.video.pixels import Layout

Step = tuple[str, str]
"""An FFmpeg filter and its arguments."""


def upright(transpose: bool, flip_x: bool, flip_y: bool) -> list[Step]:
    """Steps that apply an `orientation` to the pixels."""
    steps = [("transpose", "cclock_flip"), ("hflip", ""), ("vflip", "")]
    return [step for step, used in zip(steps, (transpose, flip_x, flip_y), strict=True) if used]


def conversion(size: tuple[int, int], pixel_format: str, colour: Colour) -> list[Step]:
    """Steps to a size, a pixel format and its colour matrix and range."""
    matrix = f":out_color_matrix={colour.matrix}" if colour.matrix else ""
    flags = "bicubic+accurate_rnd+full_chroma_int"
    return [
        ("scale", f"{size[0]}:{size[1]}:flags={flags}:out_range={colour.range}{matrix}"),
        ("format", "bgra" if pixel_format == "pal8" else pixel_format),
    ]


class Filters:
    """A chain of steps that gives one frame for each frame.

    With `palette`, it ends by reducing each frame to its own best 256 colours.
    """

    def __init__(
        self,
        steps: list[Step],
        size: tuple[int, int],
        layout: Layout,
        colour: Colour,
        *,
        palette: bool = False,
    ) -> None:
        self._graph = graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer",
            video_size=f"{size[0]}x{size[1]}",
            pix_fmt=layout.name,
            time_base="1",
            colorspace=str(colour.matrix),
            range=str(colour.range),
        )
        chain = [source, *(graph.add(name, arguments or None) for name, arguments in steps)]
        if palette:
            split = graph.add("split")
            choose = graph.add("palettegen", stats_mode="single")
            use = graph.add("paletteuse", new="1", dither="bayer", bayer_scale="4")
            graph.link_nodes(*chain, split, use)
            split.link_to(choose, 1, 0)
            choose.link_to(use, 0, 1)
            chain = [use]
        graph.link_nodes(*chain, graph.add("buffersink")).configure()

    def __call__(self, frame: av.VideoFrame | None) -> list[av.VideoFrame]:
        """Push a frame, or None at the end, and take the frames that are ready."""
        self._graph.vpush(frame)
        ready = []
        try:
            while True:
                ready.append(self._graph.vpull())
        except (BlockingIOError, EOFError):
            return ready
