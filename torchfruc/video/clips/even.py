"""The index of an ordinary file with a constant frame rate, from its first and last packets.

It costs the same for a file of any length. That the frames in between are evenly spaced too is an
assumption, which every packet that is read later must bear out.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import av

from torchfruc._utils.limits import MAX_FPS
from torchfruc.video.clips.index import Frames, IndexMismatchError
from torchfruc.video.clips.seeking import Packets, SeekableIndex, has_separate_alpha
from torchfruc.video.errors import VideoError
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.streams import exact
from torchfruc.video.timestamps import rounding_error

SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi")
"""The names of files that may have such an index."""

_FORMATS = {"mp4", "matroska", "avi"}  # these list their key frames, and have one clock throughout
_FIRST_FRAMES = 8  # that must follow each other without a gap
_MOST_REORDERED = 16  # frames by which a packet can be out of its order of display
_PAST_THE_END = 2**52  # a timestamp
_HIDDEN = -1  # the label of a packet that an edit list trims


@dataclass
class EvenIndex(SeekableIndex):
    """Labels each packet with the number of its frame, which follows from its timestamp.

    Attributes:
        demuxer: The open file. The index is of no use once that is closed.
        origin: The timestamp of the first frame.
        step: The ticks of the file's clock from one frame to the next.
        error: The ticks by which a timestamp may have been rounded.
    """

    demuxer: Demuxer
    origin: int
    step: float
    error: float

    @classmethod
    def probe(cls, demuxer: Demuxer) -> "EvenIndex | None":
        """Return the index, or None if the file shows any sign of not being that simple."""
        rate = demuxer.stated_rate()
        tick = exact(demuxer.video.time_base)
        if not (rate and rate <= MAX_FPS and tick and _has_display_timestamps(demuxer)):
            return None
        step = float(1 / (rate * tick))
        index = cls(
            rate=rate,
            positions=(),
            rounded_to=None if step.is_integer() else tick,
            pixel_shape=exact(demuxer.video.sample_aspect_ratio) or Fraction(1),
            labelled_by="own packet",
            demuxer=demuxer,
            origin=0,
            step=step,
            error=min(float(rounding_error(tick) / tick), step / 4),
        )
        with suppress(VideoError):  # a scan of the whole file will name the damage
            index._check_start()
            index.positions = range(index._last_number() + 1)
            return index
        return None

    def decode(self, path: str, numbers: Sequence[int]) -> Frames:
        return self.decode_from(self.demuxer, numbers)

    def label(self, number: int) -> int:
        return number

    def key_frame_before(self, number: int) -> int:
        # An MP4 lists times of decoding, which are a few frames before those of display.
        margin = 4 if self.demuxer.video.codec_context.has_b_frames else 0
        entries = self.demuxer.video.index_entries
        found = entries.search_timestamp(self._timestamp(number - margin))
        return round((entries[found].timestamp - self.origin) / self.step) if found >= 0 else 0

    def approaches(self, demuxer: Demuxer, number: int) -> Iterator[Packets]:
        target = number
        for step_back in (1, 4, 16, 64):
            self._seek(self._timestamp(max(target, 0)))
            packets = self._video_packets()
            key_packet = next(packets, None)
            if key_packet is None:
                return
            key_number = self._number(key_packet)
            if key_packet.is_keyframe and key_number <= number:
                yield self._labelled(itertools.chain([key_packet], packets), number)
            target = min(target, key_number) - step_back

    def _check_start(self) -> None:
        """Find the `origin`, and see that the first frames are one `step` apart."""
        shown = (packet for packet in self._video_packets() if not packet.is_discard)
        packets = list(itertools.islice(shown, _FIRST_FRAMES + _MOST_REORDERED))
        if not packets or any(packet.pts is None for packet in packets):
            raise self._mismatch()
        first = min(packets, key=lambda packet: packet.pts or 0)
        if first is not packets[0] and packets[0].is_keyframe:  # it needs frames that were cut off
            raise self._mismatch()
        if first is packets[0] and not first.is_keyframe and not self._starts_trimmed():
            raise self._mismatch()
        self.origin = first.pts or 0
        numbers = sorted(map(self._number, packets))[:_FIRST_FRAMES]
        if numbers != list(range(len(numbers))):
            raise self._mismatch()

    def _starts_trimmed(self) -> bool:
        entries = self.demuxer.video.index_entries
        return len(entries) > 0 and entries[0].is_discard

    def _last_number(self) -> int:
        self._seek(_PAST_THE_END)
        video = self.demuxer.video
        # Unlike the container's own packets, these check that the file ends as it should.
        packets = (packet for packet in self.demuxer.packets() if packet.stream is video)
        last = max((self._number(p) for p in packets if not p.is_discard), default=-1)
        if last < 0:
            raise self._mismatch()
        return last

    def _labelled(self, packets: Iterator[av.Packet], first_wanted: int) -> Packets:
        """Label the packets, and see that no frame from `first_wanted` on is absent or doubled."""
        seen: set[int] = set()
        awaited = first_wanted
        for packet in packets:
            number = _HIDDEN if packet.is_discard else self._number(packet)
            if number != _HIDDEN and number in seen:
                raise self._mismatch()
            seen.add(number)
            while awaited in seen:
                awaited += 1
            if packet.is_corrupt or number > awaited + _MOST_REORDERED:
                raise self._mismatch()
            packet.pts = packet.dts = number
            yield packet

    def _video_packets(self) -> Iterator[av.Packet]:
        """Yield the packets straight from FFmpeg, which takes a sixth of a `Demuxer`'s time."""
        try:
            yield from (p for p in self.demuxer.container.demux(self.demuxer.video) if p.size)
        except av.FFmpegError as error:
            raise self._mismatch() from error

    def _seek(self, timestamp: int) -> None:
        try:
            self.demuxer.container.seek(timestamp, stream=self.demuxer.video)
        except av.FFmpegError as error:
            raise self._mismatch() from error

    def _timestamp(self, number: int) -> int:
        """Return a time in the middle of a frame, so that rounding cannot move it to another."""
        return self.origin + int((number + 0.5) * self.step)

    def _number(self, packet: av.Packet) -> int:
        if packet.pts is None:
            raise self._mismatch()
        elapsed = packet.pts - self.origin
        number = round(elapsed / self.step)
        if abs(elapsed - number * self.step) >= self.error and not packet.is_discard:
            raise self._mismatch()
        return number

    def _mismatch(self) -> IndexMismatchError:
        return IndexMismatchError(f"{self.demuxer.name}: the frames are not evenly spaced")


def _has_display_timestamps(demuxer: Demuxer) -> bool:
    """Return whether each packet tells when its own frame is shown, and decodes as usual."""
    formats = set(demuxer.container.format.name.split(","))
    decoder = demuxer.video.codec_context
    # An AVI stores only the order of decoding, and DivX packs a B-frame into another's packet.
    hides_order = decoder.has_b_frames and ("avi" in formats or decoder.name == "mpeg4")
    return bool(formats & _FORMATS) and not hides_order and not has_separate_alpha(demuxer)
