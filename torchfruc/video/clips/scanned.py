"""The index of any compressed video, from one pass over its packets.

A packet's label is its place in the file. After a seek, a checksum tells which packet is which, so
nothing depends on the timestamps that FFmpeg then makes up.
"""

import bisect
import itertools
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import av

from torchfruc._utils.limits import MAX_FPS
from torchfruc.video.cadence import measure
from torchfruc.video.clips.index import Frames, IndexMismatchError, positions_of
from torchfruc.video.clips.seeking import (
    Packets,
    SeekableIndex,
    decode_packet,
    has_separate_alpha,
    open_decoder,
    open_demuxer,
)
from torchfruc.video.errors import VideoError, explained
from torchfruc.video.reading.demuxer import Demuxer
from torchfruc.video.reading.streams import exact
from torchfruc.video.timestamps import exact_times

# Other codecs may have packets that give no frame, as where a screen recording stands still.
_ONE_FRAME_A_PACKET = (
    *("h264", "hevc", "vp8", "vp9", "av1", "theora", "ffv1", "rawvideo", "png"),
    *("mpeg1video", "mpeg2video", "mpeg4", "msmpeg4v2", "msmpeg4v3"),
    *("h263", "flv1", "wmv1", "wmv2", "wmv3", "vc1"),
)
_PACKED_B_FRAMES = re.compile(rb"DivX\d+(?:b|Build)\d+p")
_EMPTY_MPEG4_BYTES = 8  # an MPEG-4 packet of at most this size may hold no picture
_CHECKED_FRAMES = 3  # decoded to see that the packets were understood
_MEASURED_FRAMES = 10_000  # that the frame rate is taken from, as in `convert`
_CHECKSUM_BYTES = 256
_LONGEST_APPROACH = 2000  # packets from where a seek lands to the key frame that it was for


class _Packet(NamedTuple):
    """What the scan keeps of a packet. `offset` is in bytes, and None if FFmpeg does not know."""

    pts: int | None
    dts: int | None
    duration: int
    offset: int | None
    size: int
    checksum: int
    is_key: bool
    is_hidden: bool
    may_be_empty: bool


class _Timing(NamedTuple):
    """The first three fields of a `FrameIndex`."""

    rate: Fraction | None
    positions: Sequence[float]
    rounded_to: Fraction | None


class _KeyFrames(NamedTuple):
    """Where decoding can start.

    Attributes:
        numbers: The number of each key frame.
        labels: The label of its packet.
        sizes: The bytes in its packet.
        targets: Where to seek for it.
    """

    numbers: "array[int]"
    labels: "array[int]"
    sizes: "array[int]"
    targets: "array[int]"


@dataclass
class ScannedIndex(SeekableIndex):
    """An index that lists every packet. It holds no open file, so it can be kept and pickled.

    Attributes:
        labels: The label of each frame, in the order of display.
        checksums: One for each packet, by label.
        keys: The key frames.
    """

    labels: Sequence[int]
    checksums: Sequence[int]
    keys: _KeyFrames

    @classmethod
    def scan(cls, path: str) -> "ScannedIndex | None":
        """Return a file's index, or None if only a `VideoReader` can read the file."""
        with closing(open_demuxer(path)) as demuxer:
            if has_separate_alpha(demuxer):
                return None
            packets, first_packets = _list_packets(demuxer)
            labelled_by, labels = _predict_order(demuxer, packets, first_packets)
            exits: Sequence[int | None] = labels if labelled_by == "latest packet" else ()
            if not labels:
                labelled_by = "first packet"
                labels, exits = _decode_order(path)
            if not labels:
                return None
            timing = _timing(demuxer, packets, labels, exits)
            if timing is None:
                return None
            return cls(
                *timing,
                pixel_shape=exact(demuxer.video.sample_aspect_ratio) or Fraction(1),
                labelled_by=labelled_by,
                labels=array("q", labels),
                checksums=array("I", (packet.checksum for packet in packets)),
                keys=_key_frames(demuxer, packets, labels, labelled_by),
            )

    def decode(self, path: str, numbers: Sequence[int]) -> Frames:
        with closing(open_demuxer(path)) as demuxer:
            yield from self.decode_from(demuxer, numbers)

    def label(self, number: int) -> int:
        return self.labels[number]

    def key_frame_before(self, number: int) -> int:
        return self.keys.numbers[bisect.bisect_right(self.keys.numbers, number) - 1]

    def approaches(self, demuxer: Demuxer, number: int) -> Iterator[Packets]:
        nearest = bisect.bisect_right(self.keys.numbers, number) - 1
        for key in sorted({nearest, max(nearest - 1, 0), 0}, reverse=True):
            yield self._packets_from(demuxer, key)

    def _packets_from(self, demuxer: Demuxer, key: int) -> Packets:
        label = self.keys.labels[key]
        with suppress(VideoError):
            for packet in self._labelled(self._after_seek(demuxer, key), label):
                label += 1
                yield packet
        if label < len(self.checksums):
            # Some files cannot be sought in, such as recordings that were joined. Passing over
            # their earlier packets is still much quicker than decoding them.
            with closing(open_demuxer(demuxer.name)) as reopened:
                rest = itertools.islice(_video_packets(reopened), label, None)
                yield from self._labelled(rest, label)

    def _after_seek(self, demuxer: Demuxer, key: int) -> Iterator[av.Packet]:
        """Yield the packets from a key frame on, or none if seeking does not lead to it."""
        target = self.keys.targets[key]
        by_bytes = _seeks_by_bytes(demuxer)
        with explained(demuxer.name, "cannot seek"):
            demuxer.container.seek(target, stream=demuxer.video, unsupported_byte_offset=by_bytes)
        checksum = self.checksums[self.keys.labels[key]]
        packets = _video_packets(demuxer)
        for packet in itertools.islice(packets, _LONGEST_APPROACH):
            # Two key frames of a still scene can have the same bytes.
            is_in_place = by_bytes or _seek_time(packet) == target
            if is_in_place and _checksum(packet) == checksum:
                yield _without_leftovers(packet, self.keys.sizes[key]) if by_bytes else packet
                yield from packets

    def _labelled(self, packets: Iterator[av.Packet], first_label: int) -> Packets:
        for label, packet in zip(range(first_label, len(self.checksums)), packets, strict=False):
            if _checksum(packet) != self.checksums[label]:
                raise IndexMismatchError(
                    f"{packet.stream.container.name.removeprefix('file:')}: the file has changed "
                    "since it was indexed"
                )
            packet.pts = packet.dts = label
            yield packet


