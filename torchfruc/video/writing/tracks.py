"""Everything beside the picture: sound, subtitles, chapters, cover art and attachments."""

import io
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction

import av
from av.audio.stream import AudioStream
from av.container import OutputContainer
from av.packet import Packet
from av.stream import AttachmentStream, Discard, Disposition, Stream
from av.subtitles.stream import SubtitleStream

from torchfruc.video.errors import Losses
from torchfruc.video.source import Streams, is_cover
from torchfruc.video.writing import sound, subtitles
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.formats import Format
from torchfruc.video.writing.tags import lasting_tags, track_tags

Recode = Callable[[Packet | None], list[Packet]]
"""From a source packet, or None at the end, to the packets to write."""

# FFmpeg would put more into MP4, such as PCM and Vorbis, than players can take out.
_MP4_AUDIO = ("aac", "ac3", "alac", "dts", "eac3", "flac", "mp2", "mp3", "opus")
_NO_END = 2**32 - 1  # FFmpeg's duration, in milliseconds, for a cue that states none


@dataclass(frozen=True)
class Clock:
    """Maps the source's seconds to the output's: (time - zero) * stretch."""

    zero: Fraction
    stretch: Fraction

    def __call__(self, time: Fraction) -> Fraction:
        return (time - self.zero) * self.stretch

    def move(self, packet: Packet, stream: Stream) -> None:
        """Give a packet to a stream, once the header has fixed that stream's time base."""
        new_tick = stream.time_base
        assert new_tick is not None

        def moved(stamp: int) -> int:
            return round(self(stamp * packet.time_base) / new_tick)

        if packet.pts is not None:
            if packet.duration:  # from the moved end, so that rounding leaves no gaps
                packet.duration = moved(packet.pts + packet.duration) - moved(packet.pts)
            packet.pts = moved(packet.pts)
        if packet.dts is not None:
            packet.dts = moved(packet.dts)
        packet.time_base = new_tick
        packet.stream = stream


