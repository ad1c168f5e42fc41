"""Sound tracks: copied less what an edit list trims, or converted to one layout and rate."""

from collections.abc import Callable
from contextlib import closing, suppress
from fractions import Fraction
from typing import NamedTuple

import av
from av.audio.codeccontext import AudioCodecContext
from av.audio.stream import AudioStream
from av.container import OutputContainer
from av.packet import Packet

from torchfruc.video.source import Streams
from torchfruc.video.writing.encoders import Target
from torchfruc.video.writing.formats import Format

_OPUS_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")
_CAN_CHANGE = ("aac_latm", "ac3", "dts", "eac3", "mp2", "mp3")
_PRIMING = 3  # packets that an encoder may put before the first sample


class Kind(NamedTuple):
    """The channels and sample rate of a stretch of sound."""

    channels: int
    rate: int
    layout: str


def kinds(source: Streams, stream: AudioStream, *, copying: bool) -> set[Kind]:
    """Return the kinds of sound in a track, as far as they matter. Broadcasts switch between them.

    A copy keeps the changes, except in AAC, whose packets lose the headers that announce them.
    """
    codec = stream.codec_context.codec.canonical_name
    found = set()
    is_known = stream.codec_context.sample_rate and stream.codec_context.channels
    if _is_adts(stream) or not is_known or (codec in _CAN_CHANGE and not copying):
        with closing(source.reopened()) as other:
            decoder = other.container.streams[stream.index].codec_context
            assert isinstance(decoder, AudioCodecContext)
            for packet in other.packets():
                if packet.stream_index == stream.index:
                    with suppress(av.FFmpegError):  # a recording may start within a packet
                        found |= {_kind(frame) for frame in decoder.decode(packet)}
    if is_known and not found:
        found.add(_kind(stream.codec_context))
    return found


def _kind(sound: av.AudioFrame | AudioCodecContext) -> Kind:
    return Kind(sound.layout.nb_channels, sound.sample_rate, sound.layout.name)


def _is_adts(stream: AudioStream) -> bool:
    return stream.name == "aac" and stream.container.format.name in ("mpegts", "mpeg", "hls")


def _has_adts_header(data: bytes) -> bool:
    """Noise may begin with the sync word too, so the rate and the block count are checked."""
    if len(data) < 8 or int.from_bytes(data[:2]) & 0xFFF6 != 0xFFF0:
        return False
    has_crc = not data[1] & 1
    rate_index = data[2] >> 2 & 15
    more_blocks = data[6] & 3
    return rate_index < 13 and not (has_crc and more_blocks)


def _has_ac3_headers(data: bytes) -> bool:
    """Return whether a packet starts with a header and, in E-AC-3, has one for each frame."""
    while data.startswith(b"\x0b\x77") and len(data) > 6:
        if data[5] >> 3 <= 10:  # the version of plain AC-3
            return True
        data = data[2 * (int.from_bytes(data[2:4]) % 2048 + 1) :]
    return not any(data)


class Trimmer:
    """Copies packets, without those that the source's edit list hides.

    A decoder needs the last few before the start. MP4 can hide them again. Elsewhere they
    would be heard, so they stay only if they are no more than an encoder's silent priming.
    """

    def __init__(self, source: AudioStream, format: Format) -> None:
        # The muxer parses the headers of these, and would stop at a packet that has lost one.
        self._has_header: Callable[[bytes], bool] | None = None
        if _is_adts(source):
            self._has_header = _has_adts_header
        elif source.name in ("ac3", "eac3") and not format.is_matroska:
            self._has_header = _has_ac3_headers
        self._can_hide = not format.is_matroska
        self._hidden: list[Packet] | None = []

    def __call__(self, packet: Packet | None) -> list[Packet]:
        if packet is None:
            return []
        if self._has_header and not self._has_header(bytes(packet)):
            raise av.InvalidDataError(0, "a header is missing")
        if packet.is_discard:
            if self._hidden is not None:
                self._hidden = [*self._hidden[-_PRIMING:], packet]
            return []
        hidden = self._hidden or []
        self._hidden = None  # what is trimmed after the start is simply left out
        stay_hidden = self._can_hide and (packet.pts or 0) <= 0
        return [*hidden, packet] if stay_hidden or len(hidden) <= _PRIMING else [packet]


class Converter:
    """Encodes a track for `target`, with the most channels and the highest rate that it has."""

    def __init__(
        self, source: AudioStream, kinds: set[Kind], output: OutputContainer, target: Target
    ) -> None:
        encoder = target.format.audio_encoder or ""
        is_lossless = source.codec.lossless and not source.codec.lossy
        if encoder == "aac" and (is_lossless or target.encoding.lossless):
            encoder = "flac" if target.format.name == "mp4" else "alac"
        channels, _, layout = max(kinds)
        if encoder != "flac" or "channels" in layout:
            layout = _OPUS_LAYOUTS[min(channels, 8) - 1]
        rate = max(kind.rate for kind in kinds)
        rate = rate if rate in (av.Codec(encoder, "w").audio_rates or [rate]) else 48000
        stream = output.add_stream(encoder, rate, layout=layout)
        assert isinstance(stream, AudioStream)
        context = stream.codec_context
        self._decoder = source.codec_context
        if encoder in ("flac", "alac"):
            is_shallow = self._decoder.format and self._decoder.format.bits <= 16
            depth = "s16" if is_shallow else "s32"
            context.format = av.AudioFormat(f"{depth}p" if encoder == "alac" else depth)
        else:
            context.bit_rate = 96_000 * context.channels
        self.stream = stream
        self._output_kind = context.format, context.layout, rate
        self._resampler: av.AudioResampler | None = None
        self._input_kind: tuple[Kind, str] | None = None
        self._end = Fraction(0)

    def __call__(self, packet: Packet | None) -> list[Packet]:
        packets = []
        for frame in self._decoder.decode(packet):
            input_kind = _kind(frame), frame.format.name
            if input_kind != self._input_kind:  # a resampler takes only one kind
                packets += self._encode(None)
                self._resampler = av.AudioResampler(*self._output_kind)
                self._input_kind = input_kind
            tick = Fraction(1, frame.rate)
            # The samples that WMA holds back have no time.
            start = self._end if frame.pts is None else frame.pts * (frame.time_base or tick)
            frame.pts = round(start / tick)
            frame.time_base = tick
            self._end = start + frame.samples * tick
            packets += self._encode(frame)
        if packet is None:
            packets += self._encode(None) + self.stream.encode()
        return packets

    def _encode(self, frame: av.AudioFrame | None) -> list[Packet]:
        uniform = self._resampler.resample(frame) if self._resampler else []
        return [p for part in uniform if part is not None for p in self.stream.encode(part)]