def _video_packets(demuxer: Demuxer) -> Iterator[av.Packet]:
    video = demuxer.video
    return (packet for packet in demuxer.packets() if packet.stream is video)


def _checksum(packet: av.Packet) -> int:
    # Only the end counts. After a seek, a packet may start with leftovers of the one before.
    return zlib.crc32(memoryview(packet)[-min(_CHECKSUM_BYTES, packet.size) :])


def _without_leftovers(packet: av.Packet, size: int) -> av.Packet:
    """Return the last `size` bytes of a packet. In Motion JPEG, any before would be decoded."""
    return av.Packet(bytes(packet)[-size:]) if packet.size > size else packet


def _seeks_by_bytes(demuxer: Demuxer) -> bool:
    """Return whether the format has no table to look a time up in, but can be entered anywhere."""
    name = demuxer.container.format.name
    return name in ("mpeg", "mpegts") or (not demuxer.is_timed and name != "rawvideo")


def _seek_time(packet: av.Packet | _Packet) -> int | None:
    return packet.dts if packet.pts is None else packet.pts


def _list_packets(demuxer: Demuxer) -> tuple[list[_Packet], list[av.Packet]]:
    """Return a record of every packet, and enough of the first packets to decode a few frames."""
    codec = demuxer.video.codec_context.codec.canonical_name
    records: list[_Packet] = []
    first_packets: list[av.Packet] = []
    first_shown = 0
    for packet in _video_packets(demuxer):
        may_be_empty = codec == "mpeg4" and packet.size <= _EMPTY_MPEG4_BYTES
        if codec == "vp8":  # the bit for "show this frame"
            may_be_empty = not memoryview(packet)[0] & 0x10
        record = _Packet(
            pts=packet.pts,
            dts=packet.dts,
            duration=packet.duration or 0,
            offset=packet.pos,
            size=packet.size,
            checksum=_checksum(packet),
            is_key=packet.is_keyframe and not may_be_empty,
            is_hidden=packet.is_discard,
            may_be_empty=may_be_empty,
        )
        records.append(record)
        if first_shown < _CHECKED_FRAMES + 16:  # which is the most that a decoder holds back
            first_packets.append(packet)
            first_shown += not packet.is_discard
    return records, first_packets


def _has_display_times(demuxer: Demuxer, packets: Sequence[_Packet]) -> bool:
    is_stored = demuxer.is_timed and demuxer.container.format.name != "avi"
    return is_stored and all(packet.pts is not None for packet in packets)