class Tracks:
    """Adds a source's other streams to an output, and writes them in step with the picture.

    It reads the file through a demuxer of its own, so it shares nothing with the decoding thread.
    """

    def __init__(
        self, source: Streams, output: OutputContainer, target: Target, clock: Clock
    ) -> None:
        self._source = source
        self._output = output
        self._target = target
        self._format = target.format
        self._clock = clock
        self._warn = Losses(source.name, lossless=False).warn
        self._is_mp4 = "mp4" in source.container.format.name
        # For the index of each source stream: the output's stream, and how packets get there.
        self._routes: dict[int, tuple[Stream, Recode]] = {}
        self._last_dts: dict[int, int] = {}
        self._reached: Fraction | None = None
        output.metadata.update(lasting_tags(source.container.metadata))
        self._add_chapters()
        for stream in source.container.streams:
            if stream is not source.video:
                self._add(stream)
        self._packets = self._routed_packets()

    def write_until(self, time: Fraction | None) -> None:
        """Write packets up to a time on the output's clock, or all that are left."""
        while time is None or self._reached is None or self._reached <= time:
            routed = next(self._packets, None)
            if routed is None:
                return
            stream, packet = routed
            if packet.duration == _NO_END and not self._format.is_matroska:
                packet.duration = 1  # MP4 refuses more, and shows a cue until the next anyway
            self._clock.move(packet, stream)
            if packet.dts is not None:
                # Real files repeat timestamps, and only Matroska takes that. It must: TrueHD has
                # more packets than its clock has ticks.
                last = self._last_dts.get(stream.index)
                if last is not None and packet.dts <= last and stream.type == "audio":
                    packet.pts = packet.dts = last if self._format.is_matroska else last + 1
                self._last_dts[stream.index] = packet.dts
                self._reached = packet.dts * packet.time_base
            self._output.mux(packet)

    def _routed_packets(self) -> Iterator[tuple[Stream, Packet]]:
        if not self._routes:
            return
        for packet in self._source.packets():
            if packet.stream_index in self._routes:
                stream, recode = self._routes[packet.stream_index]
                try:
                    yield from ((stream, recoded) for recoded in recode(packet))
                except av.FFmpegError:
                    label = _label(packet.stream)
                    self._warn(f"parts of {label} are cut off or damaged, and left out")
        for stream, recode in self._routes.values():
            yield from ((stream, recoded) for recoded in recode(None))

    def _add_chapters(self) -> None:
        chapters = self._source.container.chapters()
        if chapters and not self._format.holds_tracks:
            return self._warn(f"the chapters are left out: {self._format.name} cannot hold them")
        for chapter in chapters:
            tick = chapter["time_base"] or Fraction(1)
            chapter["start"] = max(0, round(self._clock(chapter["start"] * tick) / tick))
            chapter["end"] = max(0, round(self._clock(chapter["end"] * tick) / tick))
        self._output.set_chapters(chapters)

    def _add(self, stream: Stream) -> None:
        """Copy a stream, or else convert it, or else say that it is left out."""
        format = self._format
        label = _label(stream)
        if stream.type == "data" and _is_chapter_track(stream):
            return  # MP4's own copy of the chapters
        if stream.type == "audio" and self._clock.stretch != 1:
            return self._warn(f"{label} is left out: slow motion has no sound")
        if stream.type == "video" and not is_cover(stream):
            return self._add_other_video(stream)
        if stream.type == "data":
            return self._add_data(stream)
        if format.name == "mkv" and (is_cover(stream) or isinstance(stream, AttachmentStream)):
            return self._attach(stream)
        if stream.codec_context is None and not isinstance(stream, AttachmentStream):
            return self._warn(f"{label} is left out: its codec is not known")

        added: Stream
        recode: Recode
        if isinstance(stream, AudioStream) and format.holds_tracks:
            route = self._add_sound(stream)
            if route is None:
                return self._warn(f"{label} is left out: it is empty")
            added, recode = route
        elif _can_copy(stream, format):
            added = self._output.add_stream_from_template(stream, opaque=True)
            recode = _copy
        elif (
            isinstance(stream, SubtitleStream) and stream.codec.text_sub and format.subtitle_encoder
        ):
            converter = subtitles.Converter(stream, self._output, format.subtitle_encoder)
            added = converter.stream
            recode = converter
            self._warn(f"{label} is converted to {added.name} to fit {format.name}")
        else:
            return self._warn(f"{label} is left out: {format.name} cannot hold it")
        added.metadata.update(track_tags(stream))
        added.disposition = stream.disposition
        self._routes[stream.index] = added, recode

    def _add_other_video(self, stream: Stream) -> None:
        """Copy a second angle or a track of stills, at its own frame rate."""
        if not self._target.other_videos:
            return
        # Only these containers time every packet. Matroska cannot hide what an edit list trims.
        is_trimmed = len(stream.index_entries) > 0 and stream.index_entries[0].is_discard
        is_timed = self._is_mp4 or "matroska" in self._source.container.format.name
        can_hide = not (is_trimmed and self._format.is_matroska)
        if not (is_timed and can_hide and _can_copy(stream, self._format)):
            remedy = f"--stream {stream.index} converts it instead"
            return self._warn(f"{_label(stream)} is left out; {remedy}")
        added = self._output.add_stream_from_template(stream, opaque=True)
        added.metadata.update(track_tags(stream))
        added.disposition = stream.disposition & ~Disposition.default
        self._routes[stream.index] = added, lambda packet: [] if packet is None else [packet]

    def _add_data(self, stream: Stream) -> None:
        """Copy a camera's telemetry. Of the data tracks in MP4, FFmpeg knows only GoPro's."""
        if "timecode" in stream.metadata and self._format.holds_tracks:
            return  # the muxer writes a new one
        if self._format.name not in ("mp4", "mov"):
            return self._warn(f"{_label(stream)} is left out: {self._format.name} cannot hold it")
        if not (self._is_mp4 and stream.name == "bin_data"):
            return self._warn(f"{_label(stream)} is left out: its codec is not known")
        self._routes[stream.index] = self._output.add_stream_from_template(stream), _copy

    def _add_sound(self, stream: AudioStream) -> tuple[Stream, Recode] | None:
        """Add a stream that copies or converts a sound track, unless the track is empty."""
        format = self._format
        fits = _can_copy(stream, format)
        kinds = sound.kinds(self._source, stream, copying=fits)
        if not kinds:
            return None
        if fits and len(kinds) == 1 and stream.codec_context.sample_rate:
            copied = self._output.add_stream_from_template(stream, opaque=True)
            return copied, sound.Trimmer(stream, format)
        converter = sound.Converter(stream, kinds, self._output, self._target)
        reason = "since its layout or rate changes" if fits else f"to fit {format.name}"
        self._warn(f"{_label(stream)} is converted to {converter.stream.name} {reason}")
        return converter.stream, converter

    def _attach(self, stream: Stream) -> None:
        """Matroska keeps cover art as it keeps fonts, as an attached file."""
        if isinstance(stream, AttachmentStream):
            name = stream.name
            mimetype = stream.mimetype
            data = stream.data
        else:
            kind = "jpeg" if stream.name == "mjpeg" else stream.name
            name = stream.metadata.get("filename", f"cover.{kind}")
            mimetype = f"image/{kind}"
            with closing(self._source.reopened()) as file:
                data = bytes(next(p for p in file.packets() if p.stream_index == stream.index))
        self._output.add_attachment(name or "file", mimetype or "application/octet-stream", data)


def _label(stream: Stream) -> str:
    """Return how messages name a stream, such as "audio stream 1 (aac, eng)"."""
    kind: str = "cover art" if is_cover(stream) else stream.type
    if kind == "data" and "timecode" in stream.metadata:
        kind = "timecode"
    codec = stream.codec_context.codec.canonical_name if stream.codec_context else None
    details = ", ".join(filter(None, (codec, stream.language)))
    return f"{kind} stream {stream.index}" + (f" ({details})" if details else "")


def _is_chapter_track(stream: Stream) -> bool:
    """FFmpeg presents MP4's chapter titles as a data stream, which it has marked as not needed."""
    return stream.name == "bin_data" and stream.discard == Discard.all


def _can_copy(stream: Stream, format: Format) -> bool:
    """Return whether the format holds the stream as it is. Only a trial header shows that."""
    if not format.holds_tracks or stream.codec_context is None:
        return False
    codec = stream.codec_context.codec.canonical_name
    if is_cover(stream):
        return format.name == "mp4" and codec in ("mjpeg", "png")
    if format.name == "mp4" and stream.type == "audio" and codec not in _MP4_AUDIO:
        return False
    try:
        with av.open(io.BytesIO(), "w", format=format.muxer) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
            return True
    except (ValueError, av.FFmpegError):
        return False


def _copy(packet: Packet | None) -> list[Packet]:
    if packet is not None and is_cover(packet.stream):
        packet.pts = packet.dts = 0
    return [] if packet is None or packet.is_discard else [packet]
