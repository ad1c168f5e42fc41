"""Text subtitles, converted to the kind that a container holds."""

from fractions import Fraction
from typing import Any

from av.container import OutputContainer
from av.packet import Packet
from av.subtitles.stream import SubtitleStream


class Converter:
    """Re-encodes cues. MP4 shows one at a time, so for MP4 those that overlap are joined."""

    def __init__(self, source: SubtitleStream, output: OutputContainer, encoder: str) -> None:
        self._decoder: Any = source.codec_context
        self._tick = source.time_base
        self._decoder.open(strict=False)
        stream: Any = output.add_stream(encoder, time_base=Fraction(1, 1000))
        stream.codec_context.subtitle_header = self._decoder.subtitle_header
        self.stream = stream
        self._one_at_a_time = encoder == "mov_text"
        self._now = 0  # cues have been written up to this timestamp
        self._showing: list[tuple[int, bytes]] = []  # each cue's end and its data

    def __call__(self, packet: Packet | None) -> list[Packet]:
        if packet is None:
            return self._until(max((end for end, _ in self._showing), default=0))
        if packet.pts is None:
            return []
        cue = self._decoder.decode2(packet)
        if not cue:
            return []
        data = bytes(self.stream.codec_context.encode_subtitle(cue))
        length = packet.duration or 0
        if not self._one_at_a_time:
            return [self._packet(data, packet.pts, length)]
        due = self._until(packet.pts)
        self._showing.append((packet.pts + length, data))
        return due

    def _until(self, time: int) -> list[Packet]:
        """Return a cue for each span up to `time` in which the same texts are shown."""
        packets = []
        while showing := [cue for cue in self._showing if cue[0] > self._now]:
            stop = min(time, *(end for end, _ in showing))
            if stop <= self._now:
                break
            # A cue is the length of its text, the text, and then styles, which a join leaves out.
            texts = (data[2 : 2 + int.from_bytes(data[:2])] for _, data in showing)
            text = b"\n".join(texts)[:0xFFFF]
            data = showing[0][1] if len(showing) == 1 else len(text).to_bytes(2) + text
            packets.append(self._packet(data, self._now, stop - self._now))
            self._now = stop
        self._showing = showing
        self._now = max(self._now, time)
        return packets

    def _packet(self, data: bytes, start: int, length: int) -> Packet:
        packet = Packet(len(data))  # with the padding that FFmpeg expects
        packet.update(data)
        packet.pts = packet.dts = start
        packet.duration = length
        packet.time_base = self._tick or Fraction(1)
        packet.is_keyframe = True
        return packet
