"""An output that FFmpeg encodes and muxes: the video stream, with the other tracks in step."""

import io
import os
import sys
import warnings
from contextlib import ExitStack, suppress
from fractions import Fraction
from typing import IO, Any

import av
from av.container import OutputContainer
from av.stream import Disposition
from av.video.stream import VideoStream

from torchfruc._utils.destinations import FRAME_PATTERN
from torchfruc.video.colour import FULL, UNSPECIFIED, Colour
from torchfruc.video.errors import VideoError, explained, warn
from torchfruc.video.names import PIPE
from torchfruc.video.pixels import from_planes, layout_of, to_planes
from torchfruc.video.source import FOREVER, Source
from torchfruc.video.writing import matroska, tags
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.plan import OutputPlan
from torchfruc.video.writing.tracks import Clock, Tracks

_OPACITY = Colour(UNSPECIFIED, FULL, UNSPECIFIED, UNSPECIFIED)
_FASTEST_TIMECODE = 255  # MP4 and MOV store the rate in a byte
_DESCRIBES_THE_VIDEO = (
    *("width", "height", "pix_fmt", "sample_aspect_ratio", "field_order", "framerate"),
    *("codec_tag", "extradata", "reorder_depth"),
)


class Muxer:
    """Writes every format but WebP. Call `write` for each frame, and then `finish`.

    Args:
        source: The video that is converted.
        target: The output.
        plan: How the picture is stored.
        cleanup: Takes over the closing of whatever is opened here.
    """

    def __init__(
        self, source: Source, target: Target, plan: OutputPlan, cleanup: ExitStack
    ) -> None:
        self._source = source
        self._target = target
        self._format = target.format
        self._plan = plan
        self._cleanup = cleanup
        self._count = 0
        self._needs_display_size = target.format.is_matroska and plan.pixel_shape != 1
        self._output = self._open()
        if plan.inherited:
            self._encoder = self._add_detached_encoder(plan.colour)
            stream = self._add_inheriting_stream(self._encoder)
        else:
            self._encoder = stream = self._add_encoder(self._output, plan.colour)
        self._stream = stream
        stream.set_display_matrix(plan.display_matrix)
        stream.metadata.update(tags.video_tags(source, self._format))
        self._add_timecode()
        if source.streams:
            stream.disposition = source.streams.video.disposition
            if len(source.streams.container.streams.video) > 1:  # so that players choose this one
                stream.disposition |= Disposition.default
        if self._needs_display_size:
            matroska.reserve_room(stream.metadata)
        self._alpha = None
        if target.format.name == "avif" and plan.keeps_alpha:
            self._alpha = self._add_alpha()
        self._tracks = self._add_tracks()
        self._output.start_encoding()

    def write(self, frame: av.VideoFrame | None) -> None:
        """Encode a frame, or with None those that the encoder holds."""
        opacity = None
        if frame is not None:
            self._count += 1
            if self._alpha:
                frame, opacity = self._split(frame)
        self._mux(self._encoder.encode(frame), self._stream)
        if self._alpha:
            alpha_encoder, alpha_stream = self._alpha
            self._mux(alpha_encoder.encode(opacity), alpha_stream)

    def finish(self) -> None:
        """Complete the file."""
        self.write(None)
        if self._tracks:
            self._tracks.write_until(None)
        self._output.close()
        if self._needs_display_size:
            matroska.set_pixel_shape(self._target.path, self._plan.pixel_shape, self._format)

    def _mux(self, packets: list[av.Packet], stream: VideoStream) -> None:
        for packet in packets:
            packet.duration = 1
            if self._count <= 2:  # too few to reorder, and x265 leaves their `dts` uninitialised
                packet.dts = packet.pts
            self._video_clock.move(packet, stream)
            if self._tracks:
                self._tracks.write_until((packet.dts or 0) * packet.time_base)
            self._output.mux(packet)

    def _open(self) -> OutputContainer:
        path = self._target.path
        target: Any = f"file:{path}"
        if self._format.name == "png":
            target = os.path.join(target.replace("%", "%%"), FRAME_PATTERN)
        elif self._format.name == "y4m":
            file = sys.stdout.fileno() if path == PIPE else path
            raw = open(file, "wb", buffering=0, closefd=path != PIPE)  # noqa: SIM115
            self._cleanup.enter_context(raw)
            target = _Y4mFile(raw, self._plan.pixel_shape, self._target.name)
        output = av.open(target, "w", format=self._format.muxer, container_options=self._options())
        self._cleanup.callback(_abandon, output)
        return output

    def _options(self) -> dict[str, str] | None:
        """Return FFmpeg's options for the container."""
        name = self._format.name
        if self._needs_display_size:
            return matroska.MUXER_OPTIONS
        if name in ("mp4", "mov"):
            flags = "+faststart" if name == "mp4" else ""
            flags += tags.mp4_flags(self._source, self._format)
            if "ICC_PROFILE" in self._plan.inherited:
                flags += "+write_colr+prefer_icc"
            options = {"movflags": flags or "0"}
            if self._plan.inherited:
                options["strict"] = "unofficial"  # the boxes for 360-degree and stereo video
            return options
        plays = self._source.plays or FOREVER
        # A GIF counts the repeats after the first play: -1 is none, and 0 is for ever.
        repeats = -1 if plays == 1 else max(0, plays - 1)
        return {
            "y4m": {"strict": "unofficial"},  # depths above 8 bits
            "gif": {"loop": str(min(repeats, 0xFFFF))},
            "apng": {"plays": str(min(plays, 0xFFFF))},
            "avif": {"loop": str(min(plays, 0xFFFF))},
        }.get(name)

    def _add_encoder(self, output: OutputContainer, colour: Colour) -> VideoStream:
        encoder = self._plan.encoder
        size = self._plan.size
        fps = self._target.fps
        layout = layout_of(encoder.pixel_format)
        options = dict(encoder.options)
        tags.add_hdr_options(options, encoder.name, self._source.first)
        if not self._format.is_matroska:
            tags.add_stereo_option(options, encoder.name, self._source)
        if layout.has_colour and not layout.is_rgb:
            options.setdefault("chroma_sample_location", tags.chroma_location(self._source.first))
        os.environ.setdefault("SVT_LOG", "1")  # or SVT-AV1 prints its settings
        stream = output.add_stream(encoder.name, fps, options, time_base=1 / fps)
        assert isinstance(stream, VideoStream)
        context = stream.codec_context
        context.width, context.height = size
        context.pix_fmt = encoder.pixel_format
        context.sample_aspect_ratio = self._plan.pixel_shape
        context.thread_type = "AUTO"  # PyAV's default, slices, costs speed and quality
        colour.apply(context)
        if encoder.name == "libx265" and self._format.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # the one Apple's players take
        problem = f"{encoder.name} refuses {size[0]}x{size[1]} or its options"
        with explained(self._target.name, problem), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* did not use these options")  # an error, below
            context.open()
        if context.options:
            raise VideoError(f"{encoder.name} has no option {', '.join(context.options)}")
        return stream

    def _add_detached_encoder(self, colour: Colour) -> VideoStream:
        """Open an encoder in a scratch container, so that another stream can hold its packets."""
        muxer = self._format.muxer if self._format.holds_tracks else "mp4"
        scratch = av.open(io.BytesIO(), "w", format=muxer)
        self._cleanup.callback(_abandon, scratch)
        encoder = self._add_encoder(scratch, colour)
        scratch.start_encoding()
        return encoder

    def _add_inheriting_stream(self, encoder: VideoStream) -> VideoStream:
        """Copy the source's stream for its side data, and describe the new video in the copy."""
        assert self._source.streams is not None
        stream = self._output.add_stream_from_template(self._source.streams.video, opaque=True)
        stream.time_base = 1 / self._target.fps
        for name in _DESCRIBES_THE_VIDEO:
            setattr(stream.codec_context, name, getattr(encoder.codec_context, name))
        self._plan.colour.apply(stream.codec_context)
        return stream

    def _add_timecode(self) -> None:
        """Tag the video with its start timecode. In MP4 and MOV, FFmpeg makes a track of that."""
        timecode = tags.timecode(self._source, self._target.fps)
        if timecode and self._format.holds_tracks:
            if self._format.is_matroska or 1 <= round(self._target.fps) <= _FASTEST_TIMECODE:
                self._stream.metadata["timecode"] = timecode
            else:
                warn(self._target.name, "left out: the timecode, which cannot count at this rate")

    def _add_alpha(self) -> tuple[VideoStream, VideoStream]:
        """Return an encoder for AVIF's alpha, given blank chroma, and a grey stream to hold it."""
        encoder = self._add_detached_encoder(_OPACITY)  # SVT-AV1 cannot encode grey
        stream = self._output.add_stream_from_template(encoder, opaque=True)
        stream.codec_context.pix_fmt = self._plan.encoder.pixel_format.replace("yuv420p", "gray")
        return encoder, stream

    def _split(self, frame: av.VideoFrame) -> tuple[av.VideoFrame, av.VideoFrame]:
        """Return a frame's colour, and its alpha as the luma of another."""
        layout = layout_of(self._plan.encoder.pixel_format)
        luma, chroma, alpha = to_planes(frame)
        colour = from_planes((luma, chroma), layout)
        chroma[:] = 2 ** (layout.bits - 1)
        opacity = from_planes((alpha, chroma), layout)
        for part, tagged in ((colour, self._plan.colour), (opacity, _OPACITY)):
            part.pts = frame.pts
            part.time_base = frame.time_base
            tagged.apply(part)
        return colour, opacity

    def _add_tracks(self) -> Tracks | None:
        """Add the other streams. The earliest starts at zero, and all keep their offsets."""
        source = self._source
        stretch = self._target.stretch
        self._video_clock = Clock(Fraction(0), Fraction(1))
        if not source.streams:
            return None
        own = source.streams.reopened_with_all_streams()
        self._cleanup.callback(own.close)
        zero = source.start
        if self._format.holds_tracks:
            streams = source.streams.container.streams
            sound = streams.audio if stretch == 1 else ()  # slow motion has none
            for stream in (*sound, *streams.subtitles):
                if stream.start_time is not None and stream.time_base:
                    zero = min(zero, max(Fraction(0), stream.start_time * stream.time_base))
        self._video_clock = Clock((zero - source.start) * stretch, Fraction(1))
        return Tracks(own, self._output, self._target, Clock(zero, stretch))


class _Y4mFile:
    """Puts the pixel shape in a Y4M header: the muxer reads it from a field PyAV cannot set."""

    def __init__(self, file: IO[bytes], shape: Fraction, name: str) -> None:
        self._file = file
        self._name = name
        self._field = b" A%d:%d " % (shape.numerator, shape.denominator)

    def write(self, data: bytes) -> None:
        rest = memoryview(data.replace(b" A0:0 ", self._field, 1) if self._field else data)
        self._field = b""
        with explained(self._name, "cannot write"):
            while rest:
                rest = rest[self._file.write(rest) :]


def _abandon(output: OutputContainer) -> None:
    with suppress(av.FFmpegError, VideoError):  # the first error is the one to report
        output.close()
