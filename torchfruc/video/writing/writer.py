"""Frames at a constant rate to a container, dressed as their source."""

import os
import sys
from contextlib import ExitStack, suppress
from fractions import Fraction
from typing import IO, Any

import av
from av.container import OutputContainer
from av.video.stream import VideoStream

from torchfruc.destinations import FRAME_PATTERN
from torchfruc.video.errors import VideoError, explained, warn
from torchfruc.video.pixels import Planes, from_planes, is_transparent, layout_of
from torchfruc.video.reading.demuxer import PIPE
from torchfruc.video.reading.reader import VideoReader
from torchfruc.video.writing import tags
from torchfruc.video.writing.filters import Filters
from torchfruc.video.writing.formats import Encoding, Format
from torchfruc.video.writing.rendition import Rendition, plan_rendition
from torchfruc.video.writing.tracks import Clock, Tracks, lasting_tags

_MUXER_OPTIONS = {
    "mp4": {"movflags": "+faststart"},
    "y4m": {"strict": "unofficial"},  # depths above 8 bits
}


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
        source: VideoReader,
        *,
        name: str,
        format: Format,
        encoding: Encoding,
        fps: Fraction,
        stretch: Fraction,
    ) -> None:
        self._source, self._name, self._format, self._fps = source, name, format, fps
        self._layout, self._colour = source.layout.without_range, tags.Colour.of(source.first.frame)
        self._count = 0
        rendition = plan_rendition(source, format, encoding, name)
        pixel_format = rendition.encoder.pixel_format
        self._drops_alpha = self._layout.has_alpha and not layout_of(pixel_format).has_alpha
        with ExitStack() as cleanup, explained(name, "cannot write"):
            self._filters = Filters(
                rendition.steps,
                source.first.frame,
                self._layout,
                fps=fps,
                palette=pixel_format == "pal8",
            )
            self._output = self._open(path, rendition.pixel_shape, cleanup)
            self._stream = self._add_video(rendition)
            self._tracks = self._add_tracks(stretch, cleanup)
            self._output.start_encoding()
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> "VideoWriter":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._cleanup, explained(self._name, "cannot write"):
            if error_type is None:
                self._encode(None)
                if self._tracks:
                    self._tracks.write_until(None)
                self._output.close()

    def write(self, planes: Planes) -> None:
        """Append a frame."""
        frame = from_planes(planes, self._layout)
        self._colour.apply(frame)
        frame.pts, frame.time_base = self._count, 1 / self._fps
        if self._drops_alpha and is_transparent(frame):
            self._drops_alpha = False
            warn(self._name, "transparency is lost; --lossless to .mkv or an image folder keeps it")
        with explained(self._name, "cannot write"):
            self._encode(frame)
        self._count += 1

    def _encode(self, frame: av.VideoFrame | None) -> None:
        packets = [
            packet for ready in self._filters(frame) for packet in self._stream.encode(ready)
        ]
        if frame is None:
            packets += self._stream.encode(None)
        for packet in packets:
            packet.duration = 1
            self._video_clock.move(packet, self._stream)
            if self._tracks:
                self._tracks.write_until((packet.dts or 0) * packet.time_base)
            self._output.mux(packet)

    def _open(self, path: str, shape: Fraction, cleanup: ExitStack) -> OutputContainer:
        target: Any = f"file:{path}"
        if self._format.name == "png":
            target = os.path.join(target.replace("%", "%%"), FRAME_PATTERN)
        elif self._format.name == "y4m":
            file = sys.stdout.fileno() if path == PIPE else path
            raw = cleanup.enter_context(open(file, "wb", buffering=0, closefd=path != PIPE))  # noqa: SIM115
            target = _Y4mFile(raw, shape, self._name)
        options = _MUXER_OPTIONS.get(self._format.name)
        output = av.open(target, "w", format=self._format.muxer, container_options=options)
        cleanup.callback(_abandon, output)
        return output

    def _add_video(self, rendition: Rendition) -> VideoStream:
        first, encoder, size = self._source.first.frame, rendition.encoder, rendition.size
        target = layout_of(encoder.pixel_format)
        options = dict(encoder.options)
        tags.add_hdr_options(options, encoder.name, first)
        if target.has_colour and not target.is_rgb:
            options.setdefault("chroma_sample_location", tags.chroma_location(first))
        os.environ.setdefault("SVT_LOG", "1")  # or SVT-AV1 prints its settings
        stream = self._output.add_stream(encoder.name, self._fps, options, time_base=1 / self._fps)
        assert isinstance(stream, VideoStream)
        context = stream.codec_context
        context.width, context.height = size
        context.pix_fmt, context.sample_aspect_ratio = encoder.pixel_format, rendition.pixel_shape
        context.thread_type = "AUTO"  # PyAV's default, slices, costs speed and quality
        rendition.colour.apply(context)
        if encoder.name == "libx265" and self._format.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # the one Apple's players take
        stream.set_display_matrix(rendition.display_matrix)
        if self._source.demuxer:
            stream.metadata.update(lasting_tags(self._source.demuxer.video.metadata))
            stream.disposition = self._source.demuxer.video.disposition
        with explained(self._name, f"{encoder.name} refuses {size[0]}x{size[1]} or its options"):
            context.open()
        if context.options:
            raise VideoError(f"{encoder.name} has no option {', '.join(context.options)}")
        return stream

    def _add_tracks(self, stretch: Fraction, cleanup: ExitStack) -> Tracks | None:
        """Add the other streams. The earliest starts at zero, and all keep their offsets."""
        demuxer, start = self._source.demuxer, self._source.first.time
        self._video_clock = Clock(Fraction(0), Fraction(1))
        if not demuxer or not demuxer.can_reopen:
            return None
        zero = start
        if self._format.audio_encoder:
            heard = demuxer.container.streams.audio if stretch == 1 else ()
            for stream in (*heard, *demuxer.container.streams.subtitles):
                if stream.start_time is not None and stream.time_base:
                    zero = min(zero, max(Fraction(0), stream.start_time * stream.time_base))
        self._video_clock = Clock((zero - start) * stretch, Fraction(1))
        demuxer = demuxer.reopened()
        cleanup.callback(demuxer.close)
        return Tracks(demuxer, self._output, self._format, Clock(zero, stretch))


class _Y4mFile:
    """Puts the pixel shape in a Y4M header: the muxer reads it from a field PyAV cannot set."""

    def __init__(self, file: IO[bytes], shape: Fraction, name: str) -> None:
        self._file, self._name = file, name
        self._field = b" A%d:%d " % (shape.numerator, shape.denominator)

    def write(self, data: bytes) -> None:
        rest = memoryview(data.replace(b" A0:0 ", self._field, 1) if self._field else data)
        self._field = b""
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise VideoError(f"{self._name}: cannot write ({error.strerror})") from error


def _abandon(output: OutputContainer) -> None:
    with suppress(av.FFmpegError, VideoError):  # the first error is the one to report
        output.close()
