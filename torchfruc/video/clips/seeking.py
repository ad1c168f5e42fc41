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
from pathlib import Path

import av
from av.video.codeccontext import VideoCodecContext

from torchfruc.video.clips.index import FrameIndex, Frames, IndexMismatchError, UnreportedLosses
from torchfruc.video.errors import VideoError, check_frame_size, explained
from torchfruc.video.reading.codecs import check_dolby_vision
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
        decoder = open_decoder(demuxer)
        decoder.flush_buffers()
        has_own_packets = self.labelled_by == "own packet"
        by_latest_packet = self.labelled_by == "latest packet"
        can_skip = has_own_packets and decoder.name in _CAN_SKIP_FRAMES
        wanted = set(waiting)
        unsent = set(waiting)
        is_past_key_frame = False
        latest_label = 0

        while True:
            is_done = not waiting or (has_own_packets and not unsent)
            with explained(demuxer.name, "truncated or corrupt"):
                # None drains the decoder. That also shows damage in a frame that is displayed later
                # than the wanted ones, but which they are predicted from.
                packet = None if is_done else next(packets, None)
                if packet is not None:
                    latest_label = packet.pts or 0
                    unsent.discard(latest_label)
                    if can_skip:
                        decoder.skip_frame = "DEFAULT" if latest_label in wanted else "NONREF"
                frames = decoder.decode(packet)

            for drained, frame in enumerate(frames, start=1):
                label = frame.pts
                if by_latest_packet:
                    label = latest_label + drained if packet is None else latest_label
                # The frames that come out before the key frame lack their references.
                is_past_key_frame |= frame.key_frame or (label in wanted and not by_latest_packet)
                if is_past_key_frame and frame.is_corrupt:
                    raise VideoError(
                        f"{demuxer.name}: truncated or corrupt (the decoder found errors)"
                    )
                if is_past_key_frame and waiting and label == waiting[0]:
                    waiting.popleft()
                    yield frame
                elif label in wanted and label in waiting:
                    return
            if packet is None or (by_latest_packet and waiting and latest_label >= waiting[0]):
                return


def _conformer(demuxer: Demuxer, first: av.VideoFrame) -> Conformer:
    summary = stream_summary(demuxer.video)
    check_dolby_vision(demuxer.name, summary, first)
    return Conformer(demuxer.name, first, container_crop(summary), UnreportedLosses(demuxer.name))
