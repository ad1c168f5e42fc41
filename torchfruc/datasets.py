"""Datasets of clips: from video files, or a user's own with a transform added."""

import bisect
import itertools
import os
import warnings
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset
from torchvision import tv_tensors

from torchfruc.limits import check_integer
from torchfruc.methods.registry import Method, resolve
from torchfruc.rate.stream import CONTEXT, Frame
from torchfruc.rate.timeline import Number, as_fps
from torchfruc.spelling import plain_number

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
        fps: Give every file this frame rate, from its real timestamps, so that all play at one
            speed. `num_frames` and `step` then count frames at this rate.
        method: How frames are made where `fps` falls between a file's own.
        labels: One for each source.
        transform: Applied to each whole sample.
        on_error: With `"skip"`, sources that cannot be read are left out, with one warning. If a
            clip turns out to be damaged later, a clip of the next file stands in for it.

    Attributes:
        skipped: The sources that were left out, and those found damaged in this process.

    Example::

        files = sorted(Path("videos").glob("*.mp4"))
        clips = VideoClipDataset(files, 32, transform=RandomSpeed(16))
    """

    fps: Fraction | None = None  # for pickles that lack these
    on_error = "raise"
    skipped: Sequence[Path] = ()

    def __init__(
        self,
        sources: Source | Iterable[Source],
        num_frames: int,
        *,
        step: int | None = None,
        fps: Number | None = None,
        method: Method = "quality",
        labels: Iterable[Any] | None = None,
        transform: Transform | None = None,
        on_error: str = "raise",
    ) -> None:
        names = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        self.step = check_integer("step", num_frames if step is None else step, 1, _MOST_FRAMES)
        self.fps = None if fps is None else as_fps(plain_number(fps, "fps"))
        self.method = method
        resolve(method)
        self.labels = None if labels is None else list(labels)
        self.transform = None if transform is None else _check_transform(transform)
        if on_error not in ("raise", "skip"):
            raise ValueError(f"on_error must be raise or skip, got {on_error!r}.")
        self.on_error = on_error
        if not names:
            raise ValueError("sources is empty. Pass at least one video file.")
        if self.labels is not None and len(self.labels) != len(names):
            raise ValueError(
                f"labels must have one entry for each of the {len(names)} sources, got "
                f"{len(self.labels)}."
            )
        self._files = self._scan(names)
        lengths = [file.length_at(self.fps) for file in self._files]
        counts = (len(range(0, length - num_frames + 1, self.step)) for length in lengths)
        self._firsts = [0, *itertools.accumulate(counts)]  # the index of each file's first clip
        self._check_lengths(lengths)

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, index: int) -> Any:
        from torchfruc.video import VideoError

        number, start = self._find(index)
        for attempt in range(len(self._files)):
            try:
                frames = self._read(self._files[number], start)
                break
            except (VideoError, OSError) as error:
                if self.on_error == "raise" or attempt + 1 == len(self._files):
                    raise
                if (path := self._files[number].path) not in self.skipped:
                    self.skipped = [*self.skipped, path]
                    warnings.warn(
                        f"{error}. Other clips stand in for its damaged ones.", stacklevel=2
                    )
                number, start = self._find(self._firsts[number + 1] % len(self))
        video = tv_tensors.Video(frames)
        sample = video if self.labels is None else (video, self.labels[number])
        return sample if self.transform is None else self.transform(sample)

    def locate(self, index: int) -> tuple[Path, int]:
        """The file that a clip is from, and the number of its first frame there.

        With `fps`, that is the last of the file's own frames that is no later than the clip.
        """
        number, start = self._find(index)
        file = self._files[number]
        if self.fps and file.times:
            start = bisect.bisect_right(file.times, start / self.fps) - 1
        return file.path, start

    def _read(self, file: "_File", start: int) -> torch.Tensor:
        if self.fps is None:
            return torch.from_numpy(file.read(start, self.num_frames))
        return file.read_at([(start + k) / self.fps for k in range(self.num_frames)], self.method)

    def _scan(self, names: list[Source]) -> list["_File"]:
        """The files that can be read. Only their labels are kept."""
        from torchfruc.video import VideoError

        files, errors = {}, {}
        for number, name in enumerate(names):
            try:
                files[number] = _File.scan(name, timed=self.fps is not None)
            except (VideoError, OSError) as error:
                if self.on_error == "raise":
                    raise
                errors[number] = str(error)
        self.skipped = [Path(names[number]).absolute() for number in errors]
        reasons = "; ".join(list(errors.values())[:5]) + "; ..." * (len(errors) > 5)
        if not files:
            raise VideoError(f"no source can be read: {reasons}")
        if errors:
            counts = f"{len(errors)} of {len(names)} sources"
            warnings.warn(f"{counts} are left out, and listed in .skipped: {reasons}", stacklevel=3)
        if self.labels is not None:
            self.labels = [self.labels[number] for number in files]
        return list(files.values())

    def _find(self, index: int) -> tuple[int, int]:
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no clip {index}: the dataset has {len(self)}.")
        index = range(len(self))[index]
        number = bisect.bisect_right(self._firsts, index) - 1
        return number, (index - self._firsts[number]) * self.step

    def _check_lengths(self, lengths: list[int]) -> None:
        if not len(self):
            raise ValueError(
                f"No source has {self.num_frames} frames; the longest has "
                f"{max(lengths)}. Lower num_frames."
            )
        files = zip(self._files, lengths, strict=True)
        if short := [str(file.path) for file, length in files if length < self.num_frames]:
            warnings.warn(
                f"{len(short)} of {len(self._files)} sources have under {self.num_frames} frames "
                f"and give no clip: {', '.join(short[:5])}{', ...' * (len(short) > 5)}",
                stacklevel=3,
            )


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
class _File:
    """A video's length and, if they can be trusted for seeking, its frames' timestamps."""

    path: Path
    length: int
    stamps: "array[int] | None"
    times: _Times | None = None

    @classmethod
    def scan(cls, source: Source, *, timed: bool) -> "_File":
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
    pictures = video.pictures(start=video.times_of(stamps[:1])[0])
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