def _predict_order(
    demuxer: Demuxer, packets: list[_Packet], first_packets: list[av.Packet]
) -> tuple[str, list[int]]:
    """Return `labelled_by` and the frames' labels, or no labels if only decoding can tell them."""
    decoder = open_decoder(demuxer)
    codec = decoder.codec
    is_packed = _PACKED_B_FRAMES.search(decoder.extradata or b"") is not None
    has_empty_packets = any(packet.may_be_empty for packet in packets) and not is_packed
    if has_empty_packets or not (codec.canonical_name in _ONE_FRAME_A_PACKET or codec.intra_only):
        return "", []
    try:
        first_frames = list(itertools.islice(_decode(demuxer, first_packets), _CHECKED_FRAMES))
    except VideoError:  # of the first clip. The others may be sound.
        first_frames = None
    if first_frames == []:
        return "", []

    labels = [label for label, packet in enumerate(packets) if not packet.is_hidden]
    if _has_display_times(demuxer, packets):
        in_order = sorted(labels, key=lambda label: packets[label].pts or 0)
        if is_packed or (in_order != labels and not decoder.has_b_frames):
            return "", []
        labels = in_order
    elif decoder.has_b_frames:
        # HEVC's decoder holds back a varying number of frames. The others' delay is constant.
        delays = {(frame.dts or 0) - n for n, frame in enumerate(first_frames or [])}
        if not first_frames or len(delays) > 1 or codec.canonical_name == "hevc":
            return "", []
        starts_cleanly = first_frames[0].key_frame and first_frames[0].pts == 0
        if not starts_cleanly or (delay := delays.pop()) != decoder.reorder_depth:
            return "", []
        return "latest packet", [label + delay for label in labels]

    if first_frames:
        decoded = [frame.pts for frame in first_frames]
        if decoded[0] in labels:  # a file that was cut from another may start with unusable frames
            labels = labels[labels.index(decoded[0]) :]
        if decoded != labels[:_CHECKED_FRAMES]:  # as where each field has its own packet
            return "", []
    return "own packet", labels


def _decode_order(path: str) -> tuple[list[int], list[int | None]]:
    """Decode every frame, and return their labels and their `exits`, as `_timing` takes them.

    There are no labels if the decoder loses them.
    """
    with closing(open_demuxer(path)) as demuxer:
        stamps = [(frame.pts, frame.dts) for frame in _decode(demuxer, _video_packets(demuxer))]
    labels = [label for label, _ in stamps if label is not None]
    exits = [latest for _, latest in stamps]
    return (labels if len(set(labels)) == len(stamps) else []), exits


def _decode(demuxer: Demuxer, packets: Iterable[av.Packet]) -> Iterator[av.VideoFrame]:
    """Decode a file's packets from the first, each labelled with its place."""
    for label, packet in enumerate(packets):
        packet.pts = packet.dts = label
        yield from decode_packet(demuxer, packet)
    yield from decode_packet(demuxer, None)


def _timing(
    demuxer: Demuxer, packets: list[_Packet], labels: list[int], exits: Sequence[int | None]
) -> _Timing | None:
    """Return the rate and the positions that a `VideoReader` finds, or None if only it can.

    Args:
        demuxer: The file.
        packets: All of its video's.
        labels: The label of each frame.
        exits: For each frame, the label of the packet that brings it out of the decoder. It is
            empty where each packet holds one frame, whose order is known.
    """
    stated = demuxer.stated_rate()
    if not demuxer.is_timed:  # a bare stream, whose flags may repeat fields
        is_even = len({packet.duration for packet in packets} - {0}) <= 1
        return _Timing(stated, range(len(labels)), rounded_to=None) if is_even else None

    stamps: list[int | None]
    if _has_display_times(demuxer, packets):
        stamps = [*sorted(packets[label].pts or 0 for label in labels)]
        if not demuxer.video.codec_context.has_b_frames:
            stamps = [packets[label].pts for label in labels]
    elif exits:  # the last frames come out after the last packet
        stamps = [None if n is None or n >= len(packets) else packets[n].dts for n in exits]
    else:
        stamps = [packets[label].dts for label in sorted(labels)]

    tick = exact(demuxer.video.time_base) or Fraction(1)
    known = [stamp for stamp in stamps if stamp is not None]
    cadence = measure(known[:_MEASURED_FRAMES], tick, stated)
    if cadence is None or cadence.rate > MAX_FPS:
        return None
    steps = {later - earlier for earlier, later in itertools.pairwise(known)}
    if steps == {1 / (cadence.rate * tick)}:
        return _Timing(cadence.rate, range(len(labels)), rounded_to=None)
    timed = exact_times(((stamp, None) for stamp in stamps), cadence, tick, (stamps[0] or 0) * tick)
    positions = positions_of([time for time, _ in timed], cadence.rate)
    return _Timing(cadence.rate, positions, rounded_to=tick)


def _key_frames(
    demuxer: Demuxer, packets: list[_Packet], labels: list[int], labelled_by: str
) -> _KeyFrames:
    """List the key frames that can be found again. The start of the file always counts as one."""
    by_bytes = _seeks_by_bytes(demuxer)
    numbers = {label: number for number, label in enumerate(labels)}
    keys = _KeyFrames(array("q"), array("q"), array("q"), array("q"))
    offset: int | None = 0
    for label, packet in enumerate(packets):
        if label and packet.offset is not None:
            offset = packet.offset
        if label and not packet.is_key:
            continue
        # Where the order is not known, a key frame is shown no earlier than it is stored.
        number = label if labelled_by == "latest packet" else numbers.get(label, 0)
        target = offset if by_bytes else _seek_time(packet)
        offset = None  # a seek to it would find this key frame, and not the next one
        if not label or (target is not None and number > keys.numbers[-1]):
            keys.numbers.append(number if label else 0)
            keys.labels.append(label)
            keys.sizes.append(packet.size)
            keys.targets.append(target or 0)
    return keys
