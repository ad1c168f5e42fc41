"""Datasets of clips: from video files, or a user's own with a transform added."""

import bisect
import itertools
import os
import warnings
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset
from torchvision import tv_tensors

from torchfruc.limits import check_integer

if TYPE_CHECKING:
    from torchfruc.video import Picture, VideoReader

__all__ = ["TransformedDataset", "TransformedIterable", "VideoClipDataset"]

Transform = Callable[[Any], Any]
Source = str | os.PathLike[str]

_MOST_FRAMES = 1 << 30
_ONE_FRAME_A_PACKET = ("h264", "hevc", "vp9", "av1", "prores", "ffv1", "mjpeg")


class TransformedDataset(Dataset[Any]):
    """A map-style dataset with a transform applied to each whole sample.

    Args:
        dataset: Anything with `len` and indexing.
        transform: Such as `UpconvertFrameRate(2)`, or a `v2.Compose`.
        seed: Gives each sample the same draws from torch's CPU generator in every epoch, worker
            and rank, as validation needs. By default they are new each time.

    Example:
        >>> from torchfruc.transforms import UpconvertFrameRate
        >>> samples = [(torch.zeros(4, 3, 32, 32), "still")]
        >>> clip, label = TransformedDataset(samples, UpconvertFrameRate(2))[0]
        >>> len(clip), label
        (7, 'still')
    """

    def __init__(self, dataset: Any, transform: Transform, *, seed: int | None = None) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
            raise TypeError(
                f"dataset must support indexing, but {type(dataset).__name__} does not. For an "
                "iterable, use TransformedIterable."
            )
        self.dataset, self.transform = dataset, _check_transform(transform)
        self.seed = None if seed is None else check_integer("seed", seed, 0, 2**64 - 1)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: Any) -> Any:
        if self.seed is None:
            return self.transform(self.dataset[index])
        index = range(len(self))[index]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(zlib.crc32(f"{self.seed} {index}".encode()))
            return self.transform(self.dataset[index])


class TransformedIterable(IterableDataset[Any]):
    """`TransformedDataset` for an iterable. Sharing it out among workers is up to the iterable."""

    def __init__(self, dataset: Iterable[Any], transform: Transform) -> None:
        self.dataset, self.transform = dataset, _check_transform(transform)

    def __iter__(self) -> Iterator[Any]:
        return map(self.transform, self.dataset)


class VideoClipDataset(Dataset[Any]):
    """Clips of consecutive frames from video files. Needs the ``video`` extra.

    A sample is an RGB `tv_tensors.Video` (T, 3, H, W), uint8 or, above 8 bits, uint16; with
    `labels`, it is `(video, label)`. The files are indexed once, here. After that a file is open
    only while a clip is read from it, so no decoder ever passes to another process.

    Args:
        sources: Video files, or folders of numbered images.
        num_frames: The length of a clip. Frames after a file's last whole clip are not used.
        step: Frames from the start of one clip to the next; by default `num_frames`.
        labels: One for each source.
        transform: Applied to each whole sample.

    Example::

        files = sorted(Path("videos").glob("*.mp4"))
        clips = VideoClipDataset(files, 32, transform=RandomSpeed(16))
    """

    def __init__(
        self,
        sources: Source | Iterable[Source],
        num_frames: int,
        *,
        step: int | None = None,
        labels: Iterable[Any] | None = None,
        transform: Transform | None = None,
    ) -> None:
        names = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        self.step = check_integer("step", num_frames if step is None else step, 1, _MOST_FRAMES)
        self.labels = None if labels is None else list(labels)
        self.transform = None if transform is None else _check_transform(transform)
        if not names:
            raise ValueError("sources is empty. Pass at least one video file.")
        if self.labels is not None and len(self.labels) != len(names):
            raise ValueError(
                f"labels must have one entry for each of the {len(names)} sources, got "
                f"{len(self.labels)}."
            )
        self._files = [_File.scan(name) for name in names]
        counts = (len(range(0, f.length - num_frames + 1, self.step)) for f in self._files)
        self._firsts = [0, *itertools.accumulate(counts)]  # the index of each file's first clip
        self._check_lengths()

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, index: int) -> Any:
        number, start = self._find(index)
        video = tv_tensors.Video(torch.from_numpy(self._files[number].read(start, self.num_frames)))
        sample = video if self.labels is None else (video, self.labels[number])
        return sample if self.transform is None else self.transform(sample)

    def locate(self, index: int) -> tuple[Path, int]:
        """The file that a clip is from, and the number of its first frame there."""
        number, start = self._find(index)
        return self._files[number].path, start

    def _find(self, index: int) -> tuple[int, int]:
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no clip {index}: the dataset has {len(self)}.")
        index = range(len(self))[index]
        number = bisect.bisect_right(self._firsts, index) - 1
        return number, (index - self._firsts[number]) * self.step

    def _check_lengths(self) -> None:
        if not len(self):
            raise ValueError(
                f"No source has {self.num_frames} frames; the longest has "
                f"{max(file.length for file in self._files)}. Lower num_frames."
            )
        if short := [str(file.path) for file in self._files if file.length < self.num_frames]:
            warnings.warn(
                f"{len(short)} of {len(self._files)} sources have under {self.num_frames} frames "
                f"and give no clip: {', '.join(short[:5])}{', ...' * (len(short) > 5)}",
                stacklevel=3,
            )


