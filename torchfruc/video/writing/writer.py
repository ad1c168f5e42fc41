"""Writes frames at a constant rate, with their source's tags and other streams."""

from contextlib import ExitStack

import av

from torchfruc.video.colour import Colour, to_rgb
from torchfruc.video.errors import Losses, explained
from torchfruc.video.filters import Filters
from torchfruc.video.pixels import Planes, from_planes, is_transparent
from torchfruc.video.source import Source
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.muxer import Muxer
from torchfruc.video.writing.plan import plan_output
from torchfruc.video.writing.webp import WebpFile


class VideoWriter:
    """Encode planes laid out as `source`'s. Leaving the ``with`` block completes the file."""

    def __init__(self, source: Source, target: Target) -> None:
        self._name, self._fps, self._count = target.name, target.fps, 0
        self._losses = Losses(target.name, lossless=target.encoding.lossless)
        self._plan = plan = plan_output(source, target, self._losses)
        self._layout, colour = source.layout.without_range, Colour.of(source.first)
        self._colour = colour if plan.via_rgb else colour.for_swscale()
        self._filters = Filters(*plan.steps)
        with ExitStack() as cleanup, explained(target.name, "cannot write"):
            file_type = WebpFile if target.format.name == "webp" else Muxer
            self._file = file_type(source, target, plan, cleanup)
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
            self._colour.apply(frame)
            if self._plan.via_rgb:
                frame = to_rgb(frame, self._name, alpha=self._layout.has_alpha)
                Colour.of(frame).apply(frame)  # with the tags that RGB implies
            frame.pts = self._count
            self._encode(frame)
        self._count += 1

    def _encode(self, frame: av.VideoFrame | None) -> None:
        for ready in self._filters(frame):
            self._plan.colour.apply(ready)
            ready.time_base = 1 / self._fps
            self._file.write(ready)
