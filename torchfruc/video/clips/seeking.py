"""Decoding chosen frames of a compressed video, each from the key frame before it.

A decoder gives its frames in another order than it takes its packets. So every packet gets a
*label* in place of its timestamps, and the decoder hands that on to the frame.
"""

import os
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import av
from av.video.codeccontext import VideoCodecContext

from torchfruc.video.clips.index import FrameIndex, Frames, IndexMismatchError, UnreportedLosses
from torchfruc.video.errors import VideoError, check_frame_size
from torchfruc.video.reading.codecs import check_dolby_vision, field_order
from torchfruc.video.reading.conform import Conformer
from torchfruc.video.reading.demuxer import DECODER_OPTIONS, Demuxer
from torchfruc.video.reading.raw import open_raw
from torchfruc.video.reading.streams import container_crop, stream_summary

Packets = Generator[av.Packet, None, None]

# In HEVC, a "non-reference" picture may still be needed by a higher temporal layer.
_CAN_SKIP_FRAMES = ("h264", "mpeg1video", "mpeg2video")


def open_demuxer(path: str) -> Demuxer:
    """Open a video file, or raw video whose name gives its size."""
    if os.path.splitext(path)[1].lower() == ".yuv":
        return open_raw(Path(path), None, None)
    return Demuxer(path)


def open_decoder(demuxer: Demuxer) -> VideoCodecContext:
    """Return the video's decoder. It starts no threads, since workers already fill the cores."""
    decoder = demuxer.video.codec_context
    if not decoder.is_open:
        if decoder.width and decoder.height:
            check_frame_size(demuxer.name, decoder.width, decoder.height)
        decoder.options = dict(DECODER_OPTIONS)
        decoder.thread_count = 1
    return decoder


def decode_packet(demuxer: Demuxer, packet: av.Packet | None) -> list[av.VideoFrame]:
    """Return the frames that a packet brings out of the decoder. None brings out all the rest."""
    try:
        return open_decoder(demuxer).decode(packet)
    except av.FFmpegError as error:  # `explained` would add a fifth to the time of a small frame
        raise VideoError(f"{demuxer.name}: truncated or corrupt ({error.strerror})") from error


def has_separate_alpha(demuxer: Demuxer) -> bool:
    """Return whether a WebM file has transparency, which its usual decoder would drop."""
    tags = demuxer.video.metadata.items()
    return any(key.lower() == "alpha_mode" and value == "1" for key, value in tags)


@dataclass
class SeekableIndex(FrameIndex):
    """An index that can start decoding in the middle of a file.

    Attributes:
        labelled_by: How a frame is recognised. With `"own packet"`, each packet holds one whole
            frame, and gives it its label. `"first packet"` is the same for a frame that may take
            several packets. With `"latest packet"`, a frame has the label of the packet that made
            it come out of the decoder, which is all that an AVI tells of its B-frames.
    """

    labelled_by: str

    @abstractmethod
    def label(self, number: int) -> int:
        """Return the label of a frame."""

    @abstractmethod
    def key_frame_before(self, number: int) -> int:
        """Return about where decoding would start for a frame. Only the speed depends on it."""

    @abstractmethod
    def approaches(self, demuxer: Demuxer, number: int) -> Iterator[Packets]:
        """Yield the labelled packets from a key frame before a frame, then from earlier ones."""

    def decode_from(self, demuxer: Demuxer, numbers: Sequence[int]) -> Frames:
        """Do `decode` on a file that is open."""
        conform = None
        for run in self._runs(numbers):
            for frame in self._decode_run(demuxer, run):
                conform = conform or _conformer(demuxer, frame)
                yield conform(demuxer.name, frame)

    def _runs(self, numbers: Sequence[int]) -> list[list[int]]:
        """Split the numbers wherever seeking to a key frame spares some decoding."""
        runs = [[numbers[0]]]
        for number in numbers[1:]:
            following = runs[-1][-1] + 1
            if number > following and self.key_frame_before(number) > following:
                runs.append([])
            runs[-1].append(number)
        return runs

    def _decode_run(self, demuxer: Demuxer, numbers: list[int]) -> Frames:
        # Not every key frame is a full start: in an open GOP, or with intra refresh, some of the
        # frames after it need earlier ones.
        waiting = deque(map(self.label, numbers))
        for packets in self.approaches(demuxer, numbers[0]):
            with closing(packets):
                yield from self._decode_labelled(demuxer, packets, waiting)
            if not waiting:
                return
        raise IndexMismatchError(
            f"{demuxer.name}: frame {numbers[-len(waiting)]} of {len(self)} cannot be decoded; the "
            "file is truncated or corrupt"
        )

    def _decode_labelled(self, demuxer: Demuxer, packets: Packets, waiting: deque[int]) -> Frames:
        """Yield the frames whose labels are `waiting`, and take them off, until one is missed."""
        first_packet = next(packets, None)
        if first_packet is None:
            return
        # H.264 also marks the start of an intra refresh as a key packet, but frames after that come
        # out incomplete. Where the order is unknown, so may those that belong before the key frame.
        is_h264 = demuxer.video.codec_context.name == "h264"
        is_file_start = (first_packet.pts or 0) <= 0
        needs_key_frame = (is_h264 or self.labelled_by == "latest packet") and not is_file_start

        wanted = set(waiting)
        is_usable = False
        for label, frame in self._frames(demuxer, chain([first_packet], packets), waiting):
            is_usable |= frame.key_frame or (label in wanted and not needs_key_frame)
            if is_usable and frame.is_corrupt:
                raise VideoError(f"{demuxer.name}: truncated or corrupt (the decoder found errors)")
            if is_usable and waiting and label == waiting[0]:
                waiting.popleft()
                yield frame
            elif label in wanted and label in waiting:
                return

    def _frames(
        self, demuxer: Demuxer, packets: Iterator[av.Packet], waiting: deque[int]
    ) -> Iterator[tuple[int | None, av.VideoFrame]]:
        """Decode as few packets as give the `waiting` frames. Yield each frame with its label."""
        decoder = open_decoder(demuxer)
        decoder.flush_buffers()
        by_latest_packet = self.labelled_by == "latest packet"
        can_skip = self.labelled_by == "own packet" and decoder.name in _CAN_SKIP_FRAMES
        unsent = set(waiting)
        label = 0
        for packet in packets:
            label = packet.pts or 0
            if can_skip:  # a frame that is not wanted is decoded only if others depend on it
                decoder.skip_frame = "DEFAULT" if label in unsent else "NONREF"
            unsent.discard(label)
            for frame in decode_packet(demuxer, packet):
                yield (label if by_latest_packet else frame.pts), frame
            if not waiting or (not unsent and self.labelled_by != "first packet"):
                break

        if by_latest_packet and waiting and waiting[0] <= label:
            return  # it did not come out when it was due
        # Draining gives the frames that were held back. It also shows damage in a frame that is
        # displayed after the wanted ones, but that they are predicted from.
        for count, frame in enumerate(decode_packet(demuxer, None), start=1):
            yield (label + count if by_latest_packet else frame.pts), frame


def _conformer(demuxer: Demuxer, first: av.VideoFrame) -> Conformer:
    summary = stream_summary(demuxer.video)
    check_dolby_vision(demuxer.name, summary, first)
    losses = UnreportedLosses(demuxer.name)
    crop = container_crop(summary)
    return Conformer(demuxer.name, first, crop, losses, field_order(demuxer, first))
