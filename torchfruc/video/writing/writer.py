"""Frames at a constant rate to a file, dressed as their source."""

from contextlib import ExitStack, closing
from fractions import Fraction

import av

from torchfruc.video.colour import Colour, to_rgb
from torchfruc.video.errors import Losses, explained
from torchfruc.video.filters import Filters
from torchfruc.video.pixels import Planes, from_planes, is_translucent, is_transparent
from torchfruc.video.source import Source
from torchfruc.video.writing.encoders import Encoding
from torchfruc.video.writing.formats import Format
from torchfruc.video.writing.muxer import Muxer
from torchfruc.video.writing.plan import plan_output, report_timing
from torchfruc.video.writing.webp import WebpFile


class VideoWriter:
    """Encode planes laid out as `source`'s. Leaving the ``with`` block completes the file.

    Args:
        path: The file or folder to write, or "-" for standard output.
        source: Gives the size, the tags and the other streams.
        name: What messages call the output.
        format: The container.
        encoding: What was asked of the encoder.
        fps: The frame rate.
        stretch: How many times longer than the source the output lasts.
    """

    def __init__(
        self,
        path: str,
        source: Source,
        *,
        name: str,
        format: Format,
        encoding: Encoding,
        fps: Fraction,
        stretch: Fraction,
    ) -> None:
        self._name, self._fps, self._count = name, fps, 0
        self._layout, self._colour = source.layout.without_range, Colour.of(source.first)
        self._losses = Losses(name, lossless=encoding.lossless)
        self._plan = plan = plan_output(source, format, encoding, self._losses)
        report_timing(source, format, fps, self._losses)
        if format.name == "gif" and is_translucent(source.first):
            self._losses.warn("partly transparent pixels become clear or opaque; .webp keeps them")
        layout = plan.rgb or self._layout
        colour = self._colour
        if plan.rgb:
            colour = colour.converted(self._layout, layout, can_tag=True)
        self._filtered_colour = colour.for_swscale()
        with ExitStack() as cleanup, explained(name, "cannot write"):
            palette = plan.encoder.pixel_format == "pal8"
            self._filters = Filters(
                plan.steps, source.size, layout, self._filtered_colour, palette=palette
            )
            self._file: Muxer | WebpFile
            if format.name == "webp":
                self._file = WebpFile(path, name, plan, fps, source.plays)
                cleanup.enter_context(closing(self._file))
            else:
                self._file = Muxer(path, name, format, plan, cleanup)
                self._file.start(source, fps, stretch, lossless=encoding.lossless)
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> "VideoWriter":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup, explained(self._name, "cannot write"):
            if error_type is None:
                self._encode(None)
                self._file.finish()

    def write(self, planes: Planes) -> None:
        """Append a frame."""
        frame = from_planes(planes, self._layout)
        if not self._plan.keeps_alpha and is_transparent(frame):
            self._losses.of_samples(
                "transparency is lost; --lossless to .mkv or an image folder keeps it"
            )
        with explained(self._name, "cannot write"):
            if self._plan.rgb:
                self._colour.apply(frame)
                frame = to_rgb(frame, self._name, alpha=self._layout.has_alpha)
            self._filtered_colour.apply(frame)
            frame.pts = self._count
            self._encode(frame)
        self._count += 1

    def _encode(self, frame: av.VideoFrame | None) -> None:
        for ready in self._filters(frame):
            self._plan.colour.apply(ready)
            ready.time_base = 1 / self._fps
            self._file.write(ready)
