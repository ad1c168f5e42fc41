"""Counting the frames of a video file, and reading any run of them."""

import bisect
import itertools
import os
from array import array
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchfruc.methods.registry import Method
from torchfruc.rate.stream import CONTEXT, Frame

if TYPE_CHECKING:
    from torchfruc.video import Picture, VideoReader

Source = str | os.PathLike[str]

_ONE_FRAME_A_PACKET = ("h264", "hevc", "vp9", "av1", "prores", "ffv1", "mjpeg")


class _Times:
    """Exact seconds from a video's first frame to each, in 16 bytes a frame."""

    def __init__(self, times: list[Fraction], period: Fraction) -> None:
        self.period = period
        self._terms = array("q", (n for t in times for n in (t - times[0]).as_integer_ratio()))

    def __len__(self) -> int:
        return len(self._terms) // 2

    def __getitem__(self, index: int) -> Fraction:
        return Fraction(self._terms[2 * index], self._terms[2 * index + 1])


@dataclass(frozen=True)
class IndexedFile:
    """A video's length and, if they can be trusted for seeking, its frames' timestamps."""

    path: Path
    length: int
    stamps: "array[int] | None"
    times: _Times | None = None

    @classmethod
    def scan(cls, source: Source, *, timed: bool) -> "IndexedFile":
        from torchfruc.video import VideoError, VideoReader
        from torchfruc.video.colour import Colour
        from torchfruc.video.names import is_pipe
        from torchfruc.video.tree import is_tree

        path = Path(source).absolute()
        if is_pipe(os.fspath(source)):
            raise VideoError(f"{source}: a pipe can be read only once; save it to a file")
        if is_tree(path):
            raise VideoError(f"{source}: a folder of videos; pass a list of its files")
        with VideoReader(source, survey=timed) as video:
            Colour.of(video.first.frame).check_convertible(video.name)
            if timed and video.fps is None:
                raise VideoError(f"{source}: it has no frame rate, so fps= cannot apply to it")
            stamps = _packet_stamps(video)
            if stamps and not timed:
                return cls(path, len(stamps), array("q", stamps))
            seconds = video.times_of(stamps) if stamps else [picture.time for picture in video]
        times = _Times(seconds, 1 / video.cadence.rate) if timed else None
        return cls(path, len(seconds), array("q", stamps) if stamps else None, times)

    def length_at(self, fps: Fraction | None) -> int:
        """How many frames there are at that rate, up to the time of the last one."""
        return int(self.times[-1] * fps) + 1 if fps and self.times else self.length

    def read_at(self, wanted: list[Fraction], method: Method) -> torch.Tensor:
        """The RGB frames at rising times. They do not depend on where a clip starts and ends."""
        from torchfruc.video.resampler import frames_at

        times = self.times
        assert times is not None
        before = [bisect.bisect_right(times, time) - 1 for time in wanted]
        first, last = before[0], before[-1]
        if wanted == [times[number] for number in before]:
            return torch.from_numpy(self.read(first, last - first + 1)[np.subtract(before, first)])
        margin = CONTEXT + 1  # whether a pair is a pause depends on its neighbours in turn
        numbers = range(self.length)[max(0, first - margin) : last + margin + 2]
        pictures = torch.from_numpy(self.read(numbers.start, len(numbers)))
        frames = (Frame((rgb,), times[n]) for rgb, n in zip(pictures, numbers, strict=True))
        new = frames_at(frames, wanted, times.period, method=method)
        return torch.stack([frame.planes[0] for frame in new])

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` RGB frames from frame number `start`."""
        from torchfruc.video import VideoError, VideoReader

        if self.stamps is not None:
            with VideoReader(self.path, survey=False) as video:
                frames = [p.rgb() for p in _seek(video, self.stamps[start : start + count])]
            if len(frames) == count:
                return np.stack(frames)
        with VideoReader(self.path, survey=False) as video:
            frames = [p.rgb() for p in itertools.islice(video, start, start + count)]
        if len(frames) < count:
            raise VideoError(
                f"{self.path}: frame {start + len(frames)} of {self.length} is missing; the file "
                "is damaged, or has changed since the dataset was made"
            )
        return np.stack(frames)


def _packet_stamps(video: "VideoReader") -> list[int] | None:
    """Each frame's timestamp, found without decoding; None if the packets may not match frames."""
    demuxer = video.demuxer
    if not demuxer or demuxer.video.codec_context.codec.canonical_name not in _ONE_FRAME_A_PACKET:
        return None
    if not demuxer.can_seek:
        return None
    with closing(demuxer.reopened()) as whole:  # the reader is already past the first packets
        found = [p.pts for p in whole.packets() if p.stream is whole.video and not p.is_discard]
    stamps = sorted({stamp for stamp in found if stamp is not None})
    return stamps if len(stamps) == len(found) and stamps[:1] == [video.first.frame.pts] else None


def _seek(video: "VideoReader", stamps: "array[int]") -> Iterator["Picture"]:
    """The pictures with these timestamps, for as long as they come as listed."""
    pictures = video.pictures(start=video.times_of(stamps[:1])[0])
    for stamp, picture in zip(stamps, pictures, strict=False):
        if picture.frame.pts != stamp:
            return
        yield picture