@dataclass(frozen=True)
class _File:
    """A video's length and, if they can be trusted for seeking, its frames' timestamps."""

    path: Path
    length: int
    stamps: "array[int] | None"

    @classmethod
    def scan(cls, source: Source) -> "_File":
        from torchfruc.video import VideoError, VideoReader
        from torchfruc.video.reading.demuxer import is_pipe
        from torchfruc.video.tree import is_tree

        path = Path(source).absolute()
        if is_pipe(os.fspath(source)):
            raise VideoError(f"{source}: a pipe can be read only once; save it to a file")
        if is_tree(path):
            raise VideoError(f"{source}: a folder of videos; pass a list of its files")
        with VideoReader(source) as video:
            stamps = _packet_stamps(video)
        if stamps:
            return cls(path, len(stamps), array("q", stamps))
        with VideoReader(source) as video:
            return cls(path, sum(1 for _ in video), None)

    def read(self, start: int, count: int) -> np.ndarray:
        """`count` RGB frames from frame number `start`."""
        from torchfruc.video import VideoError, VideoReader

        if self.stamps is not None:
            with VideoReader(self.path) as video:
                frames = [p.rgb() for p in _seek(video, self.stamps[start : start + count])]
            if len(frames) == count:
                return np.stack(frames)
        with VideoReader(self.path) as video:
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
    if not demuxer or demuxer.video.codec.canonical_name not in _ONE_FRAME_A_PACKET:
        return None
    if not {"mp4", "matroska"} & set(demuxer.container.format.name.split(",")):
        return None
    whole = demuxer.reopened()  # the reader is already past the first packets
    try:
        found = [p.pts for p in whole.packets() if p.stream is whole.video and not p.is_discard]
    finally:
        whole.close()
    stamps = sorted({stamp for stamp in found if stamp is not None})
    return stamps if len(stamps) == len(found) and stamps[:1] == [video.first.frame.pts] else None


def _seek(video: "VideoReader", stamps: "array[int]") -> Iterator["Picture"]:
    """The pictures with these timestamps, for as long as they come as listed."""
    from torchfruc.video.reading.timestamps import snap

    if not (video.demuxer and (tick := video.demuxer.video.time_base)):
        return
    origin, period = video.first.time, 1 / (video.fps or Fraction(1))
    pictures = video.pictures(start=origin + snap(stamps[0] * tick - origin, period, tick))
    for stamp, picture in zip(stamps, pictures, strict=False):
        if picture.frame.pts != stamp:
            return
        yield picture


def _check_transform(transform: Transform) -> Transform:
    if isinstance(transform, type) or not callable(transform):
        raise TypeError(
            f"transform must be a callable such as UpconvertFrameRate(2), got {transform!r}."
        )
    return transform
