"""A dataset of the clips in video files."""

import bisect
import itertools
import os
import warnings
from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset
from torchvision import tv_tensors

from torchfruc._utils.limits import check_integer
from torchfruc.datasets.files import IndexedFile, Source
from torchfruc.datasets.transformed import Transform, check_transform
from torchfruc.methods.registry import Method, resolve
from torchfruc.rate.timeline import Number, as_fps

_MOST_FRAMES = 1 << 30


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
        self.fps = None if fps is None else as_fps(fps)
        self.method = method
        resolve(method)
        self.labels = None if labels is None else list(labels)
        self.transform = None if transform is None else check_transform(transform)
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

    def _read(self, file: IndexedFile, start: int) -> torch.Tensor:
        if self.fps is None:
            return torch.from_numpy(file.read(start, self.num_frames))
        return file.read_at([(start + k) / self.fps for k in range(self.num_frames)], self.method)

    def _scan(self, names: list[Source]) -> list[IndexedFile]:
        """The files that can be read. Only their labels are kept."""
        from torchfruc.video import VideoError

        files, errors = {}, {}
        for number, name in enumerate(names):
            try:
                files[number] = IndexedFile.scan(name, timed=self.fps is not None)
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
