"""Writes frames at a constant rate, with their source's tags and other streams."""

from contextlib import ExitStack
from fractions import Fraction

import av

from torchfruc.video.colour import Colour, over_black, to_rgb
from torchfruc.video.errors import Losses, explained
from torchfruc.video.filters import Filters
from torchfruc.video.pixels import PlaneArrays, from_planes, is_translucent, is_transparent
from torchfruc.video.source import Source
from torchfruc.video.writing.carriers import CaptionQueue, CarrierEnlarger, profile_carrier
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.formats import H26X
from torchfruc.video.writing.muxer import Muxer
from torchfruc.video.writing.plan import plan_output
from torchfruc.video.writing.webp import WebpFile

_MAY_HAVE_CAPTIONS = ("h264", "hevc", "mpeg2video", "av1")


class VideoWriter:
    """Encode planes laid out as `source`'s. Leaving the ``with`` block completes the file."""

    def __init__(self, source: Source, target: Target) -> None:
        self._name = target.name
        self._fps = target.fps
        self._count = 0
        self._losses = Losses(target.name, lossless=target.encoding.lossless)
        self._plan = plan = plan_output(source, target, self._losses)
        self.is_lossless = plan.is_lossless
        self._layout = source.layout.without_range
        colour = Colour.of(source.first)
        self._colour = colour if plan.via_rgb else colour.for_swscale()
        self._filters = Filters(*plan.steps)

        self._start = source.start
        self._sampled_fps = target.fps * target.stretch
        self._captions = CaptionQueue() if source.codec in _MAY_HAVE_CAPTIONS else None
        # Each source frame's captions need an output frame of their own.
        has_room = self._sampled_fps >= (source.fps or 0)
        self._can_keep_captions = has_room and plan.encoder.name in H26X
        self._profile_carrier = None
        if plan.icc_profile and target.format.name != "webp":  # that has a chunk for it
            self._profile_carrier = profile_carrier(plan.icc_profile)
        self._enlarge = CarrierEnlarger(source.size, self._layout)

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

    def note_source_frame(self, frame: av.VideoFrame, time: Fraction) -> None:
        """Keep a source frame's captions, and name what it will lose. Another thread may call."""
        if self._plan.encoder.name == "gif" and is_translucent(frame):
            self._losses.warn("partly transparent pixels become clear or opaque; .webp keeps them")
        if self._captions is None:
            return
        with explained(self._name, "cannot keep the closed captions"):
            has_captions = self._captions.add(frame, time)
        if has_captions and not self._can_keep_captions:
            self._captions = None
            self._losses.warn(
                "left out: closed captions, which need H.264 or HEVC, and at least as many frames"
            )

    def write(self, planes: PlaneArrays) -> None:
        """Append a frame."""
        with explained(self._name, "cannot write"):
            frame = from_planes(planes, self._layout, out=self._frame_with_side_data())
            self._colour.apply(frame)
            if not self._plan.keeps_alpha and is_transparent(frame):
                remedy = ".mkv with its default codec keeps them"
                self._losses.of_samples(f"transparent parts become black; {remedy}")
                frame = over_black(frame)
            if self._plan.via_rgb:
                frame = to_rgb(frame, self._name, alpha=self._layout.has_alpha)
                Colour.of(frame).apply(frame)  # with the tags that RGB implies
            frame.pts = self._count
            self._encode(frame)
        self._count += 1

    def _frame_with_side_data(self) -> av.VideoFrame | None:
        """Return a frame to paint over, if the next one is to have captions or a profile."""
        carrier = self._profile_carrier
        captions = self._captions
        if captions and self._can_keep_captions:
            carrier = captions.take(self._start + self._count / self._sampled_fps)
        return None if carrier is None else self._enlarge(carrier)

    def _encode(self, frame: av.VideoFrame | None) -> None:
        for ready in self._filters(frame):
            self._plan.colour.apply(ready)
            ready.time_base = 1 / self._fps
            self._file.write(ready)
