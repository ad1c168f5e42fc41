"""Recordings that were joined end to end, as by ``cat``, read as one."""

import mmap
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction

import av
from av.format import Flags
from av.video.stream import VideoStream

_LONGEST_GAP = 10  # seconds; a longer one in a broadcast format is a new clock
_OVERLAP = Fraction(1, 10)  # seconds by which real files' timestamps run backwards
_PARSER_DELAY = 3  # frames from the one that FFmpeg marks at a join to the next recording's first
_SIGNATURES = {  # how a file begins
    "asf": re.compile(rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    "flv": re.compile(rb"FLV\x01.\0\0\0\x09", re.DOTALL),
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL),
}
_SIZE_FIELDS = {  # where a header states the file's size, and how that is packed
    "asf": (rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11.{32}(.{8})", "<Q"),
    "flv": (rb"filesize\0(.{8})", ">d"),
}


def whole_frames(
    packets: Iterator[av.Packet], video: VideoStream, damaged: Callable[[str], Exception]
) -> Iterator[av.Packet]:
    """Pass packets on, and raise the error that `damaged` makes at a frame that is incomplete.

    FFmpeg also marks a frame as corrupt where two transport streams were joined, as their packet
    counter jumps. That mark is forgiven if a key frame or a new clock follows at once. The decoder
    still judges the marked frame.
    """
    patience = _PARSER_DELAY if video.container.format.name == "mpegts" else 0
    pending_error: Exception | None = None
    frames_left = 0
    last_time = Fraction(0)
    for packet in packets:
        if packet.stream is video:
            time = last_time if packet.dts is None else packet.dts * packet.time_base
            is_new_clock = not 0 <= time - last_time < _LONGEST_GAP
            if packet.is_keyframe or is_new_clock:
                pending_error = None
            if packet.is_corrupt and not pending_error:
                pending_error = damaged(f"a frame after {float(last_time):.2f} s is incomplete")
                frames_left = patience
            if pending_error and not frames_left:
                raise pending_error
            frames_left -= 1
            last_time = time
        yield packet
    if pending_error:
        raise pending_error


def unread_recording(name: str, format: str, last_byte: int) -> int | None:
    """Return where a file begins anew after `last_byte`, in formats where FFmpeg stops there."""
    kind = format.split(",")[0]
    if not last_byte or kind not in (*_SIGNATURES, "mov"):
        return None
    with _mapped(name) as data:
        if kind == "mov":
            starts = (start for start, box in _boxes(data) if box == b"ftyp" and start >= last_byte)
            return next(starts, None)
        found = _SIGNATURES[kind].search(data, last_byte)
        return found.start() if found else None


def has_its_stated_size(name: str, format: str) -> bool:
    """Return whether an AVI, ASF or FLV file has all the bytes that its header announces."""
    with _mapped(name) as data:
        size = 0
        if format == "avi":  # a large one is several RIFF chunks
            while data[size : size + 4] == b"RIFF":
                size += 8 + int.from_bytes(data[size + 4 : size + 8], "little")
        elif format in _SIZE_FIELDS:
            pattern, packing = _SIZE_FIELDS[format]
            if found := re.search(pattern, data[: 2**16], re.DOTALL):
                (size,) = struct.unpack(packing, found[1])
        return 0 < size <= len(data)


@contextmanager
def _mapped(name: str) -> Iterator[mmap.mmap]:
    with open(name, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def _boxes(data: mmap.mmap) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and the type of each of an MP4's outermost boxes."""
    start = 0
    while size := int.from_bytes(data[start : start + 4]):
        yield start, data[start + 4 : start + 8]
        if size == 1:  # the real size has 64 bits
            size = int.from_bytes(data[start + 8 : start + 16])
        start += max(8, size)


def on_one_clock(packets: Iterator[av.Packet], video: VideoStream) -> Iterator[av.Packet]:
    """Let each recording start where the last one ended, moving its sound and picture alike."""
    format = video.container.format
    is_broadcast = bool(format.flags & Flags.ts_discont.value)  # type: ignore[operator]
    if not is_broadcast and "matroska" not in format.name:
        return packets
    return filter(_JoinedClock(video, is_broadcast).admit, packets)


@dataclass
class _Progress:
    """How far a stream has come, in seconds on the joined clock.

    Attributes:
        shift: What is added to the timestamps of the recording that the stream is in.
        decoded: The decoding time of its last packet.
        end: The latest time at which one of its packets ends.
    """

    shift: Fraction
    decoded: Fraction
    end: Fraction


class _JoinedClock:
    """Follows the timestamps of all streams, and finds where a new recording starts."""

    def __init__(self, video: VideoStream, is_broadcast: bool) -> None:
        self._video = video
        self._is_broadcast = is_broadcast
        self._streams: dict[int, _Progress] = {}
        self._newest_shift = Fraction(0)
        self._frames_since_break = _PARSER_DELAY + 1
        # An MPEG recording starts anywhere, so its frames before the first key frame are left out.
        self._starts_anywhere = video.container.format.name in ("mpeg", "mpegts")
        self._awaits_key_frame = self._starts_anywhere

    def admit(self, packet: av.Packet) -> bool:
        """Move a packet to the joined clock, and return whether it is to be kept."""
        is_video = packet.stream is self._video
        if is_video:
            self._frames_since_break = 0 if packet.is_corrupt else self._frames_since_break + 1
        stamp = packet.dts if self._is_broadcast else packet.pts
        if stamp is not None and packet.stream.type in ("video", "audio"):
            self._follow(packet, stamp)
        if is_video and self._awaits_key_frame:
            if not packet.is_keyframe:
                return False
            self._awaits_key_frame = False

        progress = self._streams.get(packet.stream_index)
        shift = progress.shift if progress else self._newest_shift
        if ticks := round(shift / packet.time_base):
            packet.pts = None if packet.pts is None else packet.pts + ticks
            packet.dts = None if packet.dts is None else packet.dts + ticks
        return True

    def _follow(self, packet: av.Packet, stamp: int) -> None:
        tick = packet.time_base
        decoded = stamp * tick
        shown = decoded if packet.pts is None else packet.pts * tick
        progress = self._streams.get(packet.stream_index) or self._add(packet, decoded, shown)

        time = decoded + progress.shift
        if self._jumps(packet, time, progress):
            # A jump ahead with no key frame and no break in the transport stream is only a pause.
            is_join = self._frames_since_break <= _PARSER_DELAY or time < progress.decoded
            is_first_to_jump = progress.shift == self._newest_shift
            if is_first_to_jump and (is_join or packet.is_keyframe):
                outlasts = self._latest_end() > progress.end + _OVERLAP
                self._newest_shift = (self._latest_end() if outlasts else progress.end) - shown
            progress.shift = self._newest_shift
            if is_join and self._starts_anywhere and packet.stream is self._video:
                self._awaits_key_frame = True
        progress.decoded = decoded + progress.shift
        progress.end = max(progress.end, shown + progress.shift + (packet.duration or 0) * tick)

    def _add(self, packet: av.Packet, decoded: Fraction, shown: Fraction) -> _Progress:
        shift = self._newest_shift
        progress = _Progress(shift, decoded + shift, shown + shift)
        self._streams[packet.stream_index] = progress
        if self._is_broadcast:  # if it is far behind the others, it belongs to a new recording
            latest = max(other.decoded for other in self._streams.values())
            progress.decoded = max(progress.decoded, latest - _LONGEST_GAP)
        return progress

    def _jumps(self, packet: av.Packet, time: Fraction, progress: _Progress) -> bool:
        went_back = time <= progress.decoded - _OVERLAP
        if self._is_broadcast:
            return went_back or time > self._latest_end() + _LONGEST_GAP
        stream_start = (packet.stream.start_time or 0) * packet.time_base
        is_at_start = time - progress.shift < stream_start + _OVERLAP / 2
        return went_back and packet.is_keyframe and is_at_start

    def _latest_end(self) -> Fraction:
        return max(progress.end for progress in self._streams.values())
