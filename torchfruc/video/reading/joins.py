"""Recordings that were joined end to end, read as one."""

import mmap
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import av
from av.format import Flags
from av.video.stream import VideoStream

_LONGEST_GAP = 10  # seconds; a longer one in a broadcast format is a new clock
_OVERLAP = Fraction(1, 10)  # seconds by which real files' timestamps run backwards
_SIGNATURES = {
    "asf": re.compile(rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    "flv": re.compile(rb"FLV\x01.\0\0\0\x09", re.DOTALL),
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL),
}
_SIZES = {
    "asf": (rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11.{32}(.{8})", "<Q"),
    "flv": (rb"filesize\0(.{8})", ">d"),
}
_PARSER_DELAY = 3  # frames from the one that FFmpeg marks at a join to the next recording's first


def whole_frames(
    packets: Iterator[av.Packet], video: VideoStream, damaged: Callable[[str], Exception]
) -> Iterator[av.Packet]:
    """Refuse incomplete frames, but not the jump in a transport stream's counter at a join.

    A join is followed by a key frame or a new clock. The decoder still judges the marked frame.
    """
    patience = _PARSER_DELAY if video.container.format.name == "mpegts" else 0
    doubted: Exception | None = None
    left, seconds = 0, Fraction(0)
    for packet in packets:
        if packet.stream is video:
            time = seconds if packet.dts is None else packet.dts * packet.time_base
            if packet.is_keyframe or not 0 <= time - seconds < _LONGEST_GAP:
                doubted = None
            if packet.is_corrupt and not doubted:
                doubted = damaged(f"a frame after {float(seconds):.2f} s is incomplete")
                left = patience
            if doubted and not left:
                raise doubted
            left, seconds = left - 1, time
        yield packet
    if doubted:
        raise doubted


def unread_recording(name: str, format: str, last_byte: int) -> int | None:
    """Where the file starts again after `last_byte`, in a format where FFmpeg stops there."""
    kind = format.split(",")[0]
    if not last_byte or kind not in (*_SIGNATURES, "mov"):
        return None
    with open(name, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if kind == "mov":
            starts = (at for at, box in _boxes(data) if box == b"ftyp" and at >= last_byte)
            return next(starts, None)
        found = _SIGNATURES[kind].search(data, last_byte)
        return found.start() if found else None


def has_its_stated_size(name: str, format: str) -> bool:
    """Whether an AVI, ASF or FLV file has all the bytes that its header announces."""
    with open(name, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if format == "avi":  # a large one is several RIFF chunks
            end = 0
            while data[end : end + 4] == b"RIFF":
                end += 8 + int.from_bytes(data[end + 4 : end + 8], "little")
            return 0 < end <= len(data)
        pattern, layout = _SIZES.get(format, (b"(?!)", ""))
        found = re.search(pattern, data[: 2**16], re.DOTALL)
        return found is not None and 0 < struct.unpack(layout, found[1])[0] <= len(data)


def _boxes(data: mmap.mmap) -> Iterator[tuple[int, bytes]]:
    """The place and type of each of an MP4's outermost boxes."""
    at = 0
    while at < len(data) and (size := int.from_bytes(data[at : at + 4])):
        yield at, data[at + 4 : at + 8]
        at += max(8, int.from_bytes(data[at + 8 : at + 16]) if size == 1 else size)


@dataclass
class _Track:
    """A stream's progress, in seconds on the joined clock."""

    shift: Fraction
    decoded: Fraction
    end: Fraction


def on_one_clock(packets: Iterator[av.Packet], video: VideoStream) -> Iterator[av.Packet]:
    """Let each recording start where the last one ended, moving its sound and picture alike.

    An MPEG recording starts anywhere, so its frames before the first key frame are left out. A
    jump ahead with no key frame and no break in the transport stream is only a pause.
    """
    format = video.container.format
    is_broadcast = bool(format.flags & Flags.ts_discont.value)  # type: ignore[operator]
    if not is_broadcast and "matroska" not in format.name:
        yield from packets
        return
    starts_anywhere = waiting = format.name in ("mpeg", "mpegts")
    shift, since_break = Fraction(0), _PARSER_DELAY + 1
    tracks: dict[int, _Track] = {}
    for packet in packets:
        tick, track = packet.time_base, tracks.get(packet.stream_index)
        stamp = packet.dts if is_broadcast else packet.pts
        if packet.stream is video:
            since_break = 0 if packet.is_corrupt else since_break + 1
        if stamp is not None and packet.stream.type in ("video", "audio"):
            decoded, shown = stamp * tick, (stamp if packet.pts is None else packet.pts) * tick
            if track is None:
                track = tracks[packet.stream_index] = _Track(shift, decoded + shift, shown + shift)
                if is_broadcast:  # if it is far behind the others, it belongs to a new recording
                    latest = max(other.decoded for other in tracks.values())
                    track.decoded = max(track.decoded, latest - _LONGEST_GAP)
            if _restarts(packet, decoded + track.shift, track, tracks, is_broadcast):
                is_join = since_break <= _PARSER_DELAY or decoded + track.shift < track.decoded
                is_first = track.shift == shift  # of the streams, to reach this recording
                if is_first and (is_join or packet.is_keyframe):
                    end = max(other.end for other in tracks.values())
                    shift = (end if end > track.end + _OVERLAP else track.end) - shown
                track.shift = shift
                waiting |= starts_anywhere and packet.stream is video and is_join
            track.decoded = decoded + track.shift
            track.end = max(track.end, shown + track.shift + (packet.duration or 0) * tick)
        if packet.stream is video:
            waiting &= not packet.is_keyframe
            if waiting:
                continue
        if ticks := round((track.shift if track else shift) / tick):
            packet.pts = None if packet.pts is None else packet.pts + ticks
            packet.dts = None if packet.dts is None else packet.dts + ticks
        yield packet


def _restarts(
    packet: av.Packet, time: Fraction, track: _Track, tracks: dict[int, _Track], is_broadcast: bool
) -> bool:
    went_back = time <= track.decoded - _OVERLAP
    if is_broadcast:
        return went_back or time > max(other.end for other in tracks.values()) + _LONGEST_GAP
    start = (packet.stream.start_time or 0) * packet.time_base
    return went_back and packet.is_keyframe and time - track.shift < start + _OVERLAP / 2
